//! The folder `by-name/`, with a link to the image of each partition and one to its contents.

use std::sync::Arc;

use super::{PartitionFile, PartitionSearch, Partitions};
use crate::{
    error::Result,
    format::{
        files::{DirEntry, Kind},
        registry::SPLITTER,
    },
    tree::{
        derived::Derived,
        node::{AddedFolder, Backing, Node, RootAddition},
    },
};

pub const IMAGE_SUFFIX: &[u8] = b".img";

pub static BY_NAME: RootAddition = RootAddition {
    name: b"by-name",
    applies_to: |folder| folder.container.role().holds_partitions(),
    open: |root| {
        let split_size = root.tree().options.split_size;
        Arc::new(ByName { search: PartitionSearch::new(root), split_size })
    },
};

impl Node {
    /// What `by-name/` lists under this root, and why there may be more.
    pub fn partitions(&self) -> Result<Arc<Partitions>> {
        match (BY_NAME.applies_to)(&self.folder()?) {
            true => PartitionSearch::new(self).all(),
            false => Ok(Arc::default()),
        }
    }
}

struct ByName {
    search: PartitionSearch,
    split_size: Option<u64>,
}

impl ByName {
    /// The partition that `name` is of, if it has `suffix`, and its name without that.
    fn with_suffix<'a>(
        &self,
        name: &'a [u8],
        suffix: &[u8],
    ) -> Result<Option<(Arc<PartitionFile>, &'a [u8])>> {
        let Some(stem) = name.strip_suffix(suffix) else { return Ok(None) };
        Ok(self.search.find(stem)?.map(|file| (file, stem)))
    }
}

impl AddedFolder for ByName {
    /// Each partition has two link numbers: one for its image, and the next for its contents.
    fn lookup(&self, name: &[u8]) -> Result<Option<Backing>> {
        if let Some((file, _)) = self.with_suffix(name, IMAGE_SUFFIX)? {
            return Ok(Some(Backing::Link { target: file.image()?, index: 2 * file.index }));
        }
        if let Some(size) = self.split_size
            && let Some((file, stem)) = self.with_suffix(name, SPLITTER.folder_suffix)?
        {
            return Ok(Some(Backing::Derived(Derived::contents_of(file.pieces(stem, size)?))));
        }
        let Some(file) = self.search.find(name)? else { return Ok(None) };
        let link = |(_, target)| Backing::Link { target, index: 2 * file.index + 1 };
        Ok(file.contents()?.map(link))
    }

    /// This reads the head of each partition.
    fn entries(&self) -> Result<Vec<DirEntry>> {
        let partitions = self.search.all()?;
        if let Some(failure) = &partitions.failure {
            log::warn!("by-name may lack partitions: {failure}");
        }
        let mut entries = Vec::new();
        for partition in &partitions.list {
            let mut add = |suffix: &[u8], kind| {
                let entry =
                    |name: &[u8]| DirEntry { name: [name, suffix].concat().into(), inode: 0, kind };
                entries.extend(partition.listed_names().map(entry));
            };
            add(IMAGE_SUFFIX, Kind::Symlink);
            if self.split_size.is_some() {
                add(SPLITTER.folder_suffix, Kind::Directory);
            }
            match partition.file.contents() {
                Ok(Some(_)) => add(b"", Kind::Symlink),
                Err(error) if !error.is_lasting() => return Err(error),
                _ => {}
            }
        }
        // Of two entries with one name, the folder stays, as it does in a lookup.
        entries.sort_by_key(|entry| (entry.name.clone(), entry.kind != Kind::Directory));
        entries.dedup_by(|a, b| a.name == b.name);
        Ok(entries)
    }
}
