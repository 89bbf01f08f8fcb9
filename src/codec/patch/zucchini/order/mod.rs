//! The order in which the generator left equivalences that have the same source.
//!
//! It sorts with C++'s `std::sort`, which is not stable, and the first of a tie wins the offset map.
//! So the result depends on the C++ library, which the patch does not name. Each module here moves
//! entries exactly as one library does.

mod heap;
mod new;
mod old;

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
            Self::Old => old::sort(entries)?,
            Self::New => new::sort(entries),
        }
        Ok(())
    }
}

fn sort_stably(entries: &mut [Equivalence]) {
    entries.sort_by_key(|entry| entry.source);
}

/// Puts the entries at three or more `places` in order, and returns whether any had to move.
fn sort_at(entries: &mut [Equivalence], places: &[usize]) -> bool {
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
fn try_insertion_sort(entries: &mut [Equivalence]) -> bool {
    const ALWAYS_FINISHED: usize = 5;
    const MOST_INSERTIONS: usize = 8;
    if entries.len() <= ALWAYS_FINISHED {
        sort_stably(entries);
        return true;
    }
    sort_at(entries, &[0, 1, 2]);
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

/// The expected digests are those of `std::sort` in libc++ 16 and 19, on the same lists.
#[cfg(test)]
mod tests {
    use super::*;

    struct Random(u64);

    impl Random {
        fn next(&mut self) -> u32 {
            self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
            (self.0 >> 33) as u32
        }
    }

    /// Sorts `sources`, and adds the order in which they end up to `digest`.
    fn sort_into(digest: u32, order: TieOrder, sources: Vec<u32>) -> u32 {
        let entry = |(destination, source)| Equivalence { source, destination, len: 0 };
        let mut entries: Vec<_> = (0..).zip(sources).map(entry).collect();
        order.sort(&mut entries).unwrap();
        let add =
            |sum: u32, entry: &Equivalence| sum.wrapping_mul(31).wrapping_add(entry.destination);
        entries.iter().fold(digest, add)
    }

    /// A list with many ties that is shuffled, roughly ascending, descending or nearly sorted.
    fn list(round: u32, random: &mut Random) -> Vec<u32> {
        let len = random.next() % if round.is_multiple_of(10) { 3000 } else { 200 } + 1;
        let spread = random.next() % len + 1;
        let source = |index| match (round % 4, random.next()) {
            (0, value) => value % spread,
            (1, value) if value % 16 == 0 => value / 16 % spread,
            (2, _) => (len - index) * spread / len,
            (3, value) if value % 200 == 0 => value / 200 % spread,
            _ => index * spread / len,
        };
        (0..len).map(source).collect()
    }

    #[test]
    fn ties_fall_as_in_the_libraries() {
        for (order, expected) in [(TieOrder::Old, 0xaa65802e), (TieOrder::New, 0xee2b156e)] {
            let mut random = Random(1);
            let lists = (0..600).map(|round| list(round, &mut random));
            assert_eq!(lists.fold(0, |digest, list| sort_into(digest, order, list)), expected);
        }
    }

    #[test]
    fn ties_fall_as_in_the_library_when_it_resorts_to_a_heap() {
        // With the least values at these places, every pivot is bad.
        let least = [
            0, 119, 2, 60, 4, 61, 6, 62, 8, 63, 10, 64, 12, 65, 14, 66, 16, 67, 18, 68, 20, 69, 22,
            70, 23, 118, 117, 116, 115, 114,
        ];
        let mut random = Random(1);
        let source = |place| match least.iter().position(|&other| other == place) {
            Some(rank) => rank as u32,
            None => 30 + random.next() % 8,
        };
        assert_eq!(sort_into(0, TieOrder::New, (0..120).map(source).collect()), 0x6a156fb6);
    }
}
