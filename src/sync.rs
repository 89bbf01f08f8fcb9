//! The standard locks, without poisoning: a panic in one request must not fail the next.
//!
//! parking_lot does not poison either, but it queues waiting threads in one table for the process.
//! A forked child inherits that table with threads in it that the child does not have.

pub use std::sync::{MutexGuard, RwLockReadGuard, RwLockWriteGuard};
use std::{
    sync::{
        PoisonError,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

#[derive(Default)]
pub struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub const fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn into_inner(self) -> T {
        self.0.into_inner().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub struct RwLock<T>(std::sync::RwLock<T>);

impl<T> RwLock<T> {
    pub fn new(value: T) -> Self {
        Self(std::sync::RwLock::new(value))
    }

    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}

#[derive(Default)]
pub struct Condvar {
    condvar: std::sync::Condvar,
    /// The standard one makes a system call even to wake nobody. A waiter is counted while it holds
    /// the mutex, so whoever changes the state after that sees the count.
    waiters: AtomicUsize,
}

impl Condvar {
    /// Waits for a notification, but no longer than `timeout`.
    pub fn wait<'a, T>(&self, guard: MutexGuard<'a, T>, timeout: Duration) -> MutexGuard<'a, T> {
        self.waiters.fetch_add(1, Relaxed);
        let woken = self.condvar.wait_timeout(guard, timeout);
        self.waiters.fetch_sub(1, Relaxed);
        woken.unwrap_or_else(PoisonError::into_inner).0
    }

    pub fn notify_one(&self) {
        if self.waiters.load(Relaxed) > 0 {
            self.condvar.notify_one();
        }
    }

    pub fn notify_all(&self) {
        if self.waiters.load(Relaxed) > 0 {
            self.condvar.notify_all();
        }
    }
}
