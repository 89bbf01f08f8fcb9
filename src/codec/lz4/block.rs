//! Raw LZ4 blocks.

use std::ffi::{c_char, c_int};

use crate::error::Result;

unsafe extern "C" {
    // This is part of the library that lz4-sys builds, but not of its bindings.
    fn LZ4_decompress_safe_partial(
        source: *const c_char,
        destination: *mut c_char,
        source_size: c_int,
        target_size: c_int,
        capacity: c_int,
    ) -> c_int;
}

pub(super) fn sizes(input: &[u8], output: &[u8]) -> Result<(c_int, c_int)> {
    let size = |bytes: &[u8]| c_int::try_from(bytes.len()).ok();
    size(input).zip(size(output)).ok_or_else(|| error!(Limit, "the lz4 block is over 2 GiB"))
}

/// Decodes a block that must fill `output` exactly.
pub fn decode_block(input: &[u8], output: &mut [u8]) -> Result<()> {
    let (stored, len) = sizes(input, output)?;
    let from = input.as_ptr().cast();
    let to = output.as_mut_ptr().cast();
    // SAFETY: the "safe" decoders stay within the sizes given, which are those of the buffers.
    let count = unsafe { lz4_sys::LZ4_decompress_safe(from, to, stored, len) };
    ensure!(count == len, Damaged, "the lz4 data is corrupt");
    Ok(())
}

/// Fills `output` from the start of a block that may be longer, or followed by padding.
pub fn decode_block_start(input: &[u8], output: &mut [u8]) -> Result<()> {
    let (stored, len) = sizes(input, output)?;
    let from = input.as_ptr().cast();
    let to = output.as_mut_ptr().cast();
    // SAFETY: this decoder too stays within the sizes given, which are those of the buffers.
    let count = unsafe { LZ4_decompress_safe_partial(from, to, stored, len, len) };
    ensure!(count == len, Damaged, "the lz4 data is corrupt");
    Ok(())
}

/// The decoded length of a block, from its tokens alone.
///
/// A token has four bits for the number of literals and four for the length of the match, less 4.
/// A value of 15 goes on in further bytes, up to the first that is not 255. The literals and two
/// bytes of distance lie between the two lengths, and the last token has no match.
pub(super) fn decoded_len(block: &[u8]) -> Option<u64> {
    let mut position = 0;
    let mut len = 0;
    loop {
        let token = *block.get(position)?;
        position += 1;
        let literals = take_length(block, &mut position, token >> 4)?;
        position += literals;
        len += literals as u64;
        if position == block.len() {
            return Some(len);
        }
        position += 2;
        len += take_length(block, &mut position, token & 15)? as u64 + 4;
    }
}

fn take_length(block: &[u8], position: &mut usize, nibble: u8) -> Option<usize> {
    let mut len = usize::from(nibble);
    let mut more = nibble == 15;
    while more {
        let byte = *block.get(*position)?;
        *position += 1;
        len += usize::from(byte);
        more = byte == 255;
    }
    Some(len)
}
