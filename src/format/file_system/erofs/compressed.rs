//! Maps a compressed EROFS file, and decodes its physical clusters as units.

use std::sync::Arc;

use super::{
    Erofs, LAYER,
    index::{Advice, Index, MAP_HEADER, PLAIN, RawMapHeader, WHOLE_FILE_FRAGMENT},
    inode::{Inode, Layout},
};
use crate::{
    codec::{Codec, decode_prefix, lz4},
    error::{Context, Result},
    limits::{self, KIB, MIB},
    source::{Decode, Extents, Fields, Piece, Slicing, Src, Unit, Units},
};

/// The names of the algorithms, by their number in the map header.
pub const ALGORITHMS: [&str; 4] = ["lz4", "lzma", "deflate", "zstd"];
const LZ4: u8 = 0;
const LZMA: u8 = 1;
const DEFLATE: u8 = 2;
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
    /// Whether LZ4 data is moved to the end of its cluster by leading zeros, as the data of the
    /// other algorithms always is.
    zero_padded: bool,
    list: Vec<Cluster>,
}

/// `packed` gives the hidden file that holds the tails of the others.
pub fn map(fs: &Erofs, inode: &Inode, packed: impl Fn() -> Result<Src>) -> Result<Src> {
    let size = inode.stat.size;
    let at = inode.xattrs.end.next_multiple_of(8);
    let mut extents = Extents::over(&fs.image);
    if size == 0 {
        return Ok(extents.finish(LAYER));
    }
    let bytes = fs.image.read_vec(at, MAP_HEADER)?;
    let as_number = bytes.le64(0)?;
    if as_number & WHOLE_FILE_FRAGMENT != 0 {
        return Ok(packed()?.slice(LAYER, as_number & !WHOLE_FILE_FRAGMENT, size));
    }
    let header: RawMapHeader = bytes.record(0)?;
    let advice = header.advice();
    let index = Index::read(fs, inode, at, &header)?;
    let mut list = Vec::new();
    for (number, head) in index.heads.iter().enumerate() {
        let next = index.heads.get(number + 1);
        let len = next.map_or(size, |next| next.start) - head.start;
        if next.is_none() && advice.contains(Advice::FRAGMENT_PCLUSTER) {
            // A full index has the high half of the offset in the place of the block number.
            let high =
                if inode.layout == Layout::FullIndex { u64::from(head.block) << 32 } else { 0 };
            let piece = extents.add_source(packed()?, high | u64::from(header.h_fragmentoff.get()));
            extents.push(len, piece)?;
            continue;
        }
        let is_inline = next.is_none() && advice.contains(Advice::INLINE_PCLUSTER);
        let (offset, stored_len) = match is_inline {
            true => (index.end, header.idata_size()),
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
            let first = if advice.contains(Advice::INTERLACED_PCLUSTER) {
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
        let algorithm = header.algorithm(head.kind);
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
        let start = stored.iter().position(|&byte| byte != 0);
        let data = &stored[start.ok_or_else(|| error!(Damaged, "it is all zeros"))?..];
        match cluster.algorithm {
            LZ4 if !self.zero_padded => lz4::decode_block_start(&stored, output),
            LZ4 if cluster.partial => lz4::decode_block_start(data, output),
            LZ4 => lz4::decode_block(data, output),
            LZMA => {
                // MicroLZMA keeps the inverted properties where the stream's first byte, always
                // zero, would be. With that undone it is an .lzma stream of unknown length.
                let properties = [!data[0]];
                let dictionary_size = cluster.len.max(4096).to_le_bytes();
                let unknown_len = u64::MAX.to_le_bytes();
                let start = [&properties[..], &dictionary_size, &unknown_len, &[0]].concat();
                decode_prefix(Codec::Lzma, &[&start, &data[1..]], output)
            }
            DEFLATE => decode_prefix(Codec::Deflate, &[data], output),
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
