//! The detection table. Every probe looks at fixed places in a file's head, so a magic further
//! in cannot mislead it.

use super::{
    Opened, Request, avb, boot, compressed, cpio, dt_table, dtb_list, erofs, ext4, f2fs, fdt, lp,
    payload, qcdt, signing, sparse, tar, zip,
};
use crate::{codec::Codec, error::Result, source::Src};

/// How much of a file the probes see.
pub const HEAD: usize = 8704;

pub struct Format {
    pub name: &'static str,
    pub role: Role,
    probe: fn(&[u8]) -> bool,
    /// A closer look at a file whose head passes the probe, where the head cannot settle it.
    confirm: fn(&Src) -> Result<bool>,
    pub open: fn(&Request) -> Result<Opened>,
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

const fn row(
    name: &'static str,
    role: Role,
    probe: fn(&[u8]) -> bool,
    open: fn(&Request) -> Result<Opened>,
) -> Format {
    Format { name, role, probe, confirm: |_| Ok(true), open }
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
const fn set(name: &'static str, role: Role) -> Format {
    row(name, role, |_| false, |_| Err(error!(InvalidInput, "a set is not one file")))
}

pub static SPARSE_SET: Format = set("sparse-set", Role::Encoding);
pub static BLOCK_OTA: Format = set("block-ota", Role::Encoding);
pub static SPARSE_PIECES: Format = set("sparse-pieces", Role::Files);

/// In the order tried: tar first, as it starts with a name that could spell any magic, and
/// formats whose magic lies further in last.
static FORMATS: &[&Format] = &[
    &row("tar", Role::Package, tar::probe, tar::open),
    &SPARSE,
    &ZIP,
    &row("dt-table", Role::DeviceTrees, dt_table::probe, dt_table::open),
    &row("dtb-list", Role::DeviceTrees, fdt::probe, dtb_list::open),
    &row("qcdt", Role::DeviceTrees, qcdt::probe, qcdt::open),
    &row("vendor-dt-table", Role::DeviceTrees, dtb_list::probe_vendor_table, dtb_list::open),
    &row("payload", Role::Payload, payload::probe, payload::open),
    &row("boot", Role::Boot, boot::probe, boot::open),
    &row("vendor-boot", Role::Boot, boot::vendor::probe, boot::vendor::open),
    &row("vbmeta", Role::Metadata, avb::probe, avb::open),
    &row("cpio", Role::Files, cpio::probe, cpio::open),
    &row("ssss", Role::Encoding, signing::probe_ssss, signing::open_ssss),
    &row("bfbf", Role::Encoding, signing::probe_bfbf, signing::open_bfbf),
    &row("moto", Role::Encoding, signing::probe_moto, signing::open_moto),
    &compression!("gzip", Codec::Gzip),
    &compression!("xz", Codec::Xz),
    &Format { probe: Codec::may_be_lz4, confirm: Codec::is_lz4, ..compression!("lz4", Codec::Lz4) },
    &compression!("zstd", Codec::Zstd),
    &compression!("bzip2", Codec::Bzip2),
    &row("super", Role::Super, lp::probe, lp::open),
    &row("erofs", Role::FileSystem, erofs::probe, erofs::open),
    &row("f2fs", Role::FileSystem, f2fs::probe, f2fs::open),
    &row("ext4", Role::FileSystem, ext4::probe, ext4::open),
    &compression!("lzma", Codec::Lzma),
];

/// The format of `source`, which starts with `head`.
pub fn detect(source: &Src, head: &[u8]) -> Result<Option<&'static Format>> {
    for &format in FORMATS {
        if format.matches(head) && (format.confirm)(source)? {
            return Ok(Some(format));
        }
    }
    Ok(None)
}

impl Format {
    pub fn matches(&self, head: &[u8]) -> bool {
        (self.probe)(head)
    }

    pub fn is(&self, other: &Self) -> bool {
        self.name == other.name
    }
}
