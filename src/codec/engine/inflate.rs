//! Deflate, zlib and gzip through zlib-rs, whose state can be copied at any byte.

use std::{ffi::CStr, mem::MaybeUninit};

use libz_rs_sys as z;

use super::{Engine, Step};
use crate::{error::Result, limits::KIB};

const WINDOW: usize = 1 << super::WINDOW_BITS;

/// What `data_type` says after a call.
const UNUSED_BITS: u32 = 0x3f;
const IN_LAST_BLOCK: u32 = 0x40;
const BETWEEN_BLOCKS: u32 = 0x80;

/// An initialised inflate stream.
pub struct Inflate(Box<z::z_stream>);

// SAFETY: the stream owns its state, and its buffer pointers are only followed inside `step`.
unsafe impl Send for Inflate {}

impl Inflate {
    /// `window_bits` selects the wrapper, as in `inflateInit2`.
    pub fn new(window_bits: i32) -> Result<Self> {
        let mut stream = Box::new(z::z_stream::default());
        let size = size_of::<z::z_stream>() as i32;
        // SAFETY: the stream is a valid default, and version and size are the library's own.
        let status = unsafe { z::inflateInit2_(&mut *stream, window_bits, z::zlibVersion(), size) };
        ensure!(status == z::Z_OK, Io, "out of memory");
        Ok(Self(stream))
    }

    /// Sets the window of a raw stream, and the `count` bits that come before its input.
    pub fn prime(&mut self, window: &[u8], bits: u8, count: u32) -> Result<()> {
        ensure!(window.len() <= WINDOW, Damaged, "the window is too long");
        // SAFETY: the stream is initialised, and the window is live and as long as stated.
        let statuses = unsafe {
            [
                z::inflatePrime(&mut *self.0, count as i32, bits.into()),
                z::inflateSetDictionary(&mut *self.0, window.as_ptr(), window.len() as u32),
            ]
        };
        ensure!(statuses == [z::Z_OK; 2], Io, "out of memory");
        Ok(())
    }

    fn inflate(&mut self, input: &[u8], output: &mut [u8], flush: i32) -> Result<Step> {
        let stream = &mut *self.0;
        let input_len = u32::try_from(input.len()).unwrap_or(u32::MAX);
        let output_len = u32::try_from(output.len()).unwrap_or(u32::MAX);
        stream.next_in = input.as_ptr();
        stream.avail_in = input_len;
        stream.next_out = output.as_mut_ptr();
        stream.avail_out = output_len;
        // SAFETY: the stream is initialised, and both buffers are live and as long as stated.
        let status = unsafe { z::inflate(stream, flush) };
        let step = Step {
            consumed: (input_len - stream.avail_in) as usize,
            produced: (output_len - stream.avail_out) as usize,
            ended: status == z::Z_STREAM_END,
        };
        stream.avail_in = 0;
        stream.avail_out = 0;
        if matches!(status, z::Z_OK | z::Z_STREAM_END | z::Z_BUF_ERROR) {
            return Ok(step);
        }
        ensure!(!stream.msg.is_null(), Damaged, "the data is corrupt");
        // SAFETY: a message that is not null is one of the library's static C strings.
        bail!(Damaged, "{}", unsafe { CStr::from_ptr(stream.msg) }.to_string_lossy())
    }
}

impl Engine for Inflate {
    fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step> {
        self.inflate(input, output, z::Z_NO_FLUSH)
    }

    fn step_in_block(&mut self, input: &[u8], output: &mut [u8]) -> Result<(Step, Option<u32>)> {
        let step = self.inflate(input, output, z::Z_BLOCK)?;
        let state = self.0.data_type as u32;
        let is_between_blocks = state & (BETWEEN_BLOCKS | IN_LAST_BLOCK) == BETWEEN_BLOCKS;
        // The end of the last block is a stop too, and the caller must see that something moved.
        if state & BETWEEN_BLOCKS != 0 && !is_between_blocks && step.consumed + step.produced == 0 {
            return Ok((self.step(input, output)?, None));
        }
        Ok((step, is_between_blocks.then_some(state & UNUSED_BITS)))
    }

    fn window(&self) -> Option<Vec<u8>> {
        let mut window = vec![0; WINDOW];
        let mut len = 0;
        // SAFETY: the stream is initialised, and no window is longer than the buffer.
        let status = unsafe { z::inflateGetDictionary(&*self.0, window.as_mut_ptr(), &mut len) };
        window.truncate(len as usize);
        (status == z::Z_OK).then_some(window)
    }

    /// The 32 KiB window and the code tables.
    fn memory(&self, _produced: u64) -> u64 {
        48 * KIB
    }

    fn snapshot(&self) -> Option<Box<dyn Engine>> {
        let mut copy = Box::new(MaybeUninit::<z::z_stream>::uninit());
        // SAFETY: the source is initialised, and success means that the copy is too.
        unsafe {
            if z::inflateCopy(copy.as_mut_ptr(), &*self.0) != z::Z_OK {
                return None;
            }
            Some(Box::new(Self(copy.assume_init())))
        }
    }
}

impl Drop for Inflate {
    fn drop(&mut self) {
        // SAFETY: the stream is initialised and is not used again.
        unsafe { z::inflateEnd(&mut *self.0) };
    }
}
