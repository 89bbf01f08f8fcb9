//! Decodes the physical clusters of a compressed EROFS file.

use std::sync::Arc;

use super::LAYER;
use crate::{
    codec::{Codec, decode_prefix, lz4},
    error::{Context, Result, Tolerance},
    source::{Decode, Origin, Slicing, Source, Span, Src, Unit, clamp, read_span},
};

/// The names of the algorithms, by their number in the map header.
pub const ALGORITHMS: [&str; 4] = ["lz4", "lzma", "deflate", "zstd"];
const LZ4: u8 = 0;
const LZMA: u8 = 1;
const DEFLATE: u8 = 2;

pub struct Cluster {
    /// Where it starts in the file, and where its stored bytes are in the image.
    pub start: u64,
    pub offset: u64,
    pub stored_len: u32,
    pub len: u32,
    pub algorithm: u8,
    pub partial: bool,
}

pub struct Clusters {
    pub image: Src,
    /// Whether LZ4 data is moved to the end of its cluster by leading zeros, as the data of the
    /// other algorithms always is.
    pub zero_padded: bool,
    pub list: Vec<Cluster>,
}

impl Clusters {
    fn decode_cluster(&self, cluster: &Cluster, stored: &[u8], output: &mut [u8]) -> Result<()> {
        let start = stored.iter().position(|&byte| byte != 0);
        let data = &stored[start.ok_or_else(|| error!(Damaged, "it is all zeros"))?..];
        match cluster.algorithm {
            LZ4 if !self.zero_padded => lz4::decode_block_start(stored, output),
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
        let stored = self.image.read_vec(cluster.offset, cluster.stored_len.into());
        let decoded = stored.and_then(|stored| self.decode_cluster(cluster, &stored, output));
        decoded.at(|| format!("cluster at byte {:#x}", cluster.offset))
    }
}

impl Clusters {
    /// The clusters from `first` on that follow each other both in the file and in the image, as far
    /// as they fit into `limit` bytes.
    fn run_from(&self, first: usize, limit: usize) -> &[Cluster] {
        let rest = &self.list[first..];
        let Some(head) = rest.first() else { return rest };
        let mut next = (head.start, head.offset);
        for (count, cluster) in rest.iter().enumerate() {
            let end = cluster.start + u64::from(cluster.len);
            let stored_end = cluster.offset + u64::from(cluster.stored_len);
            if (cluster.start, cluster.offset) != next
                || (end - head.start).max(stored_end - head.offset) > limit as u64
            {
                return &rest[..count];
            }
            next = (end, stored_end);
        }
        rest
    }

    /// Decodes `run` into the start of `output` after one read, and returns the length.
    fn decode_run(&self, run: &[Cluster], output: &mut [u8]) -> Result<usize> {
        let stored_len = run.iter().map(|cluster| u64::from(cluster.stored_len)).sum();
        let stored = self.image.read_vec(run[0].offset, stored_len)?;
        let mut stored = &stored[..];
        let mut done = 0;
        for cluster in run {
            let (own, rest) = stored.split_at(cluster.stored_len as usize);
            self.decode_cluster(cluster, own, &mut output[done..][..cluster.len as usize])?;
            stored = rest;
            done += cluster.len as usize;
        }
        Ok(done)
    }
}

/// A file of LZ4 clusters. Decoding one is quicker than caching it, so those that a read covers go
/// straight into its buffer, and only those at its edges through the cache.
pub struct Lz4File {
    map: Src,
    clusters: Arc<Clusters>,
}

impl Lz4File {
    /// `map` itself if the file has other clusters too.
    pub fn source(map: Src, clusters: Arc<Clusters>) -> Src {
        let is_lz4 = clusters.list.iter().all(|cluster| cluster.algorithm == LZ4);
        if is_lz4 { Arc::new(Self { map, clusters }) } else { map }
    }
}

impl Source for Lz4File {
    fn layer(&self) -> &str {
        LAYER
    }

    fn known_len(&self) -> Option<u64> {
        self.map.known_len()
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        self.map.span_at(offset)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let mut done = 0;
        while done < buffer.len() {
            let position = offset + done as u64;
            let rest = &mut buffer[done..];
            let Some(span) = self.map.span_at(position)? else { break };
            let run = match span.origin {
                Origin::Encoded { index, offset: 0, .. } => {
                    self.clusters.run_from(index as usize, rest.len())
                }
                _ => &[],
            };
            // After a failure, the cluster is read on its own for a message that says where.
            if !run.is_empty()
                && let Some(len) =
                    self.clusters.decode_run(run, rest).map(Some).or_if_damaged(None)?
            {
                done += len;
                continue;
            }
            let len = clamp(span.len, 0, rest.len());
            read_span(self, position, span, &mut rest[..len])?;
            done += len;
        }
        Ok(done)
    }
}
