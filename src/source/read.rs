//! The read loop that every mapped source shares, and exact reads for parsers.

use zerocopy::FromBytes;

use super::{Origin, Source, Span, units::decode_ahead};
use crate::{
    error::{Context, Error, Result},
    limits::{self, MAX_UNIT, MIB},
    progress,
};

/// Fills `buffer` by following the spans of `source`.
pub fn read_spans<S: Source + ?Sized>(source: &S, offset: u64, buffer: &mut [u8]) -> Result<usize> {
    if let Some(read_ahead) = source.read_ahead()
        && let Some(range) = read_ahead.observe(offset, buffer.len())
    {
        decode_ahead(source, range);
    }
    let mut done = 0;
    while done < buffer.len() {
        let position = offset + done as u64;
        let Some(span) = source.span_at(position)? else { break };
        let count = span.len.min((buffer.len() - done) as u64) as usize;
        read_span(source, position, span, &mut buffer[done..done + count])?;
        done += count;
    }
    Ok(done)
}

/// Fills `buffer` from the start of `span`, which `source` has at `position`.
pub fn read_span<S: Source + ?Sized>(
    source: &S,
    position: u64,
    span: Span,
    buffer: &mut [u8],
) -> Result<()> {
    read_origin(span.origin, buffer).at(|| format!("{} at byte {position:#x}", source.layer()))
}

fn read_origin(origin: Origin, buffer: &mut [u8]) -> Result<()> {
    match origin {
        Origin::Raw { source, offset } => source.read_exact_at(offset, buffer)?,
        Origin::Hole(byte) => buffer.fill(byte),
        Origin::Fill(pattern) => {
            let (words, tail) = buffer.as_chunks_mut::<4>();
            words.fill(pattern);
            tail.copy_from_slice(&pattern[..tail.len()]);
        }
        Origin::Encoded { units, index, offset } => units.read(index, offset, buffer)?,
        Origin::Missing(cause) => return Err(cause),
        Origin::Input | Origin::Generated | Origin::Guarded { .. } | Origin::Stream { .. } => {
            unreachable!("sources with these origins have a read_at of their own")
        }
    }
    Ok(())
}

pub(super) fn short_read(offset: u64, wanted: u64, found: u64) -> Error {
    error!(
        Truncated,
        "{wanted} bytes are needed at byte {offset:#x}, but only {found} remain; the file is \
         truncated"
    )
}

/// Has `read` fill all of `buffer`, or fails as truncated.
pub(super) fn read_fully(
    offset: u64,
    buffer: &mut [u8],
    read: impl FnOnce(u64, &mut [u8]) -> Result<usize>,
) -> Result<()> {
    let wanted = buffer.len() as u64;
    let found = match offset.checked_add(wanted) {
        Some(_) => read(offset, buffer)? as u64,
        None => 0,
    };
    if found < wanted { Err(short_read(offset, wanted, found)) } else { Ok(()) }
}

impl dyn Source + '_ {
    /// Fills all of `buffer`, or fails as truncated.
    pub fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        read_fully(offset, buffer, |offset, buffer| self.read_at(offset, buffer))
    }

    /// Fails as truncated if the range is known to reach past the end. This reads nothing.
    pub fn require(&self, offset: u64, len: u64) -> Result<()> {
        let found = self.known_len().unwrap_or(i64::MAX as u64).saturating_sub(offset);
        if found < len { Err(short_read(offset, len, found)) } else { Ok(()) }
    }

    /// Reads a range whose length came from the input.
    pub fn read_vec(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        self.require(offset, len)?;
        limits::check("the size of a record", len, MAX_UNIT)?;
        let mut bytes = vec![0; len as usize];
        self.read_exact_at(offset, &mut bytes)?;
        Ok(bytes)
    }

    /// Reads `len` bytes, or as many as there are.
    pub fn read_up_to(&self, offset: u64, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        let count = self.read_at(offset, &mut bytes)?;
        bytes.truncate(count);
        Ok(bytes)
    }

    /// Reads everything, for a file that must be no larger than `limit`.
    pub fn read_all(&self, what: &str, limit: u64) -> Result<Vec<u8>> {
        let len = self.len()?;
        limits::check(&format!("the size of {what}"), len, limit)?;
        self.read_vec(0, len)
    }

    /// Reads an on-disk record.
    pub fn read_record<T: FromBytes>(&self, offset: u64) -> Result<T> {
        let mut bytes = vec![0; size_of::<T>()];
        self.require(offset, bytes.len() as u64)?;
        read_fully(offset, &mut bytes, |offset, bytes| self.read_header_at(offset, bytes))?;
        super::Fields::record(&bytes[..], 0)
    }

    /// Hands everything to `sink` in order, and returns the length.
    pub fn scan(&self, mut sink: impl FnMut(&[u8]) -> Result<()>) -> Result<u64> {
        // One byte more than a small source holds shows its end without a second read.
        let size = self.known_len().map_or(MIB, |len| len.saturating_add(1).min(MIB));
        let mut buffer = vec![0; size as usize];
        let mut offset = 0;
        loop {
            let count = progress::scan_step(|| self.read_at(offset, &mut buffer))?;
            sink(&buffer[..count])?;
            offset += count as u64;
            if count < buffer.len() {
                return Ok(offset);
            }
        }
    }
}
