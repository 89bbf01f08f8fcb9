//! Maps a compressed EROFS file, and decodes its physical clusters as units.

use std::sync::Arc;

use super::{
    Erofs, LAYER,
    index::{FRAGMENT_TAIL, HEAD_1, INLINE_TAIL, INTERLACED, Index, PLAIN},
    inode::{Inode, Layout},
};
use crate::{
    codec::{Codec, decode_prefix, lz4},
    error::{Context, Result},
    limits::{self, KIB, MIB},
    source::{Decode, Extents, Fields, Piece, Slicing, Src, Unit, Units},
};

/// By their number in the map header.
pub const ALGORITHMS: [&str; 4] = ["lz4", "lzma", "deflate", "zstd"];
/// The kernel's limit on what one physical cluster decodes to.
const LARGEST_CLUSTER: u64 = 12 * MIB;

struct Cluster {
    offset: u64,
    stored_len: u32,
    len: u32,
    algorithm: u8,
    partial: bool,
}

struct Clusters {
    image: Src,
    /// Whether LZ4 data ends its cluster, after zeros. The other algorithms' data always does.
    zero_padded: bool,
    list: Vec<Cluster>,
}

/// `packed` gives the hidden file that holds the tails of the others.
pub fn map(fs: &Erofs, inode: &Inode, packed: impl Fn() -> Result<Src>) -> Result<Src> {
    let (size, at) = (inode.stat.size, inode.xattrs.end.next_multiple_of(8));
    let mut extents = Extents::over(&fs.image);
    if size == 0 {
        return Ok(extents.finish(LAYER));
    }
    let header = fs.image.read_vec(at, 8)?;
    if header[7] & 0x80 != 0 {
        return Ok(packed()?.slice(LAYER, header.le64(0)? ^ 1 << 63, size));
    }
    let advice = header.le16(4)?;
    let index =
        Index::read(fs, inode, at, advice, fs.block_size.ilog2() + u32::from(header[7] & 0xf))?;
    let mut list = Vec::new();
    for (number, head) in index.heads.iter().enumerate() {
        let next = index.heads.get(number + 1);
        let len = next.map_or(size, |next| next.start) - head.start;
        if next.is_none() && advice & FRAGMENT_TAIL != 0 {
            let high =
                if inode.layout == Layout::FullIndex { u64::from(head.block) << 32 } else { 0 };
            let piece = extents.add_source(packed()?, high | u64::from(header.le32(0)?));
            extents.push(len, piece)?;
            continue;
        }
        let is_inline = next.is_none() && advice & INLINE_TAIL != 0;
        let (offset, stored_len) = match is_inline {
            true => (index.end, header.le16(2)?.into()),
            false => {
                (u64::from(head.block) * fs.block_size, u64::from(head.blocks) * fs.block_size)
            }
        };
        fs.require(offset, stored_len)?;
        if head.kind == PLAIN {
            ensure!(
                len <= stored_len,
                Damaged,
                "its plain extent at byte {:#x} is longer than its blocks",
                head.start
            );
            // Interlaced data is rotated, so that each byte keeps its offset within a block.
            let first = if advice & INTERLACED != 0 {
                head.start.wrapping_neg() % fs.block_size
            } else {
                0
            };
            ensure!(first == 0 || !is_inline, Unsupported, "its inline tail is interlaced");
            extents.push(first.min(len), Piece::raw(offset + stored_len - first))?;
            extents.push(len.saturating_sub(first), Piece::raw(offset))?;
            continue;
        }
        limits::check("the decoded size of a cluster", len, LARGEST_CLUSTER)?;
        let algorithm = if head.kind == HEAD_1 { header[6] & 0xf } else { header[6] >> 4 };
        ensure!(
            usize::from(algorithm) < ALGORITHMS.len(),
            Unsupported,
            "its compression algorithm {algorithm} is unknown"
        );
        extents.push(len, Piece::Encoded { unit: list.len() as u32, offset: 0 })?;
        list.push(Cluster {
            offset,
            stored_len: stored_len as u32,
            len: len as u32,
            algorithm,
            partial: head.partial,
        });
    }
    let clusters = Clusters { image: fs.image.clone(), zero_padded: fs.zero_padded, list };
    extents.set_units(Units::new(&fs.cache, Arc::new(clusters), 64 * KIB));
    Ok(extents.finish(LAYER))
}

impl Clusters {
    fn decode_cluster(&self, cluster: &Cluster, output: &mut [u8]) -> Result<()> {
        let stored = self.image.read_vec(cluster.offset, cluster.stored_len.into())?;
        let data = &stored[stored
            .iter()
            .position(|&byte| byte != 0)
            .ok_or_else(|| error!(Damaged, "it is all zeros"))?..];
        match cluster.algorithm {
            0 if !self.zero_padded => lz4::decode_block_start(&stored, output),
            0 if cluster.partial => lz4::decode_block_start(data, output),
            0 => lz4::decode_block(data, output),
            1 => {
                // MicroLZMA keeps the inverted properties where the stream's first byte, always
                // zero, would be. With that undone it is an .lzma stream of unknown length.
                let header =
                    [&[!data[0]], &cluster.len.max(4096).to_le_bytes()[..], &[0xff; 8], &[0]]
                        .concat();
                decode_prefix(Codec::Lzma, &[&header, &data[1..]], output)
            }
            2 => decode_prefix(Codec::Deflate, &[data], output),
            _ => decode_prefix(Codec::Zstd, &[data], output),
        }
    }
}

impl Decode for Clusters {
    fn len(&self, index: u64) -> Result<u64> {
        Ok(self.list[index as usize].len.into())
    }

    fn describe(&self, index: u64) -> Result<Unit> {
        let cluster = &self.list[index as usize];
        let stored = Some(self.image.slice(LAYER, cluster.offset, cluster.stored_len.into()));
        Ok(Unit { codec: ALGORITHMS[usize::from(cluster.algorithm)], stored, base: None })
    }

    fn decode(&self, index: u64, output: &mut [u8]) -> Result<()> {
        let cluster = &self.list[index as usize];
        self.decode_cluster(cluster, output).at(|| format!("cluster at byte {:#x}", cluster.offset))
    }
}
