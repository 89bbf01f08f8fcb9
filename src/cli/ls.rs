//! `fwmount ls [-l] [-L] [-R] [-Z] [--json | --sha256] INPUT [PATH]`

use std::{
    ffi::OsString,
    io::{self, BufWriter, IsTerminal, Write},
    os::unix::ffi::OsStrExt,
};

use clap::Args;

use super::{
    Outcome,
    args::Input,
    output::{escape, json_line, results, written},
};
use crate::{
    Kind, Metadata, Options,
    error::Result,
    jobs::{
        list::{EntryInfo, Listed, list, modified, selinux_label},
        sums::sums,
        walk::{Follow, join},
    },
    source::hex,
    tree::Node,
};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,

    /// A folder or file in the tree or else in by-name/ [default: the root]
    #[arg(value_name = "PATH")]
    operands: Vec<OsString>,

    /// Show the mode, links, owner, size, time (UTC) and link target
    #[arg(short, long)]
    long: bool,

    /// List everything below, one path a line; links are followed only with -L
    #[arg(short = 'R', long)]
    recursive: bool,

    /// Show what each link leads to, rather than the link
    #[arg(short = 'L', long)]
    dereference: bool,

    /// Print the SHA-256 of each stored file, with its path from PATH, for sha256sum -c
    #[arg(long, conflicts_with_all = ["long", "context", "json"])]
    sha256: bool,

    /// Show the SELinux label
    #[arg(short = 'Z', long)]
    context: bool,

    /// Print a JSON array with all that is known of each entry
    #[arg(long)]
    json: bool,
}

impl Arguments {
    fn follow(&self) -> Follow {
        if self.dereference { Follow::Links } else { Follow::Never }
    }
}

fn type_letter(kind: Kind) -> char {
    match kind {
        Kind::File => '-',
        Kind::Directory => 'd',
        Kind::Symlink => 'l',
        Kind::CharDevice => 'c',
        Kind::BlockDevice => 'b',
        Kind::Fifo => 'p',
        Kind::Socket => 's',
    }
}

/// The mode as `ls -l` writes it, such as `-rwsr-xr-x`.
fn mode_text(metadata: &Metadata) -> String {
    // For the user, the group and the others: where their bits are, the special bit that shares
    // their last letter, and that letter without and with the right to execute.
    let classes = [(6, 0o4000, ['S', 's']), (3, 0o2000, ['S', 's']), (0, 0o1000, ['T', 't'])];
    let mut text = String::from(type_letter(metadata.kind));
    for (shift, special, letters) in classes {
        let bit = |mask: u16| usize::from(metadata.permissions >> shift & mask != 0);
        let execute = if metadata.permissions & special != 0 { letters } else { ['-', 'x'] };
        text.extend([['-', 'r'][bit(4)], ['-', 'w'][bit(2)], execute[bit(1)]]);
    }
    text
}

/// The columns of `ls -l` before the name.
fn long_columns(metadata: &Metadata) -> String {
    let Metadata { links, uid, gid, device: (major, minor), .. } = metadata;
    let size = match metadata.kind {
        Kind::CharDevice | Kind::BlockDevice => format!("{major}, {minor}"),
        _ => metadata.size.to_string(),
    };
    let time = modified(metadata).strftime("%Y-%m-%d %H:%M");
    format!("{} {links:>3} {uid:>5} {gid:>5} {size:>11} {time} ", mode_text(metadata))
}

/// A line as `sha256sum` writes it. One whose name has escapes starts with a backslash.
fn sum_line(digest: &[u8], name: &[u8], is_terminal: bool) -> Vec<u8> {
    let mut escaped = Vec::new();
    for &byte in name {
        match byte {
            b'\\' | b'\n' | b'\r' => escaped.extend(byte.escape_ascii()),
            _ => escaped.push(byte),
        }
    }
    let mark = if escaped == name { "" } else { "\\" };
    if is_terminal {
        escaped = escape(&escaped).into_owned().into_bytes();
    }
    [format!("{mark}{}  ", hex(digest)).as_bytes(), &escaped, b"\n"].concat()
}

struct Printer<'a, W> {
    arguments: &'a Arguments,
    out: W,
    is_terminal: bool,
    has_printed: bool,
    outcome: Outcome,
}

impl<W: Write> Printer<'_, W> {
    fn line(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        if self.arguments.long {
            line.extend(long_columns(&node.metadata()?).as_bytes());
        }
        if self.arguments.context {
            write!(line, "{:<36} ", escape(selinux_label(&node.xattrs()?).unwrap_or(b"?")))?;
        }
        line.extend(name);
        if self.arguments.long && node.kind() == Kind::Symlink {
            line.extend([b" -> ", &node.link_target()?[..]].concat());
        }
        if self.is_terminal {
            line = escape(&line).into_owned().into_bytes();
        }
        line.push(b'\n');
        Ok(line)
    }

    fn json_item(&self, node: &Node, path: &[u8]) -> Result<Vec<u8>> {
        let before = if self.has_printed { "," } else { "[" };
        Ok(format!(
            "{before}\n  {}",
            json_line(&EntryInfo::new(node, path, self.arguments.follow())?)?
        )
        .into_bytes())
    }

    /// An entry that cannot be described is logged, and the listing goes on.
    fn print(&mut self, entry: Listed) -> Result<()> {
        let text = entry.node.and_then(|node| match self.arguments.json {
            true => self.json_item(&node, entry.path),
            false => self.line(&node, entry.name),
        });
        self.write(entry.path, text)
    }

    fn write(&mut self, path: &[u8], text: Result<Vec<u8>>) -> Result<()> {
        match text {
            Ok(text) => {
                self.has_printed = true;
                written(self.out.write_all(&text))
            }
            Err(error) => {
                self.outcome = Outcome::Failed;
                written(self.out.flush())?;
                log::error!("{}: {error}", String::from_utf8_lossy(path));
                Ok(())
            }
        }
    }

    /// Prints the lines of `sha256sum` for the files at `path`.
    fn print_sums(&mut self, root: &Node, path: &[u8]) -> Result<()> {
        let top = root.resolve(path, true)?;
        let is_folder = top.kind() == Kind::Directory;
        // `by-name/` has nothing but links.
        let follow = if top.is_by_name() { Follow::Links } else { self.arguments.follow() };
        for file in sums(&top, self.arguments.recursive, follow) {
            let name = match is_folder {
                true => file.path.as_os_str().as_bytes(),
                false => path.rsplit(|&byte| byte == b'/').next().unwrap_or(path),
            };
            let line = file.sha256.map(|digest| sum_line(&digest, name, self.is_terminal));
            self.write(&if is_folder { join(path, name) } else { path.into() }, line)?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Outcome> {
        if self.arguments.json {
            written(self.out.write_all(if self.has_printed { b"\n]\n" } else { b"[]\n" }))?;
        }
        written(self.out.flush()).map(|()| self.outcome)
    }
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let (firmware, paths) = arguments.input.open(&arguments.operands, 0..=1, options)?;
    let path = paths.first().map_or(&[][..], |path| path.as_bytes());
    let path = &firmware.tree.locate(path, false)?;
    let mut printer = Printer {
        arguments,
        out: BufWriter::new(results()),
        is_terminal: io::stdout().is_terminal(),
        has_printed: false,
        outcome: Outcome::Done,
    };
    let root = firmware.root().0;
    match arguments.sha256 {
        true => printer.print_sums(&root, path)?,
        false => list(&root, path, arguments.recursive, arguments.follow(), |entry| {
            printer.print(entry)
        })?,
    }
    printer.finish()
}
