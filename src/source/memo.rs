//! A value that is worked out once, on first use.

use std::sync::OnceLock;

use super::LongMutex;
use crate::error::Result;

/// Like `OnceLock`, but a failure that may pass, such as a network error, is tried again.
pub struct Memo<T> {
    value: OnceLock<Result<T>>,
    making: LongMutex<()>,
}

impl<T> Default for Memo<T> {
    fn default() -> Self {
        Self { value: OnceLock::new(), making: LongMutex::new(()) }
    }
}

impl<T> Memo<T> {
    /// The value, from `make` if this is the first call. Other callers wait for it.
    pub fn get(&self, make: impl FnOnce() -> Result<T>) -> Result<&T> {
        let outcome = match self.value.get() {
            Some(outcome) => outcome,
            None => {
                let _making = self.making.lock();
                match self.value.get() {
                    Some(outcome) => outcome,
                    None => match make() {
                        Err(error) if !error.is_lasting() => return Err(error),
                        outcome => self.value.get_or_init(|| outcome),
                    },
                }
            }
        };
        outcome.as_ref().map_err(Clone::clone)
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
