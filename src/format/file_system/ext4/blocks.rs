//! Maps a file's contents: extent trees, indirect blocks and data in the inode.

use std::collections::HashSet;

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use super::{
    Ext4,
    inode::{BLOCK_AREA, Inode},
    join,
};
use crate::{
    error::{Context, Result},
    format::{files::Kind, unix::crc32c},
    source::{Extents, Fields, Mapping, Src},
};

const EXTENT_MAGIC: [u8; 2] = 0xf30a_u16.to_le_bytes();
const DEEPEST_TREE: u16 = 5;
/// A longer extent is one whose blocks are reserved but not yet written.
const LONGEST_WRITTEN: u16 = 32768;

/// Without extents, `i_block` has this many words that point at data. Each of the three words after
/// them has one more level of tables below it.
const DIRECT_BLOCKS: u32 = 12;

/// `struct ext4_extent_header`, which starts each node of an extent tree.
#[derive(FromBytes)]
#[repr(C)]
struct RawExtentHeader {
    eh_magic: [u8; 2],
    eh_entries: U16,
    eh_max: U16,
    eh_depth: U16,
    _eh_generation: U32,
}

/// `struct ext4_extent_idx`, an entry of an inner node.
#[derive(FromBytes)]
#[repr(C)]
struct RawExtentIndex {
    _ei_block: U32,
    ei_leaf_lo: U32,
    ei_leaf_hi: U16,
    _ei_unused: U16,
}

/// `struct ext4_extent`, an entry of a leaf.
#[derive(FromBytes)]
#[repr(C)]
struct RawExtent {
    ee_block: U32,
    ee_len: U16,
    ee_start_hi: U16,
    ee_start_lo: U32,
}

const HEADER: usize = size_of::<RawExtentHeader>();
const ENTRY: usize = size_of::<RawExtent>();
const _: () = assert!(HEADER == 12 && ENTRY == 12 && size_of::<RawExtentIndex>() == ENTRY);

struct Mapper<'a> {
    fs: &'a Ext4,
    inode: &'a Inode,
    extents: Extents,
    /// The index blocks read so far. A map that reuses them could be far larger than the image.
    seen: HashSet<u64>,
}

pub fn map(fs: &Ext4, inode: &Inode) -> Result<Src> {
    let mut mapper = Mapper { fs, inode, extents: Extents::over(&fs.image), seen: HashSet::new() };
    let area = &inode.bytes[BLOCK_AREA];
    let size = inode.stat.size;
    let is_tree = inode.has_extents() && area.starts_with(&EXTENT_MAGIC);
    if inode.is_inline() {
        for range in [BLOCK_AREA, inode.inline_rest()?] {
            let offset = inode.offset + range.start as u64;
            mapper.extents.push(range.len() as u64, Mapping::raw(offset))?;
        }
    } else if inode.stat.kind == Kind::Symlink && size < area.len() as u64 && !is_tree {
        // The target of a short link takes the place of the block map.
        mapper.extents.push(size, Mapping::raw(inode.offset + BLOCK_AREA.start as u64))?;
    } else if inode.has_extents() {
        mapper.extent_node(area, None)?;
    } else {
        for (index, word) in (0_u32..).zip(area.as_chunks().0) {
            let level = index.saturating_sub(DIRECT_BLOCKS - 1);
            mapper.indirect(u32::from_le_bytes(*word).into(), level)?;
        }
    }
    mapper.extents.pad_to(size, Mapping::Hole)?;
    mapper.extents.truncate(size);
    Ok(mapper.extents.finish("ext4"))
}

/// The first block that the inode itself names: one of its data, or an index block, which lies near
/// the data.
pub fn first_block(inode: &Inode) -> Result<u64> {
    ensure!(!inode.is_inline(), InvalidInput, "its data is in the inode");
    let area = &inode.bytes[BLOCK_AREA];
    if !inode.has_extents() {
        return area.le32(0).map(u64::from);
    }
    if area.record::<RawExtentHeader>(0)?.eh_depth == 0 {
        let extent: RawExtent = area.record(HEADER)?;
        return Ok(join(extent.ee_start_lo.get(), extent.ee_start_hi.get().into()));
    }
    let index: RawExtentIndex = area.record(HEADER)?;
    Ok(join(index.ei_leaf_lo.get(), index.ei_leaf_hi.get().into()))
}

impl Mapper<'_> {
    fn is_done(&self) -> bool {
        self.extents.len() >= self.inode.stat.size
    }

    fn index_block(&mut self, block: u64) -> Result<Vec<u8>> {
        ensure!(self.seen.insert(block), Damaged, "its map uses block {block} twice");
        self.fs.block(block)
    }

    fn push_blocks(&mut self, block: u64, count: u64) -> Result<()> {
        let superblock = &self.fs.superblock;
        self.extents
            .push(count * superblock.block_size, Mapping::raw(superblock.offset_of(block, count)?))
    }

    /// Appends the extents under `node`. `expected` is the depth that its parent implies, and is
    /// `None` for the root in the inode.
    fn extent_node(&mut self, node: &[u8], expected: Option<u16>) -> Result<()> {
        let header: RawExtentHeader = node.record(0)?;
        let count = usize::from(header.eh_entries.get());
        let capacity = usize::from(header.eh_max.get());
        let depth = header.eh_depth.get();
        let sound = header.eh_magic == EXTENT_MAGIC
            && count <= capacity
            && depth <= DEEPEST_TREE
            && expected.is_none_or(|expected| expected == depth);
        ensure!(sound, Damaged, "its extent header is damaged");
        // A block has a checksum after its last possible entry. The inode's own covers the root.
        if let (Some(seed), Some(_)) = (self.inode.checksum_seed, expected) {
            let end = HEADER + ENTRY * capacity;
            let holds = node.le32(end)? == crc32c(seed, &node[..end]);
            ensure!(holds, Damaged, "it fails its checksum");
        }
        for entry in node.range(HEADER, ENTRY * count)?.chunks(ENTRY) {
            if self.is_done() {
                break;
            }
            if depth == 0 {
                self.extent(&entry.record(0)?)?;
            } else {
                let index: RawExtentIndex = entry.record(0)?;
                let block = join(index.ei_leaf_lo.get(), index.ei_leaf_hi.get().into());
                let child = self.index_block(block)?;
                self.extent_node(&child, Some(depth - 1)).at(|| format!("extent block {block}"))?;
            }
        }
        Ok(())
    }

    fn extent(&mut self, extent: &RawExtent) -> Result<()> {
        let first = extent.ee_block.get();
        let len = extent.ee_len.get();
        let block_size = self.fs.superblock.block_size;
        let start = u64::from(first) * block_size;
        let overlaps = start < self.extents.len();
        ensure!(!overlaps, Damaged, "its extent at block {first} overlaps the one before");
        self.extents.pad_to(start, Mapping::Hole)?;
        if len > LONGEST_WRITTEN {
            return self.extents.push(u64::from(len - LONGEST_WRITTEN) * block_size, Mapping::Hole);
        }
        let block = join(extent.ee_start_lo.get(), extent.ee_start_hi.get().into());
        self.push_blocks(block, len.into())
    }

    /// Appends the data under `block`. At level 0 it is itself data, and at any other level it is a
    /// table of blocks of the level below. Block 0 stands for a hole.
    fn indirect(&mut self, block: u64, level: u32) -> Result<()> {
        let block_size = self.fs.superblock.block_size;
        match (block, level) {
            _ if self.is_done() => Ok(()),
            (0, _) => self.extents.push((block_size / 4).pow(level) * block_size, Mapping::Hole),
            (_, 0) => self.push_blocks(block, 1),
            _ => {
                for word in self.index_block(block)?.as_chunks().0 {
                    self.indirect(u32::from_le_bytes(*word).into(), level - 1)?;
                }
                Ok(())
            }
        }
    }
}
