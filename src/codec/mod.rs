//! Decoders, and random access into compressed streams.

mod decoder;
pub mod digest;
mod engine;
pub mod fec;
mod frames;
pub mod hash_tree;
pub mod lz4;
pub mod lzo;
pub mod patch;
pub mod protobuf;
mod restarts;
mod resume;
pub mod saved;
pub mod signature;
mod stream;
pub mod xz;
pub mod zstd;

use std::sync::{Arc, Weak, atomic::AtomicBool};

pub use decoder::{Expected, decode_prefix, decode_slice, measure};
use saved::{IndexFolder, LayerIndex};
pub use stream::Stream;

use crate::{
    error::Result,
    limits::KIB,
    source::{Cache, Fields, Identity, Src},
    sync::Mutex,
};

/// No gzip header has any of these flags.
const GZIP_RESERVED_FLAGS: u8 = 0xe0;

/// A compression format that is decoded from front to back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Codec {
    Deflate,
    /// Deflate with a window of 64 KiB and longer matches.
    Deflate64,
    Zlib,
    Gzip,
    Bzip2,
    Xz,
    /// The 13-byte header and raw stream that preceded xz.
    Lzma,
    Zstd,
    Brotli,
    Lz4,
}

impl Codec {
    pub fn name(self) -> &'static str {
        match self {
            Self::Deflate => "deflate",
            Self::Deflate64 => "deflate64",
            Self::Zlib => "zlib",
            Self::Gzip => "gzip",
            Self::Bzip2 => "bzip2",
            Self::Xz => "xz",
            Self::Lzma => "lzma",
            Self::Zstd => "zstd",
            Self::Brotli => "brotli",
            Self::Lz4 => "lz4",
        }
    }

    /// The codec of a file that starts with `head`, among those that have a magic.
    pub fn detect(head: &[u8]) -> Option<Self> {
        Some(match head {
            [0x1f, 0x8b, 8, flags, ..] if flags & GZIP_RESERVED_FLAGS == 0 => Self::Gzip,
            [b'B', b'Z', b'h', b'1'..=b'9', 0x31, 0x41, 0x59, ..]
            | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, 0x45, ..] => Self::Bzip2,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            [0x28, 0xb5, 0x2f, 0xfd, ..] => Self::Zstd,
            [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..] => Self::Lz4,
            // lz4 has the same skippable frames, and `Codec::is_lz4` tells the two apart.
            _ if zstd::is_skippable(head) => Self::Zstd,
            // An .lzma file has no magic. It is known by the default properties, a dictionary of
            // 64 KiB times a small number, a size that is unknown or plausible, and the zero that
            // starts every range coder.
            [0x5d, 0, 0, low, high, ..] if (*low, *high) != (0, 0) && head.has(13, &[0]) => {
                let size = head.le64(5).ok()?;
                if size != u64::MAX && !(1..1 << 38).contains(&size) {
                    return None;
                }
                Self::Lzma
            }
            _ => return None,
        })
    }

    /// Whether `stored`, which looks like lz4 or zstd, is lz4. The two share their skippable
    /// frames, so the first frame after those decides.
    pub fn is_lz4(stored: &Src) -> Result<bool> {
        Ok(Self::detect(&zstd::after_skippable(stored)?) == Some(Self::Lz4))
    }

    /// Whether a file that starts with `head` may be lz4.
    pub fn may_be_lz4(head: &[u8]) -> bool {
        zstd::is_skippable(head) || Self::detect(head) == Some(Self::Lz4)
    }

    /// Whether a stream that starts with `head` has a checksum over its data.
    pub fn has_checksum(self, head: &[u8]) -> bool {
        // Both zstd and lz4 have their flags right after four bytes of magic.
        let flags = head.get(4).unwrap_or(&0);
        match self {
            Self::Zlib | Self::Gzip | Self::Bzip2 => true,
            Self::Deflate | Self::Deflate64 | Self::Lzma | Self::Brotli => false,
            Self::Xz => xz::has_checksum(head),
            Self::Zstd => head.starts_with(&[0x28]) && flags & zstd::CONTENT_CHECKSUM_FLAG != 0,
            Self::Lz4 => {
                head.starts_with(&lz4::FRAME_MAGIC.to_le_bytes()) && flags & lz4::ANY_CHECKSUM != 0
            }
        }
    }

    /// Whether `next`, the bytes after the end of a stream, start a further one.
    fn continues_with(self, next: &[u8]) -> bool {
        let skippable = zstd::is_skippable(next);
        match self {
            Self::Gzip | Self::Bzip2 | Self::Xz => Self::detect(next) == Some(self),
            Self::Zstd => skippable || Self::detect(next) == Some(self),
            Self::Lz4 => skippable || next.starts_with(&lz4::FRAME_MAGIC.to_le_bytes()),
            Self::Deflate | Self::Deflate64 | Self::Zlib | Self::Lzma | Self::Brotli => false,
        }
    }

    /// Fails if `next`, which starts no further stream, is one byte away from starting one, or is
    /// the cut-off start of one. Other trailing data is common and harmless, but this is damage
    /// that would silently shorten the file.
    fn check_trailer(self, next: &[u8]) -> Result<()> {
        let magic: &[u8] = match self {
            Self::Gzip => &[0x1f, 0x8b, 8],
            Self::Bzip2 => b"BZh",
            Self::Xz => b"\xfd7zXZ",
            Self::Zstd => &[0x28, 0xb5, 0x2f, 0xfd],
            Self::Lz4 => &[0x04, 0x22, 0x4d, 0x18],
            _ => return Ok(()),
        };
        let wrong = magic.iter().zip(next).filter(|(a, b)| a != b).count();
        ensure!(
            next.len() < 10 || wrong > 1,
            Damaged,
            "a further stream follows, but its header is damaged"
        );
        ensure!(
            next.is_empty() || wrong > 0,
            Truncated,
            "a further stream follows, but the file is truncated"
        );
        Ok(())
    }

    /// The decoded bytes of `stored`, with as much random access as the format allows.
    /// With `salvage`, a truncated stream reads as far as it goes.
    pub fn open(self, stored: &Src, decoding: &Arc<Decoding>, salvage: bool) -> Result<Src> {
        match self {
            Self::Lz4 => lz4::open(stored, decoding, salvage),
            Self::Zstd if Self::is_lz4(stored)? => lz4::open(stored, decoding, salvage),
            Self::Xz => Ok(frames::open(self, xz::blocks, stored, decoding, salvage)),
            Self::Zstd if !stored.slow_seek() => {
                Ok(frames::open(self, zstd::frames, stored, decoding, salvage))
            }
            _ => Ok(Stream::open(self, stored, Expected::default(), decoding)),
        }
    }
}

/// What all decoders of one mount share.
pub struct Decoding {
    pub cache: Arc<Cache>,
    index: Option<Arc<IndexFolder>>,
    restarts: restarts::Restarts,
    has_warned_of_spill: AtomicBool,
    /// The streams that have been read with the help of a saved index.
    indexed_streams: Mutex<Vec<Weak<Stream>>>,
}

impl Decoding {
    pub fn new(budget: u64, index: Option<Arc<IndexFolder>>) -> Arc<Self> {
        let cache = Cache::new(budget);
        Arc::new(Self {
            restarts: restarts::Restarts::new(&cache),
            cache,
            index,
            has_warned_of_spill: AtomicBool::new(false),
            indexed_streams: Mutex::default(),
        })
    }

    /// Writes what has been learnt to the saved index, if there is one.
    pub fn save_index(&self) {
        if let Some(index) = &self.index {
            index.save();
        }
    }

    /// The identity of what `step` decodes `stored` to, and what the saved index has on that.
    fn layer_index(&self, stored: &Src, step: &str) -> Option<(Identity, Arc<LayerIndex>)> {
        /// Nothing that could be learnt of less is worth loading an index for.
        const SMALLEST_INDEXED: u64 = 16 * KIB;
        let index = self.index.as_ref()?;
        if stored.known_len().is_some_and(|len| len < SMALLEST_INDEXED) {
            return None;
        }
        let identity = stored.identity()?.derive(step);
        let saved = index.layer(&identity);
        Some((identity, saved))
    }
}
