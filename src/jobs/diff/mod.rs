//! Lists the files in which two builds differ.

mod aspects;
mod build;
mod entries;
mod file_trees;
mod left_out;
mod leftovers;
mod loose;
mod partitions;
mod report;

use std::{os::unix::ffi::OsStrExt, path::PathBuf};

use bstr::ByteSlice;

use build::{BuildPair, Scope};
use entries::{Comparison, Pair, entry_at};
use partitions::PartitionPair;
pub use report::{Change, ChangeKind, Diff, Difference, Trouble};

use crate::{
    error::{Context, Result},
    format::{Role, android::mounts},
    source::sameness::Guards,
    tree::{Account, FileRole, IMAGE_SUFFIX, Item, Node, Tree},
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
        let names = self.path.as_os_str().as_bytes().split_str("/");
        let mut names = names.filter(|name| !matches!(*name, b"" | b".")).peekable();
        names.next_if(|name| *name == b"by-name");
        names.collect::<Vec<_>>().join(&b'/')
    }
}

pub fn diff(old: &Tree, new: &Tree, options: &DiffOptions) -> Result<Diff> {
    let path = options.wanted();
    let mut builds = BuildPair::new(old, new, &path)?;
    let mut comparison = Comparison::default();
    report_script_patches(&comparison, &builds, &path);
    report_what_may_hide_partitions(&comparison, &builds, &path);
    compare(&mut comparison, &mut builds, &path)?;
    let mut diff = comparison.diff.into_inner();
    diff.sort();
    Ok(diff)
}

/// Compares the builds in the first way that applies to them.
fn compare(comparison: &mut Comparison, builds: &mut BuildPair, path: &[u8]) -> Result<()> {
    if builds.is_rootfs {
        return compare_phones(comparison, builds, path);
    }
    if builds.untouched.contains_key(partition_of(path)) {
        // The update leaves this partition as it is, but the path may be mistyped.
        partitions::compare_by_name(comparison, &builds.untouched, &builds.untouched, path);
        return Ok(());
    }
    if builds.has_file_trees {
        return compare_file_trees(comparison, builds, path);
    }
    let [old, new] = builds.both();
    if let (Some(old), Some(new)) = (old.lone_image(), new.lone_image()) {
        return compare_images(comparison, old, new, path);
    }
    if !old.inventory.partitions.is_empty() || !new.inventory.partitions.is_empty() {
        return compare_packages(comparison, builds, path);
    }
    match (old.lone_input(), new.lone_input()) {
        (Some(old), Some(new)) if is_image(&old.item) && is_image(&new.item) => {
            compare_images(comparison, &old.item, &new.item, path)
        }
        (Some(_), Some(_)) => compare_plain_files(comparison, builds, path),
        _ => compare_packages(comparison, builds, path),
    }
}

fn is_image(input: &Item) -> bool {
    matches!(input.contents(), Ok(Some((role, _))) if role != Role::Package)
}

/// The name of the partition that `path` is in.
fn partition_of(path: &[u8]) -> &[u8] {
    let first = path.split_str("/").next().unwrap_or_default();
    first.strip_suffix(IMAGE_SUFFIX).unwrap_or(first)
}

/// A partition that the update's script patches must not pass for untouched.
fn report_script_patches(comparison: &Comparison, builds: &BuildPair, path: &[u8]) {
    for name in builds.untouched.keys() {
        if path.is_empty() || partition_of(path) == name {
            comparison.attempt(name, || builds.new.refuse_script_patch(name));
        }
    }
}

/// Where only some of a build is compared, an unread file cannot stand for what it holds.
fn report_what_may_hide_partitions(comparison: &Comparison, builds: &BuildPair, path: &[u8]) {
    if !builds.is_rootfs && path.is_empty() {
        return;
    }
    for build in builds.both() {
        let mut cause = build.file_trees.failure.clone();
        if cause.is_none() && builds.is_rootfs {
            cause = build.accounts.iter().filter(|it| it.is_loose()).find_map(Account::trouble);
        }
        if let Some(cause) = cause {
            let error = cause.at(format!("{} may have more partitions", build.tree.label));
            comparison.diff.lock().add_error(b"", error);
        }
    }
}

/// With `--rootfs`, the trees that the two phones see are compared.
fn compare_phones(comparison: &mut Comparison, builds: &BuildPair, path: &[u8]) -> Result<()> {
    let (old, new) = (builds.old.tree, builds.new.tree);
    for name in mounts::STANDARD {
        if builds.untouched.contains_key(name.as_bytes()) {
            bail!(Unsupported, "{}: it lacks {name}, so compare without --rootfs", new.label);
        }
    }
    // The update's own view lacks the partitions that it leaves as they are.
    let new = if builds.untouched.contains_key(partition_of(path)) { old } else { new };
    comparison.skipped_paths.extend(builds.untouched.keys().cloned());
    compare_folders(comparison, &old.view, &new.view, path)?;
    for folder in file_trees::copied_in_root(builds) {
        folder.drop_unrecorded(&mut comparison.diff.lock());
    }
    Ok(())
}

/// A build stores partitions as files, as a dump or a backup does.
fn compare_file_trees(
    comparison: &mut Comparison,
    builds: &mut BuildPair,
    path: &[u8],
) -> Result<()> {
    let pairs = file_trees::take_pairs(comparison, builds);
    if file_trees::is_dump_against_images(builds) {
        file_trees::drop_unshared_images(comparison, builds);
        builds.scope = Scope::Shared;
    }
    let mut is_found = false;
    for pair in pairs {
        if pair.compare(comparison, path) {
            pair.copied.drop_unrecorded(&mut comparison.diff.lock());
            is_found = true;
        }
    }
    compare_partitions_and_files(comparison, builds, path, is_found)
}

/// Each input is one image. They are compared whatever their names are.
fn compare_images(comparison: &Comparison, old: &Item, new: &Item, path: &[u8]) -> Result<()> {
    let image_name = new.place.name().to_vec();
    let images = PartitionPair { name: b"", image_name, old: Some(old), new: Some(new) };
    if path.is_empty() { images.compare(comparison) } else { images.compare_at(comparison, path) }
}

/// Each input is one file that neither is nor holds a partition.
fn compare_plain_files(comparison: &Comparison, builds: &BuildPair, path: &[u8]) -> Result<()> {
    compare_folders(comparison, &plain_top(builds.old.tree)?, &plain_top(builds.new.tree)?, path)?;
    if path.is_empty() {
        loose::compare_leftovers(comparison, builds, Scope::All);
    }
    Ok(())
}

/// What stands for an input without partitions: the folder of its contents, or else the file itself.
fn plain_top(tree: &Tree) -> Result<Node> {
    let contents = tree.contents()?;
    match &tree.lone_input {
        Some(file) if contents.is_stored() => Ok(file.clone()),
        _ => Ok(contents),
    }
}

/// Goes partition by partition, and then through the other files.
fn compare_packages(comparison: &Comparison, builds: &BuildPair, path: &[u8]) -> Result<()> {
    for build in builds.both() {
        if build.lone_input().is_some_and(|input| input.role == FileRole::Other) {
            bail!(InvalidInput, "{}: it has no partitions to compare", build.tree.label);
        }
    }
    compare_partitions_and_files(comparison, builds, path, false)
}

/// `is_found` says that `path` has been met already, in a partition that is stored as files.
fn compare_partitions_and_files(
    comparison: &Comparison,
    builds: &BuildPair,
    path: &[u8],
    mut is_found: bool,
) -> Result<()> {
    let BuildPair { old, new, .. } = builds;
    is_found |= partitions::compare_by_name(comparison, &old.partitions, &new.partitions, path);
    is_found |= loose::compare_files(comparison, builds, path)?;
    if !path.is_empty() && !is_found {
        let error = error!(NotFound, "neither build has such a partition");
        comparison
            .diff
            .lock()
            .add_error(path, error.hint("a path starts with one, as in vendor/etc"));
    } else if path.is_empty() && builds.scope != Scope::Shared {
        loose::compare_leftovers(comparison, builds, builds.scope);
    }
    Ok(())
}

fn compare_folders(comparison: &Comparison, old: &Node, new: &Node, path: &[u8]) -> Result<()> {
    let old = entry_at(old, path).at(|| "in OLD")?;
    let new = entry_at(new, path).at(|| "in NEW")?;
    comparison.walk(Pair { path: path.into(), old, new, guards: Guards::Checked }.followed()?);
    Ok(())
}
