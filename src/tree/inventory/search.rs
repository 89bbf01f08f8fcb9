//! Searches the tree for partitions, shallowest first.
//!
//! The search goes on only until it has the name that was asked for, so looking up one partition
//! opens no container that comes after it. The order is fixed, so a later listing agrees.
//!
//! With `--first-match`, a quick search comes first. It looks at what has been indexed of a tar, and
//! into the containers among that, before it has more indexed.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use parking_lot::Mutex;

use super::{
    file::{NameEvidence, PartitionFile},
    list::Partitions,
    naming::without_lone_slot,
};
use crate::{
    error::{Context, Error, Result},
    format::{
        Role,
        files::{DirEntry, Kind},
        layers,
        names::is_macos_metadata,
        partition_names::{Hint, Reading, is_application},
    },
    limits::{self, MAX_PACKAGES},
    source::room,
    tree::{
        layers::{Container, Folder},
        node::Node,
        options::Slot,
    },
};

/// The files of each quick search are numbered apart from all others, by this much.
const INDEXES_PER_SEARCH: u64 = 1 << 32;

pub struct PartitionSearch {
    root: Node,
    /// What quick searches have found, by name. It stands, whatever the full search finds later.
    first_matches: Mutex<HashMap<Vec<u8>, Arc<PartitionFile>>>,
    progress: Mutex<Progress>,
    slot: Slot,
}

/// How far the search has come.
#[derive(Default)]
struct Progress {
    /// The folders whose files have not been added yet.
    folders: VecDeque<Node>,
    files: Vec<Arc<PartitionFile>>,
    /// How many of the files have been tried as containers.
    tried: usize,
    /// How many of those hold partitions.
    packages: u64,
    /// Why some partitions may be missing.
    failure: Option<Error>,
    outcome: Option<Arc<Partitions>>,
    /// In a quick search, the index of its first file.
    quick_from: Option<u64>,
    /// The first container that a quick search has found to be indexed only in part.
    partial: Option<Arc<Container>>,
}

impl PartitionSearch {
    pub fn new(root: &Node) -> Self {
        let progress = Progress { folders: [root.clone()].into(), ..Progress::default() };
        Self {
            root: root.clone(),
            first_matches: Mutex::default(),
            progress: Mutex::new(progress),
            slot: root.tree().options.slot,
        }
    }

    /// The partition that has `name`.
    pub fn find(&self, name: &[u8]) -> Result<Option<Arc<PartitionFile>>> {
        if self.root.tree().options.first_match
            && let Some(file) = self.find_first_match(name)?
        {
            return Ok(Some(file));
        }
        let mut progress = room::lock(&self.progress);
        match progress.search(name)? {
            Some(file) => Ok(Some(file)),
            None => progress.finish(self.slot)?.find(name),
        }
    }

    /// Gives up once nothing is left to index, as the full search is then as quick.
    fn find_first_match(&self, name: &[u8]) -> Result<Option<Arc<PartitionFile>>> {
        let mut matches = room::lock(&self.first_matches);
        while !matches.contains_key(name) {
            let mut progress = Progress {
                folders: [self.root.clone()].into(),
                quick_from: Some((matches.len() as u64 + 1) * INDEXES_PER_SEARCH),
                ..Progress::default()
            };
            let found = progress.search(name)?;
            let Some(partial) = progress.partial else { return Ok(None) };
            match found {
                Some(file) => _ = matches.insert(name.to_vec(), file),
                None => match partial.files.index_more() {
                    Err(error) if error.is_lasting() => return Ok(None),
                    outcome => outcome?,
                },
            }
        }
        Ok(matches.get(name).cloned())
    }

    /// A file met so far whose name makes it the partition `name`, though it looks like a package.
    pub fn find_package(&self, name: &[u8]) -> Option<Arc<PartitionFile>> {
        let is_named_so = |file: &&Arc<PartitionFile>| {
            file.says.name == name && file.says.reading.hint == Hint::Image && !file.is_set()
        };
        room::lock(&self.progress).files.iter().find(is_named_so).cloned()
    }

    /// Every partition.
    pub fn all(&self) -> Result<Arc<Partitions>> {
        room::lock(&self.progress).finish(self.slot)
    }
}

impl Progress {
    /// Goes on until a file is sure to be the partition `name`.
    fn search(&mut self, name: &[u8]) -> Result<Option<Arc<PartitionFile>>> {
        let mut seen = 0;
        while self.outcome.is_none() {
            for file in &self.files[seen..] {
                if file.is_established_as(name)? {
                    return Ok(Some(file.clone()));
                }
            }
            seen = self.files.len();
            if !self.step()? {
                break;
            }
        }
        Ok(None)
    }

    /// Looks one step further. Returns whether there was anything left to look at.
    fn step(&mut self) -> Result<bool> {
        if let Some(node) = self.folders.front().cloned() {
            let outcome = self.add_folder(&node).at(|| node.label());
            self.tolerate_damage(outcome)?;
            self.folders.pop_front();
        } else if let Some(file) = self.files.get(self.tried).cloned() {
            let outcome =
                self.try_as_package(&file).at(|| String::from_utf8_lossy(&file.file_name));
            self.tolerate_damage(outcome)?;
            self.tried += 1;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// Goes on to the end, and names what has been found.
    fn finish(&mut self, slot: Slot) -> Result<Arc<Partitions>> {
        if let Some(outcome) = &self.outcome {
            return Ok(outcome.clone());
        }
        while self.step()? {}
        let partitions = Partitions::among(&self.files, self.failure.clone(), slot)?;
        Ok(self.outcome.insert(Arc::new(partitions)).clone())
    }

    /// A damaged container hides only its own partitions.
    fn tolerate_damage(&mut self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.is_lasting() => {
                self.failure.get_or_insert(error);
                Ok(())
            }
            other => other,
        }
    }

    /// Adds the images of the folder's sets and its other files, and queues its subfolders.
    fn add_folder(&mut self, node: &Node) -> Result<()> {
        let folder = if self.quick_from.is_some() { node.folder_so_far()? } else { node.folder()? };
        // The first such container may yet turn out to have the name, so later ones wait for it.
        if folder.is_partial
            && !Arc::ptr_eq(
                self.partial.get_or_insert_with(|| folder.container.clone()),
                &folder.container,
            )
        {
            return Ok(());
        }
        let sets = folder.sets()?;
        let images = sets.images.iter().filter(|image| !image.is_alternative);
        let mut files: Vec<_> =
            images.map(|image| (&image.name[..], Some(image.layer.clone()))).collect();
        for entry in folder.listing.entries.iter().filter(|entry| !is_macos_metadata(&entry.name)) {
            match entry.kind {
                Kind::Directory => self.folders.extend(node.lookup(&entry.name)?),
                Kind::File if !sets.has_member(&entry.name) && may_have_data(&folder, entry) => {
                    files.push((&entry.name, None))
                }
                _ => {}
            }
        }
        let names: Vec<_> = files.iter().map(|(name, _)| *name).collect();
        for ((name, set), says) in files.into_iter().zip(read_names(&names)) {
            let index = self.quick_from.unwrap_or(0) + self.files.len() as u64;
            self.files.push(PartitionFile::new(index, node, name, set, says, sets.rename(name)));
        }
        Ok(())
    }

    /// Queues the contents of `file`, if partitions may be among them.
    fn try_as_package(&mut self, file: &PartitionFile) -> Result<()> {
        // Reading the head of each partition could mean decoding all of a compressed disk, so there
        // only the name counts.
        let is_passed_over = file.container_role()? == Role::Disk
            && !layers::may_be_partition_table(&file.says.name, &file.folder.tree().env);
        if is_application(&file.file_name) || is_passed_over || self.packages > MAX_PACKAGES {
            return Ok(());
        }
        match file.contents() {
            Ok(Some((role, contents))) if role.holds_partitions() => {
                self.packages += 1;
                limits::check(
                    "the number of packages searched for partitions",
                    self.packages,
                    MAX_PACKAGES,
                )?;
                self.folders.push_back(contents);
                Ok(())
            }
            Err(error) if !error.is_lasting() || may_hide_partitions(file) => Err(error),
            _ => Ok(()),
        }
    }
}

fn may_have_data(folder: &Folder, entry: &DirEntry) -> bool {
    let files = &folder.container.files;
    files.stat_is_slow(entry.inode) || files.stat(entry.inode).is_ok_and(|stat| stat.size > 0)
}

/// Whether others may lie in a file that cannot be read. An ordinary partition is listed itself,
/// and is not likely to hold any.
fn may_hide_partitions(file: &PartitionFile) -> bool {
    let is_listed = file.says.first_hint == Hint::Image || file.set.is_some();
    !is_listed || layers::may_be_partition_table(&file.says.name, &file.folder.tree().env)
}

/// What each of the names in one folder says. A slot suffix stays only if its twin is there too.
fn read_names(names: &[&[u8]]) -> Vec<NameEvidence> {
    let readings: Vec<_> = names.iter().map(|name| Reading::of(name)).collect();
    let first_readings: Vec<_> = names.iter().map(|name| Reading::by_first_rules(name)).collect();
    let stems = readings.iter().map(|reading| &reading.stem[..]).collect();
    let first_stems = first_readings.iter().map(|reading| &reading.stem[..]).collect();
    let read = |(reading, first): (&Reading, &Reading)| {
        let first_name = without_lone_slot(&first.stem, &first_stems);
        let name = match reading.stem == first.stem {
            true => first_name.clone(),
            false => without_lone_slot(&reading.stem, &stems),
        };
        NameEvidence { reading: reading.clone(), name, first_hint: first.hint, first_name }
    };
    readings.iter().zip(&first_readings).map(read).collect()
}
