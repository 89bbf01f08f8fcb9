//! Lists a folder, and describes its entries.

use serde::{Serialize, Serializer};

use super::{
    json::hex_unless_text,
    walk::{Follow, Walk, join},
};
use crate::{
    error::Result,
    format::files::{Kind, Xattr},
    source::{hex, until_nul},
    tree::{Metadata, Node},
};

/// An entry of a listing, or the reason why it or the rest of a folder cannot be had.
pub struct Listed<'a> {
    pub node: Result<Node>,
    /// The path from the folder that is listed.
    pub name: &'a [u8],
    /// The path from the root, spelt as it was asked for.
    pub path: &'a [u8],
}

/// Hands `visit` each entry of the folder at `path`, or the file at `path` itself.
pub fn list(
    root: &Node,
    path: &[u8],
    is_recursive: bool,
    follow: Follow,
    mut visit: impl FnMut(Listed) -> Result<()>,
) -> Result<()> {
    let named = root.resolve(path, false)?;
    let followed = root.resolve(path, true).ok();
    let Some(folder) = followed.as_ref().filter(|node| node.kind() == Kind::Directory) else {
        let node = followed.filter(|_| follow == Follow::Links).unwrap_or(named);
        return visit(Listed { node: Ok(node), name: path, path });
    };
    let mut walk = Walk::new(folder, true).following(follow);
    while let Some(entry) = walk.next() {
        if is_recursive && let Ok(node) = &entry.node {
            walk.enter(node, entry.path.clone());
        }
        visit(Listed { node: entry.node, name: &entry.path, path: &join(path, &entry.path) })?;
    }
    Ok(())
}

/// All that is known of an entry: an item of `fwmount ls --json`.
///
/// JSON has no place for bytes that are not UTF-8, so such a text also comes in a `_hex` field.
#[derive(Serialize)]
pub struct EntryInfo {
    name: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    name_hex: Option<String>,
    path: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    path_hex: Option<String>,
    #[serde(rename = "type")]
    kind: &'static str,
    size: u64,
    /// The permissions in octal.
    mode: String,
    uid: u32,
    gid: u32,
    links: u32,
    /// This is text, since readers that use doubles would round a number.
    inode: String,
    mtime: i64,
    stored: bool,
    selinux: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    target_hex: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    device: Option<Device>,
    #[serde(serialize_with = "as_hex_by_name")]
    xattrs_hex: Vec<Xattr>,
}

#[derive(Serialize)]
struct Device {
    major: u32,
    minor: u32,
}

impl EntryInfo {
    pub fn new(node: &Node, path: &[u8], follow: Follow) -> Result<Self> {
        // What a link leads to keeps the name of the link.
        let name = match follow {
            Follow::Links => path.rsplit(|&byte| byte == b'/').next().unwrap_or_default(),
            Follow::Never => node.name(),
        };
        let metadata = node.metadata()?;
        let xattrs = node.xattrs()?;
        let target =
            (metadata.kind == Kind::Symlink).then(|| node.stored_link_target()).transpose()?;
        let is_device = matches!(metadata.kind, Kind::CharDevice | Kind::BlockDevice);
        let (major, minor) = metadata.device;
        Ok(Self {
            name: text(name),
            name_hex: hex_unless_text(name),
            path: text(path),
            path_hex: hex_unless_text(path),
            kind: type_name(metadata.kind),
            size: metadata.size,
            mode: format!("{:04o}", metadata.permissions),
            uid: metadata.uid,
            gid: metadata.gid,
            links: metadata.links,
            inode: metadata.inode.to_string(),
            mtime: modified(&metadata).as_second(),
            stored: node.is_stored(),
            selinux: selinux_label(&xattrs).map(text),
            target: target.as_deref().map(text),
            target_hex: target.as_deref().and_then(hex_unless_text),
            device: is_device.then_some(Device { major, minor }),
            xattrs_hex: xattrs,
        })
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

fn as_hex_by_name<S: Serializer>(
    xattrs: &[Xattr],
    serializer: S,
) -> std::result::Result<S::Ok, S::Error> {
    serializer.collect_map(xattrs.iter().map(|(name, value)| (text(name), hex(value))))
}

pub fn type_name(kind: Kind) -> &'static str {
    match kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "symlink",
        Kind::CharDevice => "char-device",
        Kind::BlockDevice => "block-device",
        Kind::Fifo => "fifo",
        Kind::Socket => "socket",
    }
}

pub fn modified(metadata: &Metadata) -> jiff::Timestamp {
    jiff::Timestamp::try_from(metadata.modified).unwrap_or_default()
}

pub fn selinux_label(xattrs: &[Xattr]) -> Option<&[u8]> {
    xattrs.iter().find(|(name, _)| name == b"security.selinux").map(|(_, value)| until_nul(value))
}
