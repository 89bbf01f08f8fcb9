//! What can be said of a partition that no hash of its own covers.

use bstr::ByteSlice;

use crate::{
    error::{ErrorKind, Result},
    format::{
        Role,
        check::{Check, Verdict},
        files::Kind,
    },
    jobs::walk::Walk,
    tree::{Item, Node},
};

const NO_HASH: &str = "the partition has no hash of its own";

/// `None` for a partition that only describes or holds others.
pub fn check(item: &Item) -> Option<Check> {
    let role = item.outermost_layer().and_then(|layer| layer.innermost()?.role());
    if item.is_split_further() || matches!(role, Ok(Some(Role::Metadata))) {
        return None;
    }
    Some(match item.contents() {
        Ok(Some((Role::FileSystem, top))) => Check::new("contents", "", 0, move || walk(&top)),
        _ => Check::done("contents", "", Verdict::NotChecked(NO_HASH.into())),
    })
}

/// Loads all that the file system says of its files, which tests whatever checksums that has.
fn walk(top: &Node) -> Result<Verdict> {
    let mut walk = Walk::new(top, false);
    let mut count = 0_u64;
    while let Some(visit) = walk.next() {
        match visit.node.and_then(|node| load(&node).map(|()| node)) {
            Ok(node) => walk.enter(&node, visit.path),
            // An encrypted file says nothing against the image.
            Err(error) if matches!(error.kind(), ErrorKind::Unsupported | ErrorKind::Limit) => {
                continue;
            }
            Err(error) => {
                return Err(error.at(format!("/{}", visit.path.to_str_lossy())));
            }
        }
        count += 1;
    }
    if let Some(damage) = top.folder()?.container.files.tolerated_damage() {
        return Err(damage);
    }
    Ok(Verdict::NotChecked(format!(
        "{NO_HASH}; the metadata of {count} entries is sound, and nothing covers their data"
    )))
}

fn load(node: &Node) -> Result<()> {
    node.metadata()?;
    node.xattrs()?;
    match node.kind() {
        Kind::File => node.source().map(drop),
        Kind::Symlink => node.stored_link_target().map(drop),
        _ => Ok(()),
    }
}
