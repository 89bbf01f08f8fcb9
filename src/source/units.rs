//! Pieces that decode on their own, served through the cache.

use std::{ops::Range, sync::Arc};

use super::{Cache, Data, Extents, Mapping, Origin, ReadAhead, Source, Src};
use crate::{
    error::Result,
    limits::{self, KIB, MAX_UNIT},
    progress::check_cancelled,
};

/// Small units go to the workers in batches of this many decoded bytes.
const BATCH: u64 = 256 * KIB;

/// What a unit is made from.
pub struct Unit {
    /// The codec or operation that decodes it.
    pub codec: &'static str,
    /// Its own stored bytes.
    pub stored: Option<Src>,
    /// Other bytes that it is computed from, such as blocks of the base build.
    pub base: Option<Src>,
}

/// The numbered units of one file.
pub trait Decode: Send + Sync {
    /// The decoded length of a unit.
    fn len(&self, index: u64) -> Result<u64>;

    fn describe(&self, index: u64) -> Result<Unit>;

    /// The most memory that decoding a unit takes besides its output. Most decoders hold only the
    /// stored bytes, and those are no more than the output.
    fn working_memory(&self, index: u64) -> Result<u64> {
        self.len(index)
    }

    /// Writes every byte of `output`, which has the unit's length, or fails.
    fn decode(&self, index: u64, output: &mut [u8]) -> Result<()>;
}

/// A [`Decode`] joined to the cache.
pub struct Units {
    owner: u64,
    cache: Arc<Cache>,
    decoder: Arc<dyn Decode>,
    read_ahead: Option<ReadAhead>,
}

impl Units {
    /// Units of about `typical` bytes, which are decoded ahead of a sequential reader.
    pub fn new(cache: &Arc<Cache>, decoder: Arc<dyn Decode>, typical: u64) -> Arc<Self> {
        let read_ahead = Some(ReadAhead::new(cache, typical));
        Arc::new(Self { owner: cache.new_owner(), cache: cache.clone(), decoder, read_ahead })
    }

    /// Unit 0 of `decoder` as a source. It is computed only when read, never ahead.
    pub fn single(
        layer: &'static str,
        cache: &Arc<Cache>,
        decoder: Arc<dyn Decode>,
    ) -> Result<Src> {
        let mut extents = Extents::default();
        extents.push(decoder.len(0)?, Mapping::Encoded { unit: 0, offset: 0 })?;
        extents.set_units(Arc::new(Self {
            owner: cache.new_owner(),
            cache: cache.clone(),
            decoder,
            read_ahead: None,
        }));
        Ok(extents.finish(layer))
    }

    pub fn describe(&self, index: u64) -> Result<Unit> {
        self.decoder.describe(index)
    }

    pub fn len(&self, index: u64) -> Result<u64> {
        self.decoder.len(index)
    }

    pub fn read_ahead(&self) -> Option<&ReadAhead> {
        self.read_ahead.as_ref()
    }

    /// The decoded unit.
    pub fn get(&self, index: u64) -> Result<Arc<Data>> {
        self.cache.get_or_decode((self.owner, index), || {
            let _reservation = self.cache.reserve(self.memory_to_decode(index)?);
            check_cancelled()?;
            self.decode(index)
        })
    }

    pub(super) fn read(&self, index: u64, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let count = self.get(index)?.copy_to(offset, buffer);
        ensure!(count == buffer.len(), Damaged, "the range reaches past the end of its unit");
        Ok(())
    }

    /// Decodes a unit into the cache, unless it is there or under way, or memory is short.
    fn decode_if_free(&self, index: u64) {
        let Some(claim) = self.cache.try_claim((self.owner, index)) else { return };
        let Ok(bytes) = self.memory_to_decode(index) else { return };
        let Some(reservation) = self.cache.try_reserve(bytes) else { return };
        let decoded = self.decode(index);
        // From here on the cache counts the output, so the reservation must not count it too.
        drop(reservation);
        let _ = claim.fill(decoded);
    }

    fn memory_to_decode(&self, index: u64) -> Result<u64> {
        let len = self.decoder.len(index)?;
        limits::check("the decoded size of a unit", len, MAX_UNIT)?;
        // A larger claim is refused by the decoder before it is allocated.
        Ok(len + self.decoder.working_memory(index)?.min(8 * MAX_UNIT))
    }

    fn decode(&self, index: u64) -> Result<Vec<u8>> {
        let mut output = self.cache.buffer(self.decoder.len(index)? as usize);
        self.decoder.decode(index, &mut output)?;
        Ok(output)
    }
}

/// Queues the units behind `range` of `source` for the workers. A reader that arrives first
/// decodes its unit itself, so it never waits for the queue.
pub(super) fn decode_ahead<S: Source + ?Sized>(source: &S, range: Range<u64>) {
    let mut position = range.start;
    let mut batch = Vec::new();
    let mut bytes = 0;
    while position < range.end {
        let Ok(Some(span)) = source.span_at(position) else { break };
        position += span.len;
        // A unit that started before the range was queued with the range before.
        if let Origin::Encoded { units, index, offset: 0 } = span.origin
            && let Ok(len) = units.len(index)
            && !units.cache.is_oversized(len)
        {
            batch.push(Wanted { units, index, range: position - span.len..position });
            bytes += len;
            if bytes >= BATCH {
                submit(std::mem::take(&mut batch));
                bytes = 0;
            }
        }
    }
    submit(batch);
}

/// A unit, and the range of the reader's source that it starts with.
struct Wanted {
    units: Arc<Units>,
    index: u64,
    range: Range<u64>,
}

fn submit(batch: Vec<Wanted>) {
    let Some(first) = batch.first() else { return };
    first.units.cache.workers.clone().spawn(move || {
        for Wanted { units, index, range } in batch {
            if units.read_ahead().is_none_or(|read_ahead| read_ahead.is_awaited(&range)) {
                units.decode_if_free(index);
            }
        }
    });
}
