//! Buffered access for parsers that walk many small headers.

use super::{Src, read::short_read};
use crate::error::Result;

/// A buffer of this size holds a few small headers, and next to nothing of the data between headers
/// that lie apart.
const SMALLEST: usize = 64;
const LARGEST: usize = 64 << 10;
/// After this many reads, the cost of the system calls starts to show.
const MANY_READS: u64 = 20_000;
/// From then on, gaps up to this size are read through. Copying that many bytes costs about as much
/// as one system call.
const CHEAP_GAP: u64 = 10 << 10;

/// A buffer over a source, which grows while the reads follow each other and shrinks at a jump.
pub struct Window {
    source: Src,
    start: u64,
    buffer: Vec<u8>,
    reads: u64,
}

impl Window {
    pub fn new(source: &Src) -> Self {
        Self { source: source.clone(), start: 0, buffer: Vec::new(), reads: 0 }
    }

    /// `len` bytes at `offset`, or as many as there are. The caller bounds `len`.
    pub fn up_to(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let end = self.start + self.buffer.len() as u64;
        if offset < self.start || offset.saturating_add(len as u64) > end {
            if offset > i64::MAX as u64 {
                return Ok(&[]);
            }
            self.reads += 1;
            let gap = if self.reads > MANY_READS { CHEAP_GAP } else { SMALLEST as u64 };
            let follows = (self.start..=end + gap).contains(&offset);
            let size = if follows { self.buffer.len() * 2 } else { 0 };
            self.fill(offset, size.clamp(SMALLEST, LARGEST).max(len))
                // Damage just past the wanted bytes must not cost them.
                .or_else(
                    |error| if error.is_lasting() { self.fill(offset, len) } else { Err(error) },
                )?;
        }
        let rest = &self.buffer[(offset - self.start) as usize..];
        Ok(&rest[..len.min(rest.len())])
    }

    /// Exactly `len` bytes at `offset`.
    pub fn get(&mut self, offset: u64, len: usize) -> Result<&[u8]> {
        let bytes = self.up_to(offset, len)?;
        if bytes.len() < len {
            return Err(short_read(offset, len as u64, bytes.len() as u64));
        }
        Ok(bytes)
    }

    /// The position of the first byte from `offset` on that is not zero.
    pub fn skip_zeros(&mut self, mut offset: u64) -> Result<Option<u64>> {
        let mut step = 4;
        loop {
            let bytes = self.up_to(offset, step)?;
            match bytes.iter().position(|&byte| byte != 0) {
                Some(at) => return Ok(Some(offset + at as u64)),
                None if bytes.len() < step => return Ok(None),
                None => offset += step as u64,
            }
            step = (step * 4).min(LARGEST);
        }
    }

    /// The position of the first `needle` from `offset` on.
    pub fn find(&mut self, mut offset: u64, needle: &[u8]) -> Result<Option<u64>> {
        let mut step = SMALLEST.max(2 * needle.len());
        loop {
            let bytes = self.up_to(offset, step)?;
            match memchr::memmem::find(bytes, needle) {
                Some(at) => return Ok(Some(offset + at as u64)),
                None if bytes.len() < step => return Ok(None),
                None => offset += (step + 1 - needle.len()) as u64,
            }
            step = (step * 4).min(LARGEST);
        }
    }

    fn fill(&mut self, offset: u64, size: usize) -> Result<()> {
        self.start = offset;
        self.buffer.resize(size, 0);
        let count = self.source.read_header_at(offset, &mut self.buffer);
        self.buffer.truncate(*count.as_ref().unwrap_or(&0));
        count.map(drop)
    }
}
