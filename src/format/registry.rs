//! The detection table. Every probe looks at fixed places in a file's head, so a magic further
//! in cannot mislead it.

use super::{Opened, Request, compressed, dt_table, fdt, sparse, zip};
use crate::{codec::Codec, error::Result};

/// How much of a file the probes see.
pub const HEAD: usize = 8704;

pub struct Format {
    pub name: &'static str,
    pub role: Role,
    probe: fn(&[u8]) -> bool,
    pub open: fn(&Request) -> Result<Opened>,
}

/// How the tree presents a format.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Compression, which a suffix may announce.
    Compression,
    /// An image in another form, or behind a header.
    Encoding,
    /// Named files, among which may be partitions.
    Package,
    /// Device trees by index.
    DeviceTrees,
    /// Files exactly as stored, with no root of their own to describe.
    Files,
}

impl Role {
    /// Whether the format gives files rather than bytes.
    pub fn is_container(self) -> bool {
        !matches!(self, Self::Compression | Self::Encoding)
    }

    /// Whether a lone input opens at the root of the mount.
    pub fn opens_at_root(self) -> bool {
        matches!(self, Self::Package | Self::DeviceTrees)
    }

    /// Whether derived names are listed beside the stored ones.
    pub fn lists_derived(self) -> bool {
        !matches!(self, Self::Files)
    }
}

const fn row(
    name: &'static str,
    role: Role,
    probe: fn(&[u8]) -> bool,
    open: fn(&Request) -> Result<Opened>,
) -> Format {
    Format { name, role, probe, open }
}

macro_rules! compression {
    ($name:literal, $codec:expr) => {
        row(
            $name,
            Role::Compression,
            |head| Codec::detect(head) == Some($codec),
            |request| compressed::open($codec, request),
        )
    };
}

pub static SPARSE: Format = row("sparse", Role::Encoding, sparse::probe, sparse::open);
pub static ZIP: Format = row("zip", Role::Package, zip::probe, zip::open);
/// The nodes of one entry of a [`Role::DeviceTrees`] container.
pub static DEVICE_TREE: Format = row("device-tree", Role::Files, fdt::probe, fdt::open);

/// Sets are told by name and put together by the tree, so they match nothing here.
const fn set(name: &'static str) -> Format {
    row(name, Role::Encoding, |_| false, |_| Err(error!(InvalidInput, "a set is not one file")))
}

pub static SPARSE_SET: Format = set("sparse-set");

/// In the order tried.
static FORMATS: &[&Format] = &[
    &SPARSE,
    &ZIP,
    &row("dt-table", Role::DeviceTrees, dt_table::probe, dt_table::open),
    &compression!("gzip", Codec::Gzip),
    &compression!("xz", Codec::Xz),
    &compression!("zstd", Codec::Zstd),
    &compression!("bzip2", Codec::Bzip2),
    &compression!("lz4", Codec::Lz4),
    &compression!("lzma", Codec::Lzma),
];

/// The format of a file that starts with `head`.
pub fn detect(head: &[u8]) -> Option<&'static Format> {
    FORMATS.iter().copied().find(|format| format.matches(head))
}

impl Format {
    pub fn matches(&self, head: &[u8]) -> bool {
        (self.probe)(head)
    }

    pub fn is(&self, other: &Self) -> bool {
        self.name == other.name
    }
}
