//! The patches of incremental updates. Each turns old bytes into new ones, in memory and whole.

pub mod bsdiff;
pub mod imgdiff;
pub mod lz4diff;
pub mod puff;
pub mod zucchini;

use std::sync::Arc;

use crate::{
    source::{Cache, Reservation},
    sync::Mutex,
};

/// What the patches of one update share.
pub struct Patcher {
    cache: Arc<Cache>,
    /// The order that a Zucchini patch last needed. One generator made them all.
    last_order: Mutex<zucchini::TieOrder>,
}

impl Patcher {
    pub fn new(cache: &Arc<Cache>) -> Self {
        Self { cache: cache.clone(), last_order: Mutex::new(zucchini::TieOrder::New) }
    }

    /// Counts `bytes` against the budget, for memory whose size only the patch itself tells.
    fn reserve(&self, bytes: usize) -> Reservation {
        self.cache.reserve(bytes as u64)
    }
}
