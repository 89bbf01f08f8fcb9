//! The F2FS superblock. Field names are those of the kernel's `f2fs_fs.h`.

use std::mem::offset_of;

use bitflags::bitflags;
use zerocopy::{
    FromBytes,
    little_endian::{U32, U64},
};

use crate::{
    error::{Context, ErrorKind, Result},
    format::unix::refuse_features,
    source::{Fields, Src},
};

pub const MAGIC: u32 = 0xf2f5_2010;
pub const OFFSET: u64 = 1024;
const BACKUP_OFFSET: u64 = 4096 + OFFSET;
pub const SEGMENT_BLOCKS: u64 = 512;

bitflags! {
    /// The features, under the names that `info` shows.
    #[derive(Clone, Copy)]
    pub struct Features: u32 {
        const ENCRYPT = 0x1;
        const BLKZONED = 0x2;
        const ATOMIC_WRITE = 0x4;
        const EXTRA_ATTR = 0x8;
        const PROJECT_QUOTA = 0x10;
        const INODE_CHECKSUM = 0x20;
        /// Each inode states how much space it has for inline attributes.
        const FLEXIBLE_INLINE_XATTR = 0x40;
        const QUOTA_INO = 0x80;
        const INODE_CRTIME = 0x100;
        const LOST_FOUND = 0x200;
        const VERITY = 0x400;
        const SB_CHECKSUM = 0x800;
        const CASEFOLD = 0x1000;
        const COMPRESSION = 0x2000;
        const RO = 0x4000;
        const DEVICE_ALIAS = 0x8000;
        /// Summary blocks have 4 KiB, whatever the block size.
        const PACKED_SSA = 0x1_0000;
    }
}

const READABLE: Features = Features::all().difference(Features::DEVICE_ALIAS);

/// `struct f2fs_super_block`. A run of unused fields is named after its offset.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawSuperblock {
    magic: U32,
    _unused_4: [u8; 12],
    log_blocksize: U32,
    log_blocks_per_seg: U32,
    _unused_24: [u8; 12],
    pub block_count: U64,
    _unused_44: [u8; 32],
    pub cp_blkaddr: U32,
    _sit_blkaddr: U32,
    pub nat_blkaddr: U32,
    _ssa_blkaddr: U32,
    pub main_blkaddr: U32,
    pub root_ino: U32,
    _node_ino: U32,
    _meta_ino: U32,
    pub uuid: [u8; 16],
    pub volume_name: [u8; 1024],
    _unused_1148: [u8; 516],
    pub cp_payload: U32,
    _unused_1668: [u8; 512],
    feature: U32,
    _unused_2184: [u8; 884],
    crc: U32,
}

const _: () = {
    assert!(offset_of!(RawSuperblock, block_count) == 36);
    assert!(offset_of!(RawSuperblock, cp_blkaddr) == 76);
    assert!(offset_of!(RawSuperblock, cp_payload) == 1664);
    assert!(offset_of!(RawSuperblock, feature) == 2180);
    assert!(size_of::<RawSuperblock>() == 3072);
};

impl RawSuperblock {
    /// Reads the superblock, or its backup if the first is damaged.
    pub fn read(image: &Src) -> Result<Self> {
        let raw = match Self::read_at(image, OFFSET) {
            Err(error) if error.kind() == ErrorKind::Damaged => {
                Self::read_at(image, BACKUP_OFFSET).map_err(|_| error)
            }
            other => other,
        };
        raw.at(|| "f2fs superblock at byte 0x400")
    }

    fn read_at(image: &Src, offset: u64) -> Result<Self> {
        let bytes = image.read_vec(offset, size_of::<Self>() as u64)?;
        let raw: Self = bytes.record(0)?;
        ensure!(raw.magic == MAGIC, Damaged, "it has no magic");
        refuse_features("feature", raw.features().difference(READABLE))?;
        // A block is as large as a page, which has 4 or 16 KiB.
        let sound = matches!(raw.log_blocksize.get(), 12 | 14)
            && raw.log_blocks_per_seg == SEGMENT_BLOCKS.ilog2();
        ensure!(sound, Damaged, "its block or segment size is impossible");
        if raw.features().contains(Features::SB_CHECKSUM) {
            let found = checksum(&[&bytes[..offset_of!(Self, crc)]]);
            ensure!(raw.crc == found, Damaged, "it fails its checksum");
        }
        Ok(raw)
    }

    pub fn features(&self) -> Features {
        Features::from_bits_retain(self.feature.get())
    }

    pub fn block_size(&self) -> u64 {
        1 << self.log_blocksize.get()
    }
}

/// The usual checksum of F2FS, which is seeded with the magic.
pub fn checksum(parts: &[&[u8]]) -> u32 {
    checksum_from(MAGIC, parts)
}

/// The kernel's CRC-32 over `parts`, which inverts neither the seed nor the result.
pub fn checksum_from(seed: u32, parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(!seed);
    parts.iter().for_each(|part| hasher.update(part));
    !hasher.finalize()
}
