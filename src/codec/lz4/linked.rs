//! Frames whose blocks depend on each other, and the legacy frames that may follow them.

use std::sync::Arc;

use super::LEGACY_MAGIC;
use crate::{
    codec::{Codec, Decoding, Expected, Stream},
    error::Result,
    source::{Holes, Memo, Origin, Source, Span, Src, Window},
};

/// Opens the rest of a file, from a legacy frame on.
type OpenRest = Box<dyn Fn(&Src) -> Result<Src> + Send + Sync>;

/// The library's frame decoder stops at a legacy frame, and only decoding shows where that is.
pub struct Linked {
    frames: Src,
    open_rest: OpenRest,
    rest: Memo<Option<Src>>,
}

impl Linked {
    pub fn open(stored: &Src, decoding: &Arc<Decoding>, open_rest: OpenRest) -> Src {
        let frames = Stream::open(Codec::Lz4, stored, Expected::default(), decoding);
        Arc::new(Self { frames, open_rest, rest: Memo::default() })
    }

    /// What the legacy frames after the linked ones decode to. This decodes all the linked ones.
    fn rest(&self) -> Result<Option<&Src>> {
        let rest = self.rest.get(|| {
            let Some(after) = self.frames.remainder()? else { return Ok(None) };
            let start = Window::new(&after).skip_zeros(0)?.unwrap_or(0);
            let is_legacy = after.read_up_to(start, 4)? == LEGACY_MAGIC.to_le_bytes();
            if is_legacy { (self.open_rest)(&after).map(Some) } else { Ok(None) }
        })?;
        Ok(rest.as_ref())
    }
}

impl Source for Linked {
    fn layer(&self) -> &str {
        "lz4"
    }

    fn known_len(&self) -> Option<u64> {
        let rest = self.rest.ready()?.as_ref().map_or(Some(0), |rest| rest.known_len());
        Some(self.frames.known_len()? + rest?)
    }

    fn len(&self) -> Result<u64> {
        Ok(self.frames.len()? + self.rest()?.map_or(Ok(0), |rest| rest.len())?)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        let Some(offset) = offset.checked_sub(self.frames.len()?) else {
            return self.frames.span_at(offset);
        };
        let Some(rest) = self.rest()? else { return Ok(None) };
        Ok(crate::source::rest(rest.len()?, offset, || Origin::Raw {
            source: rest.clone(),
            offset,
        }))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let count = self.frames.read_at(offset, buffer)?;
        if count == buffer.len() {
            return Ok(count);
        }
        let Some(rest) = self.rest()? else { return Ok(count) };
        let position = offset + count as u64 - self.frames.len()?;
        Ok(count + rest.read_at(position, &mut buffer[count..])?)
    }

    fn peek(&self, buffer: &mut [u8]) -> Result<usize> {
        self.frames.peek(buffer)
    }

    fn holes(&self) -> Holes {
        Holes::None
    }

    fn remainder(&self) -> Result<Option<Src>> {
        self.rest()?.unwrap_or(&self.frames).remainder()
    }
}
