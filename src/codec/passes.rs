//! Tells whoever watches how far the first pass over a stream has come.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::Mutex;

/// The stream that has moved last.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Pass {
    /// How many of its stored bytes have been decoded, and how many there are.
    pub done: u64,
    pub total: Option<u64>,
}

/// What the streams of one tree report. Nothing waits for a watcher, who asks when it likes.
#[derive(Default)]
pub struct Passes {
    latest: Mutex<Pass>,
    /// How many archives are being read to their end, as a later member might replace an earlier one.
    searches: AtomicU32,
}

/// Stands for such an archive until it is dropped.
pub struct SearchForLast<'a>(&'a Passes);

impl Passes {
    pub fn report(&self, pass: Pass) {
        *self.latest.lock() = pass;
    }

    pub fn latest(&self) -> Pass {
        *self.latest.lock()
    }

    pub fn search_for_last(&self) -> SearchForLast<'_> {
        self.searches.fetch_add(1, Relaxed);
        SearchForLast(self)
    }

    /// Whether `--first-match` would shorten what is going on.
    pub fn is_searching_for_last(&self) -> bool {
        self.searches.load(Relaxed) > 0
    }
}

impl Drop for SearchForLast<'_> {
    fn drop(&mut self) {
        self.0.searches.fetch_sub(1, Relaxed);
    }
}
