//! The index at the end of each xz stream, which gives every block's place and size.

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

fn is_footer(footer: &[u8]) -> bool {
    footer.has(10, b"YZ") && footer.has(0, &crc32fast::hash(&footer[4..10]).to_le_bytes())
}

/// The end of the last stream footer that lies between `earliest` and `end`.
fn last_footer(stored: &Src, earliest: u64, mut end: u64) -> Result<Option<u64>> {
    let mut step = 64;
    while end >= earliest + ENVELOPE {
        let start = end.saturating_sub(step).max(earliest);
        let bytes = stored.read_vec(start, end - start)?;
        let mut ends = memchr::memmem::rfind_iter(&bytes, b"YZ").map(|magic| magic + 2);
        let ends_footer = |&end: &usize| {
            end.checked_sub(ENVELOPE as usize).is_some_and(|start| is_footer(&bytes[start..end]))
        };
        if let Some(found) = ends.find(ends_footer) {
            return Ok(Some(start + found as u64));
        }
        end = start + ENVELOPE - 1;
        step = (step * 4).min(MIB);
    }
    Ok(None)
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
    ensure!(
        is_footer(&footer),
        Truncated,
        "there is no xz footer before byte {end:#x}; the file is truncated"
    );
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
