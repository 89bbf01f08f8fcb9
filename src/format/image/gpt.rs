//! A whole disk with a GUID partition table, in sectors of 512 or 4096 bytes.

use std::{mem::offset_of, ops::Range};

use serde::Serialize;
use zerocopy::{
    FromBytes,
    little_endian::{U32, U64},
};

use super::disk;
pub use super::disk::is_protective_mbr as probe_protected;
use crate::{
    error::{Context, Result},
    format::{Opened, Parsed, Request, bundle::Bundle, check::Verdict, utf16},
    limits::{self, CHECKSUMS, KIB, LARGEST_TEMPLATE, MAX_PARTITIONS},
    source::{Fields, Src},
};

const SIGNATURE: &[u8; 8] = b"EFI PART";
const SECTOR_SIZES: [u64; 2] = [512, 4096];
/// The specification allows any 128 times a power of two, and all tools write 128.
const LARGEST_ENTRY: u64 = 4096;

#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    signature: [u8; 8],
    _revision: U32,
    header_size: U32,
    header_crc32: U32,
    _reserved: U32,
    my_lba: U64,
    alternate_lba: U64,
    first_usable_lba: U64,
    last_usable_lba: U64,
    _disk_guid: [u8; 16],
    partition_entry_lba: U64,
    number_of_partition_entries: U32,
    size_of_partition_entry: U32,
    partition_entry_array_crc32: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawEntry {
    partition_type_guid: [u8; 16],
    _unique_partition_guid: [u8; 16],
    starting_lba: U64,
    ending_lba: U64,
    _attributes: U64,
    partition_name: [u8; 72],
}

/// One copy of the table.
pub struct Table {
    pub sector_size: u64,
    header: RawHeader,
    pub partitions: Vec<Partition>,
    /// Whether the checksums of the header and of the entries hold.
    is_intact: bool,
}

pub struct Partition {
    /// One that has no name is called by its number, as in `p3`.
    pub name: String,
    pub offset: u64,
    /// A flashing tool's template leaves the size of the last partition open.
    pub size: Option<u64>,
}

#[derive(Serialize)]
struct Info {
    sector_size: u64,
    table: &'static str,
}

impl Table {
    /// The table at the start of `source`, whatever its checksums say. Packages hold such tables
    /// as templates, which are completed when they are flashed.
    pub fn template(source: &Src) -> Result<Option<Self>> {
        for sector_size in SECTOR_SIZES {
            if source.read_up_to(sector_size, SIGNATURE.len())? == SIGNATURE {
                return Self::read(source, sector_size, 1).map(Some);
            }
        }
        Ok(None)
    }

    pub fn find(&self, name: &str) -> Option<&Partition> {
        self.partitions.iter().find(|partition| partition.name == name)
    }

    fn read(source: &Src, sector_size: u64, lba: u64) -> Result<Self> {
        let offset = lba.saturating_mul(sector_size);
        Self::parse(source, sector_size, offset).at(|| format!("GPT header at byte {offset:#x}"))
    }

    fn parse(source: &Src, sector_size: u64, offset: u64) -> Result<Self> {
        let mut sector = source.read_vec(offset, sector_size)?;
        let header: RawHeader = sector.record(0)?;
        ensure!(header.signature == *SIGNATURE, Damaged, "it has no signature");
        let count = u64::from(header.number_of_partition_entries.get());
        let entry_size = u64::from(header.size_of_partition_entry.get());
        limits::check("the number of entries", count, MAX_PARTITIONS)?;
        ensure!(
            (size_of::<RawEntry>() as u64..=LARGEST_ENTRY).contains(&entry_size),
            Damaged,
            "it gives entries of {entry_size} bytes"
        );
        let entries_offset = header.partition_entry_lba.get().saturating_mul(sector_size);
        let entries = source.read_vec(entries_offset, count * entry_size)?;

        // The header's checksum is taken with its own field as zeros.
        sector[offset_of!(RawHeader, header_crc32)..][..4].fill(0);
        let covered = sector.range(0, header.header_size.get() as usize)?;
        let is_intact = header.header_crc32 == crc32fast::hash(covered)
            && header.partition_entry_array_crc32 == crc32fast::hash(&entries);

        let mut partitions = Vec::new();
        for (number, entry) in (1..).zip(entries.chunks(entry_size as usize)) {
            partitions.extend(Partition::new(number, &entry.record(0)?, sector_size));
        }
        Ok(Self { sector_size, header, partitions, is_intact })
    }

    fn read_intact(source: &Src, sector_size: u64, lba: u64) -> Result<Self> {
        let table = Self::read(source, sector_size, lba)?;
        ensure!(
            (table.is_intact || !CHECKSUMS) && table.header.my_lba == lba,
            Damaged,
            "the GPT in sector {lba} fails its checksum"
        );
        Ok(table)
    }

    /// The primary table, or else the backup in the last sector.
    fn of_disk(source: &Src) -> Result<Option<Self>> {
        for is_backup in [false, true] {
            for sector_size in SECTOR_SIZES {
                let lba =
                    if is_backup { (source.len()? / sector_size).saturating_sub(1) } else { 1 };
                match Self::read_intact(source, sector_size, lba) {
                    Err(error) if error.is_lasting() => {}
                    table => return table.map(Some),
                }
            }
        }
        Ok(None)
    }

    /// Whether a file of `len` bytes is this table and some padding, rather than a disk cut short.
    fn is_padded_template(&self, len: u64) -> bool {
        !self.partitions.is_empty()
            && !self.partitions.iter().any(|partition| partition.ends_within(len))
            && (len <= LARGEST_TEMPLATE
                || self.partitions.iter().all(|partition| partition.offset >= len))
    }

    fn entry_bytes(&self) -> u64 {
        let header = &self.header;
        u64::from(header.number_of_partition_entries.get())
            * u64::from(header.size_of_partition_entry.get())
    }

    /// Where the two copies lie. The entries of the other one are taken to be beside its header.
    fn own_ranges(&self) -> Vec<Range<u64>> {
        let header = &self.header;
        let entry_sectors = self.entry_bytes().div_ceil(self.sector_size);
        let backup = header.my_lba.get().max(header.alternate_lba.get());
        let other_entries =
            if self.is_primary() { backup.saturating_sub(entry_sectors) } else { 2 };
        let mut ranges = vec![disk::FIRST_TABLE];
        let own_entries = header.partition_entry_lba.get();
        for (lba, count) in
            [(1, 1), (backup, 1), (own_entries, entry_sectors), (other_entries, entry_sectors)]
        {
            let start = lba.saturating_mul(self.sector_size);
            ranges.push(start..start.saturating_add(count * self.sector_size));
        }
        ranges
    }

    fn is_primary(&self) -> bool {
        self.header.my_lba == 1
    }
}

impl Partition {
    /// `None` for an entry that is not in use.
    fn new(number: u32, entry: &RawEntry, sector_size: u64) -> Option<Self> {
        if entry.partition_type_guid == [0; 16] {
            return None;
        }
        let first = entry.starting_lba.get();
        let sectors = entry.ending_lba.get().checked_sub(first).map(|span| span.saturating_add(1));
        let name = utf16(&entry.partition_name);
        Some(Self {
            name: if name.is_empty() { disk::numbered_name(number) } else { name },
            offset: first.saturating_mul(sector_size),
            size: sectors.map(|sectors| sectors.saturating_mul(sector_size)),
        })
    }

    fn ends_within(&self, len: u64) -> bool {
        self.size.is_some_and(|size| self.offset.saturating_add(size) <= len)
    }
}

/// Linux wants a protective MBR, but a phone's bootloader does not.
pub fn probe_unprotected(head: &[u8]) -> bool {
    SECTOR_SIZES.iter().any(|&offset| head.has(offset as usize, SIGNATURE))
}

/// Packages hold tables without their disks, alone or followed by the backup. Those are not disks.
pub fn confirm(source: &Src, parsed: &Parsed) -> Result<bool> {
    let Some(table) = Table::of_disk(source)? else { return Ok(false) };
    let header = &table.header;
    // The MBR and each header take a sector, and each array of entries takes at least 16 KiB.
    let entry_sectors = table.entry_bytes().max(16 * KIB).div_ceil(table.sector_size);
    let both_tables = (3 + 2 * entry_sectors) * table.sector_size;
    let has_usable_sectors = header.last_usable_lba.get() >= header.first_usable_lba.get();
    let is_disk = has_usable_sectors && source.known_len().is_none_or(|len| len > both_tables);
    if is_disk {
        parsed.keep(Some(table));
    }
    Ok(is_disk)
}

pub fn open(request: &Request) -> Result<Opened> {
    let source = request.source;
    let table = request.parsed.take_or(|| Table::of_disk(source))?;
    let table = table.ok_or_else(|| error!(Damaged, "neither GPT is intact"))?;
    let mut bundle = Bundle::new(request, "gpt");
    if !table.is_primary() {
        bundle.warn("the primary GPT is damaged, so the backup is used".into());
    }
    for partition in &table.partitions {
        if let Some(size) = partition.size {
            disk::add_partition(&mut bundle, source, &partition.name, partition.offset, size)?;
        }
    }
    bundle.mark_as_disk(table.own_ranges());
    if source.known_len().is_some_and(|len| table.is_padded_template(len)) {
        bundle.mark_as_template();
    }
    let backup_lba =
        if table.is_primary() { table.header.alternate_lba } else { table.header.my_lba };
    for (copy, lba) in [("primary", 1), ("backup", backup_lba.get())] {
        let source = source.clone();
        let sector_size = table.sector_size;
        let is_in_use = table.header.my_lba == lba;
        bundle.add_check("gpt-checksum", copy, 0, move || {
            if lba >= source.len()? / sector_size {
                return Verdict::not_checked("the dump ends before it");
            }
            // The copy in use has passed this check on opening.
            if !is_in_use {
                Table::read_intact(&source, sector_size, lba)?;
            }
            Ok(Verdict::Passed("the CRC-32 of the header and of the entries hold".into()))
        });
    }
    let used = if table.is_primary() { "primary" } else { "backup" };
    bundle.finish(Info { sector_size: table.sector_size, table: used })
}
