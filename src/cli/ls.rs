//! `fwmount ls [-l] [-R] [-Z] [--json] INPUT [PATH]`

use std::{
    ffi::OsString,
    io::{self, BufWriter, IsTerminal, Write},
    os::unix::ffi::OsStrExt,
};

use clap::Args;
use serde_json::{Map, Value, json};

use super::{
    Outcome,
    args::Input,
    output::{escape, escape_json, written},
};
use crate::{
    error::Result,
    format::files::Kind,
    jobs::walk::{Walk, join},
    source::{hex, until_nul},
    tree::{Metadata, Node, Options},
};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,

    /// A folder or file in the tree [default: the root]
    #[arg(value_name = "PATH")]
    operands: Vec<OsString>,

    /// Show the mode, links, owner, size, time (UTC) and link target
    #[arg(short, long)]
    long: bool,

    /// List everything below, one path a line, without following links
    #[arg(short = 'R', long)]
    recursive: bool,

    /// Show the SELinux label
    #[arg(short = 'Z', long)]
    context: bool,

    /// Print a JSON array with all that is known of each entry
    #[arg(long)]
    json: bool,
}

/// The letter that `ls -l` has for a type, and its name in JSON.
fn type_names(kind: Kind) -> (char, &'static str) {
    match kind {
        Kind::File => ('-', "file"),
        Kind::Directory => ('d', "directory"),
        Kind::Symlink => ('l', "symlink"),
        Kind::CharDevice => ('c', "char-device"),
        Kind::BlockDevice => ('b', "block-device"),
        Kind::Fifo => ('p', "fifo"),
        Kind::Socket => ('s', "socket"),
    }
}

fn mode_text(metadata: &Metadata) -> String {
    let mut text = String::from(type_names(metadata.kind).0);
    for (shift, special, letters) in
        [(6, 0o4000, ['S', 's']), (3, 0o2000, ['S', 's']), (0, 0o1000, ['T', 't'])]
    {
        let bit = |mask: u16| usize::from(metadata.permissions >> shift & mask != 0);
        let execute = if metadata.permissions & special != 0 { letters } else { ['-', 'x'] };
        text.extend([['-', 'r'][bit(4)], ['-', 'w'][bit(2)], execute[bit(1)]]);
    }
    text
}

fn timestamp(metadata: &Metadata) -> jiff::Timestamp {
    jiff::Timestamp::try_from(metadata.modified).unwrap_or_default()
}

fn selinux_label(xattrs: &[(Vec<u8>, Vec<u8>)]) -> Option<&[u8]> {
    xattrs.iter().find(|(name, _)| name == b"security.selinux").map(|(_, value)| until_nul(value))
}

/// JSON has no place for bytes that are not UTF-8, so those also come as `KEY_hex`.
fn set_text(entry: &mut Value, key: &str, bytes: &[u8]) {
    entry[key] = String::from_utf8_lossy(bytes).into();
    if str::from_utf8(bytes).is_err() {
        entry[format!("{key}_hex")] = hex(bytes).into();
    }
}

fn describe(node: &Node, path: &[u8]) -> Result<Value> {
    let (metadata, xattrs, mut entry) = (node.metadata()?, node.xattrs()?, json!({}));
    set_text(&mut entry, "name", node.name());
    set_text(&mut entry, "path", path);
    crate::format::extend(
        &mut entry,
        json!({
            "type": type_names(metadata.kind).1,
            "size": metadata.size,
            "mode": format!("{:04o}", metadata.permissions),
            "uid": metadata.uid,
            "gid": metadata.gid,
            "links": metadata.links,
            // As a number it would be rounded by readers that use doubles.
            "inode": metadata.inode.to_string(),
            "mtime": timestamp(&metadata).as_second(),
            "stored": node.is_stored(),
            "selinux": selinux_label(&xattrs).map(String::from_utf8_lossy),
        }),
    );
    match metadata.kind {
        Kind::Symlink => set_text(&mut entry, "target", &node.link_target()?),
        Kind::CharDevice | Kind::BlockDevice => {
            entry["device"] = json!({ "major": metadata.device.0, "minor": metadata.device.1 })
        }
        _ => {}
    }
    entry["xattrs_hex"] = Map::from_iter(
        xattrs
            .iter()
            .map(|(name, value)| (String::from_utf8_lossy(name).into(), hex(value).into())),
    )
    .into();
    Ok(entry)
}

impl Arguments {
    fn line(&self, node: &Node, name: &[u8]) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        if self.long {
            let metadata = node.metadata()?;
            let size = match metadata.kind {
                Kind::CharDevice | Kind::BlockDevice => {
                    format!("{}, {}", metadata.device.0, metadata.device.1)
                }
                _ => metadata.size.to_string(),
            };
            let (Metadata { links, uid, gid, .. }, time) =
                (metadata, timestamp(&metadata).strftime("%Y-%m-%d %H:%M"));
            write!(
                line,
                "{} {links:>3} {uid:>5} {gid:>5} {size:>11} {time} ",
                mode_text(&metadata)
            )?;
        }
        if self.context {
            write!(line, "{:<36} ", escape(selinux_label(&node.xattrs()?).unwrap_or(b"?")))?;
        }
        line.extend(name);
        if self.long && node.kind() == Kind::Symlink {
            line.extend([b" -> ", &node.link_target()?[..]].concat());
        }
        Ok(line)
    }
}

pub fn run(arguments: &Arguments, options: &Options) -> Result<Outcome> {
    let (tree, paths) = arguments.input.open(&arguments.operands, 0..=1, options)?;
    let path = paths.first().map_or(&[][..], |path| path.as_bytes());
    let named = tree.root.resolve(path, false)?;
    let folder = tree.root.resolve(path, true).ok().filter(|node| node.kind() == Kind::Directory);
    let (is_terminal, mut out) = (io::stdout().is_terminal(), BufWriter::new(io::stdout().lock()));
    let (mut outcome, mut count) = (Outcome::Done, 0);
    let mut show = |node: Result<Node>, name: &[u8], full_path: &[u8]| {
        let text = node.and_then(|node| match arguments.json {
            true => Ok(format!(
                "{}\n  {}",
                if count == 0 { "[" } else { "," },
                escape_json(&describe(&node, full_path)?.to_string())
            )
            .into_bytes()),
            false if is_terminal => {
                Ok(format!("{}\n", escape(&arguments.line(&node, name)?)).into_bytes())
            }
            false => Ok([arguments.line(&node, name)?, b"\n".into()].concat()),
        });
        match text {
            Ok(text) => {
                count += 1;
                written(out.write_all(&text))
            }
            Err(error) => {
                outcome = Outcome::Failed;
                written(out.flush())
                    .map(|()| log::error!("{}: {error}", String::from_utf8_lossy(full_path)))
            }
        }
    };
    match folder {
        None => show(Ok(named), path, path)?,
        Some(folder) => {
            let mut walk = Walk::new(&folder, true);
            while let Some(visit) = walk.next() {
                if let (Ok(node), true) = (&visit.node, arguments.recursive) {
                    walk.enter(node, visit.path.clone());
                }
                show(visit.node, &visit.path, &join(path, &visit.path))?;
            }
        }
    }
    if arguments.json {
        written(out.write_all(if count == 0 { b"[]\n" } else { b"\n]\n" }))?;
    }
    written(out.flush()).map(|()| outcome)
}
