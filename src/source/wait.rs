//! The two ways to wait for another reader. Both tell the memory pool, and both can be cancelled.

use std::ops::{Deref, DerefMut};

use super::reservation::while_stalled;
use crate::{
    error::Result,
    progress::{CANCEL_PERIOD, Task, check_cancelled},
    sync::{Condvar, Mutex, MutexGuard},
};

/// A state that readers wait for each other to change. Its lock is never held during a read.
#[derive(Default)]
pub struct Monitor<T> {
    state: Mutex<T>,
    changed: Condvar,
}

impl<T> Monitor<T> {
    pub fn new(state: T) -> Self {
        Self { state: Mutex::new(state), changed: Condvar::default() }
    }

    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.state.lock()
    }

    /// Changes the state, and wakes those who wait.
    pub fn update(&self, change: impl FnOnce(&mut T)) {
        change(&mut self.state.lock());
        self.changed.notify_all();
    }

    /// Locks the state once it `is_ready`.
    pub fn wait_until(&self, is_ready: impl Fn(&T) -> bool) -> Result<MutexGuard<'_, T>> {
        let state = self.state.lock();
        if is_ready(&state) {
            return Ok(state);
        }
        drop(state);
        while_stalled(|| {
            loop {
                // This calls the user's code, so no lock may be held.
                check_cancelled()?;
                let state = self.state.lock();
                if is_ready(&state) {
                    return Ok(state);
                }
                drop(self.changed.wait(state, CANCEL_PERIOD));
            }
        })
    }
}

/// A mutex that is held during a read, which may take a pass over a stream or wait for memory.
#[derive(Default)]
pub struct LongMutex<T> {
    is_taken: Monitor<bool>,
    /// Only whoever has set `is_taken` locks this.
    value: Mutex<T>,
}

pub struct LongGuard<'a, T> {
    value: MutexGuard<'a, T>,
    is_taken: &'a Monitor<bool>,
}

impl<T> LongMutex<T> {
    pub fn new(value: T) -> Self {
        Self { is_taken: Monitor::default(), value: Mutex::new(value) }
    }

    pub fn lock(&self) -> Result<LongGuard<'_, T>> {
        *self.is_taken.wait_until(|is_taken| !is_taken)? = true;
        Ok(LongGuard { value: self.value.lock(), is_taken: &self.is_taken })
    }

    /// Shows the value to `look`, which reads nothing and has no way to fail.
    pub fn inspect<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        let value = Task::UNWATCHED.run(|| self.lock());
        look(&value.expect("nobody can cancel that task"))
    }
}

impl<T> Deref for LongGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.value
    }
}

impl<T> DerefMut for LongGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.value
    }
}

impl<T> Drop for LongGuard<'_, T> {
    fn drop(&mut self) {
        self.is_taken.update(|is_taken| *is_taken = false);
    }
}
