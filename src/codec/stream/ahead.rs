//! Decodes a stream ahead of a sequential reader: on one worker, or on all where restart points cut
//! it into stretches.

use std::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;

use super::{Notes, Stream, UNIT};
use crate::source::{Cache, Pace, spawn_ahead};

/// A target further away than this many units belongs to another reader, which will ask again.
const FARTHEST: u64 = 64;
/// The kernel's requests come out of order, so a unit is done with only this many units later.
const LAG: u64 = 3;
/// How many stretches are measured to tell how far ahead to look.
const SAMPLED_STRETCHES: usize = 16;

pub struct Ahead {
    pace: Pace,
    /// The unit that the single worker should stop at.
    target: AtomicU64,
    worker: Mutex<()>,
}

impl Ahead {
    pub fn new(cache: &Cache, restart_points: Option<&Notes>) -> Self {
        let after = |offset: &u64| Some(restart_points?.point_after(*offset)?.offset);
        let offsets = std::iter::successors(after(&0), after).take(SAMPLED_STRETCHES);
        let stretch = (1..).zip(offsets).last().map_or(UNIT, |(count, end)| end / count);
        // Stretches vary in length, so each core gets room for longer ones.
        let pace = Pace::new(cache, if stretch > UNIT { stretch.saturating_mul(2) } else { UNIT });
        Self { pace, target: AtomicU64::new(0), worker: Mutex::new(()) }
    }
}

impl Stream {
    /// Notes a read, and has workers decode what is likely to be read next.
    pub(super) fn note_read(&self, offset: u64, len: usize) {
        let Some(range) = self.ahead.pace.observe(offset, len) else { return };
        // What has been read is older than what waits to be, though it was touched later.
        if let Some(done) = (offset / UNIT).checked_sub(LAG).filter(|_| self.has_checkpoints()) {
            self.decoding.cache.demote((self.id, done));
        }
        let next = (offset + len as u64).div_ceil(UNIT);
        match self.restart_points().filter(|notes| notes.point_after(offset).is_some()) {
            Some(notes) => self.decode_stretches(notes, range),
            None => self.decode_in_order(next..range.end.div_ceil(UNIT)),
        }
    }

    /// Gives each stretch that starts in `range` to a worker.
    fn decode_stretches(&self, notes: &Notes, range: Range<u64>) {
        let most_units = (self.decoding.cache.budget() / 8 / UNIT).max(1);
        let mut point = notes.point_after(range.start.saturating_sub(1));
        while let Some(start) = point.map(|point| point.offset).filter(|&start| start < range.end) {
            point = notes.point_after(start);
            let first = start.div_ceil(UNIT);
            let end = point.as_ref().map_or(first, |next| next.offset.div_ceil(UNIT));
            self.decode_on_worker(first..end.min(first + most_units));
        }
    }

    pub(super) fn decode_on_worker(&self, units: Range<u64>) {
        let Some(this) = self.this.upgrade() else { return };
        spawn_ahead(move || {
            for unit in units {
                if !matches!(this.unit(unit), Ok(Some(_))) {
                    return;
                }
            }
        });
    }

    /// Has a worker decode `units`. One worker at a time is enough, as each unit needs the last.
    fn decode_in_order(&self, units: Range<u64>) {
        self.ahead.target.store(units.end, Relaxed);
        let Some(this) = self.this.upgrade().filter(|_| !self.ahead.worker.is_locked()) else {
            return;
        };
        spawn_ahead(move || {
            let Some(_worker) = this.ahead.worker.try_lock() else { return };
            let mut unit = units.start;
            while (1..=FARTHEST).contains(&this.ahead.target.load(Relaxed).saturating_sub(unit))
                && matches!(this.unit(unit), Ok(Some(_)))
            {
                unit += 1;
            }
        });
    }
}
