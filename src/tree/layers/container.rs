//! An opened container, and what has been found out about the files in it.

use std::{collections::HashMap, sync::Arc};

use bstr::ByteSlice;

use super::{Layer, ListingKey, Location, TreeState, sets::Sets};
use crate::{
    error::Result,
    format::{
        Format, Role,
        files::{DirEntry, FileSystem, INODE_BITS, Listing},
    },
    progress::check_cancelled,
    source::Src,
    sync::Mutex,
};

/// A folder's inode and a name in it. Each hard link needs layers of its own, as a folder `X.d`
/// can have only one parent.
type NameInFolder = (u64, Box<[u8]>);

/// Anything that holds files: an archive, a table of partitions, a file system, or the inputs.
pub struct Container {
    pub files: Arc<dyn FileSystem>,
    /// The folder of the inputs has no format.
    format: Option<&'static Format>,
    pub location: Location,
    first_number: u64,
    /// The outermost layer of each file that has a format. Plain files are not remembered.
    layers: Mutex<HashMap<NameInFolder, Arc<Layer>>>,
    /// The sets of each folder, by its inode.
    sets: Mutex<HashMap<u64, Arc<Sets>>>,
}

impl Container {
    pub fn new(
        files: Arc<dyn FileSystem>,
        format: Option<&'static Format>,
        location: Location,
    ) -> Result<Arc<Self>> {
        let first_number = location.tree.container_numbers()?;
        Ok(Arc::new(Self {
            files,
            format,
            location,
            first_number,
            layers: Mutex::default(),
            sets: Mutex::default(),
        }))
    }

    /// The same files under other numbers, for a second place in the tree.
    pub fn again(&self) -> Result<Arc<Self>> {
        Self::new(self.files.clone(), self.format, self.location.clone())
    }

    pub fn tree(&self) -> &TreeState {
        &self.location.tree
    }

    /// Whether this is the outermost container, whose files are the inputs.
    pub fn is_inputs(&self) -> bool {
        self.format.is_none()
    }

    pub fn format_name(&self) -> Option<&'static str> {
        self.format.map(|format| format.name)
    }

    pub fn role(&self) -> Role {
        self.format.map_or(Role::Package, |format| format.role)
    }

    /// The number of an inode within the whole tree. It stays the same while the tree is open.
    pub fn number(&self, inode: u64) -> u64 {
        self.first_number | (inode % (1 << INODE_BITS))
    }

    /// The stored names in the folder `inode`.
    pub fn listing(&self, inode: u64) -> Result<Arc<Listing>> {
        self.tree().listings.get(ListingKey::Stored(self.number(inode)), || {
            let listing = self.files.list(inode)?;
            match &listing.damage {
                // A failure that may pass must not be remembered as a short listing.
                Some(error) if !error.is_lasting() => Err(error.clone()),
                _ => Ok(listing),
            }
        })
    }

    pub fn data(&self, inode: u64) -> Result<Src> {
        self.tree().sources.get(self.number(inode), || self.files.data(inode))
    }

    pub(super) fn location_of(
        self: &Arc<Self>,
        folder_inode: u64,
        name: &[u8],
        inode: u64,
    ) -> Result<Location> {
        let label = if self.is_inputs() {
            name.to_str_lossy().into()
        } else {
            format!("{}: {}", self.location.label, name.as_bstr()).into()
        };
        // The file's own times are not worth decoding all of it for its size.
        let times =
            if self.files.stat_is_slow(inode) { None } else { self.files.stat(inode)?.times };
        Ok(Location {
            tree: self.location.tree.clone(),
            name: name.into(),
            label,
            times: times.unwrap_or(self.location.times),
            depth: self.location.depth + 1,
            container: Arc::downgrade(self),
            container_format: self.format,
            folder_inode,
            inode,
        })
    }

    /// The outermost layer of the file `name` in the folder `folder_inode`. Its head is read.
    pub fn layer(
        self: &Arc<Self>,
        folder_inode: u64,
        name: &[u8],
        inode: u64,
    ) -> Result<Arc<Layer>> {
        let link = (folder_inode, name.into());
        if let Some(layer) = self.layers.lock().get(&link) {
            return Ok(layer.clone());
        }
        let layer = Layer::stored(self.data(inode)?, self.location_of(folder_inode, name, inode)?);
        if !matches!(layer.format(), Ok(Some(_))) {
            return Ok(layer);
        }
        Ok(self.layers.lock().entry(link).or_insert(layer).clone())
    }

    /// The layer of a lone input, if it is an archive. Its files are the root, so no `.d` counts
    /// towards their depth.
    pub fn open_at_root(self: &Arc<Self>, entry: &DirEntry) -> Result<Option<Arc<Layer>>> {
        let root = self.files.root();
        let location = self.location_of(root, &entry.name, entry.inode)?.at_top_level();
        let layer = Layer::stored(self.data(entry.inode)?, location);
        if !layer.role().is_ok_and(|role| role.is_some_and(Role::opens_at_root)) {
            return Ok(None);
        }
        let link = (root, entry.name.clone());
        Ok(Some(self.layers.lock().entry(link).or_insert(layer).clone()))
    }

    /// The sets in the folder `inode`, which `find` looks for once.
    pub(super) fn sets(
        &self,
        inode: u64,
        find: impl FnOnce() -> Result<Sets>,
    ) -> Result<Arc<Sets>> {
        if let Some(sets) = self.sets.lock().get(&inode) {
            return Ok(sets.clone());
        }
        let sets = Arc::new(find()?);
        check_cancelled()?;
        // A file system may have any number of folders, so those without sets are not remembered.
        if sets.images.is_empty() && self.role().shows_files_as_stored() {
            return Ok(sets);
        }
        Ok(self.sets.lock().entry(inode).or_insert(sets).clone())
    }
}
