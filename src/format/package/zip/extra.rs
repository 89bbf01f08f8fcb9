//! The extra fields of a member, which give its sizes, its name or its time in a better form.

use std::time::SystemTime;

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use crate::{
    error::{Context, Result},
    format::files::time,
    source::Fields,
};

const ZIP64: u16 = 0x0001;
const NTFS: u16 = 0x000a;
const PKWARE_UNIX: u16 = 0x000d;
const EXTENDED_TIMESTAMP: u16 = 0x5455;
const OLD_UNIX: u16 = 0x5855;
const UNICODE_PATH: u16 = 0x7075;

/// The start of an extra field, and of an attribute within the NTFS field.
#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    id: U16,
    data_size: U16,
}

/// The name in UTF-8 follows this record.
#[derive(FromBytes)]
#[repr(C)]
struct RawUnicodePath {
    version: u8,
    name_crc32: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawTimestamp {
    flags: u8,
    mod_time: U32,
}

/// The body of the field `id`. An area may end in padding or half a record.
fn field(mut extra: &[u8], id: u16) -> Option<&[u8]> {
    loop {
        let (header, rest) = RawHeader::read_from_prefix(extra).ok()?;
        let (body, rest) = rest.split_at_checked(header.data_size.get().into())?;
        if header.id == id {
            return Some(body);
        }
        extra = rest;
    }
}

/// Widens the size, the stored size and the offset of the local header, in that order. For each
/// that has all its bits set, the zip64 field holds the real value.
pub fn widen(extra: &[u8], narrow: [u32; 3]) -> Result<[u64; 3]> {
    let mut wide = narrow.map(u64::from);
    let Some(body) = field(extra, ZIP64) else { return Ok(wide) };
    // Some writers store all three values whether or not they overflow.
    let has_all = body.len() >= size_of_val(&wide);
    let mut at = 0;
    for (value, narrow) in wide.iter_mut().zip(narrow) {
        if narrow == u32::MAX {
            *value = body.le64(at).at(|| "zip64 field")?;
        }
        if has_all || narrow == u32::MAX {
            at += size_of::<u64>();
        }
    }
    Ok(wide)
}

/// The name in UTF-8. It is out of date, and ignored, if its CRC is not that of `stored_name`.
pub fn unicode_name<'a>(extra: &'a [u8], stored_name: &[u8]) -> Option<&'a [u8]> {
    let (raw, name) = RawUnicodePath::read_from_prefix(field(extra, UNICODE_PATH)?).ok()?;
    let is_valid =
        !name.is_empty() && raw.version == 1 && raw.name_crc32 == crc32fast::hash(stored_name);
    is_valid.then_some(name)
}

/// The time of the last change, if a field gives it in UTC.
pub fn modified(extra: &[u8]) -> Option<SystemTime> {
    unix_time(extra).or_else(|| ntfs_time(extra)).or_else(|| old_unix_time(extra))
}

/// Both older fields start with the time of the last access and that of the last change.
fn old_unix_time(extra: &[u8]) -> Option<SystemTime> {
    let body = field(extra, OLD_UNIX).or_else(|| field(extra, PKWARE_UNIX))?;
    Some(time(body.le32(size_of::<u32>()).ok()?.into(), 0))
}

fn unix_time(extra: &[u8]) -> Option<SystemTime> {
    const HAS_MOD_TIME: u8 = 1;
    let (raw, _) = RawTimestamp::read_from_prefix(field(extra, EXTENDED_TIMESTAMP)?).ok()?;
    if raw.flags & HAS_MOD_TIME == 0 {
        return None;
    }
    Some(time(raw.mod_time.get().into(), 0))
}

/// The NTFS field has a reserved word and then attributes. The attribute with the times starts
/// with that of the last change.
fn ntfs_time(extra: &[u8]) -> Option<SystemTime> {
    const TIMES: u16 = 1;
    const TICKS_PER_SECOND: u64 = 10_000_000;
    /// The number of seconds from 1601, where NTFS times start, to 1970.
    const EPOCH: i64 = 11_644_473_600;
    let (_reserved, attributes) = U32::read_from_prefix(field(extra, NTFS)?).ok()?;
    let ticks = field(attributes, TIMES)?.le64(0).ok().filter(|&ticks| ticks > 0)?;
    Some(time((ticks / TICKS_PER_SECOND) as i64 - EPOCH, (ticks % TICKS_PER_SECOND) as u32 * 100))
}
