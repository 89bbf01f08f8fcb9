//! The chunk index of one sparse file, built as far as it is needed.

use std::{ops::Range, sync::Arc};

use serde::Serialize;

use super::chunks::{Body, Chunks, Header};
use crate::{
    codec::lz4::ListedBlocks,
    error::{Error, Result},
    format::Env,
    source::{Extents, Growing, Indexer, Mapping, Origin, Source, Span, Src, Units},
    sync::RwLock,
};

/// One header and its chunks, as the image that they expand to.
pub struct Expanded {
    pub header: Header,
    slow: bool,
    index: Growing<ChunkIndexer>,
}

/// What indexing a whole file has shown.
#[derive(Clone, Default)]
pub struct Indexed {
    pub counts: Counts,
    /// The range from the first byte of the image that a chunk writes to the last.
    pub written: Option<Range<u64>>,
    /// Where the last chunk ends in the file.
    pub stored_end: u64,
    /// Where the last chunk ends in the image.
    pub image_end: u64,
    /// What ended a salvaged file early.
    pub damage: Option<Error>,
}

/// The number of chunks of each type.
#[derive(Clone, Default, Serialize)]
pub struct Counts {
    pub total: u64,
    pub raw: u64,
    pub fill: u64,
    pub dont_care: u64,
    pub crc: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub lz4: u64,
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}

struct ChunkIndexer {
    chunks: Chunks,
    len: u64,
    salvage: bool,
    summary: Indexed,
    lz4_blocks: Arc<ListedBlocks>,
    lz4_units: Arc<Units>,
}

impl Expanded {
    pub fn new(source: &Src, header: Header, env: &Env) -> Arc<Self> {
        let mut extents = Extents::over(source);
        extents.set_hole_fill(env.hole_fill);
        let chunks = Chunks::new(source, header, env.salvage);
        let (lz4_blocks, lz4_units) = ListedBlocks::new(source, &env.decoding.cache);
        let indexer = ChunkIndexer {
            lz4_blocks,
            lz4_units,
            chunks,
            len: header.len(),
            salvage: env.salvage,
            summary: Indexed::default(),
        };
        Arc::new(Self { header, slow: source.slow_seek(), index: Growing::new(extents, indexer) })
    }

    /// The first byte from `offset` on that is in no hole.
    pub fn next_data(&self, mut offset: u64) -> Result<Option<u64>> {
        while let Some(span) = self.span_at(offset)? {
            if !matches!(span.origin, Origin::Hole(_)) {
                return Ok(Some(offset));
            }
            offset += span.len;
        }
        Ok(None)
    }

    /// Indexes every chunk.
    pub fn summary(&self) -> Result<Indexed> {
        self.index.complete()?;
        Ok(self.index.inspect(|indexer| indexer.summary.clone()))
    }
}

impl Indexer for ChunkIndexer {
    fn step(&mut self, extents: &RwLock<Extents>) -> Result<bool> {
        let start = self.chunks.image_offset;
        let next = self.chunks.next();
        let mut extents = extents.write();
        let summary = &mut self.summary;
        summary.stored_end = self.chunks.position;
        summary.image_end = self.chunks.image_offset;
        let rest = match next {
            Ok(Some(chunk)) => {
                let counts = &mut summary.counts;
                let (count, mapping) = match chunk.body {
                    Body::Raw(offset) => (&mut counts.raw, Mapping::raw(offset)),
                    Body::Lz4 { offset, stored_len } => {
                        extents.set_units(self.lz4_units.clone());
                        (&mut counts.lz4, self.lz4_blocks.add(offset, stored_len, chunk.len)?)
                    }
                    Body::Fill(pattern) => (&mut counts.fill, Mapping::Fill(pattern)),
                    Body::DontCare => (&mut counts.dont_care, Mapping::Hole),
                    Body::Crc(_) => (&mut counts.crc, Mapping::Hole),
                };
                *count += 1;
                counts.total += 1;
                if mapping != Mapping::Hole && chunk.len > 0 {
                    summary.written.get_or_insert(start..start).end = start + chunk.len;
                }
                return extents.push(chunk.len, mapping).map(|()| true);
            }
            // Some vendors' chunks stop short of the image; what they leave is unwritten.
            Ok(None) => Mapping::Hole,
            Err(error) if self.salvage && error.is_lasting() => {
                summary.damage = Some(error.clone());
                extents.add_cause(error)
            }
            Err(error) => return Err(error),
        };
        extents.pad_to(self.len, rest).map(|()| false)
    }
}

impl Source for Expanded {
    fn layer(&self) -> &str {
        "sparse"
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.header.len())
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        if offset < self.header.len() { self.index.span_at(offset) } else { Ok(None) }
    }

    fn slow_seek(&self) -> bool {
        self.slow
    }
}
