//! Finds F2FS node blocks through the node address table (NAT).

use zerocopy::{
    FromBytes,
    little_endian::{U32, U64},
};

use super::{
    checkpoint::{Checkpoint, RawNatEntry},
    raw_inode::{ADDRESSES, CHECKSUM, Inline, RawExtra, RawInode},
    superblock::{Features, RawSuperblock, SEGMENT_BLOCKS, checksum_from},
};
use crate::{
    error::{Context, Result},
    limits::CHECKSUMS,
    source::{Fields, Src},
};

/// `struct node_footer`, which ends every node block.
#[derive(FromBytes)]
#[repr(C)]
struct RawFooter {
    nid: U32,
    ino: U32,
    _flag: U32,
    _cp_ver: U64,
    _next_blkaddr: U32,
}

pub const FOOTER: usize = size_of::<RawFooter>();
const NAT_ENTRY: u64 = size_of::<RawNatEntry>() as u64;
const _: () = assert!(FOOTER == 24 && NAT_ENTRY == 9);

pub struct Nodes {
    pub image: Src,
    pub block_size: u64,
    pub blocks: u64,
    pub superblock: RawSuperblock,
    pub checkpoint: Checkpoint,
}

impl Nodes {
    pub fn read(image: &Src) -> Result<Self> {
        let superblock = RawSuperblock::read(image)?;
        Ok(Self {
            image: image.clone(),
            block_size: superblock.block_size(),
            // An address has 32 bits, so no further block could be used.
            blocks: superblock.block_count.get().min(u32::MAX.into()),
            checkpoint: Checkpoint::read(image, &superblock)?,
            superblock,
        })
    }

    /// The byte offset of a block of nodes or data.
    pub fn offset_of(&self, block: u32) -> Result<u64> {
        let inside =
            (self.superblock.main_blkaddr.get().into()..self.blocks).contains(&block.into());
        ensure!(inside, Damaged, "block {block} lies outside the main area");
        Ok(u64::from(block) * self.block_size)
    }

    /// The block that holds the node `nid`.
    fn address(&self, nid: u32) -> Result<u32> {
        if let Some(&address) = self.checkpoint.journal.get(&nid) {
            return Ok(address);
        }
        let per_block = self.block_size / NAT_ENTRY;
        let index = u64::from(nid) / per_block;
        let Some(bits) = self.checkpoint.nat_bitmap.get(index as usize / 8) else {
            bail!(Damaged, "node {nid} is past the end of the address table");
        };
        // The bitmap counts from the top bit of each byte. The two copies of the table alternate
        // segment by segment.
        let copy = u64::from(bits >> (7 - index % 8) & 1);
        let block = u64::from(self.superblock.nat_blkaddr.get())
            + (index / SEGMENT_BLOCKS * 2 + copy) * SEGMENT_BLOCKS
            + index % SEGMENT_BLOCKS;
        let offset = block * self.block_size + u64::from(nid) % per_block * NAT_ENTRY;
        Ok(self.image.read_record::<RawNatEntry>(offset)?.block_addr.get())
    }

    /// The offset and the contents, less the footer, of the node `nid` of the inode `owner`.
    pub fn node(&self, nid: u32, owner: u32) -> Result<(u64, Vec<u8>)> {
        let offset = self.offset_of(self.address(nid)?).at(|| format!("node {nid}"))?;
        let mut block = self.image.read_vec(offset, self.block_size)?;
        let len = block.len() - FOOTER;
        let footer: RawFooter = block.record(len)?;
        let is_own = footer.nid == nid && footer.ino == owner;
        ensure!(is_own, Damaged, "the block at byte {offset:#x} is not its node {nid}");
        if nid == owner
            && self.superblock.features().contains(Features::INODE_CHECKSUM)
            && CHECKSUMS
        {
            let fails = self.fails_checksum(nid, &block)?;
            ensure!(!fails, Damaged, "the block at byte {offset:#x} fails its checksum");
        }
        block.truncate(len);
        Ok((offset, block))
    }

    /// Whether the inode `number` has a checksum, and that is wrong. It covers the whole `block`,
    /// with zeros in its own place.
    fn fails_checksum(&self, number: u32, block: &[u8]) -> Result<bool> {
        let raw: RawInode = block.record(0)?;
        let extra: RawExtra = block.record(ADDRESSES)?;
        let end = CHECKSUM + size_of::<U32>();
        let extra_end = ADDRESSES + usize::from(extra.i_extra_isize.get());
        if !raw.inline().contains(Inline::EXTRA_ATTR) || extra_end < end {
            return Ok(false);
        }
        let parts: [&[u8]; 6] = [
            &self.superblock.uuid,
            &number.to_le_bytes(),
            &raw.i_generation.to_bytes(),
            &block[..CHECKSUM],
            &[0; 4],
            &block[end..],
        ];
        Ok(extra.i_inode_checksum != checksum_from(!0, &parts))
    }
}
