//! The index at the end of each xz stream, which gives every block's place and size.

use super::frames::Frame;
use crate::{
    error::Result,
    limits::{self, CHECKSUMS, MAX_EXTENTS, MAX_TABLE},
    source::{Fields, Src},
};

/// The size of both the stream header and the stream footer.
const ENVELOPE: u64 = 12;

/// The blocks of all the streams in `stored`.
pub(super) fn blocks(stored: &Src) -> Result<Option<Vec<Frame>>> {
    let (mut end, mut blocks) = (stored.len()?, Vec::new());
    // A compressed kernel ends with its decoded size.
    if end > 2 * ENVELOPE && stored.read_vec(end - 6, 2)? == b"YZ" {
        end -= 4;
    }
    while end > 0 {
        end = read_stream(stored, before_padding(stored, end)?, &mut blocks)?;
    }
    blocks.reverse();
    Ok(Some(blocks))
}

/// Padding is zeros, or 0xFF in a dump of erased flash.
fn before_padding(stored: &Src, mut end: u64) -> Result<u64> {
    let mut step = 16;
    while end > 0 {
        let start = end.saturating_sub(step);
        if let Some(last) =
            stored.read_vec(start, end - start)?.iter().rposition(|&byte| byte != 0 && byte != 0xff)
        {
            return Ok(start + last as u64 + 1);
        }
        (end, step) = (start, (step * 4).min(1 << 16));
    }
    Ok(0)
}

/// Adds the blocks of the stream that ends at `end`, last first, and returns where it starts.
fn read_stream(stored: &Src, end: u64, blocks: &mut Vec<Frame>) -> Result<u64> {
    let footer = stored.read_vec(end.saturating_sub(ENVELOPE), ENVELOPE)?;
    let sound = footer.has(10, b"YZ") && footer.le32(0)? == crc32fast::hash(&footer[4..10]);
    ensure!(sound, Truncated, "there is no xz footer before byte {end:#x}; the file is truncated");
    let damaged = || error!(Damaged, "the xz index before byte {end:#x} is damaged");

    let index_len = (u64::from(footer.le32(4)?) + 1) * 4;
    limits::check("the size of the xz index", index_len, MAX_TABLE)?;
    let mut position = end.checked_sub(ENVELOPE + index_len).ok_or_else(damaged)?;
    let index = stored.read_vec(position, index_len)?;
    let (index, crc) = index.split_at(index.len() - 4);
    if !index.has(0, &[0]) || (crc.le32(0)? != crc32fast::hash(index) && CHECKSUMS) {
        return Err(damaged());
    }

    let mut rest = &index[1..];
    let mut number = || crate::source::varint(&mut rest).ok_or_else(damaged);
    let (count, first) = (number()?, blocks.len());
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
    let header: [u8; 12] = stored.read_record(start)?;
    if !header.starts_with(b"\xfd7zXZ\0") || header[6..8] != footer[8..10] {
        return Err(damaged());
    }
    blocks[first..].iter_mut().for_each(|block| block.stream_header = Some(header));
    Ok(start)
}
