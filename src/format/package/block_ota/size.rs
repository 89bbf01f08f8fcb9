//! The size of the image, which a transfer list does not state.

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use super::{Files, list::BLOCK, replay::Before};
use crate::{
    error::Result,
    format::{boot::avb::Vbmeta, decode_text},
    limits::MIB,
    source::{Origin, Src},
};

const EXT4_SUPERBLOCK_OFFSET: u64 = 1024;
const EXT4_MAGIC: u16 = 0xef53;

/// The start of an ext4 superblock, as far as it gives the size of the file system.
#[derive(FromBytes)]
#[repr(C)]
struct RawExt4Superblock {
    _s_inodes_count: U32,
    s_blocks_count_lo: U32,
    _other_counts: [U32; 4],
    s_log_block_size: U32,
    _groups_and_mounts: [U32; 7],
    s_magic: U16,
    _state: [U16; 3],
}

/// The size that the package gives the partition. Lists from third-party tools may stop short of
/// it.
fn resized_to(files: &Files) -> Option<u64> {
    let bytes = files.op_list.as_ref()?.read_all("the list of partitions", MIB).ok()?;
    decode_text(&bytes).lines().rev().find_map(|line| {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["resize", name, size] if name == files.partition => size.parse().ok(),
            _ => None,
        }
    })
}

/// The size that an ext4 superblock gives, if that is near the start of `new.dat`.
fn file_system_size(image: &Src) -> Option<u64> {
    // Compressed data would have to be decoded up to the superblock, wherever that lies.
    let origin = image.span_at(EXT4_SUPERBLOCK_OFFSET).ok()??.origin;
    if !matches!(origin, Origin::Raw { offset, .. } if offset < 16 * MIB) {
        return None;
    }
    let superblock: RawExt4Superblock = image.read_record(EXT4_SUPERBLOCK_OFFSET).ok()?;
    // A block has 1 KiB shifted left by this, and at most 64 KiB.
    let shift = superblock.s_log_block_size.get();
    (superblock.s_magic == EXT4_MAGIC && shift <= 6)
        .then(|| u64::from(superblock.s_blocks_count_lo.get()) << (10 + shift))
}

/// The size of the image, of which `listed` is as much as the list names.
pub fn of_image(files: &Files, listed: &Src, before: &Before) -> Result<u64> {
    let named = listed.len()?;
    let stated = || resized_to(files).or_else(|| file_system_size(listed));
    Ok(named.max(match before {
        Before::Nothing => stated().unwrap_or(0),
        Before::Old(old) => resized_to(files).unwrap_or(old.len()?),
        Before::Unknown(_) => match stated() {
            Some(size) => size,
            // An AVB footer is always at the very end of its partition.
            None if matches!(Vbmeta::from_footer(listed), Ok(Some(_))) => named,
            // The old image may be longer. A last block that cannot be read keeps the named part
            // from passing for the whole image.
            None => named + BLOCK,
        },
    }))
}
