//! Compares the partitions that at least one build stores as files.

use std::collections::BTreeSet;

use super::{
    build::Build,
    entries::{Comparison, Pair, entry_at},
    left_out::Copied,
};
use crate::{
    error::{Context, Result},
    format::{Role, android::mounts},
    jobs::walk::join,
    source::sameness::Guards,
    tree::{Node, Storage, is_root_folder},
};

const SYSTEM: &[u8] = mounts::SYSTEM.as_bytes();

/// The two builds' folders for one partition.
pub struct TreePair {
    pub copied: Copied,
    tops: [Option<Node>; 2],
}

/// Takes those partitions out of the two builds. An update leaves alone what it does not name.
pub fn take_pairs(
    comparison: &mut Comparison,
    old: &mut Build,
    new: &mut Build,
    is_update: bool,
) -> Vec<TreePair> {
    let builds = [&*old, &*new];
    let names = builds.iter().flat_map(|build| build.file_trees.partitions.keys().cloned());
    let names: BTreeSet<_> = names.collect();
    let roots = builds
        .iter()
        .filter(|build| build.file_trees.folder.as_ref().is_some_and(|it| it.is_root))
        .count();
    if roots > 0 {
        // What is mounted in a copy of the root hides what the system partition has there.
        comparison.left_out.extend(mounted(builds).iter().map(|name| join(SYSTEM, name)));
    }
    if roots == 1 {
        comparison
            .left_out
            .extend(mounts::FILLED_AT_RUN_TIME.map(|name| join(SYSTEM, name.as_bytes())));
        comparison.diff.lock().leave_out("what is mounted in the root");
    }
    let mut pairs = Vec::new();
    for name in names {
        let pair = comparison.noting_trouble(&name, || TreePair::take(&name, old, new));
        pairs.extend(pair.filter(|pair| !is_update || pair.tops[1].is_some()));
    }
    pairs
}

/// The partitions of either build, but for system.
fn mounted(builds: [&Build; 2]) -> BTreeSet<Vec<u8>> {
    let names = builds
        .into_iter()
        .flat_map(|build| build.partitions.keys().chain(build.file_trees.partitions.keys()));
    names.filter(|name| *name != SYSTEM).cloned().collect()
}

fn storage_of(builds: [&Build; 2], name: &[u8]) -> [Option<Storage>; 2] {
    builds.map(|build| build.file_trees.partitions.get(name).map(|tree| tree.storage))
}

/// The parts of the phones' own trees that at least one build stores as files.
pub fn copied_in_root(builds: [&Build; 2]) -> Vec<Copied> {
    let mounted = mounted(builds);
    let mut folders: Vec<_> =
        mounted.iter().map(|name| Copied::new(name, storage_of(builds, name))).collect();
    folders.push(Copied { mounted, ..Copied::new(b"", storage_of(builds, SYSTEM)) });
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
    fn take(name: &[u8], old: &mut Build, new: &mut Build) -> Result<Self> {
        let mut copied = Copied::new(name, storage_of([old, new], name));
        let (old, new) = (take_top(old, name), take_top(new, name));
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
        comparison.noting_trouble(&path, || {
            let [old, new] = self
                .tops
                .each_ref()
                .map(|top| top.as_ref().map_or(Ok(None), |top| entry_at(top, inside)));
            let pair = Pair { path: path.clone(), old: old?, new: new?, guards: Guards::Checked };
            comparison.walk(pair.followed()?);
            Ok(())
        });
        true
    }
}

/// A dump has no images, and other files than a package has. Where one build is a dump and the other
/// has no such folder, this drops the images that only one has. Returns whether that is the case.
pub fn drop_what_a_dump_lacks(comparison: &Comparison, old: &mut Build, new: &mut Build) -> bool {
    let is_dump =
        |build: &Build| build.file_trees.folder.as_ref().is_some_and(|it| !it.is_installable);
    let are_both_files = old.file_trees.folder.is_some() && new.file_trees.folder.is_some();
    if are_both_files || !(is_dump(old) || is_dump(new)) {
        return false;
    }
    let shared: BTreeSet<_> =
        old.partitions.keys().filter(|name| new.partitions.contains_key(*name)).cloned().collect();
    for partitions in [&mut old.partitions, &mut new.partitions] {
        let is_lacking =
            |name: &Vec<u8>| !shared.contains(name) && !mounts::is_folder_of_partition(name);
        for (name, _) in partitions.extract_if(.., |name, _| is_lacking(name)) {
            comparison.diff.lock().leave_out(&format!("{}.img", String::from_utf8_lossy(&name)));
        }
    }
    true
}
