//! The outcome of a whole search: which of the files are partitions, and what each is called.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::{
    file::{Appearance, PartitionFile},
    naming::{self, NameRequest, Names},
};
use crate::{
    error::{Error, Result},
    format::partition_names::Hint,
    tree::options::Slot,
};

/// A partition, and what it is called in `by-name/` before the suffix.
pub struct NamedPartition {
    pub names: Names,
    pub file: Arc<PartitionFile>,
}

impl NamedPartition {
    /// Its name without a slot suffix, if it is listed under that too.
    pub fn usual_name(&self) -> &[u8] {
        self.names.plain.as_deref().unwrap_or(&self.names.name)
    }

    /// The names under which it is listed.
    pub fn listed_names(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(&self.names.name[..]).chain(self.names.plain.as_deref())
    }
}

#[derive(Default)]
pub struct Partitions {
    /// In the order of the search.
    pub list: Vec<NamedPartition>,
    /// Files that are named like partitions, but do not look like any.
    pub unconfirmed: Vec<Arc<PartitionFile>>,
    /// Why some partitions may be missing.
    pub failure: Option<Error>,
    /// The place in `list` for every name that answers to a lookup.
    places: HashMap<Vec<u8>, usize>,
}

impl Partitions {
    pub(super) fn among(
        files: &[Arc<PartitionFile>],
        failure: Option<Error>,
        slot: Slot,
    ) -> Result<Self> {
        let mut partitions = Self { failure, ..Self::default() };
        let dump_folders = dump_folders(files)?;
        let mut requests = Vec::new();
        for file in files {
            let may_be_dump =
                file.says.reading.hint == Hint::Dump && file.appearance()? == Appearance::Unknown;
            let is_dump = may_be_dump && dump_folders.contains(&file.folder.number());
            let is_partition = file.is_partition()? || is_dump;
            if may_be_dump && !is_partition {
                partitions.unconfirmed.push(file.clone());
            }
            requests.push(NameRequest {
                name: is_partition.then_some(file.wanted_name()?),
                first_name: file.is_partition_by_first_rules()?.then_some(&file.says.first_name),
            });
        }
        for (names, file) in naming::assign(&requests, slot).into_iter().zip(files) {
            partitions.list.extend(names.map(|names| NamedPartition { names, file: file.clone() }));
        }
        // A listed name displaces a former one.
        for (place, partition) in partitions.list.iter().enumerate() {
            partitions.places.extend(partition.names.former.clone().map(|name| (name, place)));
        }
        for (place, partition) in partitions.list.iter().enumerate() {
            partitions.places.extend(partition.listed_names().map(|name| (name.to_vec(), place)));
        }
        Ok(partitions)
    }

    /// The partition that answers to `name`. Where some may be missing, none is an error.
    pub(super) fn find(&self, name: &[u8]) -> Result<Option<Arc<PartitionFile>>> {
        match self.places.get(name) {
            Some(&place) => Ok(Some(self.list[place].file.clone())),
            None => self.failure.clone().map_or(Ok(None), Err),
        }
    }
}

/// The numbers of the folders in which a file that is named like a dump is a partition. The other
/// such files there are then partitions too.
fn dump_folders(files: &[Arc<PartitionFile>]) -> Result<HashSet<u64>> {
    let mut folders = HashSet::new();
    for file in files.iter().filter(|file| file.says.reading.hint == Hint::Dump) {
        if file.is_partition()? {
            folders.insert(file.folder.number());
        }
    }
    Ok(folders)
}
