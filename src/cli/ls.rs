//! `fwmount ls [-l] [-L] [-R] [-Z] [--json | --sha256] INPUT [PATH]`

use std::{
    ffi::OsString,
    fmt::Display,
    io::{self, BufWriter, IsTerminal, Write},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use clap::Args;

use super::{
    Outcome,
    args::InputArguments,
    entry_info::{EntryInfo, modified, selinux_label},
    output::{Results, escape, json_line},
};
use crate::{Firmware, Kind, Metadata, Node, Options, Result, Walk};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: InputArguments,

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
    fn walk(&self, top: &Node) -> Walk {
        top.walk().recursive(self.recursive).follow_links(self.dereference).derived(true)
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
        let bits = metadata.permissions >> shift;
        let execute = if metadata.permissions & special != 0 { letters } else { ['-', 'x'] };
        text.push(if bits & 4 != 0 { 'r' } else { '-' });
        text.push(if bits & 2 != 0 { 'w' } else { '-' });
        text.push(execute[usize::from(bits & 1)]);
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
    [format!("{mark}{}  ", hex::encode(digest)).as_bytes(), &escaped, b"\n"].concat()
}

fn bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_bytes()
}

/// An empty `path` is the folder itself, to which `Path::join` would add a slash.
fn below(folder: &Path, path: &Path) -> PathBuf {
    if path.as_os_str().is_empty() { folder.into() } else { folder.join(path) }
}

/// Unlike `Path::file_name`, this keeps a final `.` or `..`.
fn last_name(path: &[u8]) -> &[u8] {
    path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
}

struct Printer<'a> {
    arguments: &'a Arguments,
    out: BufWriter<Results>,
    is_terminal: bool,
    has_printed: bool,
    outcome: Outcome,
}

impl Printer<'_> {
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
            line.extend([b" -> ", bytes(&node.read_link_as_mounted()?)].concat());
        }
        if self.is_terminal {
            line = escape(&line).into_owned().into_bytes();
        }
        line.push(b'\n');
        Ok(line)
    }

    fn json_item(&self, node: &Node, path: &[u8]) -> Result<Vec<u8>> {
        // What a link leads to keeps the name of the link.
        let name =
            if self.arguments.dereference { last_name(path) } else { node.name().as_bytes() };
        let before = if self.has_printed { "," } else { "[" };
        Ok(format!("{before}\n  {}", json_line(&EntryInfo::new(node, name, path)?)?).into_bytes())
    }

    /// `name` is the path from the folder that is listed, and `path` that from the root.
    fn describe(&self, node: &Node, name: &Path, path: &Path) -> Result<Vec<u8>> {
        if self.arguments.json {
            self.json_item(node, bytes(path))
        } else {
            self.line(node, bytes(name))
        }
    }

    /// An entry that cannot be described is logged, and the listing goes on.
    fn write(&mut self, text: std::result::Result<Vec<u8>, impl Display>) -> Result<()> {
        match text {
            Ok(text) => {
                self.has_printed = true;
                self.out.write_all(&text)?;
            }
            Err(error) => {
                self.outcome = Outcome::Failed;
                self.out.flush()?;
                log::error!("{error}");
            }
        }
        Ok(())
    }

    /// Prints the entries of the folder at `path`, or else the entry at `path` itself.
    fn print_entries(&mut self, firmware: &Firmware, path: &Path) -> Result<()> {
        let named = firmware.find_no_follow(path)?;
        let itself = match firmware.find(path) {
            Ok(folder) if folder.kind() == Kind::Directory => {
                for entry in self.arguments.walk(&folder) {
                    let from_root = below(path, &entry.path);
                    let text =
                        entry.node.and_then(|node| self.describe(&node, &entry.path, &from_root));
                    self.write(text)?;
                }
                return Ok(());
            }
            Ok(target) if self.arguments.dereference => target,
            _ => named,
        };
        self.write(self.describe(&itself, path, path))
    }

    /// Prints the lines of `sha256sum` for the files at `path`.
    fn print_sums(&mut self, firmware: &Firmware, path: &Path) -> Result<()> {
        let top = firmware.find(path)?;
        for file in self.arguments.walk(&top).sha256_sums() {
            // A file that is named through a link keeps the name of the link.
            let (name, from_root) = if top.kind() == Kind::Directory {
                (bytes(&file.path), below(path, &file.path))
            } else {
                (last_name(bytes(path)), path.into())
            };
            self.write(match file.sha256 {
                Ok(digest) => Ok(sum_line(&digest, name, self.is_terminal)),
                Err(error) => Err(format!("{}: {error}", from_root.display())),
            })?;
        }
        Ok(())
    }

    fn finish(mut self) -> Result<Outcome> {
        if self.arguments.json {
            self.out.write_all(if self.has_printed { b"\n]\n" } else { b"[]\n" })?;
        }
        self.out.flush()?;
        Ok(self.outcome)
    }
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let (firmware, paths) = arguments.input.open(&arguments.operands, 0..=1, options)?;
    let path = firmware.locate(paths.first().cloned().unwrap_or_default())?;
    let mut printer = Printer {
        arguments,
        out: BufWriter::new(Results::new()?),
        is_terminal: io::stdout().is_terminal(),
        has_printed: false,
        outcome: Outcome::Done,
    };
    if arguments.sha256 {
        printer.print_sums(&firmware, &path)?;
    } else {
        printer.print_entries(&firmware, &path)?;
    }
    printer.finish()
}
