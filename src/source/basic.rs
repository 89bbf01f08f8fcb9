//! The small sources: a range of another, bytes in memory, and one opened on first use.

use std::sync::Arc;

use super::{Holes, Identity, Memo, Origin, Source, Span, Src, clamp, read::read_fully, rest};
use crate::error::Result;

/// Cuts ranges out of a source.
pub trait Slicing {
    /// `len` bytes from `offset`. Whatever of that lies past the end reads as truncated.
    fn slice(&self, layer: &'static str, offset: u64, len: u64) -> Src;

    /// Everything from `offset`, without finding the length first.
    fn slice_from(&self, layer: &'static str, offset: u64) -> Src;
}

impl Slicing for Src {
    fn slice(&self, layer: &'static str, offset: u64, len: u64) -> Src {
        Arc::new(Slice { layer, source: self.clone(), start: offset, len: Some(len) })
    }

    fn slice_from(&self, layer: &'static str, offset: u64) -> Src {
        let len = self.known_len().map(|len| len.saturating_sub(offset));
        Arc::new(Slice { layer, source: self.clone(), start: offset, len })
    }
}

struct Slice {
    layer: &'static str,
    source: Src,
    start: u64,
    len: Option<u64>,
}

impl Slice {
    /// Reads from the source with `read`. A slice of known length must be there in full.
    fn read_with(
        &self,
        offset: u64,
        buffer: &mut [u8],
        read: impl FnOnce(u64, &mut [u8]) -> Result<usize>,
    ) -> Result<usize> {
        let position = self.start.saturating_add(offset);
        let Some(len) = self.len else { return read(position, buffer) };
        let count = clamp(len, offset, buffer.len());
        read_fully(position, &mut buffer[..count], read).map(|()| count)
    }
}

impl Source for Slice {
    fn layer(&self) -> &str {
        self.layer
    }

    fn known_len(&self) -> Option<u64> {
        self.len.or_else(|| Some(self.source.known_len()?.saturating_sub(self.start)))
    }

    fn len(&self) -> Result<u64> {
        match self.len {
            Some(len) => Ok(len),
            None => Ok(self.source.len()?.saturating_sub(self.start)),
        }
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        Ok(rest(self.len()?, offset, || Origin::Raw {
            source: self.source.clone(),
            offset: self.start.saturating_add(offset),
        }))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.read_with(offset, buffer, |position, buffer| self.source.read_at(position, buffer))
    }

    fn read_header_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.read_with(offset, buffer, |position, buffer| {
            self.source.read_header_at(position, buffer)
        })
    }

    fn peek(&self, buffer: &mut [u8]) -> Result<usize> {
        self.read_header_at(0, buffer)
    }

    fn identity(&self) -> Option<Identity> {
        let len = self.len.map_or("rest".into(), |len| len.to_string());
        Some(self.source.identity()?.derive(&format!("range {} {len}", self.start)))
    }

    fn slow_seek(&self) -> bool {
        self.source.slow_seek()
    }

    fn holes(&self) -> Holes {
        self.source.holes()
    }
}

/// Bytes that fwmount assembled itself.
pub struct Memory(Vec<u8>);

impl Memory {
    pub fn source(bytes: impl Into<Vec<u8>>) -> Src {
        Arc::new(Self(bytes.into()))
    }
}

impl Source for Memory {
    fn layer(&self) -> &str {
        "generated"
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.0.len() as u64)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        Ok(rest(self.0.len() as u64, offset, || Origin::Generated))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let count = clamp(self.0.len() as u64, offset, buffer.len());
        if count > 0 {
            buffer[..count].copy_from_slice(&self.0[offset as usize..][..count]);
        }
        Ok(count)
    }

    fn slow_seek(&self) -> bool {
        false
    }

    fn holes(&self) -> Holes {
        Holes::None
    }
}

/// A decoded source that is built on first use, and can say its length or head before that.
pub struct Lazy {
    layer: &'static str,
    len: Option<u64>,
    head: Option<Src>,
    open: Box<dyn Fn() -> Result<Src> + Send + Sync>,
    source: Memo<Src>,
}

impl Lazy {
    /// Defers opening a source whose length a header gives.
    pub fn sized(
        layer: &'static str,
        len: u64,
        open: impl Fn() -> Result<Src> + Send + Sync + 'static,
    ) -> Src {
        let open = Box::new(open);
        let source = Memo::default();
        Arc::new(Self { layer, len: Some(len), head: None, open, source })
    }

    /// Defers opening a source whose index is at its end. Until then, `head` serves detection.
    pub fn with_head(
        layer: &'static str,
        head: Src,
        open: impl Fn() -> Result<Src> + Send + Sync + 'static,
    ) -> Src {
        let open = Box::new(open);
        let source = Memo::default();
        Arc::new(Self { layer, len: None, head: Some(head), open, source })
    }

    fn source(&self) -> Result<&Src> {
        self.source.get(&self.open)
    }
}

impl Source for Lazy {
    fn layer(&self) -> &str {
        self.layer
    }

    fn known_len(&self) -> Option<u64> {
        self.len.or_else(|| self.source.ready()?.known_len())
    }

    fn len(&self) -> Result<u64> {
        match self.len {
            Some(len) => Ok(len),
            None => self.source()?.len(),
        }
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        self.source()?.span_at(offset)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.source()?.read_at(offset, buffer)
    }

    fn read_header_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.source()?.read_header_at(offset, buffer)
    }

    fn identity(&self) -> Option<Identity> {
        self.source.ready()?.identity()
    }

    fn peek(&self, buffer: &mut [u8]) -> Result<usize> {
        match &self.head {
            Some(head) => head.peek(buffer),
            None => self.source()?.peek(buffer),
        }
    }

    fn slow_seek(&self) -> bool {
        self.source.ready().is_none_or(|source| source.slow_seek())
    }

    fn holes(&self) -> Holes {
        self.source().map_or(Holes::None, |source| source.holes())
    }

    fn prepare(&self) -> Result<()> {
        self.source()?.prepare()
    }

    fn remainder(&self) -> Result<Option<Src>> {
        self.source()?.remainder()
    }
}
