//! LZ4 frames from front to back, for those whose blocks depend on each other.

use std::{ffi::CStr, ptr};

use lz4_sys::{
    LZ4F_VERSION, LZ4F_createDecompressionContext, LZ4F_decompress, LZ4F_freeDecompressionContext,
    LZ4F_getErrorName, LZ4F_isError, LZ4FDecompressionContext,
};

use super::{Engine, Step};
use crate::{error::Result, limits::MIB};

pub struct Lz4Frame(LZ4FDecompressionContext);

fn check(code: usize) -> Result<usize> {
    // SAFETY: both functions take any code, and the name is a static C string.
    unsafe {
        ensure!(LZ4F_isError(code) == 0, Damaged, "{}", {
            CStr::from_ptr(LZ4F_getErrorName(code)).to_string_lossy()
        });
    }
    Ok(code)
}

impl Lz4Frame {
    pub fn new() -> Result<Self> {
        let mut context = LZ4FDecompressionContext(ptr::null_mut());
        // SAFETY: the function only writes the new context to the reference.
        check(unsafe { LZ4F_createDecompressionContext(&mut context, LZ4F_VERSION) })?;
        Ok(Self(context))
    }
}

impl Engine for Lz4Frame {
    fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step> {
        let mut consumed = input.len();
        let mut produced = output.len();
        let from = input.as_ptr();
        let to = output.as_mut_ptr();
        // SAFETY: the context is live and the sizes are the buffers'. With no options, the library
        // copies the history that it needs and keeps no pointer into them.
        let hint = check(unsafe {
            LZ4F_decompress(self.0, to, &mut produced, from, &mut consumed, ptr::null())
        })?;
        Ok(Step { consumed, produced, ended: hint == 0 })
    }

    fn memory(&self, produced: u64) -> u64 {
        produced.min(8 * MIB)
    }
}

impl Drop for Lz4Frame {
    fn drop(&mut self) {
        // SAFETY: the context is live and is not used again.
        unsafe { LZ4F_freeDecompressionContext(self.0) };
    }
}
