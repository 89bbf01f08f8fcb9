//! One folder of a container, with its stored names.

use std::{collections::HashSet, sync::Arc};

use super::{Container, Layer, Location, sets::Sets};
use crate::{
    error::Result,
    format::{
        Role,
        files::{DirEntry, Kind, Listing},
        layers,
        names::{COMPRESSION_SUFFIXES, has_number},
    },
    source::Src,
};

pub struct Folder {
    pub container: Arc<Container>,
    pub inode: u64,
    pub listing: Arc<Listing>,
    /// Whether the container is indexed only in part, so that the folder may have more entries.
    pub is_partial: bool,
}

impl Folder {
    pub fn open(container: Arc<Container>, inode: u64) -> Result<Self> {
        Ok(Self { listing: container.listing(inode)?, container, inode, is_partial: false })
    }

    /// Like [`Folder::open`], but it does not index the rest of a container that grows on demand.
    pub fn open_so_far(container: Arc<Container>, inode: u64) -> Result<Self> {
        match container.files.list_so_far(inode) {
            Some(listing) => Ok(Self { container, inode, listing, is_partial: true }),
            None => Self::open(container, inode),
        }
    }

    /// The top folder of `container`.
    pub fn root_of(container: Arc<Container>) -> Result<Self> {
        let root = container.files.root();
        Self::open(container, root)
    }

    /// The folder that `entry` of this one is.
    pub fn subfolder(&self, entry: &DirEntry) -> Result<Self> {
        Self::open(self.container.clone(), entry.inode)
    }

    /// The entries that are regular files.
    pub fn files(&self) -> impl Iterator<Item = &DirEntry> {
        self.listing.entries.iter().filter(|entry| entry.kind == Kind::File)
    }

    /// Whether one of its files is named like a flash list, or like the list of a set.
    pub fn has_list(&self) -> bool {
        self.files().any(|entry| layers::is_list_name(&entry.name, &self.container.tree().env))
    }

    pub fn sets(&self) -> Result<Arc<Sets>> {
        if self.is_partial {
            return Ok(Arc::new(Sets::of_members(self.possible_members())));
        }
        self.container.sets(self.inode, || Sets::find(self))
    }

    /// No set can be put together before all of a folder is known. Until then, each file with a
    /// number in its name counts as a member, so that no piece passes for a whole image. So does
    /// `X` once there is an `X.1`.
    fn possible_members(&self) -> HashSet<Vec<u8>> {
        let mut members = HashSet::new();
        for entry in self.files().filter(|entry| has_number(&entry.name)) {
            members.insert(entry.name.to_vec());
            members.extend(entry.name.strip_suffix(b".1").map(<[u8]>::to_vec));
        }
        members
    }

    pub(super) fn location_of(&self, name: &[u8], inode: u64) -> Result<Location> {
        self.container.location_of(self.inode, name, inode)
    }

    /// The outermost layer of a stored file. Its head is read.
    pub fn layer(&self, name: &[u8], inode: u64) -> Result<Arc<Layer>> {
        self.container.layer(self.inode, name, inode)
    }

    /// The raw image of the file or set at `path` from this folder.
    pub(super) fn raw_image(&self, path: &str) -> Result<Option<Src>> {
        if let Some((step, rest)) = path.split_once('/') {
            return match self.listing.find(step.as_bytes()) {
                Some(entry) if entry.kind == Kind::Directory => {
                    self.subfolder(entry)?.raw_image(rest)
                }
                _ => Ok(None),
            };
        }
        let name = path.as_bytes();
        let set = self.sets()?.named(name).next().map(|set| set.layer.clone());
        let Some(layer) = self.stored_or_compressed(name)?.or(set) else { return Ok(None) };
        Ok(Some(layer.image()?.source.clone()))
    }

    /// The file `name`, or else the compressed file that has that name before its suffix.
    fn stored_or_compressed(&self, name: &[u8]) -> Result<Option<Arc<Layer>>> {
        if let Some(entry) = self.listing.find(name) {
            if entry.kind != Kind::File {
                return Ok(None);
            }
            return self.layer(name, entry.inode).map(Some);
        }
        for suffix in COMPRESSION_SUFFIXES {
            let longer = [name, suffix].concat();
            if self.listing.starting_with(&longer).next().is_some()
                && let Some(layer) = self.stored_or_compressed(&longer)?
                && layer.role()? == Some(Role::Compression)
            {
                return layer.inner();
            }
        }
        Ok(None)
    }
}
