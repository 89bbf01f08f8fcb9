//! The geometry and the partition tables of a super image.

use std::mem::offset_of;

use bitflags::bitflags;
use zerocopy::{
    FromBytes,
    little_endian::{U16, U32, U64},
};

use crate::{
    codec::digest::sha256,
    error::{Context, Result},
    limits::{self, CHECKSUMS, MAX_PARTITIONS, MAX_TABLE},
    source::{Fields, Src},
};

/// The magic of the geometry together with its size, which never varies.
pub const GEOMETRY_MAGIC: &[u8] = b"gDla\x34\0\0\0";
/// Where the primary and the backup geometry are.
pub const GEOMETRY_OFFSETS: [u64; 2] = [4096, 8192];
/// From here on lie the primary metadata of every slot, and then the backups in the same order.
const SLOTS_OFFSET: u64 = 12288;
/// `super_empty.img` has the geometry at its start, and its only metadata here.
pub const EMPTY_METADATA_OFFSET: u64 = 4096;
/// The size of the metadata header before version 10.2, and from that version on.
pub const SHORT_HEADER: usize = size_of::<RawHeader>();
const LONG_HEADER: usize = size_of::<RawLongHeader>();

/// The values of [`Extent::target_type`].
pub const TARGET_LINEAR: u32 = 0;
pub const TARGET_ZERO: u32 = 1;

/// Whether the name of a group or a block device takes the slot's suffix. That is its only flag.
pub fn is_slot_suffixed(flags: U32) -> bool {
    flags.get() & 1 != 0
}

bitflags! {
    /// The attributes of a partition, under the names that `info` shows.
    #[derive(Clone, Copy)]
    pub struct Attributes: u32 {
        const READONLY = 1;
        const SLOT_SUFFIXED = 1 << 1;
        const UPDATED = 1 << 2;
        const DISABLED = 1 << 3;
    }

    /// The flags in the header of version 10.2.
    #[derive(Clone, Copy)]
    pub struct HeaderFlags: u32 {
        const VIRTUAL_AB_DEVICE = 1;
    }
}

#[derive(FromBytes, Clone, Copy)]
#[repr(C)]
pub struct Geometry {
    magic_and_size: [u8; 8],
    checksum: [u8; 32],
    pub metadata_max_size: U32,
    pub metadata_slot_count: U32,
    pub logical_block_size: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 4],
    major_version: U16,
    minor_version: U16,
    header_size: U32,
    header_checksum: [u8; 32],
    tables_size: U32,
    tables_checksum: [u8; 32],
    partitions: RawTable,
    extents: RawTable,
    groups: RawTable,
    block_devices: RawTable,
}

/// The header from version 10.2 on.
#[derive(FromBytes)]
#[repr(C)]
struct RawLongHeader {
    _short: RawHeader,
    flags: U32,
    _reserved: [u8; 124],
}

/// Where one table is. The offset counts from the end of the header.
#[derive(FromBytes)]
#[repr(C)]
struct RawTable {
    offset: U32,
    num_entries: U32,
    entry_size: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct Partition {
    pub name: [u8; 36],
    attributes: U32,
    first_extent_index: U32,
    num_extents: U32,
    pub group_index: U32,
}

impl Partition {
    pub fn attributes(&self) -> Attributes {
        Attributes::from_bits_retain(self.attributes.get())
    }

    pub fn is_disabled(&self) -> bool {
        self.attributes().contains(Attributes::DISABLED)
    }
}

#[derive(FromBytes)]
#[repr(C)]
pub struct Extent {
    pub num_sectors: U64,
    pub target_type: U32,
    pub target_data: U64,
    pub target_source: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct Group {
    pub name: [u8; 36],
    pub flags: U32,
    pub maximum_size: U64,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct Device {
    pub first_logical_sector: U64,
    _alignment: U32,
    _alignment_offset: U32,
    pub size: U64,
    pub partition_name: [u8; 36],
    pub flags: U32,
}

/// One copy of one slot's tables.
pub struct Metadata {
    pub minor_version: u16,
    pub flags: HeaderFlags,
    pub partitions: Vec<Partition>,
    extents: Vec<Extent>,
    pub groups: Vec<Group>,
    pub devices: Vec<Device>,
}

/// Checks a SHA-256 that was taken with its own field, at `at`, zeroed.
fn check_sealed(record: &[u8], at: usize) -> Result<()> {
    let blanked = [&record[..at], &[0; 32], &record[at + 32..]].concat();
    let holds = sha256(&blanked) == record[at..at + 32];
    ensure!(holds || !CHECKSUMS, Damaged, "it fails its checksum");
    Ok(())
}

impl Geometry {
    pub fn read(source: &Src, offset: u64) -> Result<Self> {
        Self::parse(source, offset).at(|| format!("super geometry at byte {offset:#x}"))
    }

    fn parse(source: &Src, offset: u64) -> Result<Self> {
        let bytes = source.read_vec(offset, size_of::<Self>() as u64)?;
        let geometry: Self = bytes.record(0)?;
        ensure!(geometry.magic_and_size == GEOMETRY_MAGIC, Damaged, "it has no magic");
        check_sealed(&bytes, offset_of!(Self, checksum))?;
        let size = geometry.metadata_max_size.get();
        let slots = geometry.metadata_slot_count.get();
        let is_possible = size.is_multiple_of(512) && (1..=64).contains(&slots);
        ensure!(is_possible, Damaged, "it gives {slots} slots of {size} bytes");
        Ok(geometry)
    }

    /// Where the primary and the backup metadata of `slot` are.
    pub fn copies(&self, slot: u32) -> [u64; 2] {
        [slot, self.metadata_slot_count.get() + slot]
            .map(|index| SLOTS_OFFSET + u64::from(index) * u64::from(self.metadata_max_size.get()))
    }
}

fn table<T: FromBytes>(what: &str, tables: &[u8], raw: &RawTable) -> Result<Vec<T>> {
    let count = raw.num_entries.get() as usize;
    let expected = size_of::<T>();
    let size = raw.entry_size.get() as usize;
    ensure!(size == expected, Damaged, "its {what} entries have {size} bytes, not {expected}");
    let bytes = tables
        .range(raw.offset.get() as usize, count.saturating_mul(expected))
        .at(|| format!("{what} table"))?;
    bytes.chunks(expected).map(|entry| entry.record(0)).collect()
}

impl Metadata {
    pub fn read(source: &Src, offset: u64, geometry: &Geometry) -> Result<Self> {
        Self::parse(source, offset, geometry).at(|| format!("super metadata at byte {offset:#x}"))
    }

    fn parse(source: &Src, offset: u64, geometry: &Geometry) -> Result<Self> {
        let raw: RawHeader = source.read_record(offset)?;
        let major = raw.major_version.get();
        let minor = raw.minor_version.get();
        ensure!(raw.magic == *b"0PLA", Damaged, "it has no magic");
        let is_known = major == 10 && minor <= 2;
        ensure!(is_known, Unsupported, "it has version {major}.{minor}, not 10.0 to 10.2");
        let header_size = if minor < 2 { SHORT_HEADER } else { LONG_HEADER } as u32;
        let stated = raw.header_size.get();
        ensure!(stated == header_size, Damaged, "its header has {stated} bytes, not {header_size}");
        let header = source.read_vec(offset, header_size.into())?;
        check_sealed(&header, offset_of!(RawHeader, header_checksum))?;
        let fits = raw.tables_size <= geometry.metadata_max_size;
        ensure!(fits, Damaged, "its tables are larger than a slot");
        let tables_size = raw.tables_size.get().into();
        limits::check("the size of its tables", tables_size, MAX_TABLE)?;
        let tables = source.read_vec(offset + u64::from(header_size), tables_size)?;
        let holds = sha256(&tables) == raw.tables_checksum;
        ensure!(holds || !CHECKSUMS, Damaged, "its tables fail their checksum");
        let flags = header.record(0).map_or(0, |long: RawLongHeader| long.flags.get());
        let metadata = Self {
            minor_version: minor,
            flags: HeaderFlags::from_bits_retain(flags),
            partitions: table("partition", &tables, &raw.partitions)?,
            extents: table("extent", &tables, &raw.extents)?,
            groups: table("group", &tables, &raw.groups)?,
            devices: table("block device", &tables, &raw.block_devices)?,
        };
        metadata.check_indexes().map(|()| metadata)
    }

    fn check_indexes(&self) -> Result<()> {
        ensure!(!self.devices.is_empty(), Damaged, "it lists no block device");
        let most = self.partitions.len().max(self.devices.len());
        limits::check("the number of partitions", most as u64, MAX_PARTITIONS)?;
        let mut used = 0;
        for (index, partition) in self.partitions.iter().enumerate() {
            let count = u64::from(partition.num_extents.get());
            used += count;
            // Partitions do not share extents, so together they cannot have more than there are.
            let in_range = used.max(u64::from(partition.first_extent_index.get()) + count)
                <= self.extents.len() as u64
                && (partition.group_index.get() as usize) < self.groups.len();
            ensure!(
                in_range,
                Damaged,
                "partition {index} refers to an extent or group that is not there"
            );
        }
        Ok(())
    }

    pub fn extents_of(&self, partition: &Partition) -> &[Extent] {
        &self.extents[partition.first_extent_index.get() as usize..]
            [..partition.num_extents.get() as usize]
    }
}
