//! `by-name/`: finds the partitions, however deep, shallowest first.
//!
//! The search goes on only until it has the name that was asked for, so looking up `boot.img`
//! opens no container that comes after it. The order is fixed, so a later listing agrees.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::{Arc, OnceLock},
};

use parking_lot::{Mutex, MutexGuard};

use super::{
    Node,
    derive::{Derived, View},
    node::What,
    partition::Candidate,
};
use crate::{
    error::{Context, Error, Result},
    format::{
        files::{DirEntry, Kind},
        names::{is_macos_metadata, without_compression_suffix},
    },
    limits::{self, MAX_PACKAGES},
};

pub const FOLDER_NAME: &[u8] = b"by-name";
const PIECES_SUFFIX: &[u8] = b".sparse";
/// Samsung names some images `NAME.img.ext4`.
const IMAGE_SUFFIXES: [&[u8]; 3] = [b".img", b".simg", b".img.ext4"];
/// Zips that hold no partitions, and of which a package may have thousands.
const APPLICATIONS: [&[u8]; 4] = [b".apk", b".jar", b".apex", b".capex"];

/// A partition and the name that it has in `by-name/`, without `.img`.
pub type Partition = (Vec<u8>, Arc<Candidate>);

pub struct ByName {
    search: Mutex<Search>,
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
    /// Every partition by its name, once the search is complete.
    complete: Option<HashMap<Vec<u8>, Arc<Candidate>>>,
}

/// The partition name for the file `name`, and whether the file's name calls it an image.
fn partition_name(mut name: &[u8]) -> (&[u8], bool) {
    while let Some(stem) = without_compression_suffix(name) {
        name = stem;
    }
    let stem = IMAGE_SUFFIXES.iter().find_map(|suffix| name.strip_suffix(*suffix));
    stem.filter(|stem| !matches!(*stem, b"" | b"." | b".."))
        .map_or((name, false), |stem| (stem, true))
}

/// `name` without `_a` or `_b`, if `names` lacks the other slot.
fn without_slot<'a>(name: &'a [u8], names: &HashSet<&[u8]>) -> &'a [u8] {
    match name {
        [stem @ .., b'_', slot @ (b'a' | b'b')] if !matches!(stem, b"" | b"." | b"..") => {
            let other = [stem, if *slot == b'a' { b"_b" } else { b"_a" }].concat();
            if names.contains(&other[..]) { name } else { stem }
        }
        _ => name,
    }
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
        let names = files.iter().map(|(file, _)| partition_name(file).0).collect();
        for (file, set) in files {
            let (name, is_image) = partition_name(file);
            self.candidates.push(Arc::new(Candidate {
                index: self.candidates.len() as u64,
                name: without_slot(name, &names).to_vec(),
                folder: node.clone(),
                file: file.to_vec(),
                declared: is_image || set.is_some(),
                is_disk_image: OnceLock::new(),
                pieces: OnceLock::new(),
                set,
            }));
        }
        Ok(())
    }

    fn enter(&mut self, candidate: &Candidate) -> Result<()> {
        let is_application = APPLICATIONS.iter().any(|suffix| candidate.file.ends_with(suffix));
        if is_application || self.packages > MAX_PACKAGES {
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
                    || (candidate.name.starts_with(b"super") || !candidate.declared) =>
            {
                Err(error)
            }
            _ => Ok(()),
        }
    }
}

impl ByName {
    pub fn new(root: &Node) -> Self {
        let search = Mutex::new(Search { folders: [root.clone()].into(), ..Search::default() });
        Self { search, split_size: root.place().shared.options.split_size }
    }

    /// The partition that has `name`.
    pub fn find(&self, name: &[u8]) -> Result<Option<Arc<Candidate>>> {
        let (mut search, mut next) = (self.search.lock(), 0);
        loop {
            if let Some(complete) = &search.complete {
                let missing = || search.doubt.clone().map_or(Ok(None), Err);
                return complete.get(name).map_or_else(missing, |found| Ok(Some(found.clone())));
            }
            let mut fresh = search.candidates[next..].iter();
            if let Some(found) =
                fresh.find(|candidate| candidate.name == name && candidate.is_partition())
            {
                return Ok(Some(found.clone()));
            }
            next = search.candidates.len();
            if !search.step()? {
                MutexGuard::unlocked(&mut search, || self.all())?;
            }
        }
    }

    /// Every partition, and why there may be more. The first of a name keeps it.
    pub fn all(&self) -> Result<(Vec<Partition>, Option<Error>)> {
        let mut search = self.search.lock();
        while search.step()? {}
        let partitions: Vec<_> =
            search.candidates.iter().filter(|candidate| candidate.is_partition()).collect();
        let proper: HashSet<_> = partitions.iter().map(|candidate| &candidate.name).collect();
        let mut next: HashMap<&[u8], u64> = HashMap::new();
        let mut named = Vec::new();
        for candidate in &partitions {
            let (number, mut name) =
                (next.entry(&candidate.name).or_default(), candidate.name.clone());
            while *number > 0 && proper.contains(&name) {
                name = [&candidate.name[..], format!("~{number}").as_bytes()].concat();
                *number += u64::from(proper.contains(&name));
            }
            *number += 1;
            named.push((name, Arc::clone(candidate)));
        }
        search.complete = Some(named.iter().cloned().collect());
        Ok((named, search.doubt.clone()))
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
            && let Some(partition) = with_suffix(PIECES_SUFFIX)?
        {
            let blob = partition.pieces(&name[..name.len() - PIECES_SUFFIX.len()], size)?;
            return Ok(Some(What::Derived(Derived { blob, view: View::Contents })));
        }
        let Some(partition) = self.find(name)? else { return Ok(None) };
        Ok(partition
            .contents()?
            .map(|(_, target)| What::Link { target, index: 2 * partition.index + 1 }))
    }

    /// Every entry, sorted. This reads the head of each partition.
    pub fn entries(&self) -> Result<Vec<DirEntry>> {
        let (partitions, doubt) = self.all()?;
        if let Some(doubt) = doubt {
            log::warn!("by-name may lack partitions: {doubt}");
        }
        let mut entries = Vec::new();
        for (name, partition) in partitions {
            let mut add = |suffix: &[u8], kind| {
                entries.push(DirEntry { name: [&name, suffix].concat().into(), inode: 0, kind })
            };
            add(b".img", Kind::Symlink);
            if self.split_size.is_some() {
                add(PIECES_SUFFIX, Kind::Directory);
            }
            match partition.contents() {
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
