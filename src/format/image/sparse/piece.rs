//! A sparse file as a piece of a larger image: where its share lies, from as few bytes as will do.

use std::{ops::Range, sync::Arc};

use super::{
    Sparse,
    chunks::{Body, Chunks, Header},
};
use crate::{
    error::{Context, Result, Tolerance},
    format::{Env, layers, set::File},
    limits::{KIB, MIB},
    source::{Memory, Origin, Source},
};

/// Behind a codec or a network, a piece up to this size is still indexed to place its share.
const SMALL: u64 = 256 * KIB;
/// Vendors append signatures of a few KiB to a sparse file.
const LONGEST_TRAILER: u64 = MIB;

pub struct SparsePiece {
    pub path: Vec<u8>,
    pub name: String,
    pub(super) file: Arc<Sparse>,
    /// The start of its share, as far as the chunks in its head show it. This is `None` if it
    /// writes nothing at all.
    known_share: Option<Range<u64>>,
}

/// How the shares of pieces lie to each other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Fit {
    /// Each ends before the next starts, as far as can be told without decoding.
    Apart,
    /// They reach into each other, but no block is written twice.
    Interleaved,
    Overlapping,
}

impl SparsePiece {
    /// Reads the head of `file`, under any compression or signing header.
    pub fn new(file: &File, env: &Arc<Env>) -> Result<Arc<Self>> {
        Self::read(file, env).map(Arc::new).at(|| &file.name)
    }

    fn read(file: &File, env: &Arc<Env>) -> Result<Self> {
        let layer = layers::unwrap(file.stored()?, env, |layer| super::probe(&layer.head))?;
        ensure!(super::probe(&layer.head), Damaged, "it is not a sparse image");
        let head = Memory::source(layer.head);
        let header = Header::read(&head, 0)?;
        let is_small = layer.source.known_len().is_some_and(|len| len <= SMALL);
        let sparse = Sparse::new(&layer.source, header, is_small || !layer.source.slow_seek(), env);
        let known_share = match written(Chunks::new(&head, header, true)) {
            None => hull(&sparse.shares()?),
            share => share,
        };
        let (path, name) = (file.path.clone(), file.name.clone());
        Ok(Self { path, name, file: Arc::new(sparse), known_share })
    }

    /// The block size and the number of blocks, which all pieces of an image have in common.
    pub(super) fn geometry(&self) -> (u32, u32) {
        (self.file.first.header.block_size, self.file.first.header.blocks)
    }

    pub(super) fn image_len(&self) -> u64 {
        self.file.first.header.len()
    }

    /// The first byte that it writes.
    pub(super) fn start(&self) -> Option<u64> {
        self.known_share.as_ref().map(|share| share.start)
    }

    /// Whether its share is seen to go past `limit`.
    fn reaches_past(&self, limit: u64) -> Result<bool> {
        let Some(known) = &self.known_share else { return Ok(false) };
        if known.end > limit {
            return Ok(true);
        }
        if self.file.eager {
            // The set reports any damage when it is opened.
            let shares = self.file.shares().or_if_damaged(Vec::new())?;
            return Ok(shares.iter().any(|share| share.end > limit));
        }
        // A file cannot store much more than its share holds.
        let header = self.file.first.header;
        let chunk_headers = u64::from(header.chunks) * (u64::from(header.chunk_header_size) + 4);
        let most = (limit - known.start).saturating_add(chunk_headers + LONGEST_TRAILER);
        Ok(self.file.source.known_len().is_some_and(|len| len > most))
    }
}

/// The range from the first byte that `chunks` write to the last, as far as they can be read.
fn written(mut chunks: Chunks) -> Option<Range<u64>> {
    let mut range = None;
    while let Ok(Some(chunk)) = chunks.next() {
        if matches!(chunk.body, Body::Raw(_) | Body::Lz4 { .. } | Body::Fill(_)) && chunk.len > 0 {
            let start = chunks.image_offset - chunk.len;
            range.get_or_insert(start..start).end = chunks.image_offset;
        }
    }
    range
}

/// The smallest range that holds all of `ranges`.
fn hull(ranges: &[Range<u64>]) -> Option<Range<u64>> {
    let start = ranges.iter().map(|range| range.start).min()?;
    Some(start..ranges.iter().map(|range| range.end).max()?)
}

/// The pieces that write anything, each with its first byte, in that order.
pub(super) fn by_start(pieces: &[Arc<SparsePiece>]) -> Vec<(u64, Arc<SparsePiece>)> {
    let mut sorted: Vec<_> =
        pieces.iter().filter_map(|piece| Some((piece.start()?, piece.clone()))).collect();
    sorted.sort_by_key(|(start, _)| *start);
    sorted
}

pub(super) fn fit(pieces: &[Arc<SparsePiece>]) -> Result<Fit> {
    let sorted = by_start(pieces);
    if sorted.array_windows().any(|[(start, _), (next_start, _)]| start == next_start) {
        return Ok(Fit::Overlapping);
    }
    for [(_, piece), (next_start, _)] in sorted.array_windows() {
        if piece.reaches_past(*next_start)? {
            // Telling the two apart takes every chunk of every piece, which may be slow to get.
            let is_cheap = pieces.iter().all(|piece| piece.file.eager);
            let overlaps = !is_cheap || writes_twice(pieces).or_if_damaged(true)?;
            return Ok(if overlaps { Fit::Overlapping } else { Fit::Interleaved });
        }
    }
    Ok(Fit::Apart)
}

/// Whether two of `pieces`, which have one size, write the same byte.
fn writes_twice(pieces: &[Arc<SparsePiece>]) -> Result<bool> {
    let mut ranges = Vec::new();
    for piece in pieces {
        let mut offset = 0;
        while let Some(span) = piece.file.span_at(offset)? {
            if !matches!(span.origin, Origin::Hole(_)) {
                ranges.push(offset..offset + span.len);
            }
            offset += span.len;
        }
    }
    ranges.sort_by_key(|range| range.start);
    Ok(ranges.array_windows().any(|[one, next]| one.end > next.start))
}
