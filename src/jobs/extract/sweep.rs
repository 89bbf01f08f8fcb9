//! Orders the entries of a folder tree as their data is stored, so that each unit is decoded once.

use std::{cmp::Reverse, collections::BTreeMap};

/// Gives entries in one sweep from low positions to high. Those that turn up behind it wait for the
/// next sweep.
pub struct Sweep<T> {
    /// Of the entries at one position, the latest comes first.
    waiting: BTreeMap<(u64, Reverse<u64>), T>,
    position: u64,
    added: u64,
}

impl<T> Sweep<T> {
    pub fn new() -> Self {
        Self { waiting: BTreeMap::new(), position: 0, added: 0 }
    }

    pub fn len(&self) -> usize {
        self.waiting.len()
    }

    /// An entry without a position comes next.
    pub fn add(&mut self, position: Option<u64>, entry: T) {
        self.added += 1;
        self.waiting.insert((position.unwrap_or(self.position), Reverse(self.added)), entry);
    }

    pub fn next(&mut self) -> Option<T> {
        let ahead = self.waiting.range((self.position, Reverse(u64::MAX))..).next();
        let key = *ahead.or_else(|| self.waiting.first_key_value())?.0;
        self.position = key.0;
        self.waiting.remove(&key)
    }
}
