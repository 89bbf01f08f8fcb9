//! Compares the partitions that at least one build stores as files.

use std::collections::BTreeSet;

use bstr::ByteSlice;

use super::{
    build::{Build, BuildPair, Scope},
    entries::{Comparison, Pair, entry_at},
    left_out::CopiedFolder,
};
use crate::{
    error::{Context, Result},
    format::{Role, android::mounts},
    source::sameness::Guards,
    tree::{Node, Storage, is_root_folder, join},
};

const SYSTEM: &[u8] = mounts::SYSTEM.as_bytes();

/// The two builds' folders for one partition.
pub struct TreePair {
    pub copied: CopiedFolder,
    tops: [Option<Node>; 2],
}

/// Takes those partitions out of the two builds. An update leaves alone what it does not name.
pub fn take_pairs(comparison: &mut Comparison, builds: &mut BuildPair) -> Vec<TreePair> {
    let mut names = BTreeSet::new();
    let mut roots = 0;
    for build in builds.both() {
        names.extend(build.file_trees.partitions.keys().cloned());
        roots += usize::from(build.file_trees.folder.as_ref().is_some_and(|it| it.is_root));
    }
    if roots > 0 {
        // What is mounted in a copy of the root hides what the system partition has there.
        comparison.skipped_paths.extend(mounted(builds).iter().map(|name| join(SYSTEM, name)));
    }
    if roots == 1 {
        let filled = mounts::FILLED_AT_RUN_TIME.map(|name| join(SYSTEM, name.as_bytes()));
        comparison.skipped_paths.extend(filled);
        comparison.diff.lock().leave_out("what is mounted in the root");
    }
    let mut pairs = Vec::new();
    for name in names {
        if let Some(pair) = comparison.attempt(&name, || TreePair::take(&name, builds))
            && (builds.scope != Scope::Update || pair.tops[1].is_some())
        {
            pairs.push(pair);
        }
    }
    pairs
}

/// The partitions of either build, but for system.
fn mounted(builds: &BuildPair) -> BTreeSet<Vec<u8>> {
    let mut names = BTreeSet::new();
    for build in builds.both() {
        names.extend(build.partitions.keys().chain(build.file_trees.partitions.keys()).cloned());
    }
    names.remove(SYSTEM);
    names
}

fn storage_of(builds: &BuildPair, name: &[u8]) -> [Option<Storage>; 2] {
    builds.both().map(|build| build.file_trees.partitions.get(name).map(|tree| tree.storage))
}

/// The parts of the phones' own trees that at least one build stores as files.
pub fn copied_in_root(builds: &BuildPair) -> Vec<CopiedFolder> {
    let mounted = mounted(builds);
    let mut folders: Vec<_> =
        mounted.iter().map(|name| CopiedFolder::new(name, storage_of(builds, name))).collect();
    folders.push(CopiedFolder { mounted, ..CopiedFolder::new(b"", storage_of(builds, SYSTEM)) });
    folders.retain(|folder| folder.storage != [None, None]);
    folders
}

fn take_top(build: &mut Build, name: &[u8]) -> Result<Option<Node>> {
    if let Some(cause) = build.file_trees.unreadable.get(name) {
        return Err(cause.clone());
    }
    if let Some(tree) = build.file_trees.partitions.get(name) {
        return Ok(Some(tree.top.clone()));
    }
    let Some(item) = build.partitions.remove(name) else { return Ok(None) };
    match item.contents()? {
        Some((Role::FileSystem, top)) => Ok(Some(top)),
        _ => bail!(Unsupported, "it has no file system that fwmount reads"),
    }
}

impl TreePair {
    fn take(name: &[u8], builds: &mut BuildPair) -> Result<Self> {
        let mut copied = CopiedFolder::new(name, storage_of(builds, name));
        // Both are taken before either can fail, or the other would be compared again as an image.
        let (old, new) = (take_top(&mut builds.old, name), take_top(&mut builds.new, name));
        let mut tops = [old.at(|| "in OLD")?, new.at(|| "in NEW")?];
        if name != SYSTEM {
            return Ok(Self { copied, tops });
        }
        let mut roots = Vec::new();
        for (side, top) in tops.iter().enumerate() {
            if let Some(top) = top
                && is_root_folder(top)?
            {
                roots.push((side, top.clone()));
            }
        }
        let are_both_there = tops.iter().all(Option::is_some);
        match &roots[..] {
            [] => {}
            // The other build has only /system, so that is all that can be compared. The paths are
            // those that the image has.
            [(side, root)] if are_both_there => {
                tops[*side] = Some(root.resolve(SYSTEM, false)?);
                copied.lacks_root = true;
                if copied.storage[*side].is_none() {
                    copied.path = join(SYSTEM, SYSTEM);
                }
            }
            _ => copied.path_on_phone.clear(),
        }
        Ok(Self { copied, tops })
    }

    /// Compares what is at or below `wanted`. Returns whether that is in this partition.
    pub fn compare(&self, comparison: &Comparison, wanted: &[u8]) -> bool {
        let own = &self.copied.path;
        let inside = match self.copied.inside(wanted) {
            Some(inside) => inside,
            None if wanted.is_empty() || own.starts_with(&[wanted, b"/"].concat()) => b"",
            None => return false,
        };
        let path = if inside.is_empty() { own.clone() } else { wanted.to_vec() };
        comparison.attempt(&path, || {
            let [old, new] = self.tops.each_ref().map(|top| match top {
                Some(top) => entry_at(top, inside),
                None => Ok(None),
            });
            let pair = Pair { path: path.clone(), old: old?, new: new?, guards: Guards::Checked };
            comparison.walk(pair.followed()?);
            Ok(())
        });
        true
    }
}

/// Whether one build is a dump, and the other has no folder of a phone's files.
pub fn is_dump_against_images(builds: &BuildPair) -> bool {
    match (&builds.old.file_trees.folder, &builds.new.file_trees.folder) {
        (Some(folder), None) | (None, Some(folder)) => !folder.is_installable,
        _ => false,
    }
}

/// A dump has no images, so one that only one build has is no difference.
pub fn drop_unshared_images(comparison: &Comparison, builds: &mut BuildPair) {
    let (old, new) = (&mut builds.old.partitions, &mut builds.new.partitions);
    let shared: BTreeSet<_> = old.keys().filter(|name| new.contains_key(*name)).cloned().collect();
    for partitions in [old, new] {
        let unshared = partitions.extract_if(.., |name, _| {
            !shared.contains(name) && !mounts::is_folder_of_partition(name)
        });
        for (name, _) in unshared {
            comparison.diff.lock().leave_out(&format!("{}.img", name.as_bstr()));
        }
    }
}
