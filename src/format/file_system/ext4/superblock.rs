//! The ext2/3/4 superblock and group descriptors. Offsets are those of the kernel's
//! `Documentation/filesystems/ext4`.

use serde_json::{Value, json};

use crate::{
    error::Result,
    format::unix::{crc32c, feature_names, uuid},
    source::{Fields, text},
};

pub const OFFSET: u64 = 1024;

const FILETYPE: u32 = 0x2;
const NEEDS_RECOVERY: u32 = 0x4;
const META_BG: u32 = 0x10;
const BITS_64: u32 = 0x80;
const CSUM_SEED: u32 = 0x2000;
const LARGE_DIR: u32 = 0x4000;
const INCOMPATIBLE: &[(u32, &str)] = &[
    (0x1, "compression"),
    (FILETYPE, "filetype"),
    (NEEDS_RECOVERY, "needs_recovery"),
    (0x8, "journal_dev"),
    (META_BG, "meta_bg"),
    (0x40, "extent"),
    (BITS_64, "64bit"),
    (0x100, "mmp"),
    (0x200, "flex_bg"),
    (0x400, "ea_inode"),
    (0x1000, "dirdata"),
    (CSUM_SEED, "metadata_csum_seed"),
    (LARGE_DIR, "large_dir"),
    (0x8000, "inline_data"),
    (0x1_0000, "encrypt"),
    (0x2_0000, "casefold"),
];
/// All of those but compression, journal_dev and dirdata.
const READABLE: u32 = 0x3_e7d6;

const SPARSE_SUPER: u32 = 0x1;
const HUGE_FILE: u32 = 0x8;
const METADATA_CSUM: u32 = 0x400;
const READ_ONLY: &[(u32, &str)] = &[
    (SPARSE_SUPER, "sparse_super"),
    (0x2, "large_file"),
    (HUGE_FILE, "huge_file"),
    (0x10, "uninit_bg"),
    (0x20, "dir_nlink"),
    (0x40, "extra_isize"),
    (0x100, "quota"),
    (0x200, "bigalloc"),
    (METADATA_CSUM, "metadata_csum"),
    (0x2000, "project"),
    (0x4000, "shared_blocks"),
    (0x8000, "verity"),
];
const SPARSE_SUPER2: u32 = 0x200;

pub struct Superblock {
    pub block_size: u64,
    pub blocks: u64,
    pub inodes: u64,
    pub inodes_per_group: u64,
    pub inode_size: u64,
    pub descriptor_size: u64,
    /// What checksums start from, if inodes have them.
    pub checksum_seed: Option<u32>,
    pub checksum_holds: Option<bool>,
    pub info: Value,
    first_data_block: u64,
    blocks_per_group: u64,
    first_meta_group: u64,
    /// With sparse_super2, the only groups after the first that hold a superblock.
    backup_groups: Option<[u32; 2]>,
    incompatible: u32,
    read_only: u32,
}

impl Superblock {
    pub fn parse(raw: &[u8]) -> Result<Self> {
        let (compatible, incompatible, read_only) =
            (raw.le32(0x5c)?, raw.le32(0x60)?, raw.le32(0x64)?);
        let unknown = feature_names(incompatible & !READABLE, INCOMPATIBLE);
        ensure!(
            unknown.is_empty(),
            Unsupported,
            "the incompatible feature {} is not supported",
            unknown.join(", ")
        );
        let shift = raw.le32(0x18)?;
        ensure!(shift <= 6, Damaged, "the block size is over 64 KiB");
        let (block_size, is_wide) = (1024 << shift, incompatible & BITS_64 != 0);
        let blocks =
            u64::from(raw.le32(0x4)?) | if is_wide { u64::from(raw.le32(0x150)?) << 32 } else { 0 };
        let is_linux = raw.le32(0x48)? == 0;
        let seed = if incompatible & CSUM_SEED != 0 {
            raw.le32(0x270)?
        } else {
            crc32c(!0, raw.range(0x68, 16)?)
        };
        let superblock = Self {
            block_size,
            blocks,
            inodes: raw.le32(0x0)?.into(),
            inodes_per_group: raw.le32(0x28)?.into(),
            inode_size: if raw.le32(0x4c)? == 0 { 128 } else { raw.le16(0x58)?.into() },
            descriptor_size: if is_wide { raw.le16(0xfe)?.into() } else { 32 },
            checksum_seed: (read_only & METADATA_CSUM != 0 && is_linux).then_some(seed),
            checksum_holds: (read_only & METADATA_CSUM != 0)
                .then_some(crc32c(!0, raw.range(0, 0x3fc)?) == raw.le32(0x3fc)?),
            first_data_block: raw.le32(0x14)?.into(),
            blocks_per_group: raw.le32(0x20)?.into(),
            first_meta_group: raw.le32(0x104)?.into(),
            backup_groups: (compatible & SPARSE_SUPER2 != 0)
                .then_some([raw.le32(0x24c)?, raw.le32(0x250)?]),
            incompatible,
            read_only,
            info: json!({
                "label": text(raw.range(0x78, 16)?),
                "uuid": uuid(&raw.record(0x68)?),
                "last_mounted_on": text(raw.range(0x88, 64)?),
                "block_size": block_size,
                "blocks": blocks,
                "inodes": raw.le32(0x0)?,
                "features": ([feature_names(incompatible, INCOMPATIBLE), feature_names(read_only, READ_ONLY)].concat()),
            }),
        };
        superblock.check().map(|()| superblock)
    }

    fn check(&self) -> Result<()> {
        let fits =
            |size: u64, least| size.is_power_of_two() && (least..=self.block_size).contains(&size);
        ensure!(
            fits(self.inode_size, 128),
            Damaged,
            "the inode size {} is impossible",
            self.inode_size
        );
        ensure!(
            fits(self.descriptor_size, 32),
            Damaged,
            "the group descriptor size {} is impossible",
            self.descriptor_size
        );
        ensure!(
            self.inodes_per_group > 0 && self.blocks_per_group > 0,
            Damaged,
            "the groups are empty"
        );
        ensure!(self.blocks < 1 << 46, Damaged, "the block count {} is impossible", self.blocks);
        Ok(())
    }

    pub fn needs_recovery(&self) -> bool {
        self.incompatible & NEEDS_RECOVERY != 0
    }

    pub fn has_file_types(&self) -> bool {
        self.incompatible & FILETYPE != 0
    }

    pub fn has_large_folders(&self) -> bool {
        self.incompatible & LARGE_DIR != 0
    }

    pub fn has_huge_files(&self) -> bool {
        self.read_only & HUGE_FILE != 0
    }

    /// The byte offset of `count` blocks, if they lie inside the file system.
    pub fn offset_of(&self, block: u64, count: u64) -> Result<u64> {
        let inside = block > 0 && block.saturating_add(count) <= self.blocks;
        ensure!(
            inside,
            Damaged,
            "block {block} lies outside the file system's {} blocks",
            self.blocks
        );
        Ok(block * self.block_size)
    }

    fn has_superblock(&self, group: u64) -> bool {
        let is_power = |base: u64| base.pow(group.ilog(base)) == group;
        match self.backup_groups {
            _ if group == 0 => true,
            Some(groups) => groups.map(u64::from).contains(&group),
            None => self.read_only & SPARSE_SUPER == 0 || [3, 5, 7].into_iter().any(is_power),
        }
    }

    /// Where the copies of the superblock are, in the first 8 TiB of a usual file system.
    pub fn backup_offsets(&self) -> Vec<u64> {
        let groups = (1..1 << 16)
            .map(|group| (group, self.first_data_block + group * self.blocks_per_group));
        groups
            .take_while(|&(_, block)| block < self.blocks)
            .filter(|&(group, _)| self.has_superblock(group))
            .map(|(_, block)| block * self.block_size)
            .collect()
    }

    /// With meta_bg, each block of descriptors sits in the first group that it describes.
    pub fn descriptor_offset(&self, group: u64) -> Result<u64> {
        let per_block = self.block_size / self.descriptor_size;
        let (index, first) = (group / per_block, group - group % per_block);
        let block = if self.incompatible & META_BG == 0 || index < self.first_meta_group.max(1) {
            OFFSET / self.block_size + 1 + index
        } else {
            (first * self.blocks_per_group)
                .saturating_add(self.first_data_block + u64::from(self.has_superblock(first)))
        };
        Ok(self.offset_of(block, 1)? + group % per_block * self.descriptor_size)
    }
}
