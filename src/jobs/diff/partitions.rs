//! Compares the partitions that two builds have under one name.

use std::collections::BTreeSet;

use super::{
    build::PartitionMap,
    entries::{Comparison, Pair, entry_at},
    leftovers,
    report::ChangeKind,
};
use crate::{
    error::{Context, Result, Tolerance},
    format::{
        Role,
        android::stated::HEADER_SETTINGS,
        files::{Checksum, Kind},
    },
    source::sameness::Guards,
    tree::{IMAGE_SUFFIX, ImageOrigin, Item, Node, join},
};

/// Compares what the partitions have at `path`, or all of them. Returns whether any has `path`.
pub fn compare_by_name(
    comparison: &Comparison,
    old: &PartitionMap,
    new: &PartitionMap,
    path: &[u8],
) -> bool {
    let mut is_found = false;
    for name in old.keys().chain(new.keys()).collect::<BTreeSet<_>>() {
        let pair = PartitionPair {
            name,
            image_name: [name, IMAGE_SUFFIX].concat(),
            old: old.get(name).map(|file| &**file),
            new: new.get(name).map(|file| &**file),
        };
        if let Some(inside) = path.strip_prefix(&[name, &b"/"[..]].concat()[..]) {
            comparison.attempt(path, || pair.compare_at(comparison, inside));
        } else if path == pair.image_name {
            comparison.attempt(path, || pair.compare_images(comparison));
        } else if path.is_empty() || path == name {
            comparison.attempt(name, || pair.compare(comparison));
        } else {
            continue;
        }
        is_found = true;
    }
    is_found
}

/// The two builds' partitions of one name. At least one is there.
pub struct PartitionPair<'a> {
    /// What the paths in it start with.
    pub name: &'a [u8],
    pub image_name: Vec<u8>,
    pub old: Option<&'a Item>,
    pub new: Option<&'a Item>,
}

impl PartitionPair<'_> {
    /// The pair at `path` of what `find` gives for each of the two.
    fn pair(&self, path: Vec<u8>, find: impl Fn(&Item) -> Result<Option<Node>>) -> Result<Pair> {
        let old = self.old.map_or(Ok(None), &find).at(|| "in OLD")?;
        let new = self.new.map_or(Ok(None), &find).at(|| "in NEW")?;
        let is_right_base = self.hash_of_old_is(Node::base_checksum);
        let guards = if is_right_base { Guards::Trusted } else { Guards::Checked };
        Ok(Pair { path, old, new, guards })
    }

    /// Whether the old partition has a declared hash, and it is what `stated` gives for the new one.
    fn hash_of_old_is(&self, stated: fn(&Node) -> Option<&Checksum>) -> bool {
        let (Some(old), Some(new)) = (self.old, self.new) else { return false };
        let (Ok(old), Ok(new)) = (old.as_stored(), new.as_stored()) else { return false };
        // No other checksum is strong enough to stand for the bytes.
        matches!(old.checksum(), Some(Checksum::Sha256(_))) && old.checksum() == stated(&new)
    }

    /// Compares the entries at `path` in the two.
    pub fn compare_at(&self, comparison: &Comparison, path: &[u8]) -> Result<()> {
        let pair = self.pair(join(self.name, path), |file| match file.contents()? {
            Some((_, contents)) => entry_at(&contents, path),
            None => Ok(None),
        })?;
        comparison.walk(pair.followed()?);
        Ok(())
    }

    /// Compares the two as plain files.
    fn compare_images(&self, comparison: &Comparison) -> Result<()> {
        if self.hash_of_old_is(Node::checksum) {
            return Ok(());
        }
        let images = self.pair(self.image_name.clone(), |file| file.image().map(Some))?;
        let (Some(old), Some(new)) = (&images.old, &images.new) else {
            let change = if images.old.is_some() { ChangeKind::Removed } else { ChangeKind::Added };
            comparison.diff.lock().add_change(&images.path, change, Kind::File, Vec::new());
            return Ok(());
        };
        if !comparison.have_equal_bytes(old, new, images.guards)? || self.differ_behind_streams()? {
            comparison.add_changed_contents(&images.path);
        }
        Ok(())
    }

    /// Whether other bytes follow the compressed streams that the images are decoded from.
    fn differ_behind_streams(&self) -> Result<bool> {
        let (Some(old), Some(new)) = (self.old, self.new) else { return Ok(false) };
        let [old, new] = [old, new].map(|item| match item.origin() {
            ImageOrigin::Table => Ok(Vec::new()),
            origin => leftovers::behind_streams(&item.outermost_layer()?, origin),
        });
        Ok(!leftovers::are_equal(&old?, &new?)?)
    }

    /// Compares the two by their files, and as plain files where that cannot tell.
    pub fn compare(&self, comparison: &Comparison) -> Result<()> {
        if self.hash_of_old_is(Node::checksum) {
            return Ok(());
        }
        let contents = self.pair(self.name.into(), files_of)?;
        if contents.old.is_some() != self.old.is_some()
            || contents.new.is_some() != self.new.is_some()
        {
            return self.compare_images(comparison);
        }
        let changes_before = comparison.diff.lock().changes.len();
        comparison.walk(contents.clone());
        let is_explained = comparison.diff.lock().changes.len() > changes_before;
        let (Some(old), Some(new)) = (&contents.old, &contents.new) else {
            // Even a partition with no files has come or gone.
            return if is_explained { Ok(()) } else { self.compare_images(comparison) };
        };
        // A header, a footer or a table is in no file, so the image itself stands for it.
        let [old_rest, new_rest] =
            [self.old, self.new].map(|item| item.map_or(Ok(Vec::new()), leftovers::of_item));
        if settings(old)? != settings(new)? || !leftovers::are_equal(&old_rest?, &new_rest?)? {
            comparison.add_changed_contents(&self.image_name);
            return Ok(());
        }
        let may_differ_in_times_alone = match role(new)? {
            Role::FileSystem | Role::Ramdisk => true,
            Role::Sections if !is_explained => {
                !have_equal_sections(comparison, old, new, contents.guards)?
            }
            _ => false,
        };
        if is_explained || may_differ_in_times_alone {
            return Ok(());
        }
        self.compare_images(comparison)
    }
}

/// The top folder of a partition. One that only starts as an archive does has none.
fn files_of(item: &Item) -> Result<Option<Node>> {
    let Some((_, top)) = item.contents()? else { return Ok(None) };
    let is_sound = item.outermost_layer()?.innermost()?.is_sound_in_any_format(item.origin());
    if is_sound && !top.folder().map(|_| true).or_if_damaged(false)? {
        return Ok(None);
    }
    Ok(Some(top))
}

fn role(contents: &Node) -> Result<Role> {
    Ok(contents.folder()?.container.role())
}

/// The value of each of [`HEADER_SETTINGS`], if `contents` are the sections of an image.
fn settings(contents: &Node) -> Result<Vec<Option<serde_json::Value>>> {
    let Some(layer) = contents.derived_from() else { return Ok(Vec::new()) };
    if role(contents)? != Role::Sections {
        return Ok(Vec::new());
    }
    let layer = layer.innermost()?;
    let Some(opened) = layer.open()? else { return Ok(vec![None; HEADER_SETTINGS.len()]) };
    let details = opened.report.info()?;
    Ok(HEADER_SETTINGS.iter().map(|key| details.get(*key).cloned()).collect())
}

/// Sections may differ in their bytes alone, as two ramdisks do that only have other times.
fn have_equal_sections(
    comparison: &Comparison,
    old: &Node,
    new: &Node,
    guards: Guards,
) -> Result<bool> {
    for entry in new.stored_entries()?.entries.iter().filter(|entry| entry.kind == Kind::File) {
        let sections = old.lookup(&entry.name)?.zip(new.lookup(&entry.name)?);
        let Some((old, new)) = sections else { return Ok(false) };
        if !comparison.have_equal_bytes(&old, &new, guards)? {
            return Ok(false);
        }
    }
    Ok(true)
}
