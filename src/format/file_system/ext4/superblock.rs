//! The ext2/3/4 superblock and group descriptors. Field names are those of the kernel's
//! `Documentation/filesystems/ext4`.

use std::mem::offset_of;

use bitflags::bitflags;
use serde::Serialize;
use zerocopy::{
    FromBytes, IntoBytes,
    little_endian::{U16, U32},
};

use super::{inode::GOOD_OLD_INODE_SIZE, join};
use crate::{
    error::Result,
    format::unix::{crc32c, feature_names, refuse_features, uuid, zero_extended},
    source::{Fields, Records, Src, text},
};

pub const OFFSET: u64 = 1024;
pub const SIZE: u64 = size_of::<RawSuperblock>() as u64;

const MAGIC: u16 = 0xef53;
/// Blocks have 1 KiB shifted left by at most this, which is 64 KiB.
const LARGEST_LOG_BLOCK_SIZE: u32 = 6;
/// In the first revision, all inodes have 128 bytes. The second states their size.
const GOOD_OLD_REV: u32 = 0;
const DYNAMIC_REV: u32 = 1;
const OS_LINUX: u32 = 0;
/// The size of a group descriptor without the 64bit feature.
const MIN_DESC_SIZE: u64 = 32;
/// The one bit of `s_feature_compat` that matters to a reader.
const COMPAT_SPARSE_SUPER2: u32 = 0x200;

bitflags! {
    /// The features that a reader must understand, under the names that e2fsprogs prints.
    #[derive(Clone, Copy)]
    struct Incompatible: u32 {
        const COMPRESSION = 0x1;
        const FILETYPE = 0x2;
        const NEEDS_RECOVERY = 0x4;
        const JOURNAL_DEV = 0x8;
        const META_BG = 0x10;
        const EXTENT = 0x40;
        const _64BIT = 0x80;
        const MMP = 0x100;
        const FLEX_BG = 0x200;
        const EA_INODE = 0x400;
        const DIRDATA = 0x1000;
        const METADATA_CSUM_SEED = 0x2000;
        const LARGE_DIR = 0x4000;
        const INLINE_DATA = 0x8000;
        const ENCRYPT = 0x1_0000;
        const CASEFOLD = 0x2_0000;
    }

    /// The features that only a writer must understand, under the names that e2fsprogs prints.
    #[derive(Clone, Copy)]
    struct ReadOnly: u32 {
        const SPARSE_SUPER = 0x1;
        const LARGE_FILE = 0x2;
        const HUGE_FILE = 0x8;
        const UNINIT_BG = 0x10;
        const DIR_NLINK = 0x20;
        const EXTRA_ISIZE = 0x40;
        const QUOTA = 0x100;
        const BIGALLOC = 0x200;
        const METADATA_CSUM = 0x400;
        const PROJECT = 0x2000;
        const SHARED_BLOCKS = 0x4000;
        const VERITY = 0x8000;
    }
}

const READABLE: Incompatible = Incompatible::all()
    .difference(Incompatible::COMPRESSION)
    .difference(Incompatible::JOURNAL_DEV)
    .difference(Incompatible::DIRDATA);

/// `struct ext4_super_block`. A run of unused fields is named after its offset.
#[derive(FromBytes)]
#[repr(C)]
struct RawSuperblock {
    s_inodes_count: U32,
    s_blocks_count_lo: U32,
    _unused_8: [u8; 12],
    s_first_data_block: U32,
    s_log_block_size: U32,
    _s_log_cluster_size: U32,
    s_blocks_per_group: U32,
    _s_clusters_per_group: U32,
    s_inodes_per_group: U32,
    _unused_2c: [u8; 12],
    s_magic: U16,
    _unused_3a: [u8; 14],
    s_creator_os: U32,
    s_rev_level: U32,
    _unused_50: [u8; 8],
    s_inode_size: U16,
    _s_block_group_nr: U16,
    s_feature_compat: U32,
    s_feature_incompat: U32,
    s_feature_ro_compat: U32,
    s_uuid: [u8; 16],
    s_volume_name: [u8; 16],
    s_last_mounted: [u8; 64],
    _unused_c8: [u8; 54],
    s_desc_size: U16,
    _s_default_mount_opts: U32,
    s_first_meta_bg: U32,
    _unused_108: [u8; 72],
    s_blocks_count_hi: U32,
    _unused_154: [u8; 248],
    s_backup_bgs: [U32; 2],
    _unused_254: [u8; 28],
    s_checksum_seed: U32,
    _unused_274: [u8; 392],
    s_checksum: U32,
}

const _: () = {
    assert!(offset_of!(RawSuperblock, s_magic) == 0x38);
    assert!(offset_of!(RawSuperblock, s_feature_compat) == 0x5c);
    assert!(offset_of!(RawSuperblock, s_desc_size) == 0xfe);
    assert!(offset_of!(RawSuperblock, s_blocks_count_hi) == 0x150);
    assert!(offset_of!(RawSuperblock, s_backup_bgs) == 0x24c);
    assert!(offset_of!(RawSuperblock, s_checksum_seed) == 0x270);
    assert!(size_of::<RawSuperblock>() == 1024);
};

/// `struct ext4_group_desc`. Without the 64bit feature, only its first half is stored.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct RawGroupDescriptor {
    _bg_block_bitmap_lo: U32,
    _bg_inode_bitmap_lo: U32,
    bg_inode_table_lo: U32,
    _unused_c: [u8; 28],
    bg_inode_table_hi: U32,
    _unused_2c: [u8; 20],
}

const _: () = assert!(offset_of!(RawGroupDescriptor, bg_inode_table_hi) == 0x28);
const _: () = assert!(size_of::<RawGroupDescriptor>() == 64);

#[derive(Serialize)]
pub struct Info {
    label: String,
    uuid: String,
    last_mounted_on: String,
    block_size: u64,
    blocks: u64,
    inodes: u32,
    features: Vec<String>,
}

pub fn has_magic(bytes: &[u8]) -> bool {
    bytes.has(offset_of!(RawSuperblock, s_magic), &MAGIC.to_le_bytes())
}

/// Whether `bytes` start like a superblock, which they need not hold in full. The magic has only
/// two bytes, so the block size and the revision must be plausible too.
pub fn is_plausible(bytes: &[u8]) -> bool {
    let revision = bytes.le32(offset_of!(RawSuperblock, s_rev_level));
    block_size_in(bytes).is_some() && revision.is_ok_and(|revision| revision <= DYNAMIC_REV)
}

/// The block size, if `bytes` start with the magic and a possible one.
fn block_size_in(bytes: &[u8]) -> Option<u64> {
    let shift = bytes.le32(offset_of!(RawSuperblock, s_log_block_size)).ok()?;
    if has_magic(bytes) && shift <= LARGEST_LOG_BLOCK_SIZE { Some(1024 << shift) } else { None }
}

/// The size of the file system in `image`, from only the first 64 bytes of its superblock. Those
/// lack the high half of the block count.
pub fn size_in_superblock(image: &Src) -> Option<u64> {
    let bytes: [u8; 64] = image.read_record(OFFSET).ok()?;
    let blocks = bytes.le32(offset_of!(RawSuperblock, s_blocks_count_lo)).ok()?;
    Some(u64::from(blocks) * block_size_in(&bytes)?)
}

pub struct Superblock {
    pub block_size: u64,
    pub blocks: u64,
    pub inodes: u64,
    pub inodes_per_group: u64,
    pub inode_size: u64,
    /// The value that the checksums of inodes start from, if they have any.
    pub checksum_seed: Option<u32>,
    /// Whether the superblock passes its own checksum, if it has one.
    pub checksum_holds: Option<bool>,
    pub info: Info,
    descriptor_size: u64,
    first_data_block: u64,
    blocks_per_group: u64,
    first_meta_group: u64,
    /// With sparse_super2, the only groups after the first that hold a superblock.
    backup_groups: Option<[u32; 2]>,
    incompatible: Incompatible,
    read_only: ReadOnly,
}

impl Superblock {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let raw: RawSuperblock = bytes.record(0)?;
        let incompatible = Incompatible::from_bits_retain(raw.s_feature_incompat.get());
        let read_only = ReadOnly::from_bits_retain(raw.s_feature_ro_compat.get());
        refuse_features("incompatible feature", incompatible.difference(READABLE))?;
        let shift = raw.s_log_block_size.get();
        ensure!(shift <= LARGEST_LOG_BLOCK_SIZE, Damaged, "the block size is over 64 KiB");
        let block_size = 1024 << shift;
        let is_wide = incompatible.contains(Incompatible::_64BIT);
        let blocks_high = if is_wide { raw.s_blocks_count_hi.get() } else { 0 };
        let blocks = join(raw.s_blocks_count_lo.get(), blocks_high);
        let has_checksums = read_only.contains(ReadOnly::METADATA_CSUM);
        let checksummed = &bytes[..offset_of!(RawSuperblock, s_checksum)];
        // The seed is stored so that the UUID can change without every checksum changing too.
        let seed = if incompatible.contains(Incompatible::METADATA_CSUM_SEED) {
            raw.s_checksum_seed.get()
        } else {
            crc32c(!0, &raw.s_uuid)
        };
        let has_backup_groups = raw.s_feature_compat.get() & COMPAT_SPARSE_SUPER2 != 0;
        let superblock = Self {
            block_size,
            blocks,
            inodes: raw.s_inodes_count.get().into(),
            inodes_per_group: raw.s_inodes_per_group.get().into(),
            inode_size: match raw.s_rev_level.get() {
                GOOD_OLD_REV => GOOD_OLD_INODE_SIZE as u64,
                _ => raw.s_inode_size.get().into(),
            },
            descriptor_size: if is_wide { raw.s_desc_size.get().into() } else { MIN_DESC_SIZE },
            // Other systems have their own use for the field that holds an inode's checksum.
            checksum_seed: (has_checksums && raw.s_creator_os == OS_LINUX).then_some(seed),
            checksum_holds: has_checksums.then(|| raw.s_checksum == crc32c(!0, checksummed)),
            first_data_block: raw.s_first_data_block.get().into(),
            blocks_per_group: raw.s_blocks_per_group.get().into(),
            first_meta_group: raw.s_first_meta_bg.get().into(),
            backup_groups: has_backup_groups.then_some(raw.s_backup_bgs.map(U32::get)),
            incompatible,
            read_only,
            info: Info {
                label: text(&raw.s_volume_name),
                uuid: uuid(&raw.s_uuid),
                last_mounted_on: text(&raw.s_last_mounted),
                block_size,
                blocks,
                inodes: raw.s_inodes_count.get(),
                features: [feature_names(incompatible), feature_names(read_only)].concat(),
            },
        };
        superblock.check().map(|()| superblock)
    }

    fn check(&self) -> Result<()> {
        for (what, size, least) in [
            ("inode", self.inode_size, GOOD_OLD_INODE_SIZE as u64),
            ("group descriptor", self.descriptor_size, MIN_DESC_SIZE),
        ] {
            let fits = size.is_power_of_two() && (least..=self.block_size).contains(&size);
            ensure!(fits, Damaged, "the {what} size {size} is impossible");
        }
        let has_groups = self.inodes_per_group > 0 && self.blocks_per_group > 0;
        ensure!(has_groups, Damaged, "the groups are empty");
        ensure!(self.blocks < 1 << 46, Damaged, "the block count {} is impossible", self.blocks);
        Ok(())
    }

    pub fn needs_recovery(&self) -> bool {
        self.incompatible.contains(Incompatible::NEEDS_RECOVERY)
    }

    pub fn has_file_types(&self) -> bool {
        self.incompatible.contains(Incompatible::FILETYPE)
    }

    pub fn has_large_folders(&self) -> bool {
        self.incompatible.contains(Incompatible::LARGE_DIR)
    }

    pub fn has_huge_files(&self) -> bool {
        self.read_only.contains(ReadOnly::HUGE_FILE)
    }

    /// The byte offset of `count` blocks, if they lie inside the file system.
    pub fn offset_of(&self, block: u64, count: u64) -> Result<u64> {
        let blocks = self.blocks;
        let inside = block > 0 && block.saturating_add(count) <= blocks;
        ensure!(inside, Damaged, "block {block} lies outside the file system's {blocks} blocks");
        Ok(block * self.block_size)
    }

    /// Whether `group` starts with a copy of the superblock. With sparse_super, only group 0 and
    /// the powers of 3, 5 and 7 do.
    fn has_superblock(&self, group: u64) -> bool {
        if group == 0 {
            return true;
        }
        if let Some(groups) = self.backup_groups {
            return groups.map(u64::from).contains(&group);
        }
        !self.read_only.contains(ReadOnly::SPARSE_SUPER)
            || [3_u64, 5, 7].into_iter().any(|base| base.pow(group.ilog(base)) == group)
    }

    /// The offsets of the copies of the superblock in the first 65536 groups, which are 8 TiB of a
    /// usual file system.
    pub fn backup_offsets(&self) -> Vec<u64> {
        let groups = (1..1 << 16)
            .map(|group| (group, self.first_data_block + group * self.blocks_per_group));
        groups
            .take_while(|&(_, block)| block < self.blocks)
            .filter(|&(group, _)| self.has_superblock(group))
            .map(|(_, block)| block * self.block_size)
            .collect()
    }

    /// The offset of an inode in the image. Inodes are numbered from 1.
    pub fn inode_offset(&self, records: &Records, number: u64) -> Result<u64> {
        let inodes = self.inodes;
        ensure!((1..=inodes).contains(&number), Damaged, "there are only {inodes} inodes");
        let group = (number - 1) / self.inodes_per_group;
        let index = (number - 1) % self.inodes_per_group;
        let len = self.descriptor_size.min(size_of::<RawGroupDescriptor>() as u64);
        let descriptor: RawGroupDescriptor =
            zero_extended(&records.read(self.descriptor_offset(group)?, len)?);
        let table = join(descriptor.bg_inode_table_lo.get(), descriptor.bg_inode_table_hi.get());
        Ok(self.offset_of(table, 1)? + index * self.inode_size)
    }

    /// The descriptors start in the block after the superblock. With meta_bg, each of their later
    /// blocks sits in the first group that it describes.
    fn descriptor_offset(&self, group: u64) -> Result<u64> {
        let per_block = self.block_size / self.descriptor_size;
        let index = group / per_block;
        let first = group - group % per_block;
        let has_meta_groups = self.incompatible.contains(Incompatible::META_BG);
        let block = if !has_meta_groups || index < self.first_meta_group.max(1) {
            OFFSET / self.block_size + 1 + index
        } else {
            (first * self.blocks_per_group)
                .saturating_add(self.first_data_block + u64::from(self.has_superblock(first)))
        };
        Ok(self.offset_of(block, 1)? + group % per_block * self.descriptor_size)
    }
}
