//! Pairs the partitions of two builds, and compares each pair.

use std::{collections::BTreeMap, sync::Arc};

use super::entries::{Comparison, Pair, entry_at};
use crate::{
    error::{Context, Result},
    format::{
        Role,
        android::stated::HEADER_SETTINGS,
        files::{Checksum, Kind},
    },
    jobs::walk::join,
    source::sameness::Guards,
    tree::{Node, PartitionFile, Partitions},
};

pub type ByName = BTreeMap<Vec<u8>, Arc<PartitionFile>>;

/// One name for each partition. Those that are cut up further, and the empty ones of the other
/// slot, are left out.
pub fn by_name(partitions: &Partitions) -> ByName {
    let mut named = ByName::new();
    named.extend(partitions.unconfirmed.iter().map(|file| (file.stem().to_vec(), file.clone())));
    for partition in partitions.list.iter().filter(|partition| !is_empty(&partition.file)) {
        // A declared hash may spare reading even the head.
        let has_hash = partition.file.as_stored().is_ok_and(|file| hash(file.checksum()).is_some());
        if has_hash || !partition.file.is_split_further() {
            named.insert(partition.usual_name().to_vec(), partition.file.clone());
        }
    }
    named
}

fn is_empty(file: &PartitionFile) -> bool {
    !file.is_set()
        && file
            .as_stored()
            .and_then(|file| file.source())
            .is_ok_and(|bytes| bytes.known_len() == Some(0))
}

/// A checksum that is strong enough to stand for the bytes.
fn hash(checksum: Option<&Checksum>) -> Option<&Checksum> {
    checksum.filter(|checksum| matches!(checksum, Checksum::Sha256(_)))
}

/// The two builds' partitions of one name. At least one is there.
pub struct PartitionPair<'a> {
    /// What the paths in it start with.
    pub name: &'a [u8],
    pub image_name: Vec<u8>,
    pub old: Option<&'a PartitionFile>,
    pub new: Option<&'a PartitionFile>,
}

impl PartitionPair<'_> {
    /// The pair at `path` of what `find` gives for each of the two.
    fn pair(
        &self,
        path: Vec<u8>,
        find: impl Fn(&PartitionFile) -> Result<Option<Node>>,
    ) -> Result<Pair> {
        let old = self.old.map(&find).transpose().at(|| "in OLD")?.flatten();
        let new = self.new.map(&find).transpose().at(|| "in NEW")?.flatten();
        let is_right_base = self.hash_of_old_is(Node::base_checksum);
        let guards = if is_right_base { Guards::Trusted } else { Guards::Checked };
        Ok(Pair { path, old, new, guards })
    }

    /// Whether the old partition has a declared hash, and it is what `stated` gives for the new one.
    fn hash_of_old_is(&self, stated: fn(&Node) -> Option<&Checksum>) -> bool {
        let stored = |file: Option<&PartitionFile>| file?.as_stored().ok();
        stored(self.old).zip(stored(self.new)).is_some_and(|(old, new)| {
            hash(old.checksum()).is_some_and(|declared| Some(declared) == stated(&new))
        })
    }

    fn images(&self) -> Result<Pair> {
        self.pair(self.image_name.clone(), |file| file.image().map(Some))
    }

    /// Compares the entries at `path` in the two.
    pub fn compare_at(&self, comparison: &Comparison, path: &[u8]) -> Result<()> {
        let find = |file: &PartitionFile| match file.contents()? {
            Some((_, contents)) => entry_at(&contents, path),
            None => Ok(None),
        };
        comparison.walk(self.pair(join(self.name, path), find)?.followed()?);
        Ok(())
    }

    /// Compares the two as plain files.
    pub fn compare_images(&self, comparison: &Comparison) -> Result<()> {
        match self.hash_of_old_is(Node::checksum) {
            true => Ok(()),
            false => comparison.compare_bytes(&self.images()?),
        }
    }

    pub fn compare(&self, comparison: &Comparison) -> Result<()> {
        if self.hash_of_old_is(Node::checksum) {
            return Ok(());
        }
        let contents =
            self.pair(self.name.into(), |file| Ok(file.contents()?.map(|(_, top)| top)))?;
        if contents.old.is_some() != self.old.is_some()
            || contents.new.is_some() != self.new.is_some()
        {
            return self.compare_images(comparison);
        }
        let has_other_settings = match (&contents.old, &contents.new) {
            (Some(old), Some(new)) if role(new)? == Role::Sections => {
                Some(settings(old)? != settings(new)?)
            }
            _ => None,
        };
        let changes_before = comparison.diff.lock().changes.len();
        comparison.walk(contents.clone());
        let is_explained = comparison.diff.lock().changes.len() > changes_before;
        // A header or a footer is in no section, so the image itself stands for it.
        match has_other_settings {
            Some(true) => self.compare_images(comparison),
            Some(false) if !is_explained && have_equal_sections(comparison, &contents)? => {
                self.compare_images(comparison)
            }
            _ => Ok(()),
        }
    }
}

fn role(contents: &Node) -> Result<Role> {
    Ok(contents.folder()?.container.role())
}

fn settings(contents: &Node) -> Result<Vec<Option<serde_json::Value>>> {
    let Some(layer) = contents.derived_from() else { return Ok(Vec::new()) };
    let layer = layer.innermost()?;
    let details = layer.open()?.map(|opened| opened.report.info()).transpose()?;
    Ok(HEADER_SETTINGS.iter().map(|key| details.as_ref()?.get(*key).cloned()).collect())
}

/// Sections may differ in their bytes alone, as two ramdisks do that only have other times.
fn have_equal_sections(comparison: &Comparison, contents: &Pair) -> Result<bool> {
    let (Some(old), Some(new)) = (&contents.old, &contents.new) else { return Ok(false) };
    for entry in new.stored_entries()?.entries.iter().filter(|entry| entry.kind == Kind::File) {
        let sections = old.lookup(&entry.name)?.zip(new.lookup(&entry.name)?);
        let Some((old, new)) = sections else { return Ok(false) };
        if !comparison.have_equal_bytes(&old, &new, contents.guards)? {
            return Ok(false);
        }
    }
    Ok(true)
}
