//! The extended attributes of ext4, which lie in the inode and in one further block.

use std::ops::Range;

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use super::{Ext4, inode::Inode};
use crate::{
    error::Result,
    format::{
        files::{FileSystem, Xattr},
        unix,
    },
    limits::{self, MAX_XATTRS},
    source::Fields,
};

pub const MAGIC: [u8; 4] = 0xea02_0000_u32.to_le_bytes();
/// The size of `struct ext4_xattr_header`, which starts a block of attributes.
const BLOCK_HEADER: usize = 32;
/// The number that stands for the prefix `system.`.
const INDEX_SYSTEM: u8 = 7;

/// `struct ext4_xattr_entry`. The name follows it, padded to four bytes.
#[derive(FromBytes)]
#[repr(C)]
struct RawEntry {
    e_name_len: u8,
    e_name_index: u8,
    e_value_offs: U16,
    e_value_inum: U32,
    e_value_size: U32,
    _e_hash: U32,
}

/// One entry of an attribute area.
pub struct Entry<'a> {
    index: u8,
    name: &'a [u8],
    /// Where the value lies in the area. Only the length counts if `inode` holds the value.
    pub value: Range<usize>,
    /// The inode whose contents are the value, or 0 if the value is in the area.
    inode: u32,
}

impl Entry<'_> {
    /// Whether this is `system.data`, which holds the rest of an inline file.
    pub fn is_inline_data(&self) -> bool {
        self.index == INDEX_SYSTEM && self.name == b"data" && self.inode == 0
    }
}

/// The entries that start at `position` in `area`. Four zero bytes end the list.
pub fn entries(area: &[u8], mut position: usize) -> Result<Vec<Entry<'_>>> {
    let mut entries = Vec::new();
    while area.le32(position).is_ok_and(|word| word != 0) {
        let raw: RawEntry = area.record(position)?;
        let name = area.range(position + size_of::<RawEntry>(), raw.e_name_len.into())?;
        let inode = raw.e_value_inum.get();
        let start = usize::from(raw.e_value_offs.get());
        let len = raw.e_value_size.get() as usize;
        if inode == 0 {
            area.range(start, len)?;
        }
        let value = start..start.saturating_add(len);
        entries.push(Entry { index: raw.e_name_index, name, value, inode });
        position += (size_of::<RawEntry>() + name.len()).next_multiple_of(4);
    }
    Ok(entries)
}

pub fn read(fs: &Ext4, inode: &Inode) -> Result<Vec<Xattr>> {
    let mut found = Vec::new();
    read_area(fs, inode.xattr_area().1, 0, &mut found)?;
    if let block @ 1.. = inode.xattr_block {
        let area = fs.block(block)?;
        ensure!(area.starts_with(&MAGIC), Damaged, "its attribute block {block} has no magic");
        read_area(fs, &area, BLOCK_HEADER, &mut found)?;
    }
    Ok(found)
}

fn read_area(fs: &Ext4, area: &[u8], start: usize, found: &mut Vec<Xattr>) -> Result<()> {
    let mut bytes = 0;
    for entry in entries(area, start)? {
        bytes += entry.value.len() as u64;
        limits::check("the size of the attributes", bytes, MAX_XATTRS)?;
        let value = match entry.inode {
            0 => area[entry.value].to_vec(),
            holder => fs.data(holder.into())?.read_vec(0, entry.value.len() as u64)?,
        };
        found.extend(unix::xattr(entry.index, entry.name, &value));
    }
    Ok(())
}
