//! Bytes from a caller as an input.

use std::io::{self, Read, Seek, SeekFrom};

use super::Medium;
use crate::{error::Result, sync::Mutex};

/// Bytes that can be read at any offset and never change, for
/// [`Input::from_read_at`](crate::Input::from_read_at).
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

impl<R: ReadAt> Medium for R {
    fn size(&self) -> u64 {
        ReadAt::size(self)
    }

    fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        // An empty range may lie past the end, and the reader is promised that none does.
        if !buffer.is_empty() {
            ReadAt::read_exact_at(self, offset, buffer)?;
        }
        Ok(())
    }
}

/// A reader with a position. Threads take turns with it.
pub struct Seeking<R> {
    len: u64,
    reader: Mutex<R>,
}

impl<R: Seek> Seeking<R> {
    pub fn new(mut reader: R) -> io::Result<Self> {
        Ok(Self { len: reader.seek(SeekFrom::End(0))?, reader: Mutex::new(reader) })
    }
}

impl<R: Read + Seek + Send> ReadAt for Seeking<R> {
    fn size(&self) -> u64 {
        self.len
    }

    fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut reader = self.reader.lock();
        reader.seek(SeekFrom::Start(offset))?;
        reader.read_exact(buffer)
    }
}
