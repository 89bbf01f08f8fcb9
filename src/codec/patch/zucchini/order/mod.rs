//! The order in which the generator left equivalences that have the same source.
//!
//! It sorts with C++'s `std::sort`, which is not stable, and the first of a tie wins the offset map.
//! So the result depends on the C++ library, which the patch does not name. Each module here moves
//! entries exactly as one library does.

mod heap;
mod new;
mod old;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::layout::Equivalence;
use crate::error::Result;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TieOrder {
    /// That of libc++ 8 to 16, in the generators of Android 13 and 14.
    Old,
    /// That of libc++ 19, in the generators from Android 15 on.
    New,
}

impl TieOrder {
    pub fn other(self) -> Self {
        match self {
            Self::Old => Self::New,
            Self::New => Self::Old,
        }
    }

    /// Sorts by source.
    pub(super) fn sort(self, entries: &mut [Equivalence]) -> Result<()> {
        match self {
            Self::Old => old::sort(entries),
            Self::New => {
                new::sort(entries);
                Ok(())
            }
        }
    }
}

/// The order that a patch of this update last needed. One generator made them all.
#[derive(Default)]
pub struct LastOrder {
    is_old: AtomicBool,
}

impl LastOrder {
    pub fn get(&self) -> TieOrder {
        if self.is_old.load(Relaxed) { TieOrder::Old } else { TieOrder::New }
    }

    pub fn set(&self, order: TieOrder) {
        self.is_old.store(order == TieOrder::Old, Relaxed);
    }
}

fn sort_stably(entries: &mut [Equivalence]) {
    entries.sort_by_key(|entry| entry.source);
}

/// Puts the entries at three or more `places` in order, and returns whether any had to move.
fn arrange(entries: &mut [Equivalence], places: &[usize]) -> bool {
    let mut has_moved = false;
    for count in 1..places.len() {
        for pair in places[..=count].windows(2).rev() {
            if entries[pair[0]].source <= entries[pair[1]].source {
                break;
            }
            entries.swap(pair[0], pair[1]);
            has_moved = true;
        }
    }
    has_moved
}

/// Sorts by insertion, but gives up when too many entries are out of place. What it has moved by
/// then stays moved. Returns whether it has finished.
fn attempt(entries: &mut [Equivalence]) -> bool {
    const ALWAYS_FINISHED: usize = 5;
    const MOST_INSERTIONS: usize = 8;
    if entries.len() <= ALWAYS_FINISHED {
        sort_stably(entries);
        return true;
    }
    arrange(entries, &[0, 1, 2]);
    let mut insertions = 0;
    for index in 3..entries.len() {
        let source = entries[index].source;
        if source < entries[index - 1].source {
            let place = entries[..index].partition_point(|entry| entry.source <= source);
            entries[place..=index].rotate_right(1);
            insertions += 1;
            if insertions == MOST_INSERTIONS {
                return index + 1 == entries.len();
            }
        }
    }
    true
}
