//! What a row of the registry is made of.

use super::set::{Companions, Find};
use crate::{
    error::Result,
    format::{Opened, Request},
    source::Src,
};

pub type Probe = fn(&[u8]) -> bool;
pub type Confirm = fn(&Src) -> Result<bool>;
pub type Open = fn(&Request) -> Result<Opened>;

pub struct Format {
    /// What `info` calls it.
    pub name: &'static str,
    pub role: Role,
    pub recognition: Recognition,
}

/// How a format is told, and then opened.
#[derive(Clone, Copy)]
pub enum Recognition {
    /// One file, told by its head. `confirm` takes a closer look where the head cannot settle it.
    File { probe: Probe, confirm: Confirm, open: Open },
    /// Files of one folder that belong together.
    Set { find: Find, companions: Companions },
    /// No input has this format; fwmount makes it.
    Generated,
}

impl Format {
    pub const fn file(name: &'static str, role: Role, probe: Probe, open: Open) -> Self {
        Self::confirmed_file(name, role, probe, |_| Ok(true), open)
    }

    pub const fn confirmed_file(
        name: &'static str,
        role: Role,
        probe: Probe,
        confirm: Confirm,
        open: Open,
    ) -> Self {
        Self { name, role, recognition: Recognition::File { probe, confirm, open } }
    }

    /// A set, whose images are encoded in its members.
    pub const fn set(name: &'static str, find: Find, companions: Companions) -> Self {
        Self { name, role: Role::Encoding, recognition: Recognition::Set { find, companions } }
    }

    pub const fn generated(name: &'static str, role: Role) -> Self {
        Self { name, role, recognition: Recognition::Generated }
    }

    /// Whether `source`, which starts with `head`, is a file of this format.
    pub fn matches(&self, source: &Src, head: &[u8]) -> Result<bool> {
        match self.recognition {
            Recognition::File { probe, confirm, .. } => Ok(probe(head) && confirm(source)?),
            _ => Ok(false),
        }
    }

    /// Opens a file that [`Format::matches`].
    pub fn open(&self, request: &Request) -> Result<Opened> {
        match self.recognition {
            Recognition::File { open, .. } => open(request),
            _ => bail!(InvalidInput, "{} is not the format of one file", self.name),
        }
    }

    pub fn is(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

/// How the tree presents a format.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Compression, which a suffix may announce.
    Compression,
    /// An image in another form, or behind a header.
    Encoding,
    /// Data about other files, which only `info` and `verify` look into.
    Metadata,
    /// Named files, among which may be partitions.
    Package,
    /// The partitions of an update.
    Payload,
    /// The partitions of a disk.
    Super,
    /// The sections of a boot image.
    Boot,
    /// Device trees by index.
    DeviceTrees,
    /// A file system, exactly as stored.
    FileSystem,
    /// Files exactly as stored, with no root of their own to describe.
    Files,
}

impl Role {
    /// Whether the format gives files rather than bytes.
    pub fn is_container(self) -> bool {
        !self.is_encoding() && self != Self::Metadata
    }

    /// Whether the format gives other bytes.
    pub fn is_encoding(self) -> bool {
        matches!(self, Self::Compression | Self::Encoding)
    }

    /// Whether a lone input opens at the root of the mount.
    pub fn opens_at_root(self) -> bool {
        matches!(self, Self::Package | Self::Payload | Self::Boot | Self::DeviceTrees)
    }

    /// Whether `by-name/` looks inside.
    pub fn holds_partitions(self) -> bool {
        self == Self::Package || self.is_partition_table()
    }

    /// Whether files inside may belong together.
    pub fn may_hold_sets(self) -> bool {
        matches!(self, Self::Package | Self::Payload | Self::FileSystem | Self::Files)
    }

    /// Whether every file inside is a partition.
    pub fn is_partition_table(self) -> bool {
        matches!(self, Self::Payload | Self::Super)
    }

    /// Whether a file of this format is a partition, whatever its name.
    pub fn is_disk_image(self) -> bool {
        matches!(self, Self::Super | Self::FileSystem | Self::Metadata)
    }

    /// Whether derived names are listed beside the stored ones.
    pub fn lists_derived(self) -> bool {
        !matches!(self, Self::FileSystem | Self::Files)
    }
}
