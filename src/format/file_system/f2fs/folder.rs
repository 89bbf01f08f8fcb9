//! The entries of an F2FS folder.

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use crate::{error::Result, format::unix::FolderReader, source::Fields};

/// `struct f2fs_dir_entry`.
#[derive(FromBytes)]
#[repr(C)]
struct RawEntry {
    _hash_code: U32,
    ino: U32,
    name_len: U16,
    file_type: u8,
}

const ENTRY: usize = size_of::<RawEntry>();
const _: () = assert!(ENTRY == 11);
/// The bytes of name that one slot holds. A longer name takes the slots after its own too.
const SLOT_LEN: usize = 8;

/// Reads a block or an inline area, which has as many slots as fit. It holds a bitmap of the slots
/// that are in use, then padding, then the entries of all slots, and then their names.
pub fn read_entries(reader: &mut FolderReader, area: &[u8]) -> Result<()> {
    let slots = area.len() * 8 / ((ENTRY + SLOT_LEN) * 8 + 1);
    let (entries, names) = area[area.len() - (ENTRY + SLOT_LEN) * slots..].split_at(ENTRY * slots);
    let mut slot = 0;
    while slot < slots {
        let entry: RawEntry = entries.record(ENTRY * slot)?;
        let in_use = area[slot / 8] >> (slot % 8) & 1 != 0;
        let name_len = if in_use { usize::from(entry.name_len.get()) } else { 0 };
        if name_len > 0 {
            let name = names.range(SLOT_LEN * slot, name_len)?;
            reader.add(name, entry.ino.get().into(), entry.file_type)?;
        }
        slot += name_len.div_ceil(SLOT_LEN).max(1);
    }
    Ok(())
}
