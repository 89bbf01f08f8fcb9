//! Text that is worked out from other bytes when it is first needed, and kept in the cache.

use std::sync::Arc;

use super::{Cache, Data, Holes, Memo, Origin, Source, Span, Src, rest};
use crate::error::Result;

pub struct Generated {
    cache: Arc<Cache>,
    owner: u64,
    generate: Box<dyn Fn() -> Result<Vec<u8>> + Send + Sync>,
    len: Memo<u64>,
}

impl Generated {
    /// `generate` must give the same bytes each time, as it runs again once they are evicted.
    pub fn source(
        cache: &Arc<Cache>,
        generate: impl Fn() -> Result<Vec<u8>> + Send + Sync + 'static,
    ) -> Src {
        Arc::new(Self {
            cache: cache.clone(),
            owner: cache.new_owner(),
            generate: Box::new(generate),
            len: Memo::default(),
        })
    }

    fn data(&self) -> Result<Arc<Data>> {
        self.cache.get_or_decode((self.owner, 0), &self.generate)
    }
}

impl Source for Generated {
    fn layer(&self) -> &str {
        "generated"
    }

    fn known_len(&self) -> Option<u64> {
        self.len.ready().copied()
    }

    fn len(&self) -> Result<u64> {
        self.len.get(|| Ok(self.data()?.bytes().len() as u64)).copied()
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        Ok(rest(self.len()?, offset, || Origin::Generated))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        Ok(self.data()?.copy_to(offset, buffer))
    }

    fn slow_seek(&self) -> bool {
        false
    }

    fn holes(&self) -> Holes {
        Holes::None
    }
}
