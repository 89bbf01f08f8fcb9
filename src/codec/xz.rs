//! The index at the end of each xz stream, which gives every block's place and size.

use std::mem::offset_of;

use zerocopy::{FromBytes, little_endian::U32};

use super::{
    Codec,
    frames::{Frame, Index},
};
use crate::{
    error::{ErrorKind, Result},
    limits::{self, CHECKSUMS, MAX_EXTENTS, MAX_TABLE, MAX_XZ_TRAILER, MIB},
    source::{Fields, Src, Window},
};

/// The size of both the stream header and the stream footer.
const ENVELOPE: u64 = 12;
const HEADER_MAGIC: [u8; 6] = *b"\xfd7zXZ\0";
const FOOTER_MAGIC: [u8; 2] = *b"YZ";
/// In the second byte of the stream flags, these bits name the checksum. Zero means none.
const CHECK_TYPE: u8 = 0xf;

#[derive(FromBytes)]
#[repr(C)]
struct RawStreamHeader {
    magic: [u8; 6],
    stream_flags: [u8; 2],
    _crc32: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawStreamFooter {
    /// The checksum of the next two fields.
    crc32: U32,
    /// The size of the index in words of four bytes, less one.
    backward_size: U32,
    stream_flags: [u8; 2],
    magic: [u8; 2],
}

const _: () = assert!(size_of::<RawStreamHeader>() as u64 == ENVELOPE);
const _: () = assert!(size_of::<RawStreamFooter>() as u64 == ENVELOPE);

impl RawStreamFooter {
    fn is_valid(&self) -> bool {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(&self.backward_size.to_bytes());
        hasher.update(&self.stream_flags);
        self.magic == FOOTER_MAGIC && self.crc32 == hasher.finalize()
    }
}

/// Whether the stream that starts with `head` has a checksum over its data.
pub(super) fn has_checksum(head: &[u8]) -> bool {
    head.get(offset_of!(RawStreamHeader, stream_flags) + 1)
        .is_some_and(|flags| flags & CHECK_TYPE != 0)
}

/// The blocks of the streams that `stored` starts with.
///
/// An index can only be found from its stream's end, so the walk goes backwards. Whatever lies
/// behind something that is not xz is other data, even if there is xz in it.
pub(super) fn blocks(stored: &Src) -> Result<Option<Index>> {
    let len = stored.len()?;
    let mut index = Index { frames: Vec::new(), end: len };
    let mut position = len;
    let mut first_failure = None;
    while position > 0 {
        position = before_padding(stored, position)?;
        match read_stream(stored, position, &mut index.frames) {
            Ok(start) => position = start,
            Err(error) if matches!(error.kind(), ErrorKind::Truncated | ErrorKind::Damaged) => {
                let failure = first_failure.get_or_insert(error);
                let earliest = len.saturating_sub(MAX_XZ_TRAILER);
                let footer_end = last_footer(stored, earliest, position.saturating_sub(1))?;
                position = footer_end.ok_or_else(|| match earliest {
                    0 => failure.clone(),
                    _ => failure.hint(format!(
                        "or other data over the limit of {MAX_XZ_TRAILER} bytes follows it"
                    )),
                })?;
                index = Index { frames: Vec::new(), end: position };
            }
            Err(error) => return Err(error),
        }
    }
    if let Some(failure) = first_failure {
        // If what follows starts like xz, it is a damaged stream and not other data.
        let next = Window::new(stored).skip_zeros(index.end)?.unwrap_or(len);
        Codec::Xz.check_trailer(&stored.read_up_to(next, 16)?).map_err(|_| failure)?;
    }
    index.frames.reverse();
    Ok(Some(index))
}

/// The end of the last stream footer that lies between `earliest` and `end`.
fn last_footer(stored: &Src, earliest: u64, mut end: u64) -> Result<Option<u64>> {
    let mut step = 64;
    while end >= earliest + ENVELOPE {
        let start = end.saturating_sub(step).max(earliest);
        let bytes = stored.read_vec(start, end - start)?;
        let mut ends = memchr::memmem::rfind_iter(&bytes, &FOOTER_MAGIC)
            .map(|magic| magic + FOOTER_MAGIC.len());
        let found = ends.find(|&end| {
            RawStreamFooter::read_from_suffix(&bytes[..end])
                .is_ok_and(|(_, footer)| footer.is_valid())
        });
        if let Some(found) = found {
            return Ok(Some(start + found as u64));
        }
        end = start + ENVELOPE - 1;
        step = (step * 4).min(MIB);
    }
    Ok(None)
}

/// Where the padding before `end` starts. Padding is zeros, or 0xFF in a dump of erased flash.
fn before_padding(stored: &Src, mut end: u64) -> Result<u64> {
    let mut step = 16;
    while end > 0 {
        let start = end.saturating_sub(step);
        if let Some(last) =
            stored.read_vec(start, end - start)?.iter().rposition(|&byte| byte != 0 && byte != 0xff)
        {
            return Ok(start + last as u64 + 1);
        }
        end = start;
        step = (step * 4).min(1 << 16);
    }
    Ok(0)
}

/// Adds the blocks of the stream that ends at `end`, last first, and returns where it starts.
fn read_stream(stored: &Src, end: u64, blocks: &mut Vec<Frame>) -> Result<u64> {
    let footer: RawStreamFooter = stored.read_record(end.saturating_sub(ENVELOPE))?;
    ensure!(
        footer.is_valid(),
        Truncated,
        "there is no xz footer before byte {end:#x}; the file is truncated"
    );
    let damaged = || error!(Damaged, "the xz index before byte {end:#x} is damaged");

    let index_len = (u64::from(footer.backward_size.get()) + 1) * 4;
    limits::check("the size of the xz index", index_len, MAX_TABLE)?;
    let mut position = end.checked_sub(ENVELOPE + index_len).ok_or_else(damaged)?;
    let index = stored.read_vec(position, index_len)?;
    // The index is a zero, the number of blocks, two sizes for each block, padding and a checksum.
    let (index, crc) = index.split_at(index.len() - 4);
    if !index.has(0, &[0]) || (crc.le32(0)? != crc32fast::hash(index) && CHECKSUMS) {
        return Err(damaged());
    }

    let mut rest = &index[1..];
    let mut number = || crate::source::varint(&mut rest).ok_or_else(damaged);
    let count = number()?;
    let first = blocks.len();
    limits::check("the number of xz blocks", count.saturating_add(first as u64), MAX_EXTENTS / 4)?;
    for _ in 0..count {
        let stored_len = number()?.checked_next_multiple_of(4).ok_or_else(damaged)?;
        blocks.push(Frame { offset: 0, stored_len, len: number()?, stream_header: None });
    }
    blocks[first..].reverse();
    for block in &mut blocks[first..] {
        position = position.checked_sub(block.stored_len).ok_or_else(damaged)?;
        block.offset = position;
    }
    let start = position.checked_sub(ENVELOPE).ok_or_else(damaged)?;
    let bytes: [u8; ENVELOPE as usize] = stored.read_record(start)?;
    let header: RawStreamHeader = bytes.record(0)?;
    if header.magic != HEADER_MAGIC || header.stream_flags != footer.stream_flags {
        return Err(damaged());
    }
    blocks[first..].iter_mut().for_each(|block| block.stream_header = Some(bytes));
    Ok(start)
}
