//! `by-name/`: finds the partitions, however deep, shallowest first.
//!
//! The search goes on only until it has the name that was asked for, so looking up `boot.img`
//! opens no container that comes after it. The order is fixed, so a later listing agrees.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
};

use parking_lot::Mutex;

use super::{
    Node, Slot,
    derive::{Derived, View},
    naming::{self, Names, Wish},
    node::What,
    partition::{Candidate, Looks},
};
use crate::{
    error::{Context, Error, Result},
    format::{
        Role,
        files::{DirEntry, Kind},
        layers,
        names::is_macos_metadata,
        partition_names::{Hint, Reading, is_application},
        registry::SPLITTER,
    },
    limits::{self, MAX_PACKAGES},
    source::room,
};

pub const FOLDER_NAME: &[u8] = b"by-name";

/// A partition and what it is called in `by-name/`, without `.img`.
#[derive(Clone)]
pub struct Partition {
    pub names: Names,
    pub candidate: Arc<Candidate>,
}

impl Partition {
    /// The names under which it is listed.
    pub fn listed_names(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(&self.names.name[..]).chain(self.names.plain.as_deref())
    }
}

/// The outcome of the whole search.
#[derive(Default)]
pub struct Partitions {
    pub list: Vec<Partition>,
    /// Files that are named like partitions, but do not look like any.
    pub unconfirmed: Vec<Arc<Candidate>>,
    /// Why some partitions may be missing.
    pub doubt: Option<Error>,
    /// The place in `list` for every name that answers to a lookup.
    by_name: HashMap<Vec<u8>, usize>,
}

pub struct ByName {
    search: Mutex<Search>,
    slot: Slot,
    split_size: Option<u64>,
}

#[derive(Default)]
struct Search {
    folders: VecDeque<Node>,
    candidates: Vec<Arc<Candidate>>,
    /// How many of the candidates have been tried as containers, and how many were.
    tried: usize,
    packages: u64,
    /// Why some partitions may be missing.
    doubt: Option<Error>,
    complete: Option<Arc<Partitions>>,
}

impl Search {
    /// Looks one step further. Returns whether there was anything left to look at.
    fn step(&mut self) -> Result<bool> {
        if let Some(node) = self.folders.front().cloned() {
            let outcome = self.add_folder(&node).at(|| node.label());
            self.tolerate(outcome)?;
            self.folders.pop_front();
        } else if let Some(candidate) = self.candidates.get(self.tried).cloned() {
            let outcome = self.enter(&candidate).at(|| String::from_utf8_lossy(&candidate.file));
            self.tolerate(outcome)?;
            self.tried += 1;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// A damaged container hides only its own partitions.
    fn tolerate(&mut self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.is_lasting() => {
                self.doubt.get_or_insert(error);
                Ok(())
            }
            other => other,
        }
    }

    fn add_folder(&mut self, node: &Node) -> Result<()> {
        let folder = node.folder()?;
        let sets = folder.sets()?;
        let mut files: Vec<_> = sets
            .sets
            .iter()
            .filter(|set| !set.is_alternative)
            .map(|set| (&set.name[..], Some(set.blob.clone())))
            .collect();
        for entry in folder.listing.entries.iter().filter(|entry| !is_macos_metadata(&entry.name)) {
            let files_in = &folder.volume.files;
            let has_data = || {
                files_in.stat_is_slow(entry.inode)
                    || files_in.stat(entry.inode).is_ok_and(|stat| stat.size > 0)
            };
            match entry.kind {
                Kind::Directory => self.folders.extend(node.lookup(&entry.name)?),
                Kind::File if !sets.has_member(&entry.name) && has_data() => {
                    files.push((&entry.name, None))
                }
                _ => {}
            }
        }
        let readings: Vec<_> = files.iter().map(|(file, _)| Reading::of(file)).collect();
        let firsts: Vec<_> = files.iter().map(|(file, _)| Reading::by_first_rules(file)).collect();
        let stems = readings.iter().map(|reading| &reading.stem[..]).collect();
        let first_stems = firsts.iter().map(|reading| &reading.stem[..]).collect();
        for ((file, set), first) in files.into_iter().zip(&firsts) {
            let reading = Reading::of(file);
            let first_name = naming::without_lone_slot(&first.stem, &first_stems);
            let name = match reading.stem == first.stem {
                true => first_name.clone(),
                false => naming::without_lone_slot(&reading.stem, &stems),
            };
            self.candidates.push(Arc::new(Candidate {
                index: self.candidates.len() as u64,
                folder: node.clone(),
                file: file.to_vec(),
                set,
                reading,
                name,
                first_hint: first.hint,
                first_name,
                rename: sets.rename(file),
                renamed: Default::default(),
                looks: Default::default(),
                pieces: Mutex::default(),
            }));
        }
        Ok(())
    }

    fn enter(&mut self, candidate: &Candidate) -> Result<()> {
        // Reading the head of each logical partition could mean decoding all of a super image.
        let is_logical = candidate.folder.folder()?.volume.role() == Role::Disk;
        if is_application(&candidate.file) || is_logical || self.packages > MAX_PACKAGES {
            return Ok(());
        }
        match candidate.contents() {
            Ok(Some((role, node))) if role.holds_partitions() => {
                self.packages += 1;
                limits::check(
                    "the number of packages searched for partitions",
                    self.packages,
                    MAX_PACKAGES,
                )?;
                self.folders.push_back(node);
                Ok(())
            }
            // A partition that cannot be read is listed itself, and is not likely to hold others.
            Err(error)
                if !error.is_lasting()
                    || (layers::may_be_partition_table(
                        &candidate.name,
                        &candidate.folder.place().shared.env,
                    ) || (candidate.first_hint != Hint::Image && candidate.set.is_none())) =>
            {
                Err(error)
            }
            _ => Ok(()),
        }
    }

    /// Finishes the search, and names what it has found.
    fn finish(&mut self, slot: Slot) -> Result<Arc<Partitions>> {
        if let Some(complete) = &self.complete {
            return Ok(complete.clone());
        }
        while self.step()? {}
        // Where one `NAME.bin` is a partition, the folder is a dump and so are the others.
        let mut dumps = HashSet::new();
        for candidate in
            self.candidates.iter().filter(|candidate| candidate.reading.hint == Hint::Dump)
        {
            if candidate.is_partition()? {
                dumps.insert(candidate.folder.number());
            }
        }
        let mut wishes = Vec::new();
        let mut partitions = Partitions { doubt: self.doubt.clone(), ..Partitions::default() };
        for candidate in &self.candidates {
            let may_be_dump =
                candidate.reading.hint == Hint::Dump && candidate.looks()? == Looks::Unknown;
            let is_partition = candidate.is_partition()?
                || (may_be_dump && dumps.contains(&candidate.folder.number()));
            if may_be_dump && !is_partition {
                partitions.unconfirmed.push(candidate.clone());
            }
            wishes.push(Wish {
                name: is_partition.then_some(candidate.wanted_name()?),
                first_name: candidate
                    .is_partition_by_first_rules()?
                    .then_some(&candidate.first_name),
            });
        }
        for (names, candidate) in naming::assign(&wishes, slot).into_iter().zip(&self.candidates) {
            partitions
                .list
                .extend(names.map(|names| Partition { names, candidate: candidate.clone() }));
        }
        let list = partitions.list.iter().enumerate();
        let former = list
            .clone()
            .filter_map(|(index, partition)| Some((partition.names.former.clone()?, index)));
        let listed = list.flat_map(|(index, partition)| {
            partition.listed_names().map(move |name| (name.to_vec(), index))
        });
        partitions.by_name = former.chain(listed).collect();
        Ok(self.complete.insert(Arc::new(partitions)).clone())
    }
}

impl ByName {
    pub fn new(root: &Node) -> Self {
        let search = Mutex::new(Search { folders: [root.clone()].into(), ..Search::default() });
        let options = &root.place().shared.options;
        Self { search, slot: options.slot, split_size: options.split_size }
    }

    /// The partition that has `name`.
    pub fn find(&self, name: &[u8]) -> Result<Option<Arc<Candidate>>> {
        let mut search = room::lock(&self.search);
        let mut next = 0;
        while search.complete.is_none() {
            // Nothing that comes later can take a name that the first rules give too.
            for candidate in &search.candidates[next..] {
                if candidate.name == name
                    && candidate.first_name == name
                    && candidate.wanted_name()? == name
                    && candidate.is_partition()?
                    && candidate.is_partition_by_first_rules()?
                {
                    return Ok(Some(candidate.clone()));
                }
            }
            next = search.candidates.len();
            if !search.step()? {
                break;
            }
        }
        let partitions = search.finish(self.slot)?;
        match partitions.by_name.get(name) {
            Some(&index) => Ok(Some(partitions.list[index].candidate.clone())),
            None => partitions.doubt.clone().map_or(Ok(None), Err),
        }
    }

    /// Every partition, in the order of the search.
    pub fn all(&self) -> Result<Arc<Partitions>> {
        room::lock(&self.search).finish(self.slot)
    }

    /// What the entry `name` is.
    pub(super) fn entry(&self, name: &[u8]) -> Result<Option<What>> {
        let with_suffix = |suffix: &[u8]| {
            name.strip_suffix(suffix).map(|stem| self.find(stem)).transpose().map(Option::flatten)
        };
        if let Some(partition) = with_suffix(b".img")? {
            return Ok(Some(What::Link { target: partition.image()?, index: 2 * partition.index }));
        }
        if let Some(size) = self.split_size
            && let Some(partition) = with_suffix(SPLITTER.folder_suffix)?
        {
            let blob =
                partition.pieces(&name[..name.len() - SPLITTER.folder_suffix.len()], size)?;
            return Ok(Some(What::Derived(Derived { blob, view: View::Contents })));
        }
        let Some(partition) = self.find(name)? else { return Ok(None) };
        Ok(partition
            .contents()?
            .map(|(_, target)| What::Link { target, index: 2 * partition.index + 1 }))
    }

    /// Every entry, sorted. This reads the head of each partition.
    pub fn entries(&self) -> Result<Vec<DirEntry>> {
        let partitions = self.all()?;
        if let Some(doubt) = &partitions.doubt {
            log::warn!("by-name may lack partitions: {doubt}");
        }
        let mut entries = Vec::new();
        for partition in &partitions.list {
            let mut add = |suffix: &[u8], kind| {
                let entry =
                    |name: &[u8]| DirEntry { name: [name, suffix].concat().into(), inode: 0, kind };
                entries.extend(partition.listed_names().map(entry));
            };
            add(b".img", Kind::Symlink);
            if self.split_size.is_some() {
                add(SPLITTER.folder_suffix, Kind::Directory);
            }
            match partition.candidate.contents() {
                Ok(Some(_)) => add(b"", Kind::Symlink),
                Err(error) if !error.is_lasting() => return Err(error),
                _ => {}
            }
        }
        entries.sort_by_key(|entry| (entry.name.clone(), entry.kind != Kind::Directory));
        entries.dedup_by(|a, b| a.name == b.name);
        Ok(entries)
    }
}
