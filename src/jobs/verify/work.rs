//! The pieces of work that a verification is made of, and running them on every core.

use parking_lot::Mutex;

use crate::{
    error::Result,
    format::check::Check,
    jobs::Progress,
    source::{Src, cores},
};

/// A check, and the path of the file that it is about.
pub struct FileCheck {
    pub path: String,
    pub check: Check,
}

/// An input or a partition whose fingerprint is to be taken.
pub struct NamedFile {
    pub name: String,
    pub path: String,
    pub source: Result<Src>,
}

/// Maps `items` on every core, the heaviest first, and keeps their order.
pub fn in_parallel<T: Send, R: Send>(
    items: Vec<T>,
    weight: fn(&T) -> u64,
    work: impl Fn(T) -> R + Sync,
    progress: &dyn Progress,
) -> Vec<R> {
    let mut queue: Vec<_> = items.into_iter().enumerate().collect();
    queue.sort_by_key(|(_, item)| weight(item));
    queue.iter().for_each(|(_, item)| progress.found(weight(item)));
    let queue = Mutex::new(queue);
    let results = Mutex::new(Vec::new());
    std::thread::scope(|scope| {
        for _ in 0..cores() {
            scope.spawn(|| {
                while let Some((index, item)) = { queue.lock().pop() } {
                    let bytes = weight(&item);
                    let result = work(item);
                    results.lock().push((index, result));
                    progress.done(bytes);
                }
            });
        }
    });
    let mut results = results.into_inner();
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
