//! The introsort of libc++ 19. Its budget of partitions keeps it from being quadratic.

use std::ops::Range;

use super::{Equivalence, heap, sort_at, sort_stably, try_insertion_sort};

const LONGEST_STABLE: usize = 23;
/// Past this length, the pivot is the median of three medians.
const NINE_SAMPLES_AFTER: usize = 128;

/// A range that is still to be sorted.
struct Part {
    range: Range<usize>,
    /// How many more times it may be partitioned.
    budget: u32,
    /// Whether the library takes it that no entry precedes it.
    is_leftmost: bool,
}

pub fn sort(entries: &mut [Equivalence]) {
    let budget = 2 * entries.len().max(1).ilog2();
    let mut pending = vec![Part { range: 0..entries.len(), budget, is_leftmost: true }];
    while let Some(part) = pending.pop() {
        match (part.range.len(), part.budget) {
            (..=LONGEST_STABLE, _) => sort_stably(&mut entries[part.range]),
            (_, 0) => heap::sort(&mut entries[part.range]),
            _ => divide(entries, &part, &mut pending),
        }
    }
}

/// Partitions `part`, and adds what is not yet sorted of it to `pending`.
fn divide(entries: &mut [Equivalence], part: &Part, pending: &mut Vec<Part>) {
    let Range { start, end } = part.range;
    let budget = part.budget - 1;
    move_pivot_to_front(&mut entries[start..end]);
    let pivot = entries[start].source;
    // If the entry before the range equals the pivot, nothing in the range is smaller.
    let is_flat = !part.is_leftmost && entries[start - 1].source >= pivot;
    let (low_count, has_moved) = partition(&mut entries[start + 1..end], |entry| {
        entry.source < pivot || (is_flat && entry.source == pivot)
    });
    let pivot_place = start + low_count;
    entries.swap(start, pivot_place);

    let left = start..pivot_place;
    let right = pivot_place + 1..end;
    if is_flat {
        pending.push(Part { range: right, budget, is_leftmost: false });
        return;
    }
    let is_left_sorted = !has_moved && try_insertion_sort(&mut entries[left.clone()]);
    let is_right_sorted = !has_moved && try_insertion_sort(&mut entries[right.clone()]);
    if !is_right_sorted {
        let is_leftmost = part.is_leftmost && is_left_sorted;
        pending.push(Part { range: right, budget, is_leftmost });
    }
    if !is_left_sorted {
        pending.push(Part { range: left, budget, is_leftmost: part.is_leftmost });
    }
}

fn move_pivot_to_front(range: &mut [Equivalence]) {
    let middle = range.len() / 2;
    let last = range.len() - 1;
    if range.len() <= NINE_SAMPLES_AFTER {
        sort_at(range, &[middle, 0, last]);
        return;
    }
    sort_at(range, &[0, middle, last]);
    sort_at(range, &[1, middle - 1, last - 1]);
    sort_at(range, &[2, middle + 1, last - 2]);
    sort_at(range, &[middle - 1, middle, middle + 1]);
    range.swap(0, middle);
}

/// Swaps from both ends until the low entries come first. Returns their number, and whether any
/// entry had to move.
fn partition(range: &mut [Equivalence], is_low: impl Fn(&Equivalence) -> bool) -> (usize, bool) {
    let mut low = 0;
    let mut high = range.len();
    let mut has_moved = false;
    loop {
        while low < high && is_low(&range[low]) {
            low += 1;
        }
        while low < high && !is_low(&range[high - 1]) {
            high -= 1;
        }
        if low == high {
            return (low, has_moved);
        }
        range.swap(low, high - 1);
        has_moved = true;
    }
}
