//! Compares what two entries are, apart from the bytes of a file.

use bstr::ByteSlice;

use super::report::Difference;
use crate::{error::Result, format::files::Kind, source::hex, source::until_nul, tree::Node};

const CAPABILITIES: &[u8] = b"security.capability";

/// The name of an aspect, and its value if the entry has one.
type Aspect = (&'static str, Option<Vec<u8>>);

/// Times are left out, as every build has its own.
fn aspects(node: &Node) -> Result<[Aspect; 7]> {
    let metadata = node.metadata()?;
    let xattrs = node.xattrs()?;
    let label = xattrs.iter().find(|(name, _)| name == b"security.selinux");
    let is_device = matches!(node.kind(), Kind::CharDevice | Kind::BlockDevice);
    let (major, minor) = metadata.device;
    let target = if node.kind() == Kind::Symlink { Some(node.stored_link_target()?) } else { None };
    let owner = format!("{}:{}", metadata.uid, metadata.gid);
    let capabilities = xattrs.iter().find(|(name, _)| name == CAPABILITIES);
    Ok([
        ("type", Some(node.kind().name().into())),
        ("contents", if is_device { Some(format!("{major},{minor}").into()) } else { None }),
        ("target", target),
        ("mode", Some(format!("{:04o}", metadata.permissions).into())),
        ("owner", if node.has_stored_owner() { Some(owner.into()) } else { None }),
        ("selinux", label.map(|(_, value)| until_nul(value).to_vec())),
        ("capabilities", capabilities.map(|(_, value)| hex(value).into())),
    ])
}

/// If the type has changed, that is the one difference.
pub fn differences(old: &Node, new: &Node) -> Result<Vec<Difference>> {
    let mut differences = Vec::new();
    for ((aspect, old), (_, new)) in aspects(old)?.into_iter().zip(aspects(new)?) {
        if old != new {
            let [old, new] = [old, new].map(|value| Some(value?.to_str_lossy().into_owned()));
            differences.push(Difference { aspect, old, new });
        }
    }
    if old.kind() != new.kind() {
        differences.truncate(1);
    }
    Ok(differences)
}
