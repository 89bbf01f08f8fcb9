//! Bytes at offsets: the one abstraction under every format.
//!
//! A format says where each range of a file comes from, as [`Span`]s, and is thereby a [`Source`]
//! itself. Reading, hole seeking, decoding ahead and tracing are written once, against spans.

mod ahead;
mod basic;
mod cache;
mod canvas;
mod extents;
mod fields;
mod generated;
mod growing;
mod guarded;
pub mod holes;
#[cfg(feature = "http")]
pub mod http;
mod identity;
pub mod input;
pub mod json;
mod memo;
mod overlay;
mod read;
mod records;
mod reservation;
pub mod sameness;
pub mod trace;
mod units;
pub mod url;
mod wait;
mod window;
mod workers;

use std::sync::Arc;

pub use ahead::ReadAhead;
pub use basic::{Lazy, Memory, Slicing};
pub use cache::{Cache, Data, Lookup};
pub use canvas::Canvas;
pub use extents::{ExtentMap, Extents, Mapping};
pub use fields::{Fields, hex, text, unhex, until_nul, varint};
pub use generated::Generated;
pub use growing::{Growing, Indexer};
pub use guarded::{Guard, Guarded};
pub use identity::{Identity, InputIdentity, LayerKey, Provenance};
pub use memo::Memo;
pub use overlay::Overlay;
pub use read::{read_span, read_spans};
pub use records::Records;
pub use reservation::Reservation;
pub use units::{Decode, Unit, Units};
pub use wait::{LongMutex, Monitor};
pub use window::Window;
pub use workers::cores;

use crate::error::{Error, Result};

/// A shared handle to bytes.
pub type Src = Arc<dyn Source>;

/// Immutable bytes that many threads read at once.
pub trait Source: Send + Sync {
    /// The format or input that this is, for messages and `map`.
    fn layer(&self) -> &str;

    /// The length, where that takes no decoding. Parsers use this and not [`Source::len`], so
    /// that opening a container does not decode the whole stream around it.
    fn known_len(&self) -> Option<u64>;

    /// The length, whatever it costs to find.
    fn len(&self) -> Result<u64> {
        self.known_len().ok_or_else(|| error!(Unsupported, "the size is unknown"))
    }

    /// Says where the bytes from `offset` on come from, or gives `None` at and past the end.
    fn span_at(&self, offset: u64) -> Result<Option<Span>>;

    /// Like [`Source::span_at`], but a hole is not examined for whether it is really one. That is
    /// good enough for counting blocks.
    fn unexamined_span_at(&self, offset: u64) -> Result<Option<Span>> {
        self.span_at(offset)
    }

    /// Fills `buffer` from `offset`. The count is short only at the end.
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        read_spans(self, offset, buffer)
    }

    /// Like [`Source::read_at`], for a header or a table. A saved index keeps what these reads give.
    fn read_header_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.read_at(offset, buffer)
    }

    /// Reads the first bytes as cheaply as possible. They may not have passed the stream's
    /// checksum, so they serve for detection and are never handed to a user.
    fn peek(&self, buffer: &mut [u8]) -> Result<usize> {
        self.read_at(0, buffer)
    }

    /// Whether a small read far away is expensive, because it decodes or crosses a network.
    fn slow_seek(&self) -> bool {
        true
    }

    /// What a search for holes can expect.
    fn holes(&self) -> Holes {
        Holes::Indexed
    }

    /// Builds whatever index is cheap to build, so that damage shows before the first read.
    fn prepare(&self) -> Result<()> {
        Ok(())
    }

    /// The record of recent reads, if this source gains from decoding ahead.
    fn read_ahead(&self) -> Option<&ReadAhead> {
        None
    }

    /// Has a worker decode the first `len` bytes, which are about to be read.
    fn prefetch(&self, _len: u64) {}

    /// What these bytes are known by in a saved index, if they can be told again in a later run.
    fn identity(&self) -> Option<Identity> {
        None
    }

    /// For a decoded stream, the stored bytes that follow its end.
    fn remainder(&self) -> Result<Option<Src>> {
        Ok(None)
    }
}

/// A run of bytes with one origin. It is never empty.
pub struct Span {
    pub len: u64,
    pub origin: Origin,
}

/// Where the first byte of a [`Span`] comes from.
pub enum Origin {
    /// The source is an input, and these are its own bytes.
    Input,
    /// Text that fwmount assembled from header fields.
    Generated,
    /// A range of a lower source.
    Raw { source: Src, offset: u64 },
    /// A range of a lower source that only a read may serve, because a hash guards it.
    Guarded { source: Src, offset: u64 },
    /// A repeated pattern, rotated to start with the span.
    Fill([u8; 4]),
    /// Nothing is stored; reads give this byte.
    Hole(u8),
    /// A range of the output of a unit that decodes on its own.
    Encoded { units: Arc<Units>, index: u64, offset: u64 },
    /// A range of the output of a stream that decodes from its start.
    Stream { codec: &'static str, stored: Src, offset: u64 },
    /// The bytes cannot be had.
    Missing(Error),
}

/// See [`Source::holes`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Holes {
    /// There are none.
    None,
    /// Spans are cheap to walk.
    Indexed,
    /// Walking the spans means decoding. About `data` bytes are not holes.
    Unindexed { data: u64 },
}

/// The span of a source whose `len` bytes all have one origin.
pub fn rest(len: u64, offset: u64, origin: impl FnOnce() -> Origin) -> Option<Span> {
    (offset < len).then(|| Span { len: len - offset, origin: origin() })
}

/// How many of `wanted` bytes at `offset` lie inside a source of `len` bytes.
pub fn clamp(len: u64, offset: u64, wanted: usize) -> usize {
    len.saturating_sub(offset).min(wanted as u64) as usize
}
