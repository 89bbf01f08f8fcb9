//! A whole disk with a master boot record, and the logical partitions in an extended one.
//!
//! The signature is two bytes that every boot sector has, so the table itself must make sense.

use serde::Serialize;

use super::disk::{self, RawBootRecord, RawEntry};
use crate::{
    error::{Context, Result},
    format::{Opened, Parsed, Request, bundle::Bundle},
    source::{Fields, Src},
};

/// The table does not state it, and flash with larger sectors has a GPT.
const SECTOR_SIZE: u64 = 512;
const EXTENDED_TYPES: [u8; 3] = [0x05, 0x0f, 0x85];
const BOOT_INDICATORS: [u8; 2] = [0x00, 0x80];
/// Linux numbers logical partitions from here, however many primary ones there are.
const FIRST_LOGICAL: u32 = 5;

#[derive(Serialize)]
struct Info {
    sector_size: u64,
}

impl RawEntry {
    fn is_used(&self) -> bool {
        self.os_type != 0 && self.size_in_lba != 0
    }

    fn is_extended(&self) -> bool {
        self.is_used() && EXTENDED_TYPES.contains(&self.os_type)
    }

    fn offset(&self) -> u64 {
        u64::from(self.starting_lba.get()) * SECTOR_SIZE
    }

    fn size(&self) -> u64 {
        u64::from(self.size_in_lba.get()) * SECTOR_SIZE
    }

    /// Whether it reaches the last sector that a table can name, which stands for the end of the disk.
    /// Its offset counts from `base`.
    fn is_open_ended(&self, base: u64) -> bool {
        base + self.offset() + self.size() >= u64::from(u32::MAX) * SECTOR_SIZE
    }

    /// Adds its partition, cut to the disk as Linux does if it is open-ended.
    fn add_to(&self, bundle: &mut Bundle, source: &Src, number: u32, base: u64) -> Result<()> {
        let offset = base + self.offset();
        let mut size = self.size();
        if self.is_open_ended(base) && source.len()? > offset {
            size = size.min(source.len()? - offset);
        }
        disk::add_partition(bundle, source, &disk::numbered_name(number), offset, size)
    }
}

pub fn probe(head: &[u8]) -> bool {
    let Ok(record) = head.record::<RawBootRecord>(0) else { return false };
    let mut used: Vec<_> = record.entries.into_iter().filter(RawEntry::is_used).collect();
    used.sort_by_key(RawEntry::offset);
    // MediaTek's extended partition has no end, and so spans the others.
    let primary: Vec<_> = used.iter().filter(|entry| !entry.is_extended()).collect();
    let lie_apart =
        primary.array_windows().all(|[one, next]| one.offset() + one.size() <= next.offset());
    record.is_signed()
        && !disk::is_protective_mbr(head)
        && record.entries.iter().all(|entry| BOOT_INDICATORS.contains(&entry.boot_indicator))
        && used.first().is_some_and(|first| first.offset() > 0)
        && lie_apart
}

/// A boot sector that a package holds on its own has none of its partitions.
pub fn confirm(source: &Src, _: &Parsed) -> Result<bool> {
    let record: RawBootRecord = source.read_record(0)?;
    for entry in record.entries.iter().filter(|entry| entry.is_used()) {
        let len = if entry.is_open_ended(0) { SECTOR_SIZE } else { entry.size() };
        if source.require(entry.offset(), len).is_ok() {
            return Ok(true);
        }
    }
    Ok(false)
}

pub fn open(request: &Request) -> Result<Opened> {
    let source = request.source;
    let record: RawBootRecord = source.read_record(0)?;
    let mut bundle = Bundle::new(request, "mbr");
    for (number, entry) in (1..).zip(&record.entries) {
        if entry.is_used() && !entry.is_extended() {
            entry.add_to(&mut bundle, source, number, 0)?;
        }
    }
    let mut records = Vec::new();
    if let Some(extended) = record.entries.iter().find(|entry| entry.is_extended()) {
        match add_logical(&mut bundle, source, extended.offset(), &mut records) {
            Err(cause) if cause.is_lasting() => bundle.note_damage(&cause),
            other => other?,
        }
    }
    let logical_tables = records.iter().map(|&offset| offset..offset + SECTOR_SIZE);
    bundle.mark_as_disk(logical_tables.chain([disk::FIRST_TABLE]).collect());
    bundle.finish(Info { sector_size: SECTOR_SIZE })
}

/// Follows the chain of boot records in the extended partition at `start`. Each has a partition,
/// which counts from the record, and the place of the next, which counts from `start`. The
/// offset of each record is added to `visited`.
fn add_logical(
    bundle: &mut Bundle,
    source: &Src,
    start: u64,
    visited: &mut Vec<u64>,
) -> Result<()> {
    let mut number = FIRST_LOGICAL;
    let mut next = Some(start);
    while let Some(offset) = next {
        let place = format!("extended boot record at byte {offset:#x}");
        let record: RawBootRecord = source.read_record(offset).at(|| &place)?;
        ensure!(record.is_signed(), Damaged, "the {place} has no signature");
        ensure!(!visited.contains(&offset), Damaged, "the {place} leads back to itself");
        visited.push(offset);
        bundle.check_count(visited.len() as u64)?;
        for entry in record.entries.iter().filter(|entry| entry.is_used() && !entry.is_extended()) {
            entry.add_to(bundle, source, number, offset)?;
            number += 1;
        }
        let link = record.entries.iter().find(|entry| entry.is_extended());
        next = link.map(|link| start + link.offset());
    }
    Ok(())
}
