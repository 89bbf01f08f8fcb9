//! Applies IMGDIFF2 patches, which take a file in chunks, and inflate some before patching them.

#[cfg(feature = "imgdiff")]
mod deflate;

use zerocopy::{
    FromBytes,
    little_endian::{I32, U32, U64},
};

use super::{Patcher, bsdiff};
use crate::{
    codec::{Codec, decode_slice},
    error::{Context, Error, Result},
    limits::{self, MAX_PATCH_PARTS, MAX_PUFFED},
    source::Fields,
};

const MAGIC: &[u8] = b"IMGDIFF2";

/// The types of chunk.
const NORMAL: u32 = 0;
const DEFLATE: u32 = 2;
const RAW: u32 = 3;

/// A part of the source, and the bsdiff patch for it.
#[derive(FromBytes)]
#[repr(C)]
struct RawNormalChunk {
    src_start: U64,
    src_len: U64,
    /// It counts from the magic. The length of the bsdiff patch is not stored.
    patch_offset: U64,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawDeflateChunk {
    normal: RawNormalChunk,
    src_expanded_len: U64,
    target_expanded_len: U64,
    parameters: RawDeflateParameters,
}

/// The arguments of `deflateInit2`.
#[derive(FromBytes)]
#[repr(C)]
#[cfg_attr(not(feature = "imgdiff"), allow(dead_code))]
struct RawDeflateParameters {
    level: I32,
    method: I32,
    window_bits: I32,
    mem_level: I32,
    strategy: I32,
}

/// Patches `old` into `output`, and returns the length of the result.
pub fn apply(patcher: &Patcher, old: &[u8], patch: &[u8], output: &mut [u8]) -> Result<usize> {
    patch_into(patcher, old, patch, output).at(|| "imgdiff patch")
}

fn patch_into(patcher: &Patcher, old: &[u8], patch: &[u8], output: &mut [u8]) -> Result<usize> {
    ensure!(patch.starts_with(MAGIC), Damaged, "it has no magic");
    let mut chunks = Chunks { patcher, old, patch, position: MAGIC.len(), expanded: 0 };
    let count = chunks.record::<U32>()?.get();
    limits::check("the number of its chunks", count.into(), MAX_PATCH_PARTS)?;
    let mut len = 0;
    for index in 0..count {
        len += chunks.apply_next(&mut output[len..]).at(|| format!("chunk {index}"))?;
    }
    Ok(len)
}

struct Chunks<'a> {
    patcher: &'a Patcher,
    old: &'a [u8],
    patch: &'a [u8],
    /// Where the header of the next chunk is.
    position: usize,
    /// How many inflated bytes the chunks have had so far, on both sides. Chunks may all name the
    /// same stream, so a limit for each would not bound the work.
    expanded: u64,
}

impl<'a> Chunks<'a> {
    fn record<T: FromBytes>(&mut self) -> Result<T> {
        let record = self.patch.record(self.position)?;
        self.position += size_of::<T>();
        Ok(record)
    }

    /// Writes one chunk to the start of `output`, and returns its length.
    fn apply_next(&mut self, output: &mut [u8]) -> Result<usize> {
        match self.record::<U32>()?.get() {
            NORMAL => {
                let chunk = self.record()?;
                let (source, patch) = self.source_and_patch(&chunk)?;
                bsdiff::apply(source, patch, output)
            }
            DEFLATE => {
                let chunk = self.record()?;
                self.apply_deflated(&chunk, output)
            }
            RAW => {
                let len = self.record::<U32>()?.get() as usize;
                let bytes = self.patch.range(self.position, len)?;
                self.position += len;
                output.get_mut(..len).ok_or_else(too_long)?.copy_from_slice(bytes);
                Ok(len)
            }
            other => bail!(Unsupported, "its type {other} is unknown"),
        }
    }

    fn source_and_patch(&self, chunk: &RawNormalChunk) -> Result<(&'a [u8], &'a [u8])> {
        let source = self.old.range(saturated(chunk.src_start), saturated(chunk.src_len));
        let patch = self.patch.tail(saturated(chunk.patch_offset));
        Ok((source.at(|| "its source")?, patch.at(|| "its patch")?))
    }

    fn apply_deflated(&mut self, chunk: &RawDeflateChunk, output: &mut [u8]) -> Result<usize> {
        let (source, patch) = self.source_and_patch(&chunk.normal)?;
        let old_len = chunk.src_expanded_len.get();
        let new_len = chunk.target_expanded_len.get();
        self.expanded = self.expanded.saturating_add(old_len).saturating_add(new_len);
        limits::check("the inflated size", old_len.max(new_len), MAX_PUFFED)?;
        limits::check("the inflated size of all chunks", self.expanded, 2 * MAX_PUFFED)?;
        let _reservation = self.patcher.reserve((old_len + new_len) as usize);

        let mut old = vec![0; old_len as usize];
        let len = decode_slice(Codec::Deflate, source, &mut old).at(|| "its source")?;
        ensure!(len == old.len(), Damaged, "its source inflates to {len} bytes, not {old_len}");
        let mut new = vec![0; new_len as usize];
        let len = bsdiff::apply(&old, patch, &mut new)?;
        ensure!(len == new.len(), Damaged, "its patch gives {len} bytes, not {new_len}");
        deflate(&chunk.parameters, &new, output)
    }
}

fn saturated(number: U64) -> usize {
    usize::try_from(number.get()).unwrap_or(usize::MAX)
}

fn too_long() -> Error {
    error!(Damaged, "it reaches past the end of the result")
}

#[cfg(feature = "imgdiff")]
use deflate::deflate;

#[cfg(not(feature = "imgdiff"))]
fn deflate(_: &RawDeflateParameters, _: &[u8], _: &mut [u8]) -> Result<usize> {
    bail!(Unsupported, "it must be deflated again, and this build lacks the feature `imgdiff`")
}
