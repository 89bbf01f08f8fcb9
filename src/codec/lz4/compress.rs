//! Compresses as much as fits into a given size, byte for byte as mkfs.erofs does.

use std::{
    ffi::{c_char, c_int, c_void},
    ptr::NonNull,
};

use crate::error::Result;

unsafe extern "C" {
    // These are part of the library that lz4-sys builds, but not of its bindings.
    safe fn LZ4_createStreamHC() -> *mut c_void;
    fn LZ4_freeStreamHC(state: *mut c_void) -> c_int;
    fn LZ4_compress_destSize(
        source: *const c_char,
        destination: *mut c_char,
        source_size: *mut c_int,
        capacity: c_int,
    ) -> c_int;
    fn LZ4_compress_HC_destSize(
        state: *mut c_void,
        source: *const c_char,
        destination: *mut c_char,
        source_size: *mut c_int,
        capacity: c_int,
        level: c_int,
    ) -> c_int;
    safe fn LZ4_versionNumber() -> c_int;
}

#[derive(Clone, Copy)]
pub enum Method {
    Fast,
    HighCompression { level: i32 },
}

pub struct Compressor {
    method: Method,
    /// The tables of LZ4HC, which every call resets.
    state: NonNull<c_void>,
}

impl Compressor {
    pub fn new(method: Method) -> Result<Self> {
        let state =
            NonNull::new(LZ4_createStreamHC()).ok_or_else(|| error!(Io, "out of memory"))?;
        Ok(Self { method, state })
    }

    /// Compresses the start of `input` into `output`, and returns the length of the block.
    pub fn fill(&mut self, input: &[u8], output: &mut [u8]) -> Result<usize> {
        let (mut available, capacity) = super::block::sizes(input, output)?;
        let from = input.as_ptr().cast();
        let to = output.as_mut_ptr().cast();
        let state = self.state.as_ptr();
        // SAFETY: both calls stay within the sizes given, which are those of the buffers. The state
        // is live, and only this call uses it.
        let len = unsafe {
            match self.method {
                Method::Fast => LZ4_compress_destSize(from, to, &mut available, capacity),
                Method::HighCompression { level } => {
                    LZ4_compress_HC_destSize(state, from, to, &mut available, capacity, level)
                }
            }
        };
        ensure!(len > 0, Damaged, "lz4 cannot compress into {capacity} bytes");
        Ok(len as usize)
    }
}

impl Drop for Compressor {
    fn drop(&mut self) {
        // SAFETY: the state is from `LZ4_createStreamHC`, and is not used again.
        unsafe { LZ4_freeStreamHC(self.state.as_ptr()) };
    }
}

/// The version of liblz4, such as `1.10.0`.
pub fn library_version() -> String {
    let number = LZ4_versionNumber();
    format!("{}.{}.{}", number / 10_000, number / 100 % 100, number % 100)
}
