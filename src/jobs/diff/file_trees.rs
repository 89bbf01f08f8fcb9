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
    tree::{Node, is_root_folder},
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
    let has_root =
        builds.iter().any(|build| build.file_trees.folder.as_ref().is_some_and(|it| it.is_root));
    if has_root {
        // What is mounted in a copy of the root hides what the system partition has there.
        let others = builds.iter().flat_map(|build| build.partitions.keys()).chain(&names);
        let mounted = others.map(Vec::as_slice).filter(|name| *name != SYSTEM);
        let hidden = mounted.chain(mounts::FILLED_AT_RUN_TIME.map(str::as_bytes));
        comparison.left_out.extend(hidden.map(|name| join(SYSTEM, name)));
        comparison.diff.lock().leave_out("what is mounted in the root");
    }
    let mut pairs = Vec::new();
    for name in names {
        let pair = comparison.noting_trouble(&name, || TreePair::take(&name, old, new));
        pairs.extend(pair.filter(|pair| !is_update || pair.tops[1].is_some()));
    }
    pairs
}

fn take_top(build: &mut Build, name: &[u8]) -> Result<Option<Node>> {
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
        let storage =
            [&*old, &*new].map(|build| build.file_trees.partitions.get(name).map(|it| it.storage));
        let (old, new) = (take_top(old, name), take_top(new, name));
        let mut tops = [old.at(|| "in OLD")?, new.at(|| "in NEW")?];
        let mut copied = Copied {
            path: name.to_vec(),
            path_on_phone: name.to_vec(),
            storage,
            lacks_root: false,
        };
        if name != SYSTEM {
            return Ok(Self { copied, tops });
        }
        let mut roots = Vec::new();
        for top in tops.iter_mut().flatten() {
            if is_root_folder(top)? {
                roots.push(top);
            } else {
                copied.lacks_root = true;
            }
        }
        if roots.is_empty() {
            copied.lacks_root = false;
        } else if copied.lacks_root {
            // One build has only /system, so that is all that can be compared.
            *roots[0] = roots[0].resolve(SYSTEM, false)?;
            copied.path = join(SYSTEM, SYSTEM);
        } else {
            copied.path_on_phone.clear();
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
/// is not, this drops the images that only one has. Returns whether that is the case.
pub fn drop_what_a_dump_lacks(comparison: &Comparison, old: &mut Build, new: &mut Build) -> bool {
    let is_dump =
        |build: &Build| build.file_trees.folder.as_ref().is_some_and(|it| !it.is_installable);
    if is_dump(old) == is_dump(new) {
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
