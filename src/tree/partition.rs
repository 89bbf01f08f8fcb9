//! A file that may be a partition, and the forms in which `by-name/` offers it.

use std::sync::{Arc, OnceLock};

use super::{
    Node,
    blob::{Blob, Place},
    derive::{Folder, View},
};
use crate::{
    error::Result,
    format::{Role, registry, sparse},
};

/// A file or set that may be a partition.
pub struct Candidate {
    /// Its place in the order of the search.
    pub index: u64,
    pub(super) name: Vec<u8>,
    pub(super) folder: Node,
    pub(super) file: Vec<u8>,
    pub(super) set: Option<Arc<Blob>>,
    /// Whether its name or its table says that it is a partition. If not, its contents must.
    pub(super) declared: bool,
    pub(super) is_disk_image: OnceLock<bool>,
    pub(super) pieces: OnceLock<Arc<Blob>>,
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

    pub(super) fn is_partition(&self) -> bool {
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

    /// The container of its sparse pieces, which are laid out when that is first opened.
    pub(super) fn pieces(&self, name: &[u8], size: u64) -> Result<Arc<Blob>> {
        let (image, name) = (self.image()?, String::from_utf8_lossy(name).into_owned());
        // It is no level of nesting, so `--depth` does not hide it.
        let place = Place { depth: 0, ..image.place().clone() };
        let open = move || sparse::split::open(&name, &image.source()?, size);
        Ok(self
            .pieces
            .get_or_init(|| Blob::set(&registry::SPARSE_PIECES, place, Box::new(open)))
            .clone())
    }
}
