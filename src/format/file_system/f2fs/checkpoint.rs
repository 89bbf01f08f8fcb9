//! The newest complete checkpoint, which says which parts of the node address table (NAT) are
//! current.
//!
//! Checkpoints are written to two segments by turns, each as a *pack* of blocks that starts and
//! ends with a copy of the same record.

use std::{collections::HashMap, mem::offset_of};

use bitflags::bitflags;
use zerocopy::{
    FromBytes,
    little_endian::{U32, U64},
};

use super::superblock::{Features, RawSuperblock, SEGMENT_BLOCKS, checksum};
use crate::{
    error::{Context, Result},
    limits::CHECKSUMS,
    source::{Fields, Src},
};

bitflags! {
    /// The bits of `ckpt_flags` that matter to a reader.
    #[derive(Clone, Copy)]
    struct Flags: u32 {
        const UMOUNT = 0x1;
        const COMPACT_SUM = 0x4;
        const LARGE_NAT_BITMAP = 0x400;
    }
}

/// `struct f2fs_checkpoint`, up to the version bitmaps that follow it.
#[derive(FromBytes)]
#[repr(C)]
struct RawCheckpoint {
    checkpoint_ver: U64,
    _unused_8: [u8; 124],
    ckpt_flags: U32,
    cp_pack_total_block_count: U32,
    cp_pack_start_sum: U32,
    _valid_node_count: U32,
    valid_inode_count: U32,
    _next_free_nid: U32,
    sit_ver_bitmap_bytesize: U32,
    nat_ver_bitmap_bytesize: U32,
    checksum_offset: U32,
    _elapsed_time: U64,
    _alloc_type: [u8; 16],
}

/// Where the version bitmaps start in a checkpoint.
const BITMAPS: usize = size_of::<RawCheckpoint>();
const _: () = assert!(offset_of!(RawCheckpoint, ckpt_flags) == 132 && BITMAPS == 192);

/// `struct f2fs_nat_entry`, which gives the block of one node.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawNatEntry {
    _version: u8,
    _ino: U32,
    pub block_addr: U32,
}

/// `struct nat_journal_entry`.
#[derive(FromBytes)]
#[repr(C)]
struct RawJournalEntry {
    nid: U32,
    ne: RawNatEntry,
}

const JOURNAL_ENTRY: usize = size_of::<RawJournalEntry>();
const _: () = assert!(JOURNAL_ENTRY == 13);

pub struct Checkpoint {
    pub version: u64,
    pub inodes: u32,
    pub was_unmounted: bool,
    /// One bit for each block of the NAT, which says which of its two copies is current.
    pub nat_bitmap: Vec<u8>,
    /// The blocks of the nodes that have moved since the NAT was written, by node number.
    pub journal: HashMap<u32, u32>,
}

impl Checkpoint {
    pub fn read(image: &Src, superblock: &RawSuperblock) -> Result<Self> {
        let first = u64::from(superblock.cp_blkaddr.get());
        let second = first + SEGMENT_BLOCKS;
        let versions = [first, second].map(|at| pack_version(image, superblock.block_size(), at));
        let start = match versions {
            [Err(error), _] | [_, Err(error)] if !error.is_lasting() => return Err(error),
            // Versions may wrap around, so the sign of their difference tells the newer one.
            [Ok(one), Ok(two)] if two.wrapping_sub(one) as i64 > 0 => second,
            [Ok(_), _] => first,
            [Err(_), Ok(_)] => second,
            [Err(error), Err(_)] => {
                let place = format!("neither f2fs checkpoint is valid; that at block {first}");
                return Err(error.at(place));
            }
        };
        Self::load(image, superblock, start).at(|| format!("f2fs checkpoint at block {start}"))
    }

    fn load(image: &Src, superblock: &RawSuperblock, start: u64) -> Result<Self> {
        let block_size = superblock.block_size();
        let payload_blocks = u64::from(superblock.cp_payload.get());
        ensure!(payload_blocks < SEGMENT_BLOCKS, Damaged, "its payload is larger than a segment");
        let bytes = image.read_vec(start * block_size, (1 + payload_blocks) * block_size)?;
        let raw: RawCheckpoint = bytes.record(0)?;
        let flags = Flags::from_bits_retain(raw.ckpt_flags.get());
        let bitmap = if flags.contains(Flags::LARGE_NAT_BITMAP) {
            // The checksum has moved in front of the bitmaps.
            BITMAPS + size_of::<U32>()
        } else if payload_blocks > 0 {
            // The bitmap of the segment table has moved to the payload.
            BITMAPS
        } else {
            BITMAPS + raw.sit_ver_bitmap_bytesize.get() as usize
        };
        let nat_bitmap = bytes.range(bitmap, raw.nat_ver_bitmap_bytesize.get() as usize)?.to_vec();

        let summary_block = start + u64::from(raw.cp_pack_start_sum.get());
        let mut summary = image.read_vec(summary_block * block_size, block_size)?;
        if superblock.features().contains(Features::PACKED_SSA) {
            summary.truncate(4096);
        }
        // The journal is in the first summary block. It starts a compact one, and otherwise follows
        // the summaries, which take seven eighths of the block.
        let journal = if flags.contains(Flags::COMPACT_SUM) { 0 } else { summary.len() / 8 * 7 };
        Ok(Self {
            version: raw.checkpoint_ver.get(),
            inodes: raw.valid_inode_count.get(),
            was_unmounted: flags.contains(Flags::UMOUNT),
            nat_bitmap,
            journal: parse_journal(&summary[journal..])?,
        })
    }
}

/// A checkpoint counts only if the blocks that open and close its pack agree.
fn pack_version(image: &Src, block_size: u64, start: u64) -> Result<u64> {
    let first = read_checked(image, block_size, start)?;
    let len = u64::from(first.cp_pack_total_block_count.get());
    ensure!((2..=SEGMENT_BLOCKS).contains(&len), Damaged, "its length is impossible");
    let last = read_checked(image, block_size, start + len - 1)?;
    ensure!(last.checkpoint_ver == first.checkpoint_ver, Damaged, "it was not completed");
    Ok(first.checkpoint_ver.get())
}

/// Reads a block whose checksum covers all of it but the checksum's own four bytes.
fn read_checked(image: &Src, block_size: u64, number: u64) -> Result<RawCheckpoint> {
    let block = image.read_vec(number * block_size, block_size)?;
    let raw: RawCheckpoint = block.record(0)?;
    let at = raw.checksum_offset.get() as usize;
    let declared = block.le32(at)?;
    let sound =
        at >= BITMAPS && (declared == checksum(&[&block[..at], &block[at + 4..]]) || !CHECKSUMS);
    ensure!(sound, Damaged, "it fails its checksum");
    Ok(raw)
}

/// A journal is a count of two bytes, followed by that many entries.
fn parse_journal(journal: &[u8]) -> Result<HashMap<u32, u32>> {
    let count = usize::from(journal.le16(0)?);
    let mut blocks = HashMap::new();
    for bytes in journal.range(2, count * JOURNAL_ENTRY)?.chunks(JOURNAL_ENTRY) {
        let entry: RawJournalEntry = bytes.record(0)?;
        blocks.insert(entry.nid.get(), entry.ne.block_addr.get());
    }
    Ok(blocks)
}
