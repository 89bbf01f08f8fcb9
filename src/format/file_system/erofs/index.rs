//! The index of a compressed EROFS file.
//!
//! The file is cut into logical clusters of equal size. Each either is a *head*, in which a new
//! compressed extent starts at some offset, or only continues the extent before it.

use super::{
    Erofs,
    inode::{Inode, Layout},
};
use crate::{
    error::Result,
    source::{Fields, Window},
};

/// Bits of the map header's advice.
const COMPACT_2B: u16 = 0x1;
const BIG_CLUSTERS_1: u16 = 0x2;
const BIG_CLUSTERS_2: u16 = 0x4;
pub const INLINE_TAIL: u16 = 0x8;
pub const INTERLACED: u16 = 0x10;
pub const FRAGMENT_TAIL: u16 = 0x20;

/// Types of a logical cluster.
pub const PLAIN: u32 = 0;
pub const HEAD_1: u32 = 1;
const NOT_HEAD: u32 = 2;
/// In the cluster after a head, this marks the rest of the value as the extent's block count.
const BLOCK_COUNT: u32 = 1 << 11;
const PARTIAL_REFERENCE: u16 = 1 << 15;

/// The start of an extent.
pub struct Head {
    pub start: u64,
    pub kind: u32,
    pub block: u32,
    pub blocks: u32,
    /// Only the start of what the blocks decode to belongs to this extent.
    pub partial: bool,
}

pub struct Index {
    pub heads: Vec<Head>,
    /// Where the index ends in the image. An inline tail is there.
    pub end: u64,
    advice: u16,
    cluster_bits: u32,
    size: u64,
    /// The number of logical clusters read.
    clusters: u64,
}

impl Index {
    /// Reads the index that follows the map header at `header`.
    pub fn read(
        fs: &Erofs,
        inode: &Inode,
        header: u64,
        advice: u16,
        cluster_bits: u32,
    ) -> Result<Self> {
        let size = inode.stat.size;
        let total = size.div_ceil(1 << cluster_bits);
        fs.require_index(header, total, 2)?;
        let mut index =
            Self { heads: Vec::new(), end: header + 8, advice, cluster_bits, size, clusters: 0 };
        let mut window = Window::new(&fs.image);
        if inode.layout == Layout::FullIndex {
            ensure!(advice & COMPACT_2B == 0, Unsupported, "it uses encoded extents");
            index.end += 8;
            while index.clusters < total {
                index.read_full(window.get(index.end, 8)?)?;
            }
            return Ok(index);
        }
        ensure!(cluster_bits <= 14, Unsupported, "its logical clusters are over 16 KiB");
        // Packs of two lead up to a 32-byte boundary. Packs of sixteen follow while they are full.
        while index.clusters < total {
            let is_dense = advice & COMPACT_2B != 0
                && index.end.is_multiple_of(32)
                && total - index.clusters >= 16;
            ensure!(
                !is_dense || cluster_bits <= 12,
                Damaged,
                "its clusters are too large for its index"
            );
            let (count, len) = if is_dense { (16, 32) } else { (2, 8) };
            index.read_pack(window.get(index.end, len)?, count, total)?;
        }
        Ok(index)
    }

    fn read_full(&mut self, entry: &[u8]) -> Result<()> {
        let (flags, kind) = (entry.le16(0)?, u32::from(entry.le16(0)? & 3));
        self.end += 8;
        match kind {
            NOT_HEAD => self.add_continuation(entry.le16(4)?.into()),
            _ => self.add_head(
                kind,
                entry.le16(2)?.into(),
                entry.le32(4)?,
                flags & PARTIAL_REFERENCE != 0,
            ),
        }
    }

    /// A pack holds `count` bit fields and one block number, from which its heads count on.
    fn read_pack(&mut self, pack: &[u8], count: usize, total: u64) -> Result<()> {
        let (width, low_bits) = ((pack.len() - 4) * 8 / count, self.cluster_bits.max(12));
        let is_big = self.advice & BIG_CLUSTERS_1 != 0;
        let mut block = pack.le32(pack.len() - 4)?.wrapping_add(u32::from(!is_big));
        self.end += pack.len() as u64;
        for slot in 0..count.min((total - self.clusters) as usize) {
            let bits = pack.le32(slot * width / 8)? >> (slot * width % 8);
            let (value, kind) = (bits & ((1 << low_bits) - 1), bits >> low_bits & 3);
            if kind != NOT_HEAD {
                self.add_head(kind, value, block, false)?;
                block = block.wrapping_add(1);
                continue;
            }
            if value & BLOCK_COUNT != 0 {
                ensure!(is_big, Damaged, "its index has a block count, but no big clusters");
                // The head's first block has been counted, unless the head is in the pack before.
                block = block.wrapping_add(value & !BLOCK_COUNT).wrapping_sub(u32::from(slot > 0));
            }
            self.add_continuation(value)?;
        }
        Ok(())
    }

    fn add_head(&mut self, kind: u32, offset: u32, block: u32, partial: bool) -> Result<()> {
        ensure!(
            offset >> self.cluster_bits == 0,
            Damaged,
            "cluster {} starts past its own end",
            self.clusters
        );
        let start = (self.clusters << self.cluster_bits) + u64::from(offset);
        ensure!(
            start == 0 || !self.heads.is_empty(),
            Damaged,
            "its first extent does not start at 0"
        );
        // A head at the very end only closes the extent before it.
        if start < self.size {
            self.heads.push(Head { start, kind, block, blocks: 1, partial });
        }
        self.clusters += 1;
        Ok(())
    }

    fn add_continuation(&mut self, value: u32) -> Result<()> {
        let head = self
            .heads
            .last_mut()
            .ok_or_else(|| error!(Damaged, "its index does not start with a head"))?;
        let is_big =
            self.advice & if head.kind == HEAD_1 { BIG_CLUSTERS_1 } else { BIG_CLUSTERS_2 } != 0;
        if is_big
            && head.start >> self.cluster_bits == self.clusters - 1
            && value & BLOCK_COUNT != 0
        {
            head.blocks = (value & !BLOCK_COUNT).max(1);
        }
        self.clusters += 1;
        Ok(())
    }
}
