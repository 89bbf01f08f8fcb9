//! Maps a file's contents: extent trees, indirect blocks and data in the inode.

use std::collections::HashSet;

use super::{
    Ext4,
    inode::{BLOCK_AREA, Inode},
};
use crate::{
    error::{Context, Result},
    format::{files::Kind, unix::crc32c},
    source::{Extents, Fields, Piece, Src},
};

const EXTENT_MAGIC: [u8; 2] = 0xf30a_u16.to_le_bytes();
const DEEPEST_TREE: u16 = 5;
/// A longer extent is one whose blocks are reserved but not yet written.
const LONGEST_WRITTEN: u16 = 32768;

struct Mapper<'a> {
    fs: &'a Ext4,
    inode: &'a Inode,
    extents: Extents,
    /// The index blocks seen. A map that reuses them could be far larger than the image.
    seen: HashSet<u64>,
}

pub fn map(fs: &Ext4, inode: &Inode) -> Result<Src> {
    let mut mapper = Mapper { fs, inode, extents: Extents::over(&fs.image), seen: HashSet::new() };
    let (area, size) = (&inode.raw[BLOCK_AREA], inode.stat.size);
    let is_tree = inode.has_extents() && area.starts_with(&EXTENT_MAGIC);
    if inode.is_inline() {
        for range in [BLOCK_AREA, inode.inline_rest()?] {
            mapper
                .extents
                .push(range.len() as u64, Piece::raw(inode.offset + range.start as u64))?;
        }
    } else if inode.stat.kind == Kind::Symlink && size < area.len() as u64 && !is_tree {
        mapper.extents.push(size, Piece::raw(inode.offset + BLOCK_AREA.start as u64))?;
    } else if inode.has_extents() {
        mapper.extent_node(area, None)?;
    } else {
        for (index, word) in (0_u32..).zip(area.as_chunks().0) {
            mapper.indirect(u32::from_le_bytes(*word).into(), index.saturating_sub(11))?;
        }
    }
    mapper.extents.pad_to(size, Piece::Hole)?;
    mapper.extents.truncate(size);
    Ok(mapper.extents.finish("ext4"))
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
            .push(count * superblock.block_size, Piece::raw(superblock.offset_of(block, count)?))
    }

    /// `expected` is the depth that the parent implies.
    fn extent_node(&mut self, node: &[u8], expected: Option<u16>) -> Result<()> {
        let (count, room, depth) =
            (usize::from(node.le16(2)?), usize::from(node.le16(4)?), node.le16(6)?);
        let sound = node.starts_with(&EXTENT_MAGIC)
            && count <= room
            && depth <= DEEPEST_TREE
            && expected.is_none_or(|expected| expected == depth);
        ensure!(sound, Damaged, "its extent header is damaged");
        if let (Some(seed), Some(_)) = (self.inode.checksum_seed, expected) {
            let end = 12 + 12 * room;
            ensure!(
                node.le32(end)? == crc32c(seed, &node[..end]),
                Damaged,
                "it fails its checksum"
            );
        }
        for entry in node.range(12, 12 * count)?.chunks(12) {
            if self.is_done() {
                break;
            }
            if depth == 0 {
                self.extent(entry)?;
            } else {
                let block = u64::from(entry.le32(4)?) | u64::from(entry.le16(8)?) << 32;
                let child = self.index_block(block)?;
                self.extent_node(&child, Some(depth - 1)).at(|| format!("extent block {block}"))?;
            }
        }
        Ok(())
    }

    fn extent(&mut self, entry: &[u8]) -> Result<()> {
        let (first, len, block_size) =
            (entry.le32(0)?, entry.le16(4)?, self.fs.superblock.block_size);
        let start = u64::from(first) * block_size;
        ensure!(
            start >= self.extents.len(),
            Damaged,
            "its extent at block {first} overlaps the one before"
        );
        self.extents.pad_to(start, Piece::Hole)?;
        if len > LONGEST_WRITTEN {
            return self.extents.push(u64::from(len - LONGEST_WRITTEN) * block_size, Piece::Hole);
        }
        self.push_blocks(u64::from(entry.le32(8)?) | u64::from(entry.le16(6)?) << 32, len.into())
    }

    /// Appends what `block` stands for: data at level 0, and a table of the level below above that.
    fn indirect(&mut self, block: u64, level: u32) -> Result<()> {
        let block_size = self.fs.superblock.block_size;
        match (block, level) {
            _ if self.is_done() => Ok(()),
            (0, _) => self.extents.push((block_size / 4).pow(level) * block_size, Piece::Hole),
            (_, 0) => self.push_blocks(block, 1),
            _ => {
                let table = self.index_block(block)?;
                table
                    .as_chunks()
                    .0
                    .iter()
                    .try_for_each(|word| self.indirect(u32::from_le_bytes(*word).into(), level - 1))
            }
        }
    }
}
