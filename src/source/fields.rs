//! Bounds-checked access to the fields of a record in memory.

use bstr::ByteSlice;
use zerocopy::FromBytes;

use crate::error::{Error, Result};

/// Fields at byte offsets. One that lies outside the record is an error, never a panic.
pub trait Fields {
    fn range(&self, offset: usize, len: usize) -> Result<&[u8]>;

    #[inline]
    fn record<T: FromBytes>(&self, offset: usize) -> Result<T> {
        T::read_from_bytes(self.range(offset, size_of::<T>())?)
            .map_err(|_| error!(Damaged, "the record at byte {offset:#x} is cut short"))
    }

    #[inline]
    fn byte(&self, offset: usize) -> Result<u8> {
        self.record(offset)
    }

    fn le16(&self, offset: usize) -> Result<u16> {
        self.record(offset).map(u16::from_le_bytes)
    }

    fn le32(&self, offset: usize) -> Result<u32> {
        self.record(offset).map(u32::from_le_bytes)
    }

    fn le64(&self, offset: usize) -> Result<u64> {
        self.record(offset).map(u64::from_le_bytes)
    }

    fn be32(&self, offset: usize) -> Result<u32> {
        self.record(offset).map(u32::from_be_bytes)
    }

    /// Everything from `offset` on.
    fn tail(&self, offset: usize) -> Result<&[u8]>;

    /// Whether `magic` stands at `offset`.
    fn has(&self, offset: usize, magic: &[u8]) -> bool;
}

impl Fields for [u8] {
    #[inline]
    fn range(&self, offset: usize, len: usize) -> Result<&[u8]> {
        let range = self.get(offset..).and_then(|rest| rest.get(..len));
        range.ok_or_else(|| outside(offset, len, self.len()))
    }

    fn tail(&self, offset: usize) -> Result<&[u8]> {
        self.range(offset, self.len().saturating_sub(offset))
    }

    fn has(&self, offset: usize, magic: &[u8]) -> bool {
        self.get(offset..).is_some_and(|rest| rest.starts_with(magic))
    }
}

#[cold]
fn outside(offset: usize, len: usize, size: usize) -> Error {
    error!(Damaged, "a field of {len} bytes at {offset} lies outside its record of {size}")
}

/// A NUL-padded field without its padding.
pub fn until_nul(field: &[u8]) -> &[u8] {
    &field[..memchr::memchr(0, field).unwrap_or(field.len())]
}

/// A NUL-padded field as text, for reports.
pub fn text(field: &[u8]) -> String {
    until_nul(field).to_str_lossy().into_owned()
}

/// Bytes as lower-case hexadecimal digits.
pub fn hex(bytes: &[u8]) -> String {
    ::hex::encode(bytes)
}

/// Takes a number in groups of seven bits, lowest first, as xz and protobuf write them.
#[inline]
pub fn varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

/// The bytes that hexadecimal `digits` stand for.
pub fn unhex(digits: &str) -> Result<Vec<u8>> {
    ::hex::decode(digits).map_err(|_| error!(Damaged, "`{digits:.40}` is not hexadecimal"))
}
