//! An image that notices when its gaps are read.

use std::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use super::Gap;
use crate::{
    error::Result,
    source::{Source, Span, Src},
};

/// The image, counting the reads that reach into a gap.
pub struct Watched {
    pub image: Src,
    gaps: Vec<Range<u64>>,
    reads_of_gaps: AtomicU64,
}

impl Watched {
    pub fn new(image: &Src, gaps: &[Gap]) -> Self {
        Self {
            image: image.clone(),
            gaps: gaps.iter().map(|gap| gap.range.clone()).collect(),
            reads_of_gaps: AtomicU64::new(0),
        }
    }

    /// How many reads have reached into a gap so far.
    pub fn reads_of_gaps(&self) -> u64 {
        self.reads_of_gaps.load(Relaxed)
    }

    /// The indexes of the gaps that `range` reaches into.
    pub fn gaps_in(&self, range: &Range<u64>) -> Range<usize> {
        let first = self.gaps.partition_point(|gap| gap.end <= range.start);
        first..self.gaps.partition_point(|gap| gap.start < range.end).max(first)
    }

    /// The index of the gap that holds all of `range`.
    pub fn gap_around(&self, range: &Range<u64>) -> Option<usize> {
        self.gaps_in(range).find(|&index| {
            self.gaps[index].start <= range.start && range.end <= self.gaps[index].end
        })
    }
}

impl Source for Watched {
    fn layer(&self) -> &str {
        self.image.layer()
    }

    fn known_len(&self) -> Option<u64> {
        self.image.known_len()
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        self.image.span_at(offset)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        if !self.gaps_in(&(offset..offset.saturating_add(buffer.len() as u64))).is_empty() {
            self.reads_of_gaps.fetch_add(1, Relaxed);
        }
        self.image.read_at(offset, buffer)
    }

    fn slow_seek(&self) -> bool {
        self.image.slow_seek()
    }
}
