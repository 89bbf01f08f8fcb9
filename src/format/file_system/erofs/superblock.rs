//! The EROFS superblock. Field names are those of the kernel's `erofs_fs.h`.

use std::mem::offset_of;

use bitflags::bitflags;
use serde::Serialize;
use zerocopy::{
    FromBytes,
    little_endian::{U16, U32, U64},
};

use super::clusters::ALGORITHMS;
use crate::{
    error::Result,
    format::unix::{self, feature_names},
    source::{Src, text},
};

pub const OFFSET: u64 = 1024;
pub const MAGIC: u32 = 0xe0f5_e1e2;

bitflags! {
    /// The bits of `feature_compat` that matter to a reader.
    #[derive(Clone, Copy)]
    pub struct Compatible: u32 {
        const SB_CHKSUM = 0x1;
        /// The long prefixes of attributes are not in the packed inode, even if there is one.
        const PLAIN_XATTR_PFX = 0x10;
    }

    /// The features that a reader must understand, under the names that `info` shows.
    #[derive(Clone, Copy)]
    pub struct Incompatible: u32 {
        const _0PADDING = 0x1;
        const BIG_PCLUSTER = 0x2;
        const CHUNKED_FILE = 0x4;
        const DEVICE_TABLE = 0x8;
        const ZTAILPACKING = 0x10;
        const FRAGMENTS = 0x20;
        const XATTR_PREFIXES = 0x40;
        const _48BIT = 0x80;
        const METABOX = 0x100;
    }
}

const READABLE: Incompatible =
    Incompatible::all().difference(Incompatible::_48BIT).difference(Incompatible::METABOX);

/// The start of `struct erofs_super_block`.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawSuperblock {
    _magic: U32,
    checksum: U32,
    feature_compat: U32,
    blkszbits: u8,
    _sb_extslots: u8,
    pub root_nid: U16,
    inos: U64,
    pub build_time: U64,
    pub build_time_nsec: U32,
    pub blocks: U32,
    pub meta_blkaddr: U32,
    pub xattr_blkaddr: U32,
    uuid: [u8; 16],
    volume_name: [u8; 16],
    feature_incompat: U32,
    available_compr_algs: U16,
    pub extra_devices: U16,
    _devt_slotoff: U16,
    dirblkbits: u8,
    pub xattr_prefix_count: u8,
    pub xattr_prefix_start: U32,
    pub packed_nid: U64,
}

const _: () = assert!(size_of::<RawSuperblock>() == 104);

#[derive(Serialize)]
pub struct Info {
    label: String,
    uuid: String,
    block_size: u64,
    blocks: u32,
    inodes: u64,
    features: Vec<String>,
    compression: Option<Vec<&'static str>>,
}

impl RawSuperblock {
    pub fn read(image: &Src) -> Result<Self> {
        let raw: Self = image.read_record(OFFSET)?;
        unix::refuse_features("incompatible feature", raw.incompatible().difference(READABLE))?;
        ensure!((9..=16).contains(&raw.blkszbits), Damaged, "the block size is impossible");
        ensure!(raw.dirblkbits == 0, Unsupported, "folders have a block size of their own");
        Ok(raw)
    }

    pub fn compatible(&self) -> Compatible {
        Compatible::from_bits_retain(self.feature_compat.get())
    }

    pub fn incompatible(&self) -> Incompatible {
        Incompatible::from_bits_retain(self.feature_incompat.get())
    }

    /// One of these bits announces a list of algorithms, and the other a second kind of head.
    pub fn allows_second_algorithm(&self) -> bool {
        self.incompatible().intersects(Incompatible::BIG_PCLUSTER | Incompatible::DEVICE_TABLE)
    }

    pub fn block_size(&self) -> u64 {
        1 << self.blkszbits
    }

    /// Whether the checksum over the superblock and the rest of its block is right, if there is
    /// one.
    pub fn checksum_holds(&self, image: &Src) -> Result<Option<bool>> {
        if !self.compatible().contains(Compatible::SB_CHKSUM) {
            return Ok(None);
        }
        let mut block = image.read_vec(OFFSET, self.block_size() - OFFSET % self.block_size())?;
        block[offset_of!(Self, checksum)..][..size_of::<U32>()].fill(0);
        Ok(Some(unix::crc32c(!0, &block) == self.checksum.get()))
    }

    pub fn info(&self) -> Info {
        let algorithms = (0..)
            .zip(ALGORITHMS)
            .filter(|(bit, _)| self.available_compr_algs.get() >> bit & 1 != 0)
            .map(|(_, name)| name);
        // Without big_pcluster, `available_compr_algs` means something else, and only LZ4 is
        // possible.
        let lists_algorithms = self.incompatible().contains(Incompatible::BIG_PCLUSTER);
        Info {
            label: text(&self.volume_name),
            uuid: unix::uuid(&self.uuid),
            block_size: self.block_size(),
            blocks: self.blocks.get(),
            inodes: self.inos.get(),
            features: feature_names(self.incompatible()),
            compression: if lists_algorithms { Some(algorithms.collect()) } else { None },
        }
    }
}
