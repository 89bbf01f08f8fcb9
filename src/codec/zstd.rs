//! Finds the frames of a zstd file by walking its block headers (RFC 8878).

use super::{
    Codec,
    frames::{Frame, Index},
};
use crate::{
    error::{Context, Result},
    limits::{self, MAX_EXTENTS},
    source::{Fields, Src, Window},
};

const MAGIC: u32 = 0xfd2f_b528;
/// Skippable frames, in zstd and lz4, have this magic with any last hexadecimal digit.
const SKIPPABLE: u32 = 0x184d_2a50;
const SKIPPABLE_MASK: u32 = !0xf;

/// The parts of the frame header descriptor, which is the byte after the magic.
const DICTIONARY_ID_FLAG: u8 = 0x03;
pub(super) const CONTENT_CHECKSUM_FLAG: u8 = 0x04;
const SINGLE_SEGMENT_FLAG: u8 = 0x20;
const FRAME_CONTENT_SIZE_SHIFT: u32 = 6;

/// The parts of the three bytes that start a block.
const LAST_BLOCK: u32 = 0x1;
const BLOCK_TYPE: u32 = 0x6;
const BLOCK_SIZE_SHIFT: u32 = 3;
/// A block of this type stores one byte, and its size says how often that is repeated.
const RLE_BLOCK: u32 = 1 << 1;

/// Whether a frame with this `magic` is skippable. Four bytes of length follow the magic.
pub(super) fn is_skippable_magic(magic: u32) -> bool {
    magic & SKIPPABLE_MASK == SKIPPABLE
}

/// The frames of `stored`, or `None` if one of them does not state its size.
pub(super) fn frames(stored: &Src) -> Result<Option<Index>> {
    let mut window = Window::new(stored);
    let mut frames = Vec::new();
    let mut end = 0;
    while let Some(offset) = window.skip_zeros(end)? {
        let magic = window.up_to(offset, 4)?.le32(0).unwrap_or(0);
        if is_skippable_magic(magic) {
            end = offset + 8 + u64::from(window.get(offset + 4, 4)?.le32(0)?);
        } else if magic == MAGIC {
            let place = || format!("zstd frame at byte {offset:#x}");
            let Some(frame) = read_frame(&mut window, offset).at(place)? else { return Ok(None) };
            stored.require(offset, frame.stored_len).at(place)?;
            end = offset + frame.stored_len;
            frames.push(frame);
            limits::check("the number of zstd frames", frames.len() as u64, MAX_EXTENTS / 4)?;
        } else {
            Codec::Zstd
                .check_trailer(window.up_to(offset, 16)?)
                .at(|| format!("zstd frame at byte {offset:#x}"))?;
            break;
        }
    }
    Ok(Some(Index { frames, end }))
}

/// Whether `head` starts with a skippable frame.
pub(super) fn is_skippable(head: &[u8]) -> bool {
    head.le32(0).is_ok_and(is_skippable_magic)
}

/// The first bytes after the skippable frames that `stored` starts with.
pub(super) fn after_skippable(stored: &Src) -> Result<Vec<u8>> {
    let mut window = Window::new(stored);
    let mut offset = 0;
    loop {
        let head = window.up_to(offset, 16)?;
        match head.le32(4) {
            Ok(len) if is_skippable(head) => offset += 8 + u64::from(len),
            _ => return Ok(head.to_vec()),
        }
    }
}

fn read_frame(window: &mut Window, offset: u64) -> Result<Option<Frame>> {
    let descriptor = window.get(offset + 4, 1)?[0];
    let single_segment = descriptor & SINGLE_SEGMENT_FLAG != 0;
    let has_checksum = descriptor & CONTENT_CHECKSUM_FLAG != 0;
    let size_bytes =
        [usize::from(single_segment), 2, 4, 8][usize::from(descriptor >> FRAME_CONTENT_SIZE_SHIFT)];
    if size_bytes == 0 {
        return Ok(None);
    }
    let dictionary_bytes = [0, 1, 2, 4][usize::from(descriptor & DICTIONARY_ID_FLAG)];
    // The size follows the window descriptor, which a single segment lacks, and the dictionary id.
    let mut position = offset + 5 + u64::from(!single_segment) + dictionary_bytes;
    let mut size = [0; 8];
    size[..size_bytes].copy_from_slice(window.get(position, size_bytes)?);
    // A size of two bytes counts from 256, since one byte can hold the sizes below that.
    let len = u64::from_le_bytes(size) + if size_bytes == 2 { 256 } else { 0 };
    position += size_bytes as u64;
    loop {
        let bytes = window.get(position, 3)?;
        let header = u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0]);
        let is_run = header & BLOCK_TYPE == RLE_BLOCK;
        position += 3 + if is_run { 1 } else { u64::from(header >> BLOCK_SIZE_SHIFT) };
        if header & LAST_BLOCK != 0 {
            let stored_len = position - offset + if has_checksum { 4 } else { 0 };
            return Ok(Some(Frame { offset, stored_len, len, stream_header: None }));
        }
    }
}
