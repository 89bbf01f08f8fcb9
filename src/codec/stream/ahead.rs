//! Decodes a stream ahead of a sequential reader: on one worker, or on all where restart points cut
//! it into stretches.

use std::{ops::Range, sync::Arc};

use parking_lot::Mutex;

use super::{Notes, Stream, UNIT};
use crate::source::{Cache, ReadAhead, spawn_ahead};

/// The kernel's requests come out of order, so a unit is done with only this many units later.
const LAG: u64 = 3;
/// How many stretches are measured to tell how far ahead to look.
const SAMPLED_STRETCHES: usize = 16;

pub struct Ahead {
    read_ahead: ReadAhead,
    /// What the single worker should decode, and whether it is queued or at work.
    wanted: Mutex<(Range<u64>, bool)>,
}

impl Ahead {
    pub fn new(cache: &Cache, restart_points: Option<&Notes>) -> Self {
        let after = |offset: &u64| Some(restart_points?.point_after(*offset)?.offset);
        let offsets = std::iter::successors(after(&0), after).take(SAMPLED_STRETCHES);
        let stretch = (1..).zip(offsets).last().map_or(UNIT, |(count, end)| end / count);
        // Stretches vary in length, so each core gets room for longer ones.
        let read_ahead =
            ReadAhead::new(cache, if stretch > UNIT { stretch.saturating_mul(2) } else { UNIT });
        Self { read_ahead, wanted: Mutex::default() }
    }
}

impl Stream {
    /// Notes a read, and has workers decode what is likely to be read next.
    pub(super) fn note_read(&self, offset: u64, len: usize) {
        let Some(range) = self.ahead.read_ahead.observe(offset, len) else { return };
        // A reader that streams will not come back, and a checkpoint serves one that does. Memory that
        // is used again at once is much quicker than memory that is touched for the first time.
        if let Some(done) = (offset / UNIT).checked_sub(LAG)
            && self.has_checkpoints()
            && self.ahead.read_ahead.is_streaming()
        {
            // The reader has moved as far as the range is long, which may be several units.
            let passed = (range.end - range.start).div_ceil(UNIT);
            for unit in done.saturating_sub(passed)..=done {
                self.decoding.cache.evict((self.id, unit));
            }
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
        let (_, has_worker) = std::mem::replace(&mut *self.ahead.wanted.lock(), (units, true));
        let Some(worker) = self.this.upgrade().filter(|_| !has_worker).map(Worker) else { return };
        spawn_ahead(move || worker.run());
    }
}

/// The one job that decodes a stream in order. It asks for each unit only when it gets to it, since
/// the reader may have gone far while the job was queued.
struct Worker(Arc<Stream>);

impl Worker {
    fn run(&self) {
        while let Some(unit) = { self.0.ahead.wanted.lock().0.next() } {
            if !matches!(self.0.unit(unit), Ok(Some(_))) {
                return;
            }
        }
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.0.ahead.wanted.lock().1 = false;
    }
}
