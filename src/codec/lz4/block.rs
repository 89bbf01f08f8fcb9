//! Raw LZ4 blocks.

use std::ffi::{c_char, c_int};

use crate::error::Result;

unsafe extern "C" {
    // Part of the library that lz4-sys builds, but not of its bindings.
    fn LZ4_decompress_safe_partial(
        source: *const c_char,
        destination: *mut c_char,
        source_size: c_int,
        target_size: c_int,
        capacity: c_int,
    ) -> c_int;
}

fn sizes(input: &[u8], output: &[u8]) -> Result<(c_int, c_int)> {
    let size = |bytes: &[u8]| c_int::try_from(bytes.len()).ok();
    size(input).zip(size(output)).ok_or_else(|| error!(Limit, "the lz4 block is over 2 GiB"))
}

/// Decodes a block that must fill `output` exactly.
pub fn decode_block(input: &[u8], output: &mut [u8]) -> Result<()> {
    let (stored, len) = sizes(input, output)?;
    let (from, to) = (input.as_ptr().cast(), output.as_mut_ptr().cast());
    // SAFETY: the "safe" decoders stay within the sizes given, which are those of the buffers.
    let count = unsafe { lz4_sys::LZ4_decompress_safe(from, to, stored, len) };
    ensure!(count == len, Damaged, "the lz4 data is corrupt");
    Ok(())
}

/// Fills `output` from the start of a block that may be longer, or followed by padding.
pub fn decode_block_start(input: &[u8], output: &mut [u8]) -> Result<()> {
    let (stored, len) = sizes(input, output)?;
    let (from, to) = (input.as_ptr().cast(), output.as_mut_ptr().cast());
    // SAFETY: as in `decode_block`.
    let count = unsafe { LZ4_decompress_safe_partial(from, to, stored, len, len) };
    ensure!(count == len, Damaged, "the lz4 data is corrupt");
    Ok(())
}

/// The decoded length of a block, from its tokens alone.
pub(super) fn decoded_len(block: &[u8]) -> Option<u64> {
    let run = |position: &mut usize, nibble: u8| {
        let (mut len, mut more) = (usize::from(nibble), nibble == 15);
        while more {
            let byte = *block.get(*position)?;
            (*position, len, more) = (*position + 1, len + usize::from(byte), byte == 255);
        }
        Some(len)
    };
    let (mut position, mut len) = (0, 0);
    loop {
        let token = *block.get(position)?;
        position += 1;
        let literals = run(&mut position, token >> 4)?;
        position += literals;
        len += literals as u64;
        if position == block.len() {
            return Some(len);
        }
        position += 2;
        len += run(&mut position, token & 15)? as u64 + 4;
    }
}
