//! A value that is worked out once, on first use.

use std::sync::OnceLock;

use super::LongMutex;
use crate::{error::Result, progress::check_cancelled};

/// Like `OnceLock`, but a failure that may pass, such as a network error, is tried again.
pub struct Memo<T> {
    value: OnceLock<Result<T>>,
    making: LongMutex<()>,
}

impl<T> Default for Memo<T> {
    fn default() -> Self {
        Self { value: OnceLock::new(), making: LongMutex::default() }
    }
}

impl<T> Memo<T> {
    /// The value, from `make` if this is the first call. Other callers wait for it.
    pub fn get(&self, make: impl FnOnce() -> Result<T>) -> Result<&T> {
        let outcome = match self.value.get() {
            Some(outcome) => outcome,
            None => self.make(make)?,
        };
        outcome.as_ref().map_err(Clone::clone)
    }

    /// Fails, and keeps nothing, if the outcome would not hold for a later caller.
    fn make(&self, make: impl FnOnce() -> Result<T>) -> Result<&Result<T>> {
        let _making = self.making.lock()?;
        if let Some(made_meanwhile) = self.value.get() {
            return Ok(made_meanwhile);
        }
        let outcome = make();
        check_cancelled()?;
        match outcome {
            Err(error) if !error.is_lasting() => Err(error),
            outcome => Ok(self.value.get_or_init(|| outcome)),
        }
    }

    /// Whether there is neither a value nor a lasting failure yet.
    pub fn is_unset(&self) -> bool {
        self.value.get().is_none()
    }

    /// The value, if it has been made.
    pub fn ready(&self) -> Option<&T> {
        self.value.get()?.as_ref().ok()
    }
}
