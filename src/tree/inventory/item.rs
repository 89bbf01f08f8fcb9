//! One file of a package, or the image of a set, and what is known of it.

use std::sync::{Arc, OnceLock};

use bstr::ByteSlice;

use crate::{
    error::{Error, Result, Tolerance},
    format::{
        Role,
        android::mounts,
        files::Kind,
        partition_names::{Hint, ParsedName, without_compression},
        set::Rename,
    },
    source::Memo,
    tree::{
        derived::Derivation,
        layers::{ImageOrigin, Layer},
        node::Node,
        paths::{join, last_name},
    },
};

pub struct Item {
    pub place: Place,
    /// The image, if a set gives it.
    pub(super) set: Option<Arc<Layer>>,
    /// The paths in the package of the stored files that it is made of, unless it is one itself.
    pub(super) files: Vec<Vec<u8>>,
    /// What its own name says, and the name that it would have in `by-name/` by that.
    pub(super) parsed_name: ParsedName,
    pub(super) own_name: Vec<u8>,
    pub(super) standing: Standing,
    /// A set's say in its name, which takes a read, and the answer.
    pub(super) rename: Option<Rename>,
    pub(super) renamed: Memo<Option<Vec<u8>>>,
    pub(super) appearance: Memo<Appearance>,
    /// If the search has gone into it, what it was to that, or why that failed.
    pub(super) opened: OnceLock<Result<Searched>>,
}

/// Where an [`Item`] is.
pub struct Place {
    /// The top folder of its package, and the file that the package is.
    pub top: Node,
    pub holder: Option<Arc<Item>>,
    pub(super) folder: Node,
    /// The path from the top of the package.
    pub path: Vec<u8>,
}

/// What its package says of an [`Item`].
pub(super) enum Standing {
    /// Nothing, so its name and its head decide. `is_contested` if a list gives that name to another.
    Unnamed {
        is_contested: bool,
    },
    Named(Statement),
    /// A set has it, and stands for it. `is_whole` if it is all of one image.
    InSet {
        is_whole: bool,
    },
    Packaging,
    /// A link, an empty file, or one that macOS has added.
    Inert,
    Unread(Error),
}

/// That a file is the image of some partitions.
pub(super) struct Statement {
    /// The path of the list or table that says so. A set that names make has none.
    pub by: Option<String>,
    pub origin: ImageOrigin,
    /// Whether a list names this very file, so that a compression suffix means nothing.
    pub is_literal: bool,
    pub claims: Vec<Claim>,
    /// The partitions as they are stated, to which it answers if it can.
    pub stems: Vec<Vec<u8>>,
}

/// A name that a file asks for in `by-name/`.
#[derive(Clone)]
pub struct Claim {
    pub name: Vec<u8>,
    /// That name before any slot suffix was dropped.
    pub stem: Vec<u8>,
    /// The first firm claim to a name gets it, so a lookup can stop there. Other claims wait for the
    /// end of the search.
    pub is_firm: bool,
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
    /// It is a table of partitions without any of them.
    Template,
    Unknown,
}

/// A file that the search has gone into.
#[derive(Clone, Copy)]
pub(super) struct Searched {
    pub role: Role,
    pub has_files: bool,
}

impl Place {
    pub fn name(&self) -> &[u8] {
        last_name(&self.path)
    }

    /// The path in the tree.
    pub fn tree_path(&self) -> Vec<u8> {
        join(&self.top.path(), &self.path)
    }

    /// Whether it lies in a folder such as `system/`, and so may be one of a phone's own files.
    pub fn is_below_folder_of_phone(&self) -> bool {
        self.tree_path().rsplit(|&byte| byte == b'/').skip(1).any(|folder| {
            mounts::is_folder_of_phone(folder)
                || mounts::FILLED_AT_RUN_TIME.iter().any(|it| it.as_bytes() == folder)
        })
    }

    /// That path, for messages.
    pub fn label(&self) -> String {
        self.tree_path().to_str_lossy().into()
    }

    pub(super) fn sibling(&self, name: &[u8]) -> Result<Node> {
        self.folder.lookup(name)?.ok_or_else(|| error!(NotFound, "{} is gone", name.escape_ascii()))
    }
}

impl Item {
    pub(super) fn new(place: Place, parsed_name: ParsedName, own_name: Vec<u8>) -> Self {
        Self {
            place,
            set: None,
            files: Vec::new(),
            parsed_name,
            own_name,
            standing: Standing::Unnamed { is_contested: false },
            rename: None,
            renamed: Memo::default(),
            appearance: Memo::default(),
            opened: OnceLock::new(),
        }
    }

    /// The packages that it lies in, from the innermost out.
    pub fn holders(&self) -> impl Iterator<Item = &Arc<Self>> {
        std::iter::successors(self.place.holder.as_ref(), |item| item.place.holder.as_ref())
    }

    pub fn is_link(&self) -> bool {
        matches!(self.standing, Standing::Inert)
            && self.as_stored().is_ok_and(|node| node.kind() == Kind::Symlink)
    }

    pub fn is_set(&self) -> bool {
        self.set.is_some()
    }

    pub(super) fn statement(&self) -> Option<&Statement> {
        match &self.standing {
            Standing::Named(statement) => Some(statement),
            _ => None,
        }
    }

    /// Whether a list or a table names it.
    pub fn is_listed(&self) -> bool {
        self.statement().is_some_and(|statement| statement.by.is_some())
    }

    pub fn is_named_by_list(&self) -> bool {
        self.statement().is_some_and(|statement| statement.is_literal)
    }

    /// Whether the list or table that names it had the choice of `other` too.
    pub fn is_chosen_over(&self, other: &Self) -> bool {
        let Some(list) = self.statement().and_then(|it| it.by.as_deref()) else { return false };
        let list_folder = &list[..list.rfind('/').map_or(0, |slash| slash + 1)];
        let is_in_reach = other.place.label().starts_with(list_folder)
            || other.place.folder.number() == self.place.folder.number();
        is_in_reach && other.place.top.number() == self.place.top.number()
    }

    pub fn origin(&self) -> ImageOrigin {
        self.statement().map_or(ImageOrigin::Unknown, |statement| statement.origin)
    }

    /// The partition that its own name suggests, with any slot suffix.
    pub fn own_stem(&self) -> &[u8] {
        &self.parsed_name.stem
    }

    /// Whether it is cut into partitions that are listed too.
    pub fn is_split_further(&self) -> bool {
        matches!(self.opened.get(), Some(Ok(Searched { role: Role::Disk, has_files: true })))
    }

    /// Whether the two are made of the same stored files.
    pub fn has_files_of(&self, other: &Self) -> bool {
        let is_same_package = self.place.top.number() == other.place.top.number();
        is_same_package && !self.files.is_empty() && self.files == other.files
    }

    /// The file itself, with no encoding taken off.
    pub fn as_stored(&self) -> Result<Node> {
        self.place.sibling(self.place.name())
    }

    pub fn outermost_layer(&self) -> Result<Arc<Layer>> {
        match &self.set {
            Some(set) => Ok(set.clone()),
            None => self.as_stored()?.layer(),
        }
    }

    /// The name and the layer of the file with its compression suffixes gone, where it appears
    /// that way.
    pub(super) fn decompressed(&self) -> Result<(Vec<u8>, Arc<Layer>)> {
        let mut name = self.place.name().to_vec();
        let mut layer = self.outermost_layer()?;
        while let Some(shorter) =
            self.place.folder.derived_name(&name, &layer, Derivation::Decompressed)?
        {
            name = shorter;
            layer = layer.inner()?.unwrap_or(layer);
        }
        Ok((name, layer))
    }

    pub(super) fn appearance(&self) -> Result<Appearance> {
        self.appearance.get(|| self.look()).copied().or_if_damaged(Appearance::Unknown)
    }

    fn look(&self) -> Result<Appearance> {
        let (_, layer) = self.decompressed()?;
        if layer.format()?.is_some_and(|format| format.gives_partition) {
            return Ok(Appearance::DiskImage);
        }
        let innermost = layer.innermost()?;
        if innermost.is_flashed_whole() {
            return Ok(Appearance::Unknown);
        }
        Ok(match innermost.role()? {
            Some(Role::Disk) if self.is_template(&innermost)? => Appearance::Template,
            Some(role) if role.is_disk_image() => Appearance::DiskImage,
            Some(role) if role.is_package() => Appearance::Package,
            Some(Role::Sections) => Appearance::Image,
            _ => Appearance::Unknown,
        })
    }

    /// A table that the user names alone is the start of a dump, and its partitions are lost.
    fn is_template(&self, table: &Layer) -> Result<bool> {
        let is_lone_input = self.place.holder.is_none() && self.place.top.tree().has_lone_input;
        if is_lone_input && self.place.top.is_stored() {
            return Ok(false);
        }
        let opened = table.open().or_if_damaged(None)?;
        Ok(opened.is_some_and(|opened| opened.report.is_template()))
    }

    /// Whether it is a disk under a name that may be that of a partition inside it.
    pub fn is_disk_under_another_name(&self) -> Result<bool> {
        if self.is_set() || self.origin() == ImageOrigin::Table {
            return Ok(false);
        }
        let format = self.decompressed().and_then(|(_, layer)| layer.innermost()?.format());
        let format = format.or_if_damaged(None)?;
        Ok(format.is_some_and(|it| it.role == Role::Disk && !(it.is_usual_name)(&self.own_name)))
    }

    /// Whether it is a partition by its own name and head, whatever its package says.
    pub(super) fn seems_partition(&self) -> Result<bool> {
        Ok(match (self.parsed_name.hint, self.appearance()?) {
            (_, Appearance::Package | Appearance::Template) => false,
            (Hint::Image | Hint::Backup, _) | (_, Appearance::DiskImage) => true,
            (Hint::Dump | Hint::Vague, appearance) => appearance == Appearance::Image,
            (Hint::None, _) => false,
        })
    }

    /// Whether it is a partition if its folder is one of dumps.
    pub(super) fn may_be_dump(&self) -> Result<bool> {
        Ok(self.parsed_name.hint == Hint::Dump && self.appearance()? == Appearance::Unknown)
    }

    /// The names that it asks for if it is a partition. This reads nothing.
    pub fn wanted_names(&self) -> Vec<&[u8]> {
        match &self.standing {
            Standing::Unnamed { .. } => vec![&self.own_name],
            Standing::Named(statement) => statement.claims.iter().map(|it| &it.name[..]).collect(),
            _ => Vec::new(),
        }
    }

    pub(super) fn renamed(&self) -> Result<Option<&[u8]>> {
        let Some(rename) = &self.rename else { return Ok(None) };
        Ok(self.renamed.get(|| rename())?.as_deref())
    }

    /// The names that it asks for. `is_among_dumps` if its folder is one of dumps.
    pub(super) fn claims(&self, is_among_dumps: bool) -> Result<Vec<Claim>> {
        let mut claims = match &self.standing {
            Standing::Named(statement) => statement.claims.clone(),
            Standing::Unnamed { is_contested }
                if self.seems_partition()? || (is_among_dumps && self.may_be_dump()?) =>
            {
                let is_unchanged = self.parsed_name.stem == without_compression(self.place.name());
                let is_plain = self.parsed_name.hint == Hint::Image
                    || (is_unchanged && self.appearance()? == Appearance::DiskImage);
                let (name, stem) = (self.own_name.clone(), self.parsed_name.stem.clone());
                vec![Claim { name, stem, is_firm: is_plain && !is_contested }]
            }
            _ => return Ok(Vec::new()),
        };
        if let Some(name) = self.renamed()? {
            return Ok(vec![Claim { name: name.to_vec(), stem: name.to_vec(), is_firm: false }]);
        }
        if self.is_disk_under_another_name()? {
            claims.iter_mut().for_each(|claim| claim.is_firm = false);
        }
        Ok(claims)
    }

    /// Its claim to be the partition `name`, if it makes one.
    pub fn claim_to(&self, name: &[u8]) -> Result<Option<Claim>> {
        if !self.wanted_names().contains(&name) {
            return Ok(None);
        }
        Ok(self.claims(false)?.into_iter().find(|claim| claim.name == name))
    }
}
