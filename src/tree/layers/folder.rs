//! One folder of a container, with its stored names.

use std::sync::Arc;

use super::{Container, Layer, sets::Sets};
use crate::{
    error::Result,
    format::{
        Role,
        files::{DirEntry, Kind, Listing},
        layers,
        names::COMPRESSION_SUFFIXES,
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
            return Ok(Arc::new(Sets::of_partial(self)));
        }
        self.container.sets(self.inode, || Sets::find(self))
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
