//! Turns a flat list of paths into a [`FileSystem`], for every format that stores such a list.

mod budget;
mod builder;
mod growing;

use std::{collections::HashMap, sync::Arc};

pub use budget::NameBudget;
pub use builder::{Builder, Clash};
pub use growing::{AddTo, GrowingArchive, Walker};

use super::files::{Checksum, FileSystem, Kind, Listing, Stat, StatedPartition, Xattr};
use crate::{
    error::Result,
    source::{Memory, Src, holes},
};

/// The number of the root folder. The number of an entry is also its inode number.
const ROOT: u32 = 0;

pub struct Entry {
    pub stat: Stat,
    pub body: Body,
    pub xattrs: Vec<Xattr>,
    pub checksum: Option<Checksum>,
    pub base_checksum: Option<Box<Checksum>>,
}

pub enum Body {
    None,
    /// The contents, which also give the size.
    Source(Src),
    /// A number for [`Members::open`], so that an archive need not hold a source for every member.
    Member(u32),
}

/// Opens the members of an archive on demand.
pub trait Members: Send + Sync {
    fn open(&self, index: u32) -> Result<Src>;
}

impl Entry {
    pub fn new(stat: Stat, body: Body) -> Self {
        Self { stat, body, xattrs: Vec::new(), checksum: None, base_checksum: None }
    }

    /// A file with nothing but contents.
    pub fn file(source: Src) -> Self {
        Self::new(Stat::plain(Kind::File, 0), Body::Source(source))
    }

    /// Adds the attribute `user.fwmount.NAME`.
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.xattrs.push((format!("user.fwmount.{name}").into(), value.to_string().into()));
        self
    }

    fn measured_stat(&self) -> Result<Stat> {
        let mut stat = self.stat;
        if let Body::Source(source) = &self.body {
            stat.size = source.len()?;
            stat.allocated = holes::data_bytes(&**source, stat.size);
        }
        Ok(stat)
    }

    fn source(&self, members: Option<&dyn Members>) -> Result<Src> {
        match (&self.body, members) {
            (Body::Source(source), _) => Ok(source.clone()),
            (Body::Member(index), Some(members)) => members.open(*index),
            _ => Ok(Memory::source([])),
        }
    }
}

/// A finished [`Builder`].
pub struct Archive {
    entries: Vec<Entry>,
    listings: HashMap<u64, Arc<Listing>>,
    parents: HashMap<u32, u32>,
    members: Option<Arc<dyn Members>>,
    renamed: Vec<(Vec<u8>, Vec<u8>)>,
    stated_partitions: Vec<StatedPartition>,
}

impl FileSystem for Archive {
    fn root(&self) -> u64 {
        ROOT.into()
    }

    fn stat(&self, inode: u64) -> Result<Stat> {
        self.entries[inode as usize].measured_stat()
    }

    fn stat_is_slow(&self, inode: u64) -> bool {
        matches!(&self.entries[inode as usize].body, Body::Source(source) if source.known_len().is_none())
    }

    fn list(&self, inode: u64) -> Result<Arc<Listing>> {
        self.listings.get(&inode).cloned().ok_or_else(|| error!(InvalidInput, "not a folder"))
    }

    fn parent(&self, inode: u64) -> Option<u64> {
        self.parents.get(&(inode as u32)).map(|&parent| parent.into())
    }

    fn data(&self, inode: u64) -> Result<Src> {
        self.entries[inode as usize].source(self.members.as_deref())
    }

    fn xattrs(&self, inode: u64) -> Result<Vec<Xattr>> {
        Ok(self.entries[inode as usize].xattrs.clone())
    }

    fn checksum(&self, inode: u64) -> Option<&Checksum> {
        self.entries[inode as usize].checksum.as_ref()
    }

    fn base_checksum(&self, inode: u64) -> Option<&Checksum> {
        self.entries[inode as usize].base_checksum.as_deref()
    }

    fn stated_partitions(&self) -> &[StatedPartition] {
        &self.stated_partitions
    }

    fn renamed(&self) -> &[(Vec<u8>, Vec<u8>)] {
        &self.renamed
    }
}
