//! Maps an F2FS file, and decodes its compressed clusters as units.

use std::{collections::HashSet, mem::offset_of, sync::Arc};

use zerocopy::{FromBytes, little_endian::U32};

use super::{
    inode::{Compression, Inode},
    nodes::{FOOTER, Nodes},
    superblock::checksum,
};
use crate::{
    codec::{Codec, decode_slice, lz4},
    error::{Context, Result},
    source::{Cache, Decode, Extents, Fields, Mapping, Src, Unit, Units},
};

const LAYER: &str = "f2fs";
/// The addresses that have no block behind them. The first marks a block that was never written,
/// and the second one that is only reserved.
const UNWRITTEN: [u32; 2] = [0, u32::MAX];
/// In the first slot of a cluster, this says that the others hold compressed data.
const COMPRESSED: u32 = u32::MAX - 1;
/// The names of the algorithms, by their number in the inode.
const ALGORITHMS: [&str; 4] = ["lzo", "lz4", "zstd", "lzo-rle"];
/// How many levels of further nodes lie under each of the five nodes that an inode names.
const NODE_LEVELS: [u32; 5] = [0, 0, 1, 1, 2];

/// `struct compress_data`, which precedes the compressed data of a cluster.
#[derive(FromBytes)]
#[repr(C)]
struct RawClusterHeader {
    clen: U32,
    chksum: U32,
    _reserved: [U32; 4],
}

struct Mapper<'a> {
    nodes: &'a Nodes,
    inode: &'a Inode,
    cluster_blocks: usize,
    extents: Extents,
    /// The block offsets of each compressed cluster.
    clusters: Vec<Box<[u64]>>,
    /// The nodes read so far. A map that reuses them could be far larger than the image.
    seen: HashSet<u32>,
}

pub fn map(nodes: &Nodes, inode: &Inode, cache: &Arc<Cache>) -> Result<Src> {
    ensure!(!inode.is_encrypted(), Unsupported, "it is encrypted");
    let size = inode.stat.size;
    let compression = inode.compression()?;
    let cluster_blocks = compression.map_or(1, |compression| compression.cluster_blocks);
    let mut mapper = Mapper {
        nodes,
        inode,
        cluster_blocks,
        extents: Extents::over(&nodes.image),
        clusters: Vec::new(),
        seen: HashSet::new(),
    };
    if let Some(inline) = inode.inline() {
        ensure!(size <= inline.len() as u64, Damaged, "its inline data is larger than the inode");
        mapper.extents.push(size, Mapping::raw(inode.offset + inline.start as u64))?;
    } else {
        mapper.add_addresses(&inode.bytes[inode.addresses.clone()])?;
        for (nid, level) in inode.node_ids().iter().zip(NODE_LEVELS) {
            mapper.add_node(u32::from_le_bytes(*nid), level)?;
        }
    }
    let Mapper { mut extents, clusters, .. } = mapper;
    ensure!(extents.len() >= size, Damaged, "its size of {size} bytes is impossible");
    extents.truncate(size);
    if let Some(compression) = compression {
        let block_size = nodes.block_size;
        let decoder = Clusters { image: nodes.image.clone(), block_size, compression, clusters };
        extents.set_units(Units::new(cache, Arc::new(decoder), cluster_blocks as u64 * block_size));
    }
    Ok(extents.finish(LAYER))
}

impl Mapper<'_> {
    fn is_done(&self) -> bool {
        self.extents.len() >= self.inode.stat.size
    }

    /// Appends the blocks under a node. At level 0 it holds addresses, and at any other level the
    /// numbers of further nodes. Node 0 stands for a hole.
    fn add_node(&mut self, nid: u32, level: u32) -> Result<()> {
        if self.is_done() {
            return Ok(());
        }
        if nid == 0 {
            let slots = (self.nodes.block_size - FOOTER as u64) / 4;
            let blocks = (slots - slots % self.cluster_blocks as u64) * slots.pow(level);
            return self.extents.push(blocks * self.nodes.block_size, Mapping::Hole);
        }
        ensure!(self.seen.insert(nid), Damaged, "its map uses node {nid} twice");
        let (_, node) = self.nodes.node(nid, self.inode.number)?;
        if level == 0 {
            return self.add_addresses(&node);
        }
        for child in node.as_chunks().0 {
            self.add_node(u32::from_le_bytes(*child), level - 1)?;
        }
        Ok(())
    }

    /// A cluster never spans two nodes, so slots that do not make a whole one are unused.
    fn add_addresses(&mut self, slots: &[u8]) -> Result<()> {
        let addresses: Vec<_> =
            slots.as_chunks().0.iter().map(|slot| u32::from_le_bytes(*slot)).collect();
        for cluster in addresses.chunks_exact(self.cluster_blocks) {
            if let [COMPRESSED, blocks @ ..] = cluster
                && !blocks.is_empty()
                && !self.is_done()
            {
                let written = blocks.iter().take_while(|block| !UNWRITTEN.contains(block));
                let offsets = written.map(|&block| self.nodes.offset_of(block));
                self.clusters.push(offsets.collect::<Result<_>>()?);
                let mapping = Mapping::Encoded { unit: self.clusters.len() as u32 - 1, offset: 0 };
                self.extents.push(cluster.len() as u64 * self.nodes.block_size, mapping)?;
                continue;
            }
            for block in cluster {
                if self.is_done() {
                    return Ok(());
                }
                let mapping = if UNWRITTEN.contains(block) {
                    Mapping::Hole
                } else {
                    Mapping::raw(self.nodes.offset_of(*block)?)
                };
                self.extents.push(self.nodes.block_size, mapping)?;
            }
        }
        Ok(())
    }
}

struct Clusters {
    image: Src,
    block_size: u64,
    compression: Compression,
    clusters: Vec<Box<[u64]>>,
}

impl Clusters {
    fn algorithm(&self) -> &'static str {
        ALGORITHMS.get(usize::from(self.compression.algorithm)).unwrap_or(&"unknown")
    }

    fn stored(&self, index: u64) -> Result<Src> {
        let mut extents = Extents::over(&self.image);
        for &offset in &self.clusters[index as usize] {
            extents.push(self.block_size, Mapping::raw(offset))?;
        }
        Ok(extents.finish(LAYER))
    }

    fn decode_cluster(&self, index: u64, output: &mut [u8]) -> Result<()> {
        let stored = self.stored(index)?.read_all("a cluster", output.len() as u64)?;
        let len = stored.le32(offset_of!(RawClusterHeader, clen))?;
        let data = stored.range(size_of::<RawClusterHeader>(), len as usize)?;
        let declared = stored.le32(offset_of!(RawClusterHeader, chksum))?;
        let holds = !self.compression.has_checksum || declared == checksum(&[data]);
        ensure!(holds, Damaged, "it fails its checksum");
        match self.algorithm() {
            "lz4" => lz4::decode_block(data, output),
            "zstd" => {
                let len = decode_slice(Codec::Zstd, data, output)?;
                ensure!(len == output.len(), Damaged, "it decodes to less than a cluster");
                Ok(())
            }
            other => bail!(Unsupported, "its compression algorithm, {other}, is not supported"),
        }
    }
}

impl Decode for Clusters {
    fn len(&self, _: u64) -> Result<u64> {
        Ok(self.compression.cluster_blocks as u64 * self.block_size)
    }

    fn describe(&self, index: u64) -> Result<Unit> {
        Ok(Unit { codec: self.algorithm(), stored: Some(self.stored(index)?), base: None })
    }

    fn decode(&self, index: u64, output: &mut [u8]) -> Result<()> {
        let start = self.clusters[index as usize].first().copied().unwrap_or(0);
        self.decode_cluster(index, output).at(|| format!("cluster at byte {start:#x}"))
    }
}
