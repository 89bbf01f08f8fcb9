//! A cap on the steps that are quadratic for a crafted list of equivalences.

use crate::{
    error::Result,
    limits::{self, MAX_STEPS_PER_EQUIVALENCE},
};

/// Counts the entries that a sort or a search looks at.
pub struct Work {
    done: u64,
    limit: u64,
}

impl Work {
    pub fn for_entries(count: usize) -> Self {
        Self { done: 0, limit: count as u64 * MAX_STEPS_PER_EQUIVALENCE }
    }

    pub fn spend(&mut self, steps: usize) -> Result<()> {
        self.done += steps as u64;
        limits::check("the number of steps to order the equivalences", self.done, self.limit)
    }
}
