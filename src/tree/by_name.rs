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
    blob::Blob,
    derive::{Folder, View, without_compression_suffix},
};
use crate::{
    error::{Context, Error, Result},
    format::{
        files::Kind,
        registry::{self, Role},
    },
    limits::{self, MAX_PACKAGES},
};

pub const FOLDER_NAME: &[u8] = b"by-name";
/// Samsung names some images `NAME.img.ext4`.
const IMAGE_SUFFIXES: [&[u8]; 3] = [b".img", b".simg", b".img.ext4"];
/// Zips that hold no partitions, and of which a package may have thousands.
const APPLICATIONS: [&[u8]; 4] = [b".apk", b".jar", b".apex", b".capex"];

/// A file or set that may be a partition.
pub struct Candidate {
    /// Its place in the order of the search.
    pub index: u64,
    name: Vec<u8>,
    folder: Node,
    file: Vec<u8>,
    set: Option<Arc<Blob>>,
    /// Whether its name or its table says that it is a partition. If not, its contents must.
    declared: bool,
    is_disk_image: OnceLock<bool>,
}

/// A partition and the name that it has in `by-name/`, without `.img`.
pub type Partition = (Vec<u8>, Arc<Candidate>);

pub struct ByName(Mutex<Search>);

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

impl Candidate {
    fn is_in_table(&self) -> Result<bool> {
        Ok(self.folder.folder()?.volume.role().is_partition_table())
    }

    /// The file with its compression suffixes gone, where it appears that way.
    fn decoded(&self, folder: &Folder) -> Result<(Vec<u8>, Arc<Blob>)> {
        let mut name = self.file.clone();
        let mut blob = match &self.set {
            Some(set) => set.clone(),
            None => folder.file(&name)?.ok_or_else(|| error!(NotFound, "it is gone"))?,
        };
        while let Some(decoded) = folder.name_of(&name, &blob, View::Decoded) {
            (name, blob) = (decoded, blob.inner()?.unwrap_or(blob));
        }
        Ok((name, blob))
    }

    fn is_partition(&self) -> bool {
        let is_disk_image = || {
            let (_, blob) = self.decoded(&self.folder.folder()?)?;
            let is_sparse = blob.format()?.is_some_and(|format| format.is(&registry::SPARSE));
            Result::Ok(
                is_sparse
                    || blob
                        .innermost()?
                        .format()?
                        .is_some_and(|format| format.role.is_disk_image()),
            )
        };
        self.declared || *self.is_disk_image.get_or_init(|| is_disk_image().unwrap_or(false))
    }

    fn node(&self, name: &[u8]) -> Result<Node> {
        self.folder.lookup(name)?.ok_or_else(|| error!(NotFound, "{} is gone", name.escape_ascii()))
    }

    /// The raw image.
    pub fn image(&self) -> Result<Node> {
        // A table's partition is the image itself, whatever it may look like.
        if self.is_in_table()? {
            return self.node(&self.file);
        }
        let folder = self.folder.folder()?;
        let (name, blob) = self.decoded(&folder)?;
        blob.format()?;
        self.node(&folder.name_of(&name, &blob, View::Raw).unwrap_or(name))
    }

    /// Whether this is a super image whose own partitions are listed too.
    pub fn is_split_further(&self) -> bool {
        let has_partitions =
            |node: Node| node.folder().is_ok_and(|folder| !folder.listing.entries.is_empty());
        self.contents().is_ok_and(|contents| {
            contents.is_some_and(|(role, node)| role == Role::Super && has_partitions(node))
        })
    }

    /// The folder of its contents, if it is a container.
    pub fn contents(&self) -> Result<Option<(Role, Node)>> {
        let folder = self.folder.folder()?;
        let (name, blob) = self.decoded(&folder)?;
        let Some(format) = blob.container()? else { return Ok(None) };
        folder
            .name_of(&name, &blob, View::Contents)
            .map(|name| Ok((format.role, self.node(&name)?)))
            .transpose()
    }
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
        let mut files: Vec<_> =
            sets.sets.iter().map(|set| (&set.name[..], Some(set.blob.clone()))).collect();
        for entry in &folder.listing.entries {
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
        Self(Mutex::new(Search { folders: [root.clone()].into(), ..Search::default() }))
    }

    /// The partition that has `name`.
    pub fn find(&self, name: &[u8]) -> Result<Option<Arc<Candidate>>> {
        let (mut search, mut next) = (self.0.lock(), 0);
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
        let mut search = self.0.lock();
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

    /// What the link `name` leads to, and a number for the link.
    pub fn target(&self, name: &[u8]) -> Result<Option<(Node, u64)>> {
        if let Some(partition) =
            name.strip_suffix(b".img").map(|stem| self.find(stem)).transpose()?.flatten()
        {
            return Ok(Some((partition.image()?, 2 * partition.index)));
        }
        let Some(partition) = self.find(name)? else { return Ok(None) };
        Ok(partition.contents()?.map(|(_, node)| (node, 2 * partition.index + 1)))
    }

    /// The names of all links. This reads the head of each partition.
    pub fn links(&self) -> Result<Vec<Vec<u8>>> {
        let (partitions, doubt) = self.all()?;
        if let Some(doubt) = doubt {
            log::warn!("by-name may lack partitions: {doubt}");
        }
        let mut links = Vec::new();
        for (name, partition) in partitions {
            links.push([&name[..], b".img"].concat());
            match partition.contents() {
                Ok(Some(_)) => links.push(name),
                Err(error) if !error.is_lasting() => return Err(error),
                _ => {}
            }
        }
        links.sort();
        links.dedup();
        Ok(links)
    }
}
