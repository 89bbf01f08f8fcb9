//! The extended attributes of EROFS: inline, shared, and with long prefixes.

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use super::{Erofs, inode::Inode};
use crate::{
    error::Result,
    format::{files::Xattr, unix},
    limits::{self, MAX_XATTRS},
    source::{Fields, Src},
};

/// In a name index, this bit makes the rest the number of a long prefix.
const LONG_PREFIX: u8 = 0x80;

/// `struct erofs_xattr_ibody_header`, which starts the attribute area of an inode. The ids of the
/// shared attributes follow it, and then the inode's own entries.
#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    _h_name_filter: U32,
    h_shared_count: u8,
    _h_reserved2: [u8; 7],
}

/// `struct erofs_xattr_entry`. The name and the value follow it, together padded to four bytes.
#[derive(FromBytes)]
#[repr(C)]
struct RawEntry {
    e_name_len: u8,
    e_name_index: u8,
    e_value_size: U16,
}

const HEADER: usize = size_of::<RawHeader>();
const ENTRY: usize = size_of::<RawEntry>();

impl RawEntry {
    /// The length of the entry with its name and value, but without padding.
    fn len(&self) -> usize {
        ENTRY + usize::from(self.e_name_len) + usize::from(self.e_value_size.get())
    }
}

/// The length of an inode's attribute area. `i_xattr_icount` counts the header as one, and each
/// four bytes after it as one more.
pub fn area_len(icount: u16) -> u64 {
    u64::from(icount).checked_sub(1).map_or(0, |words| HEADER as u64 + 4 * words)
}

/// The index of a common prefix, and the text that follows it.
pub type Prefix = (u8, Vec<u8>);

/// Reads the table of long prefixes. Each has two bytes of length, and is padded to four bytes.
pub fn read_prefixes(source: &Src, mut position: u64, count: u8) -> Result<Vec<Prefix>> {
    let mut prefixes = Vec::new();
    for _ in 0..count {
        let len = u64::from(source.read_vec(position, 2)?.le16(0)?);
        let record = source.read_vec(position + 2, len)?;
        position = (position + 2 + len).next_multiple_of(4);
        prefixes.push((record.byte(0)?, record[1..].to_vec()));
    }
    Ok(prefixes)
}

fn parse_entry(fs: &Erofs, entry: &[u8]) -> Result<Option<Xattr>> {
    let raw: RawEntry = entry.record(0)?;
    let index = raw.e_name_index;
    let (name, value) = entry[ENTRY..].split_at(raw.e_name_len.into());
    if index & LONG_PREFIX == 0 {
        return Ok(unix::xattr(index, name, value));
    }
    let prefix = fs.prefixes()?.get(usize::from(index & !LONG_PREFIX));
    let (index, infix) =
        prefix.ok_or_else(|| error!(Damaged, "an attribute has a prefix that the image lacks"))?;
    Ok(unix::xattr(*index, &[infix, name].concat(), value))
}

pub fn read(fs: &Erofs, inode: &Inode) -> Result<Vec<Xattr>> {
    let mut found = Vec::new();
    if inode.xattrs.is_empty() {
        return Ok(found);
    }
    let area = fs.records.read(inode.xattrs.start, inode.xattrs.end - inode.xattrs.start)?;
    let header: RawHeader = area.record(0)?;
    let shared = area.range(HEADER, 4 * usize::from(header.h_shared_count))?;
    let mut position = HEADER + shared.len();
    while position < area.len() {
        let entry = area.range(position, area.record::<RawEntry>(position)?.len())?;
        found.extend(parse_entry(fs, entry)?);
        position += entry.len().next_multiple_of(4);
    }
    let shared_area = u64::from(fs.raw.xattr_blkaddr.get()) * fs.block_size;
    let mut bytes = 0;
    for id in shared.as_chunks().0 {
        let offset = shared_area + 4 * u64::from(u32::from_le_bytes(*id));
        let entry: RawEntry = fs.records.read(offset, size_of::<RawEntry>() as u64)?.record(0)?;
        let len = entry.len() as u64;
        bytes += len;
        limits::check("the size of the attributes", bytes, MAX_XATTRS)?;
        found.extend(parse_entry(fs, &fs.records.read(offset, len)?)?);
    }
    Ok(found)
}
