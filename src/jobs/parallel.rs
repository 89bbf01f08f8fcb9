//! Runs pieces of work on every core.

use std::{cmp::Reverse, sync::mpsc};

use parking_lot::Mutex;

use super::Progress;
use crate::source::{cores, meter};

/// Maps `items`, which are begun in their order.
pub fn in_order<T: Send, R: Send>(items: Vec<T>, work: impl Fn(T) -> R + Sync) -> Vec<R> {
    let threads = cores().min(items.len());
    let queue = Mutex::new(items.into_iter().enumerate());
    let results = Mutex::new(Vec::new());
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                while let Some((index, item)) = { queue.lock().next() } {
                    let result = work(item);
                    results.lock().push((index, result));
                }
            });
        }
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
/// together. `progress` hears of the bytes as they are scanned.
pub fn heaviest_first<T: Send, R: Send>(
    items: Vec<T>,
    weight: fn(&T) -> u64,
    work: impl Fn(T) -> R + Sync,
    progress: &dyn Progress,
) -> Vec<R> {
    items.iter().for_each(|item| progress.found(weight(item)));
    let (sender, receiver) = mpsc::channel();
    let metered = move |item| {
        let mut share = Share { left: weight(&item), sender: sender.clone() };
        meter::during(move |bytes| share.report(bytes), || work(item))
    };
    std::thread::scope(|scope| {
        scope.spawn(move || receiver.iter().for_each(|bytes| progress.done(bytes)));
        by_key(items, |item| Reverse(weight(item)), metered)
    })
}

fn by_index<R>(mut results: Vec<(usize, R)>) -> Vec<R> {
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}

/// An item's part of the progress. Its reports add up to its weight, whatever it really scans.
struct Share {
    left: u64,
    sender: mpsc::Sender<u64>,
}

impl Share {
    fn report(&mut self, bytes: u64) {
        let bytes = bytes.min(self.left);
        self.left -= bytes;
        let _ = self.sender.send(bytes);
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.report(self.left);
    }
}
