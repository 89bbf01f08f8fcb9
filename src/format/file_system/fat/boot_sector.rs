//! The boot sector of a FAT file system, and the layout that it gives.

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use crate::{error::Result, source::Fields};

pub const ENTRY_SIZE: u64 = 32;
/// The number of the first cluster of the data area.
pub const FIRST_CLUSTER: u32 = 2;
/// Nothing but the number of clusters tells FAT12 from FAT16.
const MOST_FAT12_CLUSTERS: u64 = 4084;
const MOST_FAT16_CLUSTERS: u64 = 65_524;
const MOST_FAT32_CLUSTERS: u64 = 0x0fff_fff4;
/// With this flag of FAT32, only the table that the low four bits name is kept up to date.
const NOT_MIRRORED: u16 = 0x80;
const ACTIVE_FAT_MASK: u16 = 0x0f;

/// The fields from `fat_sz32` on exist only in FAT32, which has 0 in `fat_sz16`.
#[derive(FromBytes)]
#[repr(C)]
struct RawBootSector {
    jmp_boot: [u8; 3],
    _oem_name: [u8; 8],
    byts_per_sec: U16,
    sec_per_clus: u8,
    rsvd_sec_cnt: U16,
    num_fats: u8,
    root_ent_cnt: U16,
    tot_sec16: U16,
    media: u8,
    fat_sz16: U16,
    _geometry: [u8; 8],
    tot_sec32: U32,
    fat_sz32: U32,
    ext_flags: U16,
    _fs_ver: U16,
    root_clus: U32,
}

/// Where the root folder is.
#[derive(Clone, Copy)]
pub enum Root {
    Region { offset: u64, size: u64 },
    Chain(u32),
}

/// All offsets and sizes are in bytes.
pub struct Layout {
    /// The width of an entry of the allocation table: 12, 16 or 32.
    pub bits: u64,
    pub size: u64,
    pub cluster_size: u64,
    pub clusters: u64,
    pub table_offset: u64,
    pub data_offset: u64,
    pub root: Root,
}

impl Layout {
    /// FAT has no magic, so every field must be one that the specification allows.
    pub fn parse(head: &[u8]) -> Result<Self> {
        let raw: RawBootSector = head.record(0)?;
        let sector_size = u64::from(raw.byts_per_sec.get());
        let is_plausible = matches!(raw.jmp_boot[0], 0xeb | 0xe9)
            && matches!(sector_size, 512 | 1024 | 2048 | 4096)
            && raw.sec_per_clus.is_power_of_two()
            && raw.rsvd_sec_cnt != 0
            && matches!(raw.num_fats, 1 | 2)
            && matches!(raw.media, 0xf0 | 0xf8..);
        ensure!(is_plausible, Damaged, "the FAT boot sector has impossible values");

        let is_fat32 = raw.fat_sz16 == 0;
        let table_sectors = if is_fat32 { raw.fat_sz32.get() } else { raw.fat_sz16.get().into() };
        let sectors =
            if raw.tot_sec16 == 0 { raw.tot_sec32.get() } else { raw.tot_sec16.get().into() };
        let size = u64::from(sectors) * sector_size;
        let table_size = u64::from(table_sectors) * sector_size;
        let first_table = u64::from(raw.rsvd_sec_cnt.get()) * sector_size;
        let root_offset = first_table + u64::from(raw.num_fats) * table_size;
        let root_size = u64::from(raw.root_ent_cnt.get()) * ENTRY_SIZE;
        let data_offset = root_offset + root_size.next_multiple_of(sector_size);
        let cluster_size = u64::from(raw.sec_per_clus) * sector_size;
        let clusters = size.saturating_sub(data_offset) / cluster_size;
        let (bits, most_clusters) = match clusters {
            _ if is_fat32 => (32, MOST_FAT32_CLUSTERS),
            ..=MOST_FAT12_CLUSTERS => (12, MOST_FAT12_CLUSTERS),
            _ => (16, MOST_FAT16_CLUSTERS),
        };
        // Some formatters make the table too small for the last few clusters, which go unused.
        let clusters = clusters.min((table_size * 8 / bits).saturating_sub(FIRST_CLUSTER.into()));
        let flags = raw.ext_flags.get();
        let active =
            if is_fat32 && flags & NOT_MIRRORED != 0 { flags & ACTIVE_FAT_MASK } else { 0 };
        ensure!(
            (1..=most_clusters).contains(&clusters)
                && is_fat32 == (root_size == 0)
                && active < raw.num_fats.into(),
            Damaged,
            "the FAT boot sector gives an impossible layout"
        );
        let root = if is_fat32 {
            Root::Chain(raw.root_clus.get())
        } else {
            Root::Region { offset: root_offset, size: root_size }
        };
        let table_offset = first_table + u64::from(active) * table_size;
        Ok(Self { bits, size, cluster_size, clusters, table_offset, data_offset, root })
    }

    /// Where `cluster` starts, unless the file system has no such cluster.
    pub fn offset_of(&self, cluster: u32) -> Option<u64> {
        let index = u64::from(cluster.checked_sub(FIRST_CLUSTER)?);
        if index < self.clusters {
            Some(self.data_offset + index * self.cluster_size)
        } else {
            None
        }
    }

    /// Where the entry of `cluster` is in the allocation table.
    pub fn entry_offset(&self, cluster: u64) -> u64 {
        self.table_offset + cluster * self.bits / 8
    }
}
