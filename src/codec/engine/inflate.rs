//! Deflate, zlib and gzip through zlib-rs, whose state can be copied at any byte.

use std::{ffi::CStr, mem::MaybeUninit};

use libz_rs_sys as z;

use super::{Engine, Step};
use crate::{error::Result, limits::KIB};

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
}

impl Engine for Inflate {
    fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step> {
        let stream = &mut *self.0;
        let room = |len: usize| u32::try_from(len).unwrap_or(u32::MAX);
        stream.next_in = input.as_ptr();
        stream.avail_in = room(input.len());
        stream.next_out = output.as_mut_ptr();
        stream.avail_out = room(output.len());
        // SAFETY: the stream is initialised, and both buffers are live and as long as stated.
        let status = unsafe { z::inflate(stream, z::Z_NO_FLUSH) };
        let step = Step {
            consumed: (room(input.len()) - stream.avail_in) as usize,
            produced: (room(output.len()) - stream.avail_out) as usize,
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
