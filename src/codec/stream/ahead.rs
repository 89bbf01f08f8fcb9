//! Decodes a stream ahead of a sequential reader: on one worker, or on all where restart points cut
//! it into intervals.

use std::{ops::Range, sync::Arc};

use super::{LayerIndex, Stream, UNIT};
use crate::{
    source::{Cache, ReadAhead},
    sync::Mutex,
};

/// The kernel's requests come out of order, so a unit is done with only this many units later.
const LAG: u64 = 3;
/// How many intervals are measured to tell how far ahead to look.
const SAMPLED_INTERVALS: u64 = 16;

pub struct Ahead {
    read_ahead: ReadAhead,
    wanted: Mutex<Wanted>,
}

/// What the single worker should decode.
#[derive(Default)]
struct Wanted {
    units: Range<u64>,
    /// Whether it is queued or at work.
    has_worker: bool,
}

impl Ahead {
    pub fn new(cache: &Cache, restart_points: Option<&LayerIndex>) -> Self {
        let interval = restart_points.map_or(0, mean_interval);
        // Intervals vary in length, so each core is allowed longer ones than the mean.
        let per_job = if interval > UNIT { interval.saturating_mul(2) } else { UNIT };
        Self { read_ahead: ReadAhead::new(cache, per_job), wanted: Mutex::default() }
    }
}

/// The mean distance between the first restart points, or 0 if there are none.
fn mean_interval(saved: &LayerIndex) -> u64 {
    let mut end = 0;
    let mut count = 0;
    while count < SAMPLED_INTERVALS
        && let Some(point) = saved.point_after(end)
    {
        end = point.offset;
        count += 1;
    }
    end / count.max(1)
}

impl Stream {
    /// Records a read, and has workers decode what is likely to be read next.
    pub(super) fn decode_ahead(&self, offset: u64, len: usize) {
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
        if let Some(saved) = self.restart_points()
            && saved.point_after(offset).is_some()
        {
            self.decode_intervals(saved, range);
        } else {
            self.decode_in_order((offset + len as u64).div_ceil(UNIT)..range.end.div_ceil(UNIT));
        }
    }

    /// Gives each interval that starts in `range` to a worker.
    fn decode_intervals(&self, saved: &LayerIndex, range: Range<u64>) {
        // The end of a longer interval would be evicted before the reader got to it.
        let most_units = (self.decoding.cache.budget() / 8 / UNIT).max(1);
        let mut next = saved.point_after(range.start.saturating_sub(1));
        while let Some(start) = next
            && start.offset < range.end
        {
            next = saved.point_after(start.offset);
            let first = start.offset.div_ceil(UNIT);
            let end = next.as_ref().map_or(first, |next| next.offset.div_ceil(UNIT));
            self.decode_on_worker(first..end.min(first + most_units));
        }
    }

    pub(super) fn decode_on_worker(&self, units: Range<u64>) {
        let Some(this) = self.this.upgrade() else { return };
        self.decoding.cache.workers.spawn(move || {
            for unit in units {
                if !matches!(this.unit(unit), Ok(Some(_))) {
                    return;
                }
            }
        });
    }

    /// Has a worker decode `units`. One worker at a time is enough, as each unit needs the last.
    fn decode_in_order(&self, units: Range<u64>) {
        let wanted = Wanted { units, has_worker: true };
        let before = std::mem::replace(&mut *self.ahead.wanted.lock(), wanted);
        if !before.has_worker
            && let Some(this) = self.this.upgrade()
        {
            let worker = Worker(this);
            self.decoding.cache.workers.spawn(move || worker.run());
        }
    }
}

/// The one job that decodes a stream in order. It asks for each unit only when it gets to it, since
/// the reader may have gone far while the job was queued.
struct Worker(Arc<Stream>);

impl Worker {
    fn run(&self) {
        while let Some(unit) = { self.0.ahead.wanted.lock().units.next() } {
            if !matches!(self.0.unit(unit), Ok(Some(_))) {
                return;
            }
        }
    }
}

impl Drop for Worker {
    /// This also runs if the job is dropped from a full queue.
    fn drop(&mut self) {
        self.0.ahead.wanted.lock().has_worker = false;
    }
}
