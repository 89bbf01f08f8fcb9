//! The extended attributes of EROFS: inline, shared, and with long prefixes.

use super::{Erofs, inode::Inode};
use crate::{
    error::Result,
    format::{files::Xattr, unix},
    limits::{self, MAX_XATTRS},
    source::{Fields, Src},
};

/// In a name index, this bit makes the rest the number of a long prefix.
const LONG_PREFIX: u8 = 0x80;

/// The index of a common prefix, and the text that follows it.
pub type Prefix = (u8, Vec<u8>);

pub fn read_prefixes(source: &Src, mut position: u64, count: u8) -> Result<Vec<Prefix>> {
    let read = |_| {
        let len = u64::from(source.read_vec(position, 2)?.le16(0)?);
        let record = source.read_vec(position + 2, len)?;
        position = (position + 2 + len).next_multiple_of(4);
        Ok((record.byte(0)?, record[1..].to_vec()))
    };
    (0..count).map(read).collect()
}

/// The length of the entry that starts with `header`.
fn entry_len(header: &[u8]) -> Result<usize> {
    Ok(4 + usize::from(header.byte(0)?) + usize::from(header.le16(2)?))
}

fn parse_entry(fs: &Erofs, entry: &[u8]) -> Result<Option<Xattr>> {
    let (index, (name, value)) = (entry[1], entry[4..].split_at(entry[0].into()));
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
    let area = fs.image.read_vec(inode.xattrs.start, inode.xattrs.end - inode.xattrs.start)?;
    let shared = area.range(12, 4 * usize::from(area[4]))?;
    let (mut position, mut bytes) = (12 + shared.len(), 0);
    while position < area.len() {
        let entry = area.range(position, entry_len(&area[position..])?)?;
        found.extend(parse_entry(fs, entry)?);
        position += entry.len().next_multiple_of(4);
    }
    for id in shared.as_chunks().0 {
        let offset = fs.shared_xattrs + 4 * u64::from(u32::from_le_bytes(*id));
        let len = entry_len(&fs.image.read_vec(offset, 4)?)? as u64;
        bytes += len;
        limits::check("the size of the attributes", bytes, MAX_XATTRS)?;
        found.extend(parse_entry(fs, &fs.image.read_vec(offset, len)?)?);
    }
    Ok(found)
}
