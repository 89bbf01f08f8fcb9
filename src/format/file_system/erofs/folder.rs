//! The entries of an EROFS folder.

use std::mem::offset_of;

use zerocopy::{
    FromBytes,
    little_endian::{U16, U64},
};

use crate::{
    error::Result,
    format::unix::FolderReader,
    source::{Fields, until_nul},
};

/// `struct erofs_dirent`.
#[derive(FromBytes)]
#[repr(C)]
struct RawEntry {
    nid: U64,
    nameoff: U16,
    file_type: u8,
    _reserved: u8,
}

const ENTRY: usize = size_of::<RawEntry>();
const NAMEOFF: usize = offset_of!(RawEntry, nameoff);

/// A block holds a table of entries and then their names, so the table ends at the first name.
/// Each name ends where the next starts, and the last at a NUL or at the end of the block.
pub fn read_entries(reader: &mut FolderReader, block: &[u8]) -> Result<()> {
    let table = block.range(0, block.le16(NAMEOFF)?.into())?;
    ensure!(
        !table.is_empty() && table.len().is_multiple_of(ENTRY),
        Damaged,
        "its table of entries has an impossible size"
    );
    for position in (0..table.len()).step_by(ENTRY) {
        let entry: RawEntry = table.record(position)?;
        let start = usize::from(entry.nameoff.get());
        let name = match table.le16(position + ENTRY + NAMEOFF) {
            Ok(end) => block.range(start, usize::from(end).wrapping_sub(start))?,
            Err(_) => until_nul(block.tail(start)?),
        };
        ensure!(name.len() <= 255, Damaged, "a name is over 255 bytes");
        reader.add(name, entry.nid.get(), entry.file_type)?;
    }
    Ok(())
}
