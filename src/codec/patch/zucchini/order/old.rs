//! The quicksort of libc++ 8 to 16.

use super::{Equivalence, sort_at, sort_stably, try_insertion_sort};
use crate::{
    error::Result,
    limits::{self, MAX_STEPS_PER_EQUIVALENCE},
};

const LONGEST_STABLE: usize = 30;
/// From this length on, the pivot is the median of five entries rather than of three.
const FIVE_SAMPLES_FROM: usize = 1000;

/// It is quadratic on a crafted list, so its steps are capped.
pub fn sort(entries: &mut [Equivalence]) -> Result<()> {
    let most_steps = entries.len() as u64 * MAX_STEPS_PER_EQUIVALENCE;
    let mut steps = 0;
    let mut pending = vec![entries];
    while let Some(range) = pending.pop() {
        steps += range.len() as u64;
        limits::check("the number of steps to sort the equivalences", steps, most_steps)?;
        if range.len() <= LONGEST_STABLE {
            sort_stably(range);
            continue;
        }
        match partition(range) {
            Split::Around { pivot, has_moved } => {
                let (left, rest) = range.split_at_mut(pivot);
                for part in [left, &mut rest[1..]] {
                    if has_moved || !try_insertion_sort(part) {
                        pending.push(part);
                    }
                }
            }
            Split::AfterLeast(start) => pending.push(&mut range[start..]),
        }
    }
    Ok(())
}

enum Split {
    /// The pivot is at its final place, with the smaller entries before it.
    Around { pivot: usize, has_moved: bool },
    /// Nothing is smaller than the pivot, and the entries that equal it come before this place.
    AfterLeast(usize),
}

fn partition(range: &mut [Equivalence]) -> Split {
    let last = range.len() - 1;
    let quarter = range.len() / 4;
    let mut middle = range.len() / 2;
    let mut has_moved = match range.len() {
        FIVE_SAMPLES_FROM.. => sort_at(range, &[0, quarter, middle, middle + quarter, last]),
        _ => sort_at(range, &[0, middle, last]),
    };
    let pivot = range[middle].source;
    let mut high = last;
    if range[0].source >= pivot {
        let Some(smaller) = (1..last).rfind(|&index| range[index].source < pivot) else {
            return Split::AfterLeast(gather_least(range));
        };
        high = smaller;
        range.swap(0, high);
        has_moved = true;
    }
    let mut low = 1;
    if low < high {
        loop {
            while range[low].source < pivot {
                low += 1;
            }
            high -= 1;
            while range[high].source >= pivot {
                high -= 1;
            }
            if low > high {
                break;
            }
            range.swap(low, high);
            has_moved = true;
            if middle == low {
                middle = high;
            }
            low += 1;
        }
    }
    if pivot < range[low].source {
        range.swap(low, middle);
        has_moved = true;
    }
    Split::Around { pivot: low, has_moved }
}

/// Moves the entries that equal the first, which is the least, to the front. Returns their number.
fn gather_least(range: &mut [Equivalence]) -> usize {
    let least = range[0].source;
    let mut low = 1;
    let mut high = range.len() - 1;
    if range[high].source <= least {
        let Some(greater) = (low..high).find(|&index| range[index].source > least) else {
            return range.len();
        };
        range.swap(greater, high);
        low = greater + 1;
    }
    if low == high {
        return range.len();
    }
    loop {
        while range[low].source <= least {
            low += 1;
        }
        high -= 1;
        while range[high].source > least {
            high -= 1;
        }
        if low >= high {
            return low;
        }
        range.swap(low, high);
        low += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::error::ErrorKind;

    /// A list on which every pivot is bad. The sort is played through, and each entry gets the next
    /// smallest source when it is first taken as a sample.
    fn adversarial_list(len: u32) -> Vec<Equivalence> {
        const UNDECIDED: u32 = u32::MAX;
        let undecided = |destination| Equivalence { source: UNDECIDED, destination, len: 0 };
        let mut entries: Vec<_> = (0..len).map(undecided).collect();
        let mut sources = 0..;
        let mut rest = &mut entries[..];
        while rest.len() >= FIVE_SAMPLES_FROM {
            let quarter = rest.len() / 4;
            let middle = rest.len() / 2;
            for place in [0, quarter, middle, middle + quarter, rest.len() - 1] {
                rest[place].source = rest[place].source.min(sources.next().unwrap());
            }
            let Split::Around { pivot, .. } = partition(rest) else {
                panic!("no sources are equal")
            };
            rest = &mut rest[pivot + 1..];
        }
        entries.sort_by_key(|entry| entry.destination);
        entries
    }

    #[test]
    fn a_list_that_would_take_quadratic_time_is_refused() {
        let outcome = sort(&mut adversarial_list(20_000));
        assert_eq!(outcome.map_err(|error| error.kind()), Err(ErrorKind::Limit));
    }
}
