//! Bytes that are only copied, but may not be served before a hash over all of them has passed.

use std::sync::Arc;

use super::{Holes, Memo, Origin, Source, Span, Src, rest};
use crate::error::Result;

/// Where the bytes are, and how they are checked.
pub trait Guard: Send + Sync + 'static {
    /// The bytes, not yet checked.
    fn open(&self) -> Result<Src>;

    fn check(&self, bytes: &Src) -> Result<()>;
}

/// The check runs at the first read. The bytes stay out of the cache.
pub struct Guarded<G> {
    layer: &'static str,
    len: u64,
    guard: G,
    bytes: Memo<Src>,
    checked: Memo<()>,
}

impl<G: Guard> Guarded<G> {
    pub fn source(layer: &'static str, len: u64, guard: G) -> Src {
        Arc::new(Self { layer, len, guard, bytes: Memo::default(), checked: Memo::default() })
    }

    fn bytes(&self) -> Result<&Src> {
        self.bytes.get(|| self.guard.open())
    }
}

impl<G: Guard> Source for Guarded<G> {
    fn layer(&self) -> &str {
        self.layer
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.len)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        let source = self.bytes()?.clone();
        Ok(rest(self.len, offset, || Origin::Guarded { source, offset }))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let bytes = self.bytes()?;
        self.checked.get(|| self.guard.check(bytes))?;
        bytes.read_at(offset, buffer)
    }

    fn holes(&self) -> Holes {
        Holes::None
    }
}
