//! An opened container, and what has been found out about the files in it.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{
    blob::{Blob, Place},
    sets::Sets,
};
use crate::{
    error::Result,
    format::{
        Format, Role,
        files::{DirEntry, FileSystem, INODE_BITS, Listing},
    },
    source::Src,
};

/// A folder's inode and a name in it. Hard links need a blob each, as a folder `X.d` can have only
/// one parent.
type Link = (u64, Box<[u8]>);

pub struct Volume {
    pub files: Arc<dyn FileSystem>,
    /// That of the container. The list of inputs has none.
    pub format: Option<&'static Format>,
    pub place: Place,
    base: u64,
    /// The files that have layers. Plain files are not remembered.
    blobs: Mutex<HashMap<Link, Arc<Blob>>>,
    /// By the inode of their folder.
    sets: Mutex<HashMap<u64, Arc<Sets>>>,
}

impl Volume {
    pub fn new(
        files: Arc<dyn FileSystem>,
        format: Option<&'static Format>,
        place: Place,
    ) -> Result<Arc<Self>> {
        let base = place.shared.volume_base()?;
        Ok(Arc::new(Self {
            files,
            format,
            place,
            base,
            blobs: Mutex::default(),
            sets: Mutex::default(),
        }))
    }

    pub fn role(&self) -> Role {
        self.format.map_or(Role::Package, |format| format.role)
    }

    /// The number of an inode within the whole tree. It stays the same while the tree is open.
    pub fn number(&self, inode: u64) -> u64 {
        self.base | (inode % (1 << INODE_BITS))
    }

    pub fn listing(&self, inode: u64) -> Result<Arc<Listing>> {
        self.place.shared.listings.get((self.number(inode), false), || {
            let listing = self.files.list(inode)?;
            match &listing.damage {
                Some(error) if !error.is_lasting() => Err(error.clone()),
                _ => Ok(listing),
            }
        })
    }

    pub fn data(&self, inode: u64) -> Result<Src> {
        self.place.shared.sources.get(self.number(inode), || self.files.data(inode))
    }

    /// The place of the file `name` in the folder `home`.
    pub fn place_of(self: &Arc<Self>, home: u64, name: &[u8], inode: u64) -> Result<Place> {
        let text = String::from_utf8_lossy(name);
        let label = match self.format {
            None => text.into(),
            Some(_) => format!("{}: {text}", self.place.label).into(),
        };
        let stored =
            (!self.files.stat_is_slow(inode)).then(|| self.files.stat(inode)).transpose()?;
        let times = stored.and_then(|stat| stat.times).unwrap_or(self.place.times);
        Ok(Place {
            shared: self.place.shared.clone(),
            name: name.into(),
            label,
            times,
            depth: self.place.depth + 1,
            container_format: self.format,
            home: (Arc::downgrade(self), home),
            inode,
        })
    }

    /// The layers of a stored file. Its head is read.
    pub fn blob(self: &Arc<Self>, home: u64, name: &[u8], inode: u64) -> Result<Arc<Blob>> {
        let link = (home, name.into());
        if let Some(blob) = self.blobs.lock().get(&link) {
            return Ok(blob.clone());
        }
        let blob = Blob::new(self.data(inode)?, self.place_of(home, name, inode)?);
        if !matches!(blob.format(), Ok(Some(_))) {
            return Ok(blob);
        }
        Ok(self.blobs.lock().entry(link).or_insert(blob).clone())
    }

    /// The blob of a lone input that is an archive. Its files are the root, so no `.d` counts
    /// towards their depth.
    pub fn open_at_root(self: &Arc<Self>, entry: &DirEntry) -> Result<Option<Arc<Blob>>> {
        let place =
            Place { depth: 0, ..self.place_of(self.files.root(), &entry.name, entry.inode)? };
        let blob = Blob::new(self.data(entry.inode)?, place);
        let is_archive = blob
            .format()
            .is_ok_and(|format| format.is_some_and(|format| format.role.opens_at_root()));
        Ok(is_archive.then(|| {
            self.blobs.lock().entry((self.files.root(), entry.name.clone())).or_insert(blob).clone()
        }))
    }

    /// The sets in the folder `inode`, which `find` looks for once.
    pub fn sets(&self, inode: u64, find: impl FnOnce() -> Result<Sets>) -> Result<Arc<Sets>> {
        if let Some(sets) = self.sets.lock().get(&inode) {
            return Ok(sets.clone());
        }
        let sets = Arc::new(find()?);
        if sets.is_empty() && !self.role().lists_derived() {
            return Ok(sets);
        }
        Ok(self.sets.lock().entry(inode).or_insert(sets).clone())
    }
}
