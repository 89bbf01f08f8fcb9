//! A file that may be a partition, and the forms in which `by-name/` offers it.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;

use crate::{
    error::Result,
    format::{
        Role,
        partition_names::{Hint, Reading},
        registry::SPLITTER,
        set::Rename,
    },
    source::{Memo, Src},
    tree::{
        derived::{Derivation, DerivedNames},
        layers::{Folder, Layer},
        node::Node,
    },
};

/// A stored file or the image of a set that the search has met. Most turn out to be partitions.
pub struct PartitionFile {
    /// Its place in the order of the search.
    pub(super) index: u64,
    pub(super) folder: Node,
    pub(super) file_name: Vec<u8>,
    /// The image, if a set gives it.
    pub(super) set: Option<Arc<Layer>>,
    pub(super) says: NameEvidence,
    /// A set's say in the name, and its answer.
    rename: Option<Rename>,
    renamed: Memo<Option<Vec<u8>>>,
    appearance: Memo<Appearance>,
    /// The folders of `--split-size`, by the name of the partition, which the pieces carry.
    pieces: Mutex<HashMap<Vec<u8>, Arc<Layer>>>,
}

/// What the name of a file says, by today's rules and by the first rules of [`super::naming`].
pub(super) struct NameEvidence {
    pub reading: Reading,
    /// The name that the file asks for in `by-name/`.
    pub name: Vec<u8>,
    pub first_hint: Hint,
    pub first_name: Vec<u8>,
}

/// What a file's head says about its being a partition.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Appearance {
    /// It is in a format that only partitions have, such as a file system.
    DiskImage,
    /// It is in a format that is found in other places too, as a boot image is.
    Image,
    /// It is an archive or an update.
    Package,
    Unknown,
}

impl PartitionFile {
    pub(super) fn new(
        index: u64,
        folder: &Node,
        file_name: &[u8],
        set: Option<Arc<Layer>>,
        says: NameEvidence,
        rename: Option<Rename>,
    ) -> Arc<Self> {
        Arc::new(Self {
            index,
            folder: folder.clone(),
            file_name: file_name.to_vec(),
            set,
            says,
            rename,
            renamed: Memo::default(),
            appearance: Memo::default(),
            pieces: Mutex::default(),
        })
    }

    /// The role of the container that the file is in.
    pub(super) fn container_role(&self) -> Result<Role> {
        Ok(self.folder.folder_so_far()?.container.role())
    }

    /// Whether a table or a set gives it, so that it is a partition whatever its bytes look like.
    fn is_declared(&self) -> Result<bool> {
        Ok(self.set.is_some() || self.container_role()?.is_partition_table())
    }

    /// The name and the layer of the file with its compression suffixes gone, where it appears
    /// that way.
    fn decompressed(&self, folder: &Folder) -> Result<(Vec<u8>, Arc<Layer>)> {
        let derived = DerivedNames::of(folder);
        let mut name = self.file_name.clone();
        let mut layer = match &self.set {
            Some(set) => set.clone(),
            None => derived.file(&name)?.ok_or_else(|| error!(NotFound, "it is gone"))?,
        };
        while let Some(shorter) = derived.name_of(&name, &layer, Derivation::Decompressed) {
            name = shorter;
            layer = layer.inner()?.unwrap_or(layer);
        }
        Ok((name, layer))
    }

    pub(super) fn appearance(&self) -> Result<Appearance> {
        let look = || {
            let (_, layer) = self.decompressed(&self.folder.folder_so_far()?)?;
            if layer.format()?.is_some_and(|format| format.gives_partition) {
                return Ok(Appearance::DiskImage);
            }
            let innermost = layer.innermost()?;
            if innermost.is_flashed_whole() {
                return Ok(Appearance::Unknown);
            }
            Ok(match innermost.role()? {
                Some(role) if role.is_disk_image() => Appearance::DiskImage,
                Some(role) if role.is_package() => Appearance::Package,
                Some(Role::Sections) => Appearance::Image,
                _ => Appearance::Unknown,
            })
        };
        match self.appearance.get(look) {
            Err(error) if error.is_lasting() => Ok(Appearance::Unknown),
            outcome => outcome.copied(),
        }
    }

    /// Whether it is a partition by its own name and head.
    pub(super) fn is_partition(&self) -> Result<bool> {
        if self.is_declared()? {
            return Ok(true);
        }
        Ok(match (self.says.reading.hint, self.appearance()?) {
            (_, Appearance::Package) => false,
            (Hint::Image, _) | (_, Appearance::DiskImage) => true,
            (Hint::Dump | Hint::Vague, appearance) => appearance == Appearance::Image,
            (Hint::None, _) => false,
        })
    }

    pub(super) fn is_partition_by_first_rules(&self) -> Result<bool> {
        Ok(self.says.first_hint == Hint::Image
            || self.set.is_some()
            || self.appearance()? == Appearance::DiskImage)
    }

    fn renamed(&self) -> Result<Option<&[u8]>> {
        let ask = || self.rename.as_ref().map_or(Ok(None), |rename| rename());
        self.renamed.get(ask).map(Option::as_deref)
    }

    /// The name that it asks for in `by-name/`.
    pub(super) fn wanted_name(&self) -> Result<&[u8]> {
        Ok(self.renamed()?.unwrap_or(&self.says.name))
    }

    /// Whether both sets of rules make it the partition `name`. No file that the search meets
    /// later can then take that name from it.
    pub(super) fn is_established_as(&self, name: &[u8]) -> Result<bool> {
        Ok(self.says.name == name
            && self.says.first_name == name
            && self.wanted_name()? == name
            && self.is_partition()?
            && self.is_partition_by_first_rules()?)
    }

    /// The name of the partition, with any slot suffix.
    pub fn stem(&self) -> &[u8] {
        self.renamed().ok().flatten().unwrap_or(&self.says.reading.stem)
    }

    /// The compressed bytes of a file whose name has no compression suffix. A device may hold
    /// those as they are, rather than the decoded image.
    pub fn as_compressed(&self) -> Result<Option<Src>> {
        if self.is_declared()? {
            return Ok(None);
        }
        let (_, mut layer) = self.decompressed(&self.folder.folder_so_far()?)?;
        while layer.role()? != Some(Role::Compression) {
            let Some(inner) = layer.inner()? else { return Ok(None) };
            layer = inner;
        }
        Ok(Some(layer.source.clone()))
    }

    fn sibling(&self, name: &[u8]) -> Result<Node> {
        self.folder.lookup(name)?.ok_or_else(|| error!(NotFound, "{} is gone", name.escape_ascii()))
    }

    pub fn is_set(&self) -> bool {
        self.set.is_some()
    }

    /// The file itself, with no encoding taken off.
    pub fn as_stored(&self) -> Result<Node> {
        self.sibling(&self.file_name)
    }

    /// The raw image.
    pub fn image(&self) -> Result<Node> {
        // A table's partition is the image itself, whatever it may look like.
        if self.container_role()?.is_partition_table() {
            return self.sibling(&self.file_name);
        }
        let folder = self.folder.folder_so_far()?;
        let (name, layer) = self.decompressed(&folder)?;
        // A file whose head cannot be read may be encoded, so it must not pass for the raw image.
        layer.format()?;
        if layer.is_flashed_whole() {
            return self.sibling(&name);
        }
        let raw_name = DerivedNames::of(&folder).name_of(&name, &layer, Derivation::Raw);
        self.sibling(&raw_name.unwrap_or(name))
    }

    /// Whether it is cut into partitions that are listed too.
    pub fn is_split_further(&self) -> bool {
        let Ok(Some((Role::Disk, contents))) = self.contents() else { return false };
        contents.folder().is_ok_and(|folder| !folder.listing.entries.is_empty())
    }

    /// The folder of its contents, if it is a container.
    pub fn contents(&self) -> Result<Option<(Role, Node)>> {
        let folder = self.folder.folder_so_far()?;
        let (name, layer) = self.decompressed(&folder)?;
        let Some(role) = layer.container_role()? else { return Ok(None) };
        let contents_name = DerivedNames::of(&folder).name_of(&name, &layer, Derivation::Contents);
        contents_name.map(|name| Ok((role, self.sibling(&name)?))).transpose()
    }

    /// The container of its pieces of at most `size` bytes, which are laid out when it is opened.
    pub(super) fn pieces(&self, name: &[u8], size: u64) -> Result<Arc<Layer>> {
        let image = self.image()?;
        // It is no level of nesting, so `--depth` does not hide it.
        let location = image.location().clone().at_top_level();
        let shown = String::from_utf8_lossy(name).into_owned();
        let split = move || (SPLITTER.open)(&shown, &image.source()?, size);
        let make = || Layer::of_set(&SPLITTER.format, location, Box::new(split));
        Ok(self.pieces.lock().entry(name.to_vec()).or_insert_with(make).clone())
    }
}
