//! An index that is built only as far as reads have reached.

use std::sync::OnceLock;

use super::{Extents, LongMutex, Span};
use crate::{error::Result, sync::RwLock};

/// Walks a format's headers from the front.
pub trait Indexer: Send {
    /// Indexes a little more. Returns whether there may be more after that.
    fn step(&mut self, extents: &RwLock<Extents>) -> Result<bool>;
}

/// [`Extents`] that an [`Indexer`] extends on demand. Readers of the indexed part never wait
/// for it.
pub struct Growing<I> {
    extents: RwLock<Extents>,
    indexer: LongMutex<I>,
    /// How the walk has ended.
    end: OnceLock<Result<()>>,
}

impl<I: Indexer> Growing<I> {
    pub fn new(extents: Extents, indexer: I) -> Self {
        Self {
            extents: RwLock::new(extents),
            indexer: LongMutex::new(indexer),
            end: OnceLock::new(),
        }
    }

    /// The span at `offset`. Past damage, this is the error that stopped the indexer.
    pub fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        loop {
            if let Some(span) = self.extents.read().span_at(offset) {
                return Ok(Some(span));
            }
            let mut indexer = self.indexer.lock()?;
            // Whoever had the indexer before may have got far enough.
            if offset >= self.indexed() && !self.step(&mut indexer)? {
                return Ok(self.extents.read().span_at(offset));
            }
        }
    }

    /// Indexes everything.
    pub fn complete(&self) -> Result<()> {
        while self.step(&mut *self.indexer.lock()?)? {}
        Ok(())
    }

    /// The number of bytes indexed so far.
    pub fn indexed(&self) -> u64 {
        self.extents.read().len()
    }

    /// The full length, if the indexer is known to have reached it.
    pub fn known_len(&self) -> Option<u64> {
        match self.end.get() {
            Some(Ok(())) => Some(self.indexed()),
            _ => None,
        }
    }

    /// What the indexer has learned.
    pub fn inspect<T>(&self, look: impl FnOnce(&I) -> T) -> T {
        self.indexer.inspect(look)
    }

    fn step(&self, indexer: &mut I) -> Result<bool> {
        if let Some(end) = self.end.get() {
            return end.clone().map(|()| false);
        }
        let outcome = indexer.step(&self.extents);
        match &outcome {
            Ok(false) => _ = self.end.set(Ok(())),
            Err(error) if error.is_lasting() => _ = self.end.set(Err(error.clone())),
            _ => {}
        }
        outcome
    }
}
