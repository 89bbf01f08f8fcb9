//! Tells sequential readers from random ones, and says what to prepare ahead of them.
//!
//! The kernel reads ahead by 1 MiB at most, a fraction of one payload operation, so a reader keeps
//! more than one core busy only if fwmount itself looks further.

use std::ops::Range;

use super::{Cache, cores};
use crate::{
    limits::{KIB, MIB},
    sync::Mutex,
};

/// A reader counts as sequential after this many bytes in a row. Random reads of 1 MiB do not.
const SEQUENTIAL_AFTER: u64 = 2 * MIB + 1;
/// After this many, it is taken to be reading everything.
const STREAMING_AFTER: u64 = 8 * MIB;
/// The kernel's concurrent requests arrive out of order, and files have small gaps between them.
const SLACK: u64 = 512 * KIB;
/// Work is queued in steps of this size, not at every read.
const STEP: u64 = 512 * KIB;
/// How many readers of one source are told apart.
const READERS: usize = 4;

/// The recent reads of one source.
pub struct ReadAhead {
    window: u64,
    /// A read this far from the end of a run still goes on with it.
    slack: u64,
    /// How many bytes a reader must have read in a row, and how many it is then given for each.
    threshold: u64,
    gain: u64,
    /// Whether the bytes that a reader steps over count as read.
    counts_gaps: bool,
    /// The most recently used comes first.
    runs: Mutex<[Run; READERS]>,
}

#[derive(Clone, Copy, Default)]
struct Run {
    end: u64,
    bytes: u64,
    queued_to: u64,
}

impl ReadAhead {
    /// Looks far enough ahead to give each core two units of `unit` bytes, if the cache allows.
    pub fn new(cache: &Cache, unit: u64) -> Self {
        let window = unit.saturating_mul(2 * cores() as u64).max(4 * MIB).min(cache.budget() / 4);
        // A step of less than a unit skips nothing that need not be decoded anyway.
        let slack = SLACK.max(unit).min(window);
        Self {
            window,
            slack,
            threshold: SEQUENTIAL_AFTER,
            gain: 2,
            counts_gaps: false,
            runs: Mutex::default(),
        }
    }

    /// Looks all of `window` ahead at once, for a reader that has read `threshold` bytes in a row.
    pub fn far_ahead(window: u64, threshold: u64) -> Self {
        let threshold = threshold.max(SEQUENTIAL_AFTER);
        Self {
            window,
            slack: SLACK,
            threshold,
            gain: u64::MAX,
            counts_gaps: false,
            runs: Mutex::default(),
        }
    }

    /// For a medium on which a request costs as much as `round_trip` bytes do. A reader whose steps
    /// are shorter than that is served best by fetching straight through.
    pub fn through_gaps(window: u64, round_trip: u64) -> Self {
        // It takes three steps to tell a walk from a few reads that happen to lie in order.
        let threshold = 2 * round_trip + 1;
        Self {
            window,
            slack: round_trip,
            threshold,
            gain: 2,
            counts_gaps: true,
            runs: Mutex::default(),
        }
    }

    /// Whether the last read goes on with a long run.
    pub fn is_streaming(&self) -> bool {
        self.runs.lock()[0].bytes >= STREAMING_AFTER
    }

    /// Whether a reader is still on its way to `range`. A job that has waited in the queue asks this,
    /// since what the reader has passed meanwhile may have left the cache, and would be made twice.
    pub fn is_awaited(&self, range: &Range<u64>) -> bool {
        self.runs.lock().iter().any(|run| run.end < range.end && range.start < run.queued_to)
    }

    /// Records a read, and returns the range that is newly worth preparing.
    pub fn observe(&self, offset: u64, len: usize) -> Option<Range<u64>> {
        let end = offset.saturating_add(len as u64);
        let mut runs = self.runs.lock();
        let slack = self.slack.max(4 * len as u64);
        let slot = runs.iter().position(|run| run.bytes > 0 && run.end.abs_diff(offset) <= slack);
        // The run that this read goes on with moves to the front. A new one replaces the oldest.
        runs[..=slot.unwrap_or(READERS - 1)].rotate_right(1);
        let run = &mut runs[0];
        if slot.is_none() {
            *run = Run { end: offset, ..Run::default() };
        }
        // Only progress counts: reading one place again and again is not sequential.
        let moved = end.saturating_sub(run.end);
        run.bytes += if self.counts_gaps { moved } else { moved.min(len as u64) };
        run.end = run.end.max(end);
        let from = run.queued_to.max(run.end);
        let to = run.end.saturating_add(self.window.min(run.bytes.saturating_mul(self.gain)));
        if run.bytes < self.threshold || to.saturating_sub(from) < STEP {
            return None;
        }
        run.queued_to = to;
        Some(from..to)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sequential_reader_gets_each_range_once() {
        let read_ahead = ReadAhead::new(&Cache::new(256 * MIB), 2 * MIB);
        let ranges: Vec<_> =
            (0..200).filter_map(|n| read_ahead.observe(n << 17, 1 << 17)).collect();
        assert!(ranges.last().unwrap().end > 200 << 17);
        assert!(ranges.windows(2).all(|pair| pair[0].end == pair[1].start));
    }

    #[test]
    fn random_and_repeated_reads_get_nothing() {
        let read_ahead = ReadAhead::new(&Cache::new(256 * MIB), 2 * MIB);
        for n in 0..2000_u64 {
            assert_eq!(read_ahead.observe((n * 7919 % 1009) * MIB, 4096), None);
            assert_eq!(read_ahead.observe(0, 4096), None);
        }
    }
}
