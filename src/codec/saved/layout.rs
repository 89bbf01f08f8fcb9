//! The bytes of an index file. `docs/index-format.md` describes them, and must change with them.

use std::{collections::BTreeMap, io::Write, sync::Arc};

use zerocopy::{
    FromBytes, Immutable, IntoBytes,
    little_endian::{U32, U64},
};

use crate::{
    error::{Error, Result},
    source::{Fields, LayerKey},
};

const MAGIC: [u8; 8] = *b"FWMINDEX";
const VERSION: u32 = 1;
/// No offset or length in a record is as large, so no sum of two can overflow.
const VALUE_BOUND: u64 = 1 << 62;

/// The bytes of a file besides its records.
pub const OVERHEAD: u64 = (size_of::<RawHeader>() + size_of::<U32>()) as u64;

/// The kinds of record.
pub const END: u32 = 1;
pub const RESTART_POINT: u32 = 2;
pub const EXCERPT: u32 = 3;
pub const BLOCK_SIZE: u32 = 4;

/// How much of an index of `budget` bytes the records of `kind` may take, unless that is unknown.
/// Headers without number must not crowd out the restart points, which can stand in for them.
pub fn share_of(kind: u32, budget: u64) -> Option<u64> {
    match kind {
        END | RESTART_POINT => Some(budget),
        EXCERPT => Some(budget / 4),
        BLOCK_SIZE => Some(budget / 10),
        _ => None,
    }
}

/// Records follow it, and then the CRC-32 of all that went before.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 8],
    version: U32,
    record_count: U32,
    stamp: [u8; 32],
}

/// Its data follows it.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct RawRecord {
    layer: LayerKey,
    kind: U32,
    data_len: U32,
    offset: U64,
    values: [U64; 3],
}

/// Records sort by these fields, in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub layer: LayerKey,
    pub kind: u32,
    pub offset: u64,
}

/// What its values and its data mean depends on its kind.
#[derive(Clone)]
pub struct Record {
    pub values: [u64; 3],
    pub data: Arc<[u8]>,
}

impl Record {
    /// How many bytes of the file it takes.
    pub fn size(&self) -> u64 {
        (size_of::<RawRecord>() + self.data.len()) as u64
    }
}

pub type Records = BTreeMap<Key, Record>;

fn incomplete() -> Error {
    error!(Damaged, "it is damaged or incomplete")
}

/// The records of `file`, which must have been written for the input with this `stamp`.
pub fn parse(file: &[u8], stamp: &[u8; 32]) -> Result<Records> {
    ensure!(file.starts_with(&MAGIC), Unrecognised, "it is not an index");
    let header: RawHeader = file.record(0).map_err(|_| incomplete())?;
    // The version comes before the CRC-32, which another version may not have.
    let version = header.version.get();
    ensure!(version == VERSION, Unsupported, "it has version {version}, not {VERSION}");
    let (covered, crc) = file.split_last_chunk().ok_or_else(incomplete)?;
    if crc32fast::hash(covered) != u32::from_le_bytes(*crc) && crate::limits::CHECKSUMS {
        return Err(incomplete());
    }
    ensure!(header.stamp == *stamp, Damaged, "it is of another file, or the file has changed");
    let mut rest = covered.get(size_of::<RawHeader>()..).ok_or_else(incomplete)?;
    let mut records = Records::new();
    for _ in 0..header.record_count.get() {
        let (key, record) = take_record(&mut rest).ok_or_else(incomplete)?;
        records.insert(key, record);
    }
    if rest.is_empty() { Ok(records) } else { Err(incomplete()) }
}

fn take_record(rest: &mut &[u8]) -> Option<(Key, Record)> {
    let raw = RawRecord::read_from_bytes(rest.split_off(..size_of::<RawRecord>())?).ok()?;
    let data = rest.split_off(..raw.data_len.get() as usize)?;
    let key = Key { layer: raw.layer, kind: raw.kind.get(), offset: raw.offset.get() };
    let values = raw.values.map(U64::get);
    if key.offset >= VALUE_BOUND || values.iter().any(|&value| value >= VALUE_BOUND) {
        return None;
    }
    Some((key, Record { values, data: data.into() }))
}

pub fn write(records: &Records, stamp: &[u8; 32], mut out: impl Write) -> Result<()> {
    let mut crc = crc32fast::Hasher::new();
    let record_count = (records.len() as u32).into();
    let header = RawHeader { magic: MAGIC, version: VERSION.into(), record_count, stamp: *stamp };
    crc.update(header.as_bytes());
    out.write_all(header.as_bytes())?;
    for (key, record) in records {
        let raw = RawRecord {
            layer: key.layer,
            kind: key.kind.into(),
            data_len: (record.data.len() as u32).into(),
            offset: key.offset.into(),
            values: record.values.map(U64::new),
        };
        for bytes in [raw.as_bytes(), &record.data] {
            crc.update(bytes);
            out.write_all(bytes)?;
        }
    }
    out.write_all(&crc.finalize().to_le_bytes())?;
    Ok(out.flush()?)
}
