//! Reading a file of the tree.

use std::{fmt, io};

use super::node::Node;
use crate::{
    error::Result,
    jobs::read::read_through,
    source::{Src, clamp},
};

/// An open file. A read gives the right bytes or an error, never a guess.
///
/// Some checksums cover only a whole file, such as the CRC-32 of a stored zip member. A read of a
/// part cannot check those, and [`File::copy_to`] does.
#[derive(Clone)]
pub struct File {
    node: Node,
    source: Src,
    position: u64,
}

impl Node {
    /// Opens a regular file for reading.
    pub fn open(&self) -> Result<File> {
        Ok(File { source: self.here(self.inner.source())?, node: self.clone(), position: 0 })
    }
}

impl File {
    /// The length in bytes. For a stream that does not record its size, this decodes it.
    pub fn len(&self) -> Result<u64> {
        self.node.here(self.source.len())
    }

    /// Whether the length is 0. This decodes no more than the start.
    pub fn is_empty(&self) -> Result<bool> {
        match self.source.known_len() {
            Some(len) => Ok(len == 0),
            None => Ok(self.read_at(0, &mut [0])? == 0),
        }
    }

    /// Fills `buffer` from `offset`, without moving the position. The count is short only at the
    /// end of the file.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let count = clamp(i64::MAX as u64, offset, buffer.len());
        self.node.here(self.source.read_at(offset, &mut buffer[..count]))
    }

    /// Writes the whole file to `out`, wherever the position is, and returns its length. As
    /// `fwmount cat` does, this checks the file against the checksum that its container declares.
    /// That can fail only after the last byte, so discard what was written if there is an error.
    ///
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// let file = firmware.find("by-name/vendor.img")?.open()?;
    /// let mut image = Vec::new();
    /// assert_eq!(file.copy_to(&mut image)?, file.len()?);
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn copy_to(&self, mut out: impl io::Write) -> Result<u64> {
        let mut len = 0;
        let copied = read_through(&self.node.inner, |part| {
            part.try_feed(|bytes| {
                len += bytes.len() as u64;
                Ok(out.write_all(bytes)?)
            })
        });
        self.node.here(copied)?;
        Ok(len)
    }
}

impl io::Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.read_at(self.position, buffer)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl io::Seek for File {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        let position = match to {
            io::SeekFrom::Start(position) => Some(position),
            io::SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            io::SeekFrom::End(distance) => self.len()?.checked_add_signed(distance),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("File").field(&self.node.path()).finish()
    }
}
