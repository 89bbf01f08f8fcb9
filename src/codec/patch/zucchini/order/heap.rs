//! The heapsort that libc++ 19 falls back to.

use super::Equivalence;

pub fn sort(entries: &mut [Equivalence]) {
    for parent in (0..entries.len() / 2).rev() {
        sink(entries, parent);
    }
    for len in (2..=entries.len()).rev() {
        move_root_to_end(&mut entries[..len]);
    }
}

/// The larger child of `parent`, or the left one of two that are equal.
fn larger_child(heap: &[Equivalence], parent: usize) -> Option<usize> {
    let left = 2 * parent + 1;
    let left_source = heap.get(left)?.source;
    let is_right_larger = heap.get(left + 1).is_some_and(|right| right.source > left_source);
    Some(left + usize::from(is_right_larger))
}

fn sink(heap: &mut [Equivalence], mut place: usize) {
    while let Some(child) = larger_child(heap, place)
        && heap[child].source >= heap[place].source
    {
        heap.swap(place, child);
        place = child;
    }
}

/// The root sinks to a leaf, changes places with the last entry, and that entry rises.
fn move_root_to_end(heap: &mut [Equivalence]) {
    let last = heap.len() - 1;
    let mut place = 0;
    while let Some(child) = larger_child(heap, place) {
        heap.swap(place, child);
        place = child;
    }
    if place == last {
        return;
    }
    heap.swap(place, last);
    while place > 0 && heap[(place - 1) / 2].source < heap[place].source {
        heap.swap(place, (place - 1) / 2);
        place = (place - 1) / 2;
    }
}
