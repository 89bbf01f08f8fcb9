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

use std::{collections::BTreeSet, os::unix::ffi::OsStrExt, path::PathBuf};

use build::{Build, ByName};
use entries::{Comparison, Pair, entry_at};
use loose::Scope;
use partitions::PartitionPair;
pub use report::{Change, ChangeKind, Diff, Difference, Trouble};

use super::Progress;
use crate::{
    error::{Context, Result},
    format::{Role, android::mounts},
    source::sameness::Guards,
    tree::{Account, FileRole, IMAGE_SUFFIX, Item, Node, Storage, Tree},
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
    let mut old = Build::of(old)?;
    let mut new = Build::of(new)?;
    let are_plain_archives = are_plain_archives(&old, &new);
    let has_file_trees =
        !are_plain_archives && [&old, &new].iter().any(|it| !it.file_trees.partitions.is_empty());
    if has_file_trees {
        old.settle_file_trees(&new)?;
        new.settle_file_trees(&old)?;
    }
    old.add_stand_ins(&new)?;
    new.add_stand_ins(&old)?;
    if path.is_empty() {
        old.drop_further_names(&new);
        new.drop_further_names(&old);
    }
    let is_update = new.is_update();
    let untouched = if is_update { take_untouched(&mut old, &new)? } else { ByName::new() };
    for name in untouched.keys().filter(|name| path.is_empty() || partition_of(&path) == *name) {
        comparison.noting_trouble(name, || new.refuse_script_patch(name));
    }
    let is_rootfs = new.tree.root.tree().options.rootfs;
    if is_rootfs || !path.is_empty() {
        note_what_may_hide_partitions(&comparison, [&old, &new], is_rootfs);
    }

    if is_rootfs {
        compare_as_phones(&mut comparison, old.tree, new.tree, untouched, &path)?;
        for folder in file_trees::copied_in_root([&old, &new]) {
            folder.apply(comparison.diff.get_mut());
        }
    } else if untouched.contains_key(partition_of(&path)) {
        // Nothing can differ, but the path may be mistyped.
        compare_partitions(&comparison, &untouched, &untouched, &path);
    } else if has_file_trees {
        compare_with_file_trees(&mut comparison, &mut old, &mut new, is_update, &path)?;
    } else if let (Some(old), Some(new)) = (old.lone_image(), new.lone_image()) {
        compare_images(&comparison, old, new, &path)?;
    } else if let (Some(old_input), Some(new_input)) = (old.lone_input(), new.lone_input())
        && old.inventory.partitions.is_empty()
        && new.inventory.partitions.is_empty()
    {
        compare_without_partitions(
            &comparison,
            [&old, &new],
            [&old_input.item, &new_input.item],
            &path,
        )?;
    } else {
        compare_packages(&comparison, &old, &new, is_update, &path)?;
    }
    let mut diff = comparison.diff.into_inner();
    diff.sort();
    Ok(diff)
}

/// Two archives of one format that hold no image are compared path by path, whatever they hold.
fn are_plain_archives(old: &Build, new: &Build) -> bool {
    let format = |build: &Build| {
        let is_plain = build.inventory.partitions.is_empty() && build.tree.lone_input.is_some();
        match build.file_trees.partitions.values().next()?.storage {
            Storage::Copy { format, .. } if is_plain => format,
            _ => None,
        }
    };
    format(old).is_some() && format(old) == format(new)
}

/// The name of the partition that `path` is in.
fn partition_of(path: &[u8]) -> &[u8] {
    let first = path.split(|&byte| byte == b'/').next().unwrap_or_default();
    first.strip_suffix(IMAGE_SUFFIX).unwrap_or(first)
}

/// Takes out of `old` the partitions that `update` leaves as they are.
fn take_untouched(old: &mut Build, update: &Build) -> Result<ByName> {
    let removed = update.removed_partitions().at(|| &update.tree.label)?;
    let is_untouched =
        |name: &Vec<u8>| !update.partitions.contains_key(name) && !removed.contains(name);
    Ok(old.partitions.extract_if(.., |name, _| is_untouched(name)).collect())
}

/// Where only some of a build is compared, an unread file cannot stand for what it holds.
fn note_what_may_hide_partitions(comparison: &Comparison, builds: [&Build; 2], is_rootfs: bool) {
    for build in builds {
        let mut unread = build
            .accounts
            .iter()
            .filter(|it| is_rootfs && it.is_loose())
            .filter_map(Account::trouble);
        if let Some(cause) = build.file_trees.failure.clone().or_else(|| unread.next()) {
            comparison
                .diff
                .lock()
                .fail(b"", cause.at(format!("{} may have more partitions", build.tree.label)));
        }
    }
}

fn compare_as_phones(
    comparison: &mut Comparison,
    old: &Tree,
    new: &Tree,
    untouched: ByName,
    path: &[u8],
) -> Result<()> {
    if let Some(name) = mounts::STANDARD.iter().find(|name| untouched.contains_key(name.as_bytes()))
    {
        bail!(Unsupported, "{}: it lacks {name}, so compare without --rootfs", new.label);
    }
    let new = if untouched.contains_key(partition_of(path)) { old } else { new };
    comparison.left_out.extend(untouched.into_keys());
    compare_folders(comparison, &old.view, &new.view, path)
}

/// Two inputs that are each one image are compared whatever their names are.
fn compare_images(comparison: &Comparison, old: &Item, new: &Item, path: &[u8]) -> Result<()> {
    let image_name = new.place.name().to_vec();
    let images = PartitionPair { name: b"", image_name, old: Some(old), new: Some(new) };
    if path.is_empty() { images.compare(comparison) } else { images.compare_at(comparison, path) }
}

/// Compares two files that neither are nor hold partitions: by their contents, if they have any.
fn compare_without_partitions(
    comparison: &Comparison,
    builds: [&Build; 2],
    inputs: [&Item; 2],
    path: &[u8],
) -> Result<()> {
    let [old, new] = builds;
    let is_image =
        |input: &Item| matches!(input.contents(), Ok(Some((role, _))) if role != Role::Package);
    if inputs.into_iter().all(is_image) {
        return compare_images(comparison, inputs[0], inputs[1], path);
    }
    compare_folders(comparison, &plain_top(old.tree)?, &plain_top(new.tree)?, path)?;
    if path.is_empty() {
        loose::compare_leftovers(comparison, old, new, false);
    }
    Ok(())
}

/// What stands for an input without partitions: the folder of its contents, or else the file itself.
fn plain_top(tree: &Tree) -> Result<Node> {
    let contents = tree.contents()?;
    Ok(tree.lone_input.clone().filter(|_| contents.is_stored()).unwrap_or(contents))
}

fn compare_packages(
    comparison: &Comparison,
    old: &Build,
    new: &Build,
    is_update: bool,
    path: &[u8],
) -> Result<()> {
    for build in [old, new] {
        let is_plain_file = build.lone_input().is_some_and(|input| input.role == FileRole::Other);
        ensure!(
            !is_plain_file,
            InvalidInput,
            "{}: it has no partitions to compare",
            build.tree.label
        );
    }
    let scope = if is_update { Scope::Update } else { Scope::All };
    compare_partitions_and_files(comparison, old, new, scope, path, false)
}

fn compare_with_file_trees(
    comparison: &mut Comparison,
    old: &mut Build,
    new: &mut Build,
    is_update: bool,
    path: &[u8],
) -> Result<()> {
    let pairs = file_trees::take_pairs(comparison, old, new, is_update);
    let scope = if file_trees::drop_what_a_dump_lacks(comparison, old, new) {
        Scope::Shared
    } else if is_update {
        Scope::Update
    } else {
        Scope::All
    };
    let mut is_found = false;
    for pair in pairs {
        if pair.compare(comparison, path) {
            pair.copied.apply(comparison.diff.get_mut());
            is_found = true;
        }
    }
    compare_partitions_and_files(comparison, old, new, scope, path, is_found)
}

/// `is_found` says that `path` has been met already, in a partition that is stored as files.
fn compare_partitions_and_files(
    comparison: &Comparison,
    old: &Build,
    new: &Build,
    scope: Scope,
    path: &[u8],
    mut is_found: bool,
) -> Result<()> {
    is_found |= compare_partitions(comparison, &old.partitions, &new.partitions, path);
    is_found |= loose::compare_files(comparison, old, new, scope, path)?;
    if !path.is_empty() && !is_found {
        let error = error!(NotFound, "neither build has such a partition");
        comparison.diff.lock().fail(path, error.hint("a path starts with one, as in vendor/etc"));
    } else if path.is_empty() && scope != Scope::Shared {
        loose::compare_leftovers(comparison, old, new, scope == Scope::Update);
    }
    Ok(())
}

fn compare_folders(comparison: &Comparison, old: &Node, new: &Node, path: &[u8]) -> Result<()> {
    let old = entry_at(old, path).at(|| "in OLD")?;
    let new = entry_at(new, path).at(|| "in NEW")?;
    comparison.walk(Pair { path: path.into(), old, new, guards: Guards::Checked }.followed()?);
    Ok(())
}

/// Returns whether `path` is in any of them.
fn compare_partitions(comparison: &Comparison, old: &ByName, new: &ByName, path: &[u8]) -> bool {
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
    is_found
}
