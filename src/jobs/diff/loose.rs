//! What a package holds beside its partitions, and a comparison must not pass over.

use std::collections::{BTreeMap, BTreeSet};

use super::entries::{Comparison, Pair};
use crate::{
    error::Result,
    format::{android::stated, files::Kind},
    jobs::walk::Walk,
    source::sameness::Guards,
    tree::{Node, Tree},
};

/// Refuses a folder of extracted files. As an input it has lost its links, modes and owners.
pub fn refuse_dump(tree: &Tree, has_partitions: bool) -> Result<()> {
    let has = |path: &&str| matches!(tree.root.resolve_quietly(path.as_bytes()), Ok(Some(_)));
    let is_dump =
        tree.lone_input.is_none() && (!has_partitions || stated::SIGNS_OF_A_DUMP.iter().any(has));
    ensure!(
        !is_dump,
        InvalidInput,
        "{}: it is a folder of files, not of images; compare such folders with diff -r",
        tree.label
    );
    Ok(())
}

/// Fails if the update's script patches `partition`, which is then not left as it is.
pub fn refuse_script_patch(update: &Tree, partition: &[u8]) -> Result<()> {
    for path in stated::script_patches(partition) {
        if let Some(patch) = update.root.resolve_quietly(&path)? {
            bail!(Unsupported, "fwmount does not apply {}", patch.label());
        }
    }
    Ok(())
}

/// The bootloaders and the like that the package stores, by their paths without the top folder that
/// holds everything, which is often named after the build.
fn firmware_files(tree: &Tree) -> Result<BTreeMap<Vec<u8>, Node>> {
    let mut top = tree.contents()?;
    if let [only] = &top.stored_entries()?.entries[..]
        && only.kind == Kind::Directory
    {
        top = top.lookup(&only.name)?.unwrap_or(top);
    }
    let mut files = BTreeMap::new();
    if !top.folder()?.container.role().holds_partitions() {
        return Ok(files);
    }
    let mut walk = Walk::new(&top, false);
    while let Some(visit) = walk.next() {
        let node = visit.node?;
        let name = node.name().to_ascii_lowercase();
        let has_suffix = |suffix: &&str| name.ends_with(suffix.as_bytes());
        match node.kind() == Kind::File && stated::FIRMWARE_SUFFIXES.iter().any(has_suffix) {
            true => _ = files.insert(visit.path, node),
            false => walk.enter(&node, visit.path),
        }
    }
    Ok(files)
}

/// Compares the firmware files of two builds. An incremental update removes none.
pub fn compare_firmware(
    comparison: &Comparison,
    old: &Tree,
    new: &Tree,
    is_update: bool,
) -> Result<()> {
    let old = firmware_files(old)?;
    let new = firmware_files(new)?;
    for path in new.keys().chain(old.keys().filter(|_| !is_update)).collect::<BTreeSet<_>>() {
        let old = old.get(path).cloned();
        let new = new.get(path).cloned();
        let pair = Pair { path: path.clone(), old, new, guards: Guards::Checked };
        comparison.noting_trouble(path, || comparison.compare_bytes(&pair));
    }
    Ok(())
}
