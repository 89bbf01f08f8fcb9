//! Counts the bytes that a thread scans, so that work which reports only its end can show progress.

use std::cell::RefCell;

type Listener = Box<dyn FnMut(u64)>;

thread_local! {
    static LISTENER: RefCell<Option<Listener>> = const { RefCell::new(None) };
}

/// Runs `work`, and tells `listener` of each stretch that it scans on this thread.
pub fn during<T>(listener: impl FnMut(u64) + 'static, work: impl FnOnce() -> T) -> T {
    let outer = LISTENER.replace(Some(Box::new(listener)));
    let result = work();
    LISTENER.set(outer);
    result
}

/// Runs `read`, which is a step of a scan, and counts the bytes that it gives. The scans that the
/// layers below make for it are not counted again.
pub fn counting<E>(read: impl FnOnce() -> Result<usize, E>) -> Result<usize, E> {
    let mut listener = LISTENER.take();
    let outcome = read();
    if let (Some(listener), Ok(count)) = (&mut listener, &outcome) {
        listener(*count as u64);
    }
    LISTENER.set(listener);
    outcome
}
