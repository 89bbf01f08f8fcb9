//! An index that is built only as far as reads have reached.

use parking_lot::{MutexGuard, RwLock};

use super::{Extents, LongMutex, Span};
use crate::error::{Error, Result};

/// Walks a format's headers from the front.
pub trait Indexer: Send {
    /// Indexes a little more. Returns whether there may be more after that.
    fn step(&mut self, extents: &RwLock<Extents>) -> Result<bool>;
}

/// [`Extents`] that an [`Indexer`] extends on demand. Readers of the indexed part never wait
/// for it.
pub struct Growing<I> {
    extents: RwLock<Extents>,
    progress: LongMutex<Progress<I>>,
}

struct Progress<I> {
    indexer: I,
    end: Option<std::result::Result<(), Error>>,
}

impl<I: Indexer> Growing<I> {
    pub fn new(extents: Extents, indexer: I) -> Self {
        Self {
            extents: RwLock::new(extents),
            progress: LongMutex::new(Progress { indexer, end: None }),
        }
    }

    /// The span at `offset`. Past damage, this is the error that stopped the indexer.
    pub fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        loop {
            if let Some(span) = self.extents.read().span_at(offset) {
                return Ok(Some(span));
            }
            let mut progress = self.progress.lock();
            if offset >= self.indexed() && !self.step(&mut progress)? {
                return Ok(self.extents.read().span_at(offset));
            }
        }
    }

    /// Indexes everything.
    pub fn complete(&self) -> Result<()> {
        while self.step(&mut self.progress.lock())? {}
        Ok(())
    }

    /// The number of bytes indexed so far.
    pub fn indexed(&self) -> u64 {
        self.extents.read().len()
    }

    /// The full length, if the indexer is known to have reached it.
    pub fn known_len(&self) -> Option<u64> {
        matches!(self.progress.try_lock()?.end, Some(Ok(()))).then(|| self.indexed())
    }

    /// What the indexer has learned.
    pub fn inspect<T>(&self, look: impl FnOnce(&I) -> T) -> T {
        look(&self.progress.lock().indexer)
    }

    fn step(&self, progress: &mut MutexGuard<'_, Progress<I>>) -> Result<bool> {
        if let Some(end) = &progress.end {
            return end.clone().map(|()| false);
        }
        let outcome = progress.indexer.step(&self.extents);
        match &outcome {
            Ok(false) => progress.end = Some(Ok(())),
            Err(error) if error.is_lasting() => progress.end = Some(Err(error.clone())),
            _ => {}
        }
        outcome
    }
}
