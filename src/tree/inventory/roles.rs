//! Gives each file its one role. This reads the head of each file that no table names.

use std::{collections::HashMap, sync::Arc};

use bstr::ByteSlice;
use serde::Serialize;

use super::{
    item::{Appearance, Item, Standing},
    whole::Inventory,
};
use crate::{
    error::{Error, Result},
    format::{
        foreign::{Foreign, Nature},
        layers,
        names::is_macos_metadata,
        packaging,
    },
    limits::LARGEST_TEMPLATE,
    tree::layers::ImageOrigin,
};

/// What `named_by` says where no list or table names a partition.
const GUESSED: &str = "name";

/// What a stored file is to the package that holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FileRole {
    /// The image of one or more partitions.
    Partition,
    /// A member of a set.
    Piece,
    /// A package that is opened further.
    Package,
    /// A flash list, script, signature, checksum or table template.
    Packaging,
    /// Of a kind that fwmount knows and cannot open, or damaged.
    Unread,
    /// Anything else.
    Other,
}

/// All that is to be said of one file, or of the image of a set.
pub struct Account {
    pub item: Arc<Item>,
    pub role: FileRole,
    /// The names in `by-name/` of the partitions that it is, or is a piece of.
    pub partitions: Vec<Vec<u8>>,
    pub named_by: Option<String>,
    /// Why it is unread.
    pub cause: Option<Error>,
    /// Whether it lies in a file that is a partition, and so goes wherever that does.
    pub is_in_partition: bool,
}

impl Account {
    /// Whether its bytes are in no partition, and do more than deliver the build.
    pub fn is_loose(&self) -> bool {
        let is_content = matches!(self.role, FileRole::Other | FileRole::Unread | FileRole::Piece);
        is_content && self.partitions.is_empty() && !self.is_in_partition
    }

    /// Why it is unread, with its path.
    pub fn trouble(&self) -> Option<Error> {
        Some(self.cause.as_ref()?.at(self.item.place.label()))
    }
}

/// The partitions of one file, and who names the first.
#[derive(Clone, Default)]
struct Uses {
    partitions: Vec<Vec<u8>>,
    named_by: Option<String>,
}

impl Inventory {
    /// One account for each item, in the order of the search.
    pub fn accounts(&self) -> Result<Vec<Account>> {
        let mut uses: HashMap<_, Uses> = HashMap::new();
        for partition in &self.partitions {
            let item = &partition.item;
            let named_by = item.statement().and_then(|statement| statement.by.as_deref());
            let stored = item.files.iter().map(|path| (item.place.top.number(), &path[..], false));
            for key in stored.chain([key_of(item)]) {
                let uses = uses.entry(key).or_default();
                uses.partitions.extend(partition.listed_names().map(<[u8]>::to_vec));
                uses.named_by.get_or_insert_with(|| named_by.unwrap_or(GUESSED).into());
            }
        }
        let mut accounts = Vec::new();
        for item in &self.items {
            let Uses { partitions, named_by } =
                uses.get(&key_of(item)).cloned().unwrap_or_default();
            let (role, cause) = match role_of(item, !partitions.is_empty()) {
                Ok(role) => (role, None),
                Err(cause) if cause.is_lasting() => (FileRole::Unread, Some(cause)),
                Err(error) => return Err(error.at(item.place.label())),
            };
            let holder = item.place.holder.as_ref();
            let is_in_partition = holder.is_some_and(|holder| uses.contains_key(&key_of(holder)));
            accounts.push(Account {
                item: item.clone(),
                role,
                partitions,
                named_by,
                cause,
                is_in_partition,
            });
        }
        Ok(accounts)
    }
}

/// The image of a set may have the name of a stored file.
fn key_of(item: &Item) -> (u64, &[u8], bool) {
    (item.place.top.number(), &item.place.path, item.is_set())
}

/// Fails with the cause if the file is unread.
fn role_of(item: &Item, is_partition: bool) -> Result<FileRole> {
    if let Some(Err(cause)) = item.opened.get() {
        return Err(cause.clone());
    }
    match &item.standing {
        Standing::Unread(cause) => Err(cause.clone()),
        Standing::Inert if item.place.path.split(|&byte| byte == b'/').any(is_macos_metadata) => {
            Ok(FileRole::Packaging)
        }
        Standing::Inert => Ok(FileRole::Other),
        Standing::InSet { is_whole: true } => Ok(FileRole::Partition),
        Standing::InSet { is_whole: false } => Ok(FileRole::Piece),
        Standing::Named(statement) if statement.origin == ImageOrigin::Table => {
            Ok(FileRole::Partition)
        }
        _ if is_partition => check_partition(item).map(|()| FileRole::Partition),
        _ if item.opened.get().is_some() => Ok(FileRole::Package),
        Standing::Packaging => check_packaging(item).map(|()| FileRole::Packaging),
        _ => role_by_contents(item),
    }
}

/// What the file is and its length, if fwmount knows its kind without reading it.
fn foreign_kind(item: &Item) -> Result<Option<(Foreign, u64)>> {
    let (name, layer) = item.decompressed()?;
    if layer.format()?.is_some() {
        return Ok(None);
    }
    let foreign = Foreign::identify(&name.to_str_lossy(), &layers::head(&layer.source)?);
    Ok(foreign.map(|foreign| (foreign, layer.source.known_len().unwrap_or(u64::MAX))))
}

fn check_partition(item: &Item) -> Result<()> {
    item.image()?.source()?;
    // Whatever a list names is flashed, but no vendor flashes what a failed download has left.
    let Ok(Some((foreign, _))) = foreign_kind(item) else { return Ok(()) };
    let is_unread = match foreign.nature {
        Nature::Page | Nature::Pointer => true,
        Nature::Package => !item.is_listed(),
        Nature::Image | Nature::Program | Nature::Table => false,
    };
    ensure!(!is_unread, Unsupported, "{}", foreign.advice());
    Ok(())
}

fn check_packaging(item: &Item) -> Result<()> {
    let name = item.place.name();
    if packaging::may_be_package(name) {
        let head = layers::head(&item.as_stored()?.source()?)?;
        packaging::refuse_damaged_package(name, &head)?;
    }
    Ok(())
}

fn role_by_contents(item: &Item) -> Result<FileRole> {
    if item.appearance()? == Appearance::Template {
        return Ok(FileRole::Packaging);
    }
    let Some((foreign, len)) = foreign_kind(item)? else { return Ok(FileRole::Other) };
    match foreign.nature {
        Nature::Table if len <= LARGEST_TEMPLATE => Ok(FileRole::Packaging),
        Nature::Page | Nature::Program => Ok(FileRole::Other),
        _ => bail!(Unsupported, "{}", foreign.advice()),
    }
}
