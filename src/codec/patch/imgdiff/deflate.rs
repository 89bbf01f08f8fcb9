//! Deflates with classic zlib, whose exact output an imgdiff patch relies on.

use std::{
    ffi::{c_int, c_uint, c_void},
    ptr::null_mut,
};

use libz_sys as z;

use super::{RawDeflateParameters, too_long};
use crate::error::Result;

unsafe extern "C" fn allocate(_: *mut c_void, count: c_uint, size: c_uint) -> *mut c_void {
    // SAFETY: any count and size are valid, and zlib checks the result for null.
    unsafe { libc::calloc(count as usize, size as usize) }
}

unsafe extern "C" fn free(_: *mut c_void, address: *mut c_void) {
    // SAFETY: zlib frees only what `allocate` gave it, and only once.
    unsafe { libc::free(address) }
}

/// Writes `input` as one stream with no flushes to the start of `output`, and returns its length.
pub fn deflate(
    parameters: &RawDeflateParameters,
    input: &[u8],
    output: &mut [u8],
) -> Result<usize> {
    let (Ok(avail_in), Ok(avail_out)) = (input.len().try_into(), output.len().try_into()) else {
        bail!(Limit, "it is over 4 GiB");
    };
    let mut stream = z::z_stream {
        next_in: input.as_ptr().cast_mut(),
        avail_in,
        total_in: 0,
        next_out: output.as_mut_ptr(),
        avail_out,
        total_out: 0,
        msg: null_mut(),
        state: null_mut(),
        zalloc: allocate,
        zfree: free,
        opaque: null_mut(),
        data_type: 0,
        adler: 0,
        reserved: 0,
    };
    // zlib keeps the address of the stream, so every call gets this same pointer.
    let pointer = &raw mut stream;
    // SAFETY: the stream is filled in, and version and size are the library's own. zlib checks the
    // parameters.
    let status = unsafe {
        z::deflateInit2_(
            pointer,
            parameters.level.get(),
            parameters.method.get(),
            parameters.window_bits.get(),
            parameters.mem_level.get(),
            parameters.strategy.get(),
            z::zlibVersion(),
            size_of::<z::z_stream>() as c_int,
        )
    };
    ensure!(status != z::Z_MEM_ERROR, Io, "out of memory");
    ensure!(status == z::Z_OK, Damaged, "its deflate parameters are invalid");
    // SAFETY: the stream is initialised, and both buffers are live and as long as stated. zlib does
    // not write to the input.
    let status = unsafe {
        let status = z::deflate(pointer, z::Z_FINISH);
        z::deflateEnd(pointer);
        status
    };
    if status == z::Z_STREAM_END { Ok(stream.total_out as usize) } else { Err(too_long()) }
}
