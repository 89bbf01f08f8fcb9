//! Has the next pieces of a set decoded while a sequential reader is still in an earlier one. Each
//! piece in a zip is a stream of its own, so they can take a core each.

use std::sync::Arc;

use super::piece::SparsePiece;
use crate::source::{Cache, ReadAhead};

/// A reader must have come this far in order, as a part of the distance that is looked ahead.
const PART_READ_FIRST: u64 = 8;

pub struct PiecesAhead {
    read_ahead: ReadAhead,
    /// How far ahead a piece may start, and how much of it is decoded. The cache must hold both.
    reach: u64,
}

impl PiecesAhead {
    pub fn new(cache: &Cache) -> Self {
        let reach = cache.budget() / 3;
        Self { read_ahead: ReadAhead::far_ahead(reach, reach / PART_READ_FIRST), reach }
    }

    /// `by_start` has each piece with its first byte, in that order.
    pub fn note_read(&self, by_start: &[(u64, Arc<SparsePiece>)], offset: u64, len: usize) {
        let Some(range) = self.read_ahead.observe(offset, len) else { return };
        let first = by_start.partition_point(|(start, _)| *start < range.start);
        for (_, piece) in by_start[first..].iter().take_while(|(start, _)| *start < range.end) {
            piece.file.source.prefetch(self.reach);
        }
    }
}
