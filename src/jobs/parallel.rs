//! Runs pieces of work on every core.

use std::cmp::Reverse;

use rayon::{ThreadPoolBuilder, prelude::*};

use crate::{
    progress::{Task, counting_as},
    source::cores,
    sync::Mutex,
};

/// Hands each of `items` to `work`. They are begun in their order.
pub fn for_each<T: Send>(
    items: impl IntoIterator<Item = T, IntoIter: Send>,
    work: impl Fn(T) + Sync,
) {
    let items = items.into_iter();
    let threads = cores().min(items.size_hint().1.unwrap_or(usize::MAX));
    // The threads of rayon's global pool would be missing in a forked child.
    if threads > 1
        && let Ok(pool) = ThreadPoolBuilder::new().num_threads(threads).build()
    {
        // The bridge takes one item at a time, where a parallel vector would be cut into halves.
        Task::with_current(|task| {
            pool.install(|| items.par_bridge().for_each(|item| task.run(|| work(item))));
        });
    } else {
        items.for_each(work);
    }
}

/// Maps `items` and keeps their order, in which they are also begun.
pub fn in_order<T: Send, R: Send>(
    items: impl IntoIterator<Item = T, IntoIter: Send>,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    let results = Mutex::new(Vec::new());
    for_each(items.into_iter().enumerate(), |(index, item)| {
        let result = work(item);
        results.lock().push((index, result));
    });
    by_index(results.into_inner())
}

/// Maps `items` and keeps their order. They are begun in the order of their keys.
pub fn by_key<T: Send, R: Send, K: Ord>(
    items: Vec<T>,
    key: impl Fn(&T) -> K,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    let mut queue: Vec<_> = items.into_iter().enumerate().collect();
    queue.sort_by_cached_key(|(_, item)| key(item));
    by_index(in_order(queue, |(index, item)| (index, work(item))))
}

/// Maps `items` and keeps their order. The heaviest are begun first, so that the cores finish
/// together. The caller hears of their weight in bytes as they are scanned.
pub fn heaviest_first<T: Send, R: Send>(
    items: Vec<T>,
    weight: fn(&T) -> u64,
    work: impl Fn(T) -> R + Sync,
) -> Vec<R> {
    for item in &items {
        Task::with_current(|task| task.progress.found(weight(item)));
    }
    by_key(items, |item| Reverse(weight(item)), |item| counting_as(weight(&item), || work(item)))
}

fn by_index<R>(mut results: Vec<(usize, R)>) -> Vec<R> {
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
