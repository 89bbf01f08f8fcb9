//! Lists the files in which two builds differ.

mod aspects;
mod entries;
mod loose;
mod partitions;
mod report;

use std::{collections::BTreeSet, os::unix::ffi::OsStrExt, path::PathBuf};

use entries::{Comparison, Pair, entry_at};
use partitions::{ByName, PartitionPair};
pub use report::{Change, ChangeKind, Diff, Difference, Trouble};

use super::Progress;
use crate::{
    error::{Context, Result},
    format::android::mounts,
    source::sameness::Guards,
    tree::{IMAGE_SUFFIX, Node, Tree},
};

/// What a comparison looks at.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct DiffOptions {
    path: PathBuf,
}

impl DiffOptions {
    /// Compares only this partition, folder or file, such as `vendor/etc`.
    pub fn path(self, path: impl Into<PathBuf>) -> Self {
        Self { path: path.into() }
    }

    /// The path as the report spells it.
    fn wanted(&self) -> Vec<u8> {
        let names = self.path.as_os_str().as_bytes().split(|&byte| byte == b'/');
        let mut names = names.filter(|name| !matches!(*name, b"" | b".")).peekable();
        names.next_if(|name| *name == b"by-name");
        names.collect::<Vec<_>>().join(&b'/')
    }
}

pub fn diff(
    old: &Tree,
    new: &Tree,
    options: &DiffOptions,
    progress: &dyn Progress,
) -> Result<Diff> {
    let path = options.wanted();
    let mut comparison = Comparison::new(progress);
    let old_partitions = partitions_of(old, &comparison)?;
    let new_partitions = partitions_of(new, &comparison)?;
    // An update leaves the partitions that it does not name as they are.
    let is_update = is_incremental(new, &new_partitions);
    let is_untouched = |(name, _): &(Vec<u8>, _)| is_update && !new_partitions.contains_key(name);
    let (untouched, old_partitions): (ByName, ByName) =
        old_partitions.into_iter().partition(is_untouched);
    for name in untouched.keys().filter(|name| path.is_empty() || partition_of(&path) == *name) {
        comparison.noting_trouble(name, || loose::refuse_script_patch(new, name));
    }

    if new.root.tree().options.rootfs {
        if let Some(name) = untouched
            .keys()
            .find(|name| mounts::STANDARD.iter().any(|known| known.as_bytes() == *name))
        {
            let name = String::from_utf8_lossy(name);
            bail!(Unsupported, "{}: it lacks {name}, so compare without --rootfs", new.label);
        }
        let new = if untouched.contains_key(partition_of(&path)) { old } else { new };
        comparison.left_out.extend(untouched.into_keys());
        compare_folders(&comparison, &old.view, &new.view, &path)?;
    } else if untouched.contains_key(partition_of(&path)) {
        // Nothing can differ, but the path may be mistyped.
        compare_partitions(&comparison, &untouched, &untouched, &path);
    } else if let Some(images) = lone_images((old, &old_partitions), (new, &new_partitions)) {
        match path.is_empty() {
            true => images.compare(&comparison)?,
            false => images.compare_at(&comparison, &path)?,
        }
    } else if old_partitions.is_empty() && new_partitions.is_empty() {
        compare_folders(&comparison, &plain_top(old)?, &plain_top(new)?, &path)?;
    } else {
        for (tree, partitions) in [(old, &old_partitions), (new, &new_partitions)] {
            let has_some = !partitions.is_empty() || !untouched.is_empty();
            ensure!(has_some, InvalidInput, "{}: it has no partitions to compare", tree.label);
        }
        compare_partitions(&comparison, &old_partitions, &new_partitions, &path);
        if path.is_empty() {
            comparison
                .noting_trouble(b"", || loose::compare_firmware(&comparison, old, new, is_update));
        }
    }
    let mut diff = comparison.diff.into_inner();
    diff.sort();
    Ok(diff)
}

/// The name of the partition that `path` is in.
fn partition_of(path: &[u8]) -> &[u8] {
    let first = path.split(|&byte| byte == b'/').next().unwrap_or_default();
    first.strip_suffix(IMAGE_SUFFIX).unwrap_or(first)
}

fn partitions_of(tree: &Tree, comparison: &Comparison) -> Result<ByName> {
    let found = tree.inputs.partitions().at(|| &tree.label)?;
    if let Some(failure) = &found.failure {
        comparison
            .diff
            .lock()
            .fail(b"", failure.at(format!("{} may have more partitions", tree.label)));
    }
    loose::refuse_dump(tree, !found.list.is_empty() || found.failure.is_some())?;
    Ok(partitions::by_name(&found))
}

/// Partitions without a declared hash have been opened by now, and asked for their base if they
/// need one.
fn is_incremental(tree: &Tree, partitions: &ByName) -> bool {
    let mut files = partitions.values().filter_map(|file| file.as_stored().ok());
    tree.has_used_base() || files.any(|file| file.base_checksum().is_some())
}

/// Two inputs that are each one image are compared whatever their names are.
fn lone_images<'a>(
    old: (&Tree, &'a ByName),
    new: (&Tree, &'a ByName),
) -> Option<PartitionPair<'a>> {
    let lone = |(tree, partitions): (&Tree, &'a ByName)| {
        let file = partitions.values().next().filter(|_| partitions.len() == 1)?;
        let input = tree.lone_input.as_ref()?;
        (file.as_stored().ok()?.number() == input.number())
            .then(|| (&**file, input.name().to_vec()))
    };
    let (old, _) = lone(old)?;
    let (new, image_name) = lone(new)?;
    Some(PartitionPair { name: b"", image_name, old: Some(old), new: Some(new) })
}

/// What stands for an input without partitions: the folder of its contents, or else the file itself.
fn plain_top(tree: &Tree) -> Result<Node> {
    let contents = tree.contents()?;
    Ok(tree.lone_input.clone().filter(|_| contents.is_stored()).unwrap_or(contents))
}

fn compare_folders(comparison: &Comparison, old: &Node, new: &Node, path: &[u8]) -> Result<()> {
    let old = entry_at(old, path).at(|| "in OLD")?;
    let new = entry_at(new, path).at(|| "in NEW")?;
    comparison.walk(Pair { path: path.into(), old, new, guards: Guards::Checked }.followed()?);
    Ok(())
}

fn compare_partitions(comparison: &Comparison, old: &ByName, new: &ByName, path: &[u8]) {
    let mut is_found = false;
    for name in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
        let pair = PartitionPair {
            name,
            image_name: [name, IMAGE_SUFFIX].concat(),
            old: old.get(name).map(|file| &**file),
            new: new.get(name).map(|file| &**file),
        };
        let inside = path.strip_prefix(&name[..]).and_then(|rest| rest.strip_prefix(b"/"));
        match inside {
            Some(inside) => comparison.noting_trouble(path, || pair.compare_at(comparison, inside)),
            None if path == pair.image_name => {
                comparison.noting_trouble(path, || pair.compare_images(comparison))
            }
            None if path.is_empty() || path == name => {
                comparison.noting_trouble(name, || pair.compare(comparison))
            }
            None => continue,
        };
        is_found = true;
    }
    if !is_found {
        let error = error!(NotFound, "neither build has such a partition");
        comparison.diff.lock().fail(path, error.hint("a path starts with one, as in vendor/etc"));
    }
}
