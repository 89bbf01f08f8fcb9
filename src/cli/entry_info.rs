//! The JSON of `fwmount ls`.

use std::{ffi::OsString, os::unix::ffi::OsStrExt};

use bstr::ByteSlice;
use serde::{Serialize, Serializer};

use crate::{Kind, Metadata, Node, Result};

type Xattr = (OsString, Vec<u8>);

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
    pub fn new(node: &Node, name: &[u8], path: &[u8]) -> Result<Self> {
        let metadata = node.metadata()?;
        let xattrs = node.xattrs()?;
        let mut target = None;
        let mut device = None;
        match metadata.kind {
            Kind::Symlink => target = Some(node.read_link()?),
            Kind::CharDevice | Kind::BlockDevice => {
                device = Some(Device { major: metadata.device.0, minor: metadata.device.1 });
            }
            _ => {}
        }
        let target = target.as_ref().map(|target| target.as_os_str().as_bytes());
        Ok(Self {
            name: text(name),
            name_hex: hex_unless_text(name),
            path: text(path),
            path_hex: hex_unless_text(path),
            kind: metadata.kind.name(),
            size: metadata.size,
            mode: format!("{:04o}", metadata.permissions),
            uid: metadata.uid,
            gid: metadata.gid,
            links: metadata.links,
            inode: metadata.inode.to_string(),
            mtime: modified(&metadata).as_second(),
            stored: node.is_stored(),
            selinux: selinux_label(&xattrs).map(text),
            target: target.map(text),
            target_hex: target.and_then(hex_unless_text),
            device,
            xattrs_hex: xattrs,
        })
    }
}

fn text(bytes: &[u8]) -> String {
    bytes.to_str_lossy().into()
}

fn hex_unless_text(bytes: &[u8]) -> Option<String> {
    if bytes.is_utf8() { None } else { Some(hex::encode(bytes)) }
}

fn as_hex_by_name<S: Serializer>(
    xattrs: &[Xattr],
    serializer: S,
) -> std::result::Result<S::Ok, S::Error> {
    serializer.collect_map(
        xattrs.iter().map(|(name, value)| (name.to_string_lossy(), hex::encode(value))),
    )
}

pub fn modified(metadata: &Metadata) -> jiff::Timestamp {
    jiff::Timestamp::try_from(metadata.modified).unwrap_or_default()
}

pub fn selinux_label(xattrs: &[Xattr]) -> Option<&[u8]> {
    let (_, value) = xattrs.iter().find(|(name, _)| name == "security.selinux")?;
    value.split_str("\0").next()
}
