//! The entries of an ext4 folder.

use std::{mem::offset_of, sync::Arc};

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use super::{
    Ext4,
    inode::{BLOCK_AREA, Inode},
    superblock::Superblock,
};
use crate::{
    error::Result,
    format::{
        files::{Kind, Listing},
        unix::{self, FolderReader},
    },
    source::Fields,
};

/// `struct ext4_dir_entry_2`. The name follows it.
#[derive(FromBytes)]
#[repr(C)]
struct RawEntry {
    /// This is 0 in an unused entry.
    inode: U32,
    /// The distance to the next entry.
    rec_len: U16,
    name_len: u8,
    file_type: u8,
}

const HEADER: usize = size_of::<RawEntry>();
/// The length of the entry `.`, after which `..` follows.
const DOT_LEN: usize = 12;
/// `rec_len` cannot hold this size, so an entry that fills such a block has 0 or 0xffff there.
const LARGEST_BLOCK: usize = 65536;
/// The size of `struct ext4_dir_entry_tail`, a false entry whose last four bytes are a checksum.
const TAIL_LEN: usize = 12;
/// The tail has no inode and no name, and the file type 0xde.
const TAIL_HEADER: [u8; HEADER] = [0, 0, 0, 0, TAIL_LEN as u8, 0, 0, 0xde];

pub fn list(fs: &Ext4, number: u64, inode: &Inode) -> Result<Arc<Listing>> {
    ensure!(inode.stat.kind == Kind::Directory, Damaged, "it is not a folder");
    let superblock = &fs.superblock;
    let data = fs.contents(inode)?;
    let mut reader = FolderReader::new(fs, number);
    if inode.is_inline() {
        // The parent's number comes first, in the place of `.` and `..`.
        for range in [BLOCK_AREA.start + 4..BLOCK_AREA.end, inode.inline_rest()?] {
            reader.parse(range.start as u64, |reader| {
                read_entries(superblock, reader, &inode.bytes[range])
            })?;
        }
    } else {
        reader.parse_blocks(&data, superblock.block_size, |reader, block| {
            // Nothing tells which entry is wrong, and one bad entry must not cost the others.
            if inode.checksum_seed.is_some_and(|seed| fails_checksum(seed, block)) {
                fs.bad_folder.get_or_init(|| number);
                log::warn!(
                    "ext4 folder inode {number} fails its checksum: a name in it may be wrong, or \
                     lead to the wrong file"
                );
            }
            read_entries(superblock, reader, block)
        })?;
    }
    Ok(reader.finish())
}

/// The index blocks of a hashed folder look like unused entries, so they need no case of their own.
fn read_entries(
    superblock: &Superblock,
    reader: &mut FolderReader,
    mut block: &[u8],
) -> Result<()> {
    while !block.is_empty() {
        // A damaged block may end inside a header, and the error then names the missing field.
        let number = block.le32(offset_of!(RawEntry, inode))?;
        let name_len = usize::from(block.byte(offset_of!(RawEntry, name_len))?);
        let len = match block.le16(offset_of!(RawEntry, rec_len))? {
            0 | 0xffff if superblock.block_size == LARGEST_BLOCK as u64 => LARGEST_BLOCK,
            len => usize::from(len),
        };
        let sound = len >= HEADER + name_len && len <= block.len() && len.is_multiple_of(4);
        ensure!(sound, Damaged, "an entry has the impossible length {len}");
        if number != 0 {
            let file_type = block[offset_of!(RawEntry, file_type)];
            let code = if superblock.has_file_types() { file_type } else { 0 };
            reader.add(&block[HEADER..HEADER + name_len], number.into(), code)?;
        }
        block = &block[len..];
    }
    Ok(())
}

/// Whether a block of entries ends with a checksum, and that is wrong.
fn fails_checksum(seed: u32, block: &[u8]) -> bool {
    let (entries, tail) = block.split_at(block.len().saturating_sub(TAIL_LEN));
    !is_index(block)
        && tail.starts_with(&TAIL_HEADER)
        && !tail.ends_with(&unix::crc32c(seed, entries).to_le_bytes())
}

/// Whether a block of a hashed folder is part of its index, which hides behind one entry that
/// fills the block: `..` in the root, and an unused one in a node. Such a block may still end with
/// the checksum from when it held names.
fn is_index(block: &[u8]) -> bool {
    let Ok(first) = block.record::<RawEntry>(0) else { return false };
    let is_dot = first.rec_len == DOT_LEN as u16 && first.name_len == 1 && block.has(HEADER, b".");
    (is_dot && fills_block(block, DOT_LEN)) || (first.inode == 0 && fills_block(block, 0))
}

/// Whether the entry at the offset `entry` reaches to the end of `block`.
fn fills_block(block: &[u8], entry: usize) -> bool {
    let len = block.le16(entry + offset_of!(RawEntry, rec_len)).map_or(0, usize::from);
    entry + len == block.len() || (matches!(len, 0 | 0xffff) && block.len() == LARGEST_BLOCK)
}
