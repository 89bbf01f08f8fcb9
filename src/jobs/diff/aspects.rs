//! Compares what two entries are, apart from the bytes of a file.

use super::report::Difference;
use crate::{
    error::Result,
    format::files::Kind,
    jobs::list::{selinux_label, type_name},
    source::hex,
    tree::Node,
};

const CAPABILITIES: &[u8] = b"security.capability";

/// The name of an aspect, and its value if the entry has one.
type Aspect = (&'static str, Option<Vec<u8>>);

/// Times are left out, as every build has its own.
fn aspects(node: &Node) -> Result<[Aspect; 7]> {
    let metadata = node.metadata()?;
    let xattrs = node.xattrs()?;
    let is_device = matches!(node.kind(), Kind::CharDevice | Kind::BlockDevice);
    let (major, minor) = metadata.device;
    let target = (node.kind() == Kind::Symlink).then(|| node.stored_link_target()).transpose()?;
    let owner = node.has_stored_owner().then(|| format!("{}:{}", metadata.uid, metadata.gid));
    let capabilities = xattrs.iter().find(|(name, _)| name == CAPABILITIES);
    Ok([
        ("type", Some(type_name(node.kind()).into())),
        ("contents", is_device.then(|| format!("{major},{minor}").into())),
        ("target", target),
        ("mode", Some(format!("{:04o}", metadata.permissions).into())),
        ("owner", owner.map(String::into_bytes)),
        ("selinux", selinux_label(&xattrs).map(<[u8]>::to_vec)),
        ("capabilities", capabilities.map(|(_, value)| hex(value).into())),
    ])
}

/// If the type has changed, that is the one difference.
pub fn differences(old: &Node, new: &Node) -> Result<Vec<Difference>> {
    let text = |value: Option<Vec<u8>>| Some(String::from_utf8_lossy(&value?).into_owned());
    let mut differences = Vec::new();
    for ((aspect, old), (_, new)) in aspects(old)?.into_iter().zip(aspects(new)?) {
        if old != new {
            differences.push(Difference { aspect, old: text(old), new: text(new) });
        }
    }
    if old.kind() != new.kind() {
        differences.truncate(1);
    }
    Ok(differences)
}
