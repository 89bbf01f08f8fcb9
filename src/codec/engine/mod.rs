//! One interface over the streaming decoders of the codec libraries.

mod inflate;
mod lz4_frame;

use brotli_decompressor::{BrotliDecompressStream, BrotliResult, BrotliState, StandardAlloc};
use liblzma::stream as lzma;
use zstd_safe::{DCtx, DParameter, InBuffer, OutBuffer};

use super::Codec;
use crate::{
    error::{Error, Result},
    limits::{KIB, MAX_WINDOW, MIB},
};

/// What one call to [`Engine::step`] did.
pub struct Step {
    pub consumed: usize,
    pub produced: usize,
    /// The stream is complete and its own checksum, if any, was right.
    pub ended: bool,
}

/// The state of a decoder for one stream.
pub trait Engine: Send {
    /// Decodes until the input is used up, the output is full or the stream ends.
    fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step>;

    /// Like [`Engine::step`], but it also stops where a deflate block ends and another follows. It
    /// then tells how many of the bits consumed belong to that other block.
    fn step_in_block(&mut self, input: &[u8], output: &mut [u8]) -> Result<(Step, Option<u32>)> {
        Ok((self.step(input, output)?, None))
    }

    /// The decoded bytes that the next deflate block may refer to.
    fn window(&self) -> Option<Vec<u8>> {
        None
    }

    /// About the most memory that the state holds, after `produced` bytes.
    fn memory(&self, produced: u64) -> u64;

    /// A copy that goes on from here, if the state is small and the library can copy it.
    fn snapshot(&self) -> Option<Box<dyn Engine>> {
        None
    }
}

/// About the most memory that a decoder holds, for a stream of `len` bytes with a usual window.
pub fn most_memory(codec: Codec, len: u64) -> u64 {
    /// The state of inflate, and the input buffer that every decoder has.
    const LEAST: u64 = 192 * KIB;
    LEAST
        + match codec {
            Codec::Deflate | Codec::Zlib | Codec::Gzip => 0,
            Codec::Deflate64 => DEFLATE64_MEMORY,
            Codec::Bzip2 => 4 * MIB,
            Codec::Lz4 => 8 * MIB,
            Codec::Brotli => len.min(17 * MIB),
            Codec::Xz | Codec::Lzma | Codec::Zstd => len.min(32 * MIB),
        }
}

/// Deflate's window has 32 KiB. zlib takes the negative of this to mean a stream with no wrapper.
const WINDOW_BITS: i32 = 15;
/// Added to the window bits, this makes zlib expect a gzip wrapper.
const GZIP_WRAPPER: i32 = 16;

pub fn start(codec: Codec) -> Result<Box<dyn Engine>> {
    Ok(match codec {
        Codec::Deflate => Box::new(inflate::Inflate::new(-WINDOW_BITS)?),
        Codec::Deflate64 => Box::new(deflate64::InflaterManaged::new()),
        Codec::Zlib => Box::new(inflate::Inflate::new(WINDOW_BITS)?),
        Codec::Gzip => Box::new(inflate::Inflate::new(GZIP_WRAPPER + WINDOW_BITS)?),
        Codec::Bzip2 => Box::new(bzip2::Decompress::new(false)),
        Codec::Xz => Box::new(lzma::Stream::new_stream_decoder(MAX_WINDOW, 0).map_err(lzma_error)?),
        Codec::Lzma => Box::new(lzma::Stream::new_lzma_decoder(MAX_WINDOW).map_err(lzma_error)?),
        Codec::Zstd => {
            let mut context = DCtx::try_create().ok_or_else(|| error!(Io, "out of memory"))?;
            context
                .set_parameter(DParameter::WindowLogMax(MAX_WINDOW.ilog2()))
                .map_err(zstd_error)?;
            Box::new(context)
        }
        // The decoder is strict, because the large-window extension could ask for a gigabyte.
        Codec::Brotli => Box::new(Brotli::new_strict(
            StandardAlloc::default(),
            StandardAlloc::default(),
            StandardAlloc::default(),
        )),
        Codec::Lz4 => Box::new(lz4_frame::Lz4Frame::new()?),
    })
}

/// An inflater that stands between two blocks. The next starts at bit `first_bit` of `first_byte`,
/// and goes on in the input of the first step.
pub fn resume_deflate(window: &[u8], first_byte: u8, first_bit: u32) -> Result<Box<dyn Engine>> {
    let mut engine = inflate::Inflate::new(-WINDOW_BITS)?;
    engine.prime(window, first_byte >> first_bit, 8 - first_bit)?;
    Ok(Box::new(engine))
}

/// The decoder's window, and its tables.
const DEFLATE64_MEMORY: u64 = 320 * KIB;

impl Engine for deflate64::InflaterManaged {
    fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step> {
        let result = self.inflate(input, output);
        ensure!(!self.errored(), Damaged, "the data is corrupt");
        Ok(Step {
            consumed: result.bytes_consumed,
            produced: result.bytes_written,
            ended: self.finished(),
        })
    }

    fn memory(&self, _produced: u64) -> u64 {
        DEFLATE64_MEMORY
    }
}

impl Engine for bzip2::Decompress {
    fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step> {
        let before = (self.total_in(), self.total_out());
        let status = self
            .decompress(input, output)
            .map_err(|_| error!(Damaged, "the data is corrupt or fails its CRC"))?;
        Ok(Step {
            consumed: (self.total_in() - before.0) as usize,
            produced: (self.total_out() - before.1) as usize,
            ended: status == bzip2::Status::StreamEnd,
        })
    }

    fn memory(&self, _produced: u64) -> u64 {
        4 * MIB
    }
}

fn lzma_error(cause: lzma::Error) -> Error {
    match cause {
        lzma::Error::MemLimit => {
            error!(Limit, "the dictionary is over the limit of {MAX_WINDOW} bytes")
        }
        lzma::Error::Mem => error!(Io, "out of memory"),
        lzma::Error::Options => error!(Unsupported, "the stream uses an unknown filter or option"),
        _ => error!(Damaged, "the data is corrupt or fails its checksum"),
    }
}

impl Engine for lzma::Stream {
    fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step> {
        let before = (self.total_in(), self.total_out());
        let status = self.process(input, output, lzma::Action::Run).map_err(lzma_error)?;
        Ok(Step {
            consumed: (self.total_in() - before.0) as usize,
            produced: (self.total_out() - before.1) as usize,
            ended: status == lzma::Status::StreamEnd,
        })
    }

    /// The dictionary is touched only as far as it is filled. This assumes that of `xz -8`.
    fn memory(&self, produced: u64) -> u64 {
        produced.min(32 * MIB)
    }
}

fn zstd_error(code: usize) -> Error {
    match zstd_safe::get_error_name(code) {
        name if name.contains("too much memory") => {
            error!(Limit, "the window is over the limit of {MAX_WINDOW} bytes")
        }
        name => error!(Damaged, "{name}"),
    }
}

impl Engine for DCtx<'static> {
    fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step> {
        let mut input = InBuffer::around(input);
        let mut output = OutBuffer::around(output);
        let hint = self.decompress_stream(&mut output, &mut input).map_err(zstd_error)?;
        Ok(Step { consumed: input.pos(), produced: output.pos(), ended: hint == 0 })
    }

    fn memory(&self, produced: u64) -> u64 {
        produced.min(self.sizeof() as u64)
    }
}

type Brotli = BrotliState<StandardAlloc, StandardAlloc, StandardAlloc>;

impl Engine for Brotli {
    fn step(&mut self, input: &[u8], output: &mut [u8]) -> Result<Step> {
        let mut consumed = 0;
        let mut produced = 0;
        let result = BrotliDecompressStream(
            &mut input.len(),
            &mut consumed,
            input,
            &mut output.len(),
            &mut produced,
            output,
            &mut 0,
            self,
        );
        ensure!(!matches!(result, BrotliResult::ResultFailure), Damaged, "the data is corrupt");
        Ok(Step { consumed, produced, ended: matches!(result, BrotliResult::ResultSuccess) })
    }

    fn memory(&self, _produced: u64) -> u64 {
        17 * MIB
    }
}
