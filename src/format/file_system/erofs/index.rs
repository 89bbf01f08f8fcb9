//! The index of a compressed EROFS file.
//!
//! The file is cut into logical clusters of equal size. Each either is a *head*, in which a new
//! compressed extent starts at some offset, or only continues the extent before it.

use bitflags::bitflags;
use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use super::{
    Erofs,
    inode::{Inode, Layout},
};
use crate::{
    error::Result,
    source::{Fields, Window},
};

bitflags! {
    /// The bits of `h_advise`.
    #[derive(Clone, Copy)]
    pub struct Advice: u16 {
        /// A compact index has packs of sixteen. With a full index, the bit means encoded extents.
        const COMPACTED_2B = 0x1;
        /// Extents that start with the first type of head may have several blocks.
        const BIG_PCLUSTER_1 = 0x2;
        /// Extents that start with another type of head may have several blocks.
        const BIG_PCLUSTER_2 = 0x4;
        /// The last extent is stored right after the index.
        const INLINE_PCLUSTER = 0x8;
        /// Plain extents are stored rotated.
        const INTERLACED_PCLUSTER = 0x10;
        /// The last extent is in the packed inode.
        const FRAGMENT_PCLUSTER = 0x20;
    }
}

/// The types of a logical cluster.
pub const PLAIN: u32 = 0;
pub const HEAD_1: u32 = 1;
const NOT_HEAD: u32 = 2;
/// A head that uses the file's second algorithm. Huawei took the number first, for every cluster of a
/// compressed extent.
const HEAD_2: u32 = 3;
/// The bits of `di_advise` that hold the high half of Huawei's distance to the head.
const HUAWEI_DISTANCE: u16 = 0xf0;
const TYPE_MASK: u32 = 0x3;
/// In the cluster after a head, this marks the rest of the value as the extent's block count.
const BLOCK_COUNT: u32 = 1 << 11;
/// The bit of `di_advise` that sets [`Head::partial`].
const PARTIAL_REFERENCE: u16 = 1 << 15;

/// In `h_clusterbits`, these bits hold the binary logarithm of the blocks in a logical cluster.
const CLUSTER_BITS_MASK: u8 = 0xf;
/// With the header read as one number, this bit says that the whole file is in the packed inode.
/// The other bits are then its offset there.
pub const WHOLE_FILE_FRAGMENT: u64 = 1 << 63;

/// `struct z_erofs_map_header`, which precedes the index.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawMapHeader {
    /// The offset of the last extent in the packed inode. See also [`Self::idata_size`].
    pub h_fragmentoff: U32,
    h_advise: U16,
    h_algorithmtype: u8,
    h_clusterbits: u8,
}

impl RawMapHeader {
    pub fn advice(&self) -> Advice {
        Advice::from_bits_retain(self.h_advise.get())
    }

    /// The stored length of an inline tail, which takes the high half of `h_fragmentoff`.
    pub fn idata_size(&self) -> u64 {
        (self.h_fragmentoff.get() >> 16).into()
    }

    /// The algorithm for the extents with this `kind` of head. Each of the two has four bits.
    pub fn algorithm(&self, kind: u32) -> u8 {
        if kind == HEAD_1 { self.h_algorithmtype & 0xf } else { self.h_algorithmtype >> 4 }
    }
}

/// `struct z_erofs_lcluster_index`, an entry of a full index.
#[derive(FromBytes)]
#[repr(C)]
struct RawClusterIndex {
    di_advise: U16,
    di_clusterofs: U16,
    /// A head has its first block here. Any other cluster has two halves, of which the low one is
    /// the distance to its head or the block count.
    di_u: U32,
}

pub const MAP_HEADER: u64 = size_of::<RawMapHeader>() as u64;
const FULL_ENTRY: usize = size_of::<RawClusterIndex>();
/// This many unused bytes lie between the map header and a full index.
const FULL_INDEX_PADDING: u64 = 8;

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
    advice: Advice,
    cluster_bits: u32,
    size: u64,
    /// The number of logical clusters read.
    clusters: u64,
}

impl Index {
    /// Reads the index that follows `header`, which lies at `offset`.
    pub fn read(fs: &Erofs, inode: &Inode, offset: u64, header: &RawMapHeader) -> Result<Self> {
        let advice = header.advice();
        let cluster_bits =
            fs.block_size.ilog2() + u32::from(header.h_clusterbits & CLUSTER_BITS_MASK);
        let size = inode.stat.size;
        let total = size.div_ceil(1 << cluster_bits);
        // No form of the index takes less than two bytes for a cluster.
        fs.require_index(offset, total, 2)?;
        let end = offset + MAP_HEADER;
        let mut index = Self { heads: Vec::new(), end, advice, cluster_bits, size, clusters: 0 };
        let mut window = Window::new(&fs.image);
        if inode.layout == Layout::FullIndex {
            ensure!(!advice.contains(Advice::COMPACTED_2B), Unsupported, "it uses encoded extents");
            index.end += FULL_INDEX_PADDING;
            let may_be_huawei = !fs.raw.allows_second_algorithm();
            while index.clusters < total {
                index.read_full(&window.get(index.end, FULL_ENTRY)?.record(0)?, may_be_huawei)?;
            }
            return Ok(index);
        }
        ensure!(cluster_bits <= 14, Unsupported, "its logical clusters are over 16 KiB");
        // Packs of two lead up to a 32-byte boundary. Packs of sixteen follow while they are full.
        while index.clusters < total {
            let is_dense = advice.contains(Advice::COMPACTED_2B)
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

    fn read_full(&mut self, entry: &RawClusterIndex, may_be_huawei: bool) -> Result<()> {
        let kind = u32::from(entry.di_advise.get()) & TYPE_MASK;
        self.end += FULL_ENTRY as u64;
        if kind == NOT_HEAD {
            return self.add_continuation((entry.di_u.get() as u16).into());
        }
        if kind == HEAD_2 && may_be_huawei {
            return self.read_huawei(entry);
        }
        let partial = entry.di_advise.get() & PARTIAL_REFERENCE != 0;
        self.add_head(kind, entry.di_clusterofs.get().into(), entry.di_u.get(), partial)
    }

    /// Each cluster repeats the offset and the block of its head, and says how far back that is.
    fn read_huawei(&mut self, entry: &RawClusterIndex) -> Result<()> {
        let field = u32::from(entry.di_clusterofs.get());
        let offset = field & ((1 << self.cluster_bits) - 1);
        let distance =
            field >> self.cluster_bits | u32::from(entry.di_advise.get() & HUAWEI_DISTANCE);
        if distance == 0 {
            return self.add_head(HEAD_1, offset, entry.di_u.get(), false);
        }
        let cluster = self.clusters.checked_sub(distance.into());
        let start = cluster.map(|cluster| (cluster << self.cluster_bits) + u64::from(offset));
        let block = entry.di_u.get();
        let fits =
            self.heads.last().is_some_and(|head| Some(head.start) == start && head.block == block);
        ensure!(fits, Damaged, "cluster {} does not continue the extent before it", self.clusters);
        self.add_continuation(0)
    }

    /// A pack holds `count` bit fields and then one block number, from which its heads count on.
    /// A field has a value of at least twelve bits, and above that the type of the cluster.
    fn read_pack(&mut self, pack: &[u8], count: usize, total: u64) -> Result<()> {
        let width = (pack.len() - 4) * 8 / count;
        let low_bits = self.cluster_bits.max(12);
        let is_big = self.advice.contains(Advice::BIG_PCLUSTER_1);
        // Without big clusters, the number is that of the block before the first head's.
        let mut block = pack.le32(pack.len() - 4)?.wrapping_add(u32::from(!is_big));
        self.end += pack.len() as u64;
        for slot in 0..count.min((total - self.clusters) as usize) {
            let bits = pack.le32(slot * width / 8)? >> (slot * width % 8);
            let value = bits & ((1 << low_bits) - 1);
            let kind = bits >> low_bits & TYPE_MASK;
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
        let is_inside = offset >> self.cluster_bits == 0;
        ensure!(is_inside, Damaged, "cluster {} starts past its own end", self.clusters);
        let start = (self.clusters << self.cluster_bits) + u64::from(offset);
        let is_first = self.heads.is_empty();
        ensure!(start == 0 || !is_first, Damaged, "its first extent does not start at 0");
        // A head at the very end only closes the extent before it.
        if start < self.size {
            self.heads.push(Head { start, kind, block, blocks: 1, partial });
        }
        self.clusters += 1;
        Ok(())
    }

    fn add_continuation(&mut self, value: u32) -> Result<()> {
        let Some(head) = self.heads.last_mut() else {
            bail!(Damaged, "its index does not start with a head");
        };
        let big = if head.kind == HEAD_1 { Advice::BIG_PCLUSTER_1 } else { Advice::BIG_PCLUSTER_2 };
        if self.advice.contains(big)
            && head.start >> self.cluster_bits == self.clusters - 1
            && value & BLOCK_COUNT != 0
        {
            head.blocks = (value & !BLOCK_COUNT).max(1);
        }
        self.clusters += 1;
        Ok(())
    }
}
