//! What disks with a GPT and with an MBR have in common.

use std::ops::Range;

use zerocopy::{FromBytes, little_endian::U32};

use crate::{
    error::{Context, Result},
    format::bundle::{Bundle, Member},
    limits,
    source::{Fields, Slicing, Src},
};

const BOOT_SIGNATURE: [u8; 2] = [0x55, 0xaa];
/// The type of the one entry by which a disk with a GPT keeps older tools away.
const GPT_PROTECTIVE: u8 = 0xee;

/// The part of a disk's first sector that follows its boot code.
pub const FIRST_TABLE: Range<u64> = 440..512;

/// A master or extended boot record.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawBootRecord {
    _boot_code: [u8; 446],
    pub entries: [RawEntry; 4],
    signature: [u8; 2],
}

#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct RawEntry {
    pub boot_indicator: u8,
    _starting_chs: [u8; 3],
    pub os_type: u8,
    _ending_chs: [u8; 3],
    pub starting_lba: U32,
    pub size_in_lba: U32,
}

impl RawBootRecord {
    pub fn is_signed(&self) -> bool {
        self.signature == BOOT_SIGNATURE
    }
}

pub fn is_protective_mbr(head: &[u8]) -> bool {
    head.record(0).is_ok_and(|record: RawBootRecord| {
        record.is_signed() && record.entries.iter().any(|entry| entry.os_type == GPT_PROTECTIVE)
    })
}

/// The name of a partition that has only a number, which counts from 1 as in Linux.
pub fn numbered_name(number: u32) -> String {
    format!("p{number}")
}

/// Adds a partition. Dumps are often stopped early on purpose, so one that the dump lacks costs
/// only a warning, even without `--salvage`.
pub fn add_partition(
    bundle: &mut Bundle,
    disk: &Src,
    name: &str,
    offset: u64,
    size: u64,
) -> Result<()> {
    let place = format!("partition {name}");
    limits::check("its end", offset.saturating_add(size), i64::MAX as u64).at(|| &place)?;
    if let Err(cause) = disk.require(offset, size).at(|| &place) {
        bundle.note_damage(&cause);
    }
    let source = disk.slice("disk", offset, size);
    bundle.add_partition(name, &Member { stored_name: name.into(), offset: Some(offset), source })
}
