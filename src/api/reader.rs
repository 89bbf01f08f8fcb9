//! Bytes from a caller as an input.

use std::io;

use crate::{
    error::Result,
    source::{Holes, Origin, Source, Span, clamp, rest},
};

/// Bytes that can be read at any offset and never change, for
/// [`Firmware::from_reader`](crate::Firmware::from_reader).
pub trait ReadAt: Send + Sync {
    /// The length in bytes.
    fn size(&self) -> u64;

    /// Fills all of `buffer` from `offset`. The range asked for lies within the length.
    fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

impl ReadAt for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut rest =
            usize::try_from(offset).ok().and_then(|offset| self.get(offset..)).unwrap_or_default();
        io::Read::read_exact(&mut rest, buffer)
    }
}

/// A [`ReadAt`] as an input.
pub struct ReaderSource<R> {
    name: String,
    len: u64,
    reader: R,
}

impl<R: ReadAt> ReaderSource<R> {
    pub fn new(name: &str, reader: R) -> Self {
        Self { name: name.into(), len: reader.size(), reader }
    }
}

impl<R: ReadAt> Source for ReaderSource<R> {
    fn layer(&self) -> &str {
        &self.name
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.len)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        Ok(rest(self.len, offset, || Origin::Input))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let count = clamp(self.len, offset, buffer.len());
        if count > 0 {
            self.reader.read_exact_at(offset, &mut buffer[..count])?;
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
