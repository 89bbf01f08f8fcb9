//! A file that may be a partition, and the forms in which `by-name/` offers it.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use super::{
    Node,
    blob::{Blob, Place},
    derive::{Folder, View},
};
use crate::{
    error::Result,
    format::{
        Role,
        partition_names::{Hint, Reading},
        registry::SPLITTER,
        set::Rename,
    },
    source::{Memo, Src},
};

/// A file or set that may be a partition.
pub struct Candidate {
    /// Its place in the order of the search.
    pub index: u64,
    pub(super) folder: Node,
    pub(super) file: Vec<u8>,
    pub(super) set: Option<Arc<Blob>>,
    /// What its name says, and the name that it asks for.
    pub(super) reading: Reading,
    pub(super) name: Vec<u8>,
    /// The same two by the first rules of [`super::naming`].
    pub(super) first_hint: Hint,
    pub(super) first_name: Vec<u8>,
    /// A set's say in that name, and the outcome.
    pub(super) rename: Option<Rename>,
    pub(super) renamed: Memo<Option<Vec<u8>>>,
    pub(super) looks: Memo<Looks>,
    /// By the name of the partition, which the pieces carry.
    pub(super) pieces: Mutex<HashMap<Vec<u8>, Arc<Blob>>>,
}

/// What a file's head says about its being a partition.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Looks {
    /// A sparse image, a file system, a super image or a vbmeta.
    DiskImage,
    /// A boot image or a table of device trees, which are found in other places too.
    Image,
    /// An archive or an update.
    Package,
    Unknown,
}

impl Candidate {
    /// Whether a table or a set gives it, so that it is a partition whatever its bytes look like.
    fn is_declared(&self) -> Result<bool> {
        Ok(self.set.is_some() || self.is_in_table()?)
    }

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

    pub(super) fn looks(&self) -> Result<Looks> {
        let look = || {
            let (_, blob) = self.decoded(&self.folder.folder()?)?;
            if blob.format()?.is_some_and(|format| format.gives_partition) {
                return Ok(Looks::DiskImage);
            }
            Ok(match blob.innermost()?.format()?.map(|format| format.role) {
                Some(role) if role.is_disk_image() => Looks::DiskImage,
                Some(Role::Sections) => Looks::Image,
                Some(role) if role.is_package() => Looks::Package,
                _ => Looks::Unknown,
            })
        };
        match self.looks.get(look) {
            Err(error) if error.is_lasting() => Ok(Looks::Unknown),
            outcome => outcome.copied(),
        }
    }

    /// Whether it is a partition by its own name and head.
    pub(super) fn is_partition(&self) -> Result<bool> {
        Ok(self.is_declared()?
            || match (self.reading.hint, self.looks()?) {
                (_, Looks::Package) => false,
                (Hint::Image, _) | (_, Looks::DiskImage) => true,
                (Hint::Dump | Hint::Vague, looks) => looks == Looks::Image,
                (Hint::None, _) => false,
            })
    }

    /// Whether it is a partition by the first rules.
    pub(super) fn is_partition_by_first_rules(&self) -> Result<bool> {
        Ok(self.first_hint == Hint::Image
            || self.set.is_some()
            || self.looks()? == Looks::DiskImage)
    }

    fn renamed(&self) -> Result<Option<&[u8]>> {
        let ask = || self.rename.as_ref().map_or(Ok(None), |rename| rename());
        self.renamed.get(ask).map(Option::as_deref)
    }

    /// The name that it asks for in `by-name/`.
    pub(super) fn wanted_name(&self) -> Result<&[u8]> {
        Ok(self.renamed()?.unwrap_or(&self.name))
    }

    /// The name of the partition, with any slot suffix.
    pub fn stem(&self) -> &[u8] {
        self.renamed().ok().flatten().unwrap_or(&self.reading.stem)
    }

    /// The compressed bytes of a file whose name has no compression suffix. A device may hold
    /// those as they are, rather than the decoded image.
    pub fn as_compressed(&self) -> Result<Option<Src>> {
        if self.is_declared()? {
            return Ok(None);
        }
        let (_, mut blob) = self.decoded(&self.folder.folder()?)?;
        while blob.format()?.is_none_or(|format| format.role != Role::Compression) {
            let Some(inner) = blob.inner()? else { return Ok(None) };
            blob = inner;
        }
        Ok(Some(blob.source.clone()))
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
            contents.is_some_and(|(role, node)| role == Role::Disk && has_partitions(node))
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
        let image = self.image()?;
        let key = name.to_vec();
        let name = String::from_utf8_lossy(name).into_owned();
        // It is no level of nesting, so `--depth` does not hide it.
        let place = Place { depth: 0, ..image.place().clone() };
        let open = move || (SPLITTER.open)(&name, &image.source()?, size);
        let pieces = || Blob::set(&SPLITTER.format, place, Box::new(open));
        Ok(self.pieces.lock().entry(key).or_insert_with(pieces).clone())
    }
}
