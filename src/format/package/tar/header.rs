//! One 512-byte tar header, and the records that extend it.

use std::{mem::offset_of, time::SystemTime};

use bstr::ByteSlice;
use zerocopy::FromBytes;

use crate::{
    error::Result,
    format::files::time,
    limits::{self, CHECKSUMS, MAX_TAR_RANGES, MIB},
    source::{Fields, until_nul},
};

pub const BLOCK: u64 = 512;
/// This is far above `PATH_MAX`, so a longer name could only be meant to use up memory.
pub const LONGEST_NAME: u64 = MIB;

/// The values of [`RawHeader::typeflag`]. Any other stands for a regular file.
pub mod typeflag {
    pub const HARD_LINK: u8 = b'1';
    pub const SYMLINK: u8 = b'2';
    pub const CHAR_DEVICE: u8 = b'3';
    pub const BLOCK_DEVICE: u8 = b'4';
    pub const DIRECTORY: u8 = b'5';
    pub const FIFO: u8 = b'6';
    pub const PAX_GLOBAL: u8 = b'g';
    pub const PAX_EXTENDED: u8 = b'x';
    pub const SOLARIS_EXTENDED: u8 = b'X';
    pub const GNU_DUMP_DIRECTORY: u8 = b'D';
    pub const GNU_LONG_LINK: u8 = b'K';
    pub const GNU_LONG_NAME: u8 = b'L';
    pub const GNU_MULTI_VOLUME: u8 = b'M';
    pub const GNU_SPARSE: u8 = b'S';
    pub const GNU_VOLUME_LABEL: u8 = b'V';
}

pub fn check_ranges(count: u64) -> Result<()> {
    limits::check("the number of sparse ranges", count, MAX_TAR_RANGES)
}

#[derive(FromBytes)]
#[repr(C)]
pub struct RawHeader {
    name: [u8; 100],
    pub mode: [u8; 8],
    _uid: [u8; 8],
    _gid: [u8; 8],
    pub size: [u8; 12],
    pub mtime: [u8; 12],
    chksum: [u8; 8],
    pub typeflag: u8,
    pub linkname: [u8; 100],
    magic: [u8; 6],
    _version: [u8; 2],
    _uname: [u8; 32],
    _gname: [u8; 32],
    pub devmajor: [u8; 8],
    pub devminor: [u8; 8],
    prefix: [u8; 155],
    _padding: [u8; 12],
}

/// The header of an old GNU sparse member, which has the start of its map in the place of `prefix`.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawOldGnuHeader {
    _common: [u8; offset_of!(RawHeader, prefix)],
    _atime: [u8; 12],
    _ctime: [u8; 12],
    _offset: [u8; 12],
    _longnames: [u8; 4],
    _unused: u8,
    pub sparse: [RawSparse; 4],
    pub isextended: u8,
    pub realsize: [u8; 12],
}

/// A further block of that map. One follows for as long as `isextended` is set.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawSparseHeader {
    pub sparse: [RawSparse; 21],
    pub isextended: u8,
}

/// A range of a sparse member that is stored. An unused entry starts with a NUL.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawSparse {
    pub offset: [u8; 12],
    pub numbytes: [u8; 12],
}

impl RawHeader {
    pub fn path(&self) -> Vec<u8> {
        // GNU tar has another magic, and other things in the place of the prefix.
        match until_nul(&self.prefix) {
            prefix if self.magic == *b"ustar\0" && !prefix.is_empty() => {
                [prefix, until_nul(&self.name)].join(&b'/')
            }
            _ => until_nul(&self.name).to_vec(),
        }
    }
}

/// The value of a numeric field. It is in octal digits, unless the top bit is set: then the other
/// bits are a big-endian number in two's complement.
pub fn number(field: &[u8]) -> Result<i64> {
    let value = match field {
        [first @ 0x80..=0xff, rest @ ..] => {
            let top = i64::from((first << 1) as i8 >> 1);
            rest.iter()
                .try_fold(top, |value, &byte| value.checked_mul(256)?.checked_add(byte.into()))
        }
        _ => match until_nul(field).trim_ascii() {
            [] => Some(0),
            digits => i64::from_str_radix(&digits.to_str_lossy(), 8).ok(),
        },
    };
    value.ok_or_else(|| error!(Damaged, "`{}` is not a number", field.escape_ascii()))
}

pub fn length(field: &[u8]) -> Result<u64> {
    let len = number(field)?;
    ensure!((0..1 << 62).contains(&len), Damaged, "a size is negative or impossibly large");
    Ok(len as u64)
}

pub fn decimal(text: &[u8]) -> Result<u64> {
    match text.to_str_lossy().parse::<u64>() {
        Ok(value) if value < 1 << 62 => Ok(value),
        _ => bail!(Damaged, "`{}` is not a number", text[..text.len().min(40)].escape_ascii()),
    }
}

/// Whether `block` has the magic of a ustar or a GNU header. The oldest tars have none.
pub fn has_magic(block: &[u8]) -> bool {
    block.has(offset_of!(RawHeader, magic), b"ustar")
}

/// Whether `block` starts with a header whose checksum is right.
///
/// The checksum is the sum of all bytes, with spaces in the place of its own field, and is always
/// in octal. Old tars summed signed bytes.
pub fn is_header(block: &[u8]) -> bool {
    let Ok(raw) = block.record::<RawHeader>(0) else { return false };
    let before = &block[..offset_of!(RawHeader, chksum)];
    let after = &block[offset_of!(RawHeader, typeflag)..size_of::<RawHeader>()];
    let bytes = before.iter().chain(&[b' '; 8]).chain(after);
    let sums = [
        bytes.clone().map(|&byte| i64::from(byte)).sum(),
        bytes.map(|&byte| i64::from(byte as i8)).sum(),
    ];
    raw.chksum[0].is_ascii()
        && number(&raw.chksum).is_ok_and(|declared| sums.contains(&declared) || !CHECKSUMS)
        && length(&raw.size).is_ok()
}

/// What GNU long names and pax records say of the next member.
#[derive(Default)]
pub struct Overrides {
    pub is_pax: bool,
    pub path: Option<Vec<u8>>,
    pub link: Option<Vec<u8>>,
    pub size: Option<u64>,
    pub modified: Option<SystemTime>,
    pub sparse_name: Option<Vec<u8>>,
    pub sparse_size: Option<u64>,
    /// The offset and then the length of each stored range.
    pub sparse_map: Vec<u64>,
    /// Whether the map stands in front of the data instead, as in GNU's sparse format 1.0.
    pub map_is_in_data: bool,
}

impl Overrides {
    /// Reads records of the form `LENGTH KEY=VALUE\n`.
    pub fn read_pax(&mut self, mut records: &[u8]) -> Result<()> {
        self.is_pax = true;
        while records.first().is_some_and(|&byte| byte != 0) {
            let Some(record) = next_pax_record(&mut records)? else {
                bail!(Damaged, "a pax record is malformed");
            };
            // TWRP writes some keys without a value.
            if let Some((key, value)) = record.split_once_str("=") {
                self.set(key, value)?;
            }
        }
        Ok(())
    }

    fn set(&mut self, key: &[u8], value: &[u8]) -> Result<()> {
        match key {
            _ if value.is_empty() => {}
            b"path" | b"linkpath" | b"GNU.sparse.name" if value.len() as u64 > LONGEST_NAME => {
                limits::check("the length of a name", value.len() as u64, LONGEST_NAME)?;
            }
            b"path" => self.path = Some(value.to_vec()),
            b"linkpath" => self.link = Some(value.to_vec()),
            b"size" => self.size = Some(decimal(value)?),
            b"mtime" => self.modified = pax_time(value),
            b"GNU.sparse.name" => self.sparse_name = Some(value.to_vec()),
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => self.sparse_size = Some(decimal(value)?),
            b"GNU.sparse.major" => self.map_is_in_data = value != b"0",
            b"GNU.sparse.map" | b"GNU.sparse.offset" | b"GNU.sparse.numbytes" => {
                for number in value.split(|&byte| byte == b',') {
                    self.sparse_map.push(decimal(number)?);
                    check_ranges(self.sparse_map.len() as u64 / 2)?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// Takes one record off `records`, and returns its `KEY=VALUE`. The length counts the whole record.
fn next_pax_record<'a>(records: &mut &'a [u8]) -> Result<Option<&'a [u8]>> {
    let Some(space) = records.find_byte(b' ') else { return Ok(None) };
    let len = decimal(&records[..space])? as usize;
    Ok(records.split_off(..len).and_then(|record| record.get(space + 1..)?.strip_suffix(b"\n")))
}

fn pax_time(value: &[u8]) -> Option<SystemTime> {
    let text = str::from_utf8(value).ok()?;
    let (seconds, fraction) = text.split_once('.').unwrap_or((text, ""));
    let nanoseconds =
        if text.starts_with('-') { 0 } else { format!("{fraction:0<9.9}").parse().ok()? };
    Some(time(seconds.parse().ok()?, nanoseconds))
}
