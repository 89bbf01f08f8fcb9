//! The header of an LZ4DIFF patch, which lists the clusters of both sides.

use std::ops::Range;

use zerocopy::{FromBytes, big_endian::U32};

use crate::{
    codec::{
        lz4::compress::Method,
        protobuf::{
            Field::{Bytes, Number},
            fields,
        },
    },
    error::{Context, Result},
    limits::{self, MAX_CLUSTERS, MAX_PUFFED, MAX_UNIT},
    source::Fields,
};

pub const MAGIC: &[u8] = b"LZ4DIFF";
const VERSION: u32 = 1;

/// The start of a patch. A protobuf message of `header_len` bytes follows, and then the inner patch.
#[derive(FromBytes)]
#[repr(C)]
struct RawStart {
    _magic: [u8; MAGIC.len()],
    version: U32,
    header_len: U32,
    _unused: u8,
}

/// The fields of `Lz4diffHeader`, in update_engine's `lz4diff.proto`.
const SRC_INFO: u64 = 1;
const DST_INFO: u64 = 2;
const INNER_TYPE: u64 = 3;
/// The fields of `CompressionInfo`, which is a [`Side`].
const ALGO: u64 = 1;
const BLOCK_INFO: u64 = 2;
const ZERO_PADDING_ENABLED: u64 = 3;
/// The fields of `CompressionAlgorithm`.
const TYPE: u64 = 1;
const LEVEL: u64 = 2;
/// The fields of `CompressedBlockInfo`, which is a [`Cluster`].
const UNCOMPRESSED_OFFSET: u64 = 1;
const UNCOMPRESSED_LENGTH: u64 = 2;
const COMPRESSED_LENGTH: u64 = 3;
const SHA256_HASH: u64 = 4;
const POSTFIX_BSPATCH: u64 = 5;

/// The types of algorithm.
const UNCOMPRESSED: u64 = 0;
const LZ4: u64 = 1;
const LZ4HC: u64 = 2;

#[derive(Default)]
pub struct Header<'a> {
    pub source: Side<'a>,
    pub destination: Side<'a>,
    pub inner_type: u64,
    pub inner_patch: &'a [u8],
}

/// One compressed file. Its clusters lie end to end, both as stored and as plain bytes.
#[derive(Default)]
pub struct Side<'a> {
    pub method: Option<Method>,
    pub clusters: Vec<Cluster<'a>>,
    /// Whether the zeros that fill a compressed cluster come before its data rather than after.
    pub has_zero_padding: bool,
    pub plain_len: usize,
    pub stored_len: usize,
}

pub struct Cluster<'a> {
    pub plain: Range<usize>,
    pub stored: Range<usize>,
    /// This is the hash of the cluster as the compressor makes it, before the fix-up.
    pub sha256: &'a [u8],
    /// A bsdiff patch from that to the cluster in the image. It is empty if they are the same.
    pub fix_up: &'a [u8],
}

impl Cluster<'_> {
    /// One that is not may be longer as stored, since zeros fill the last block of a file.
    pub fn is_compressed(&self) -> bool {
        self.stored.len() < self.plain.len()
    }
}

impl<'a> Header<'a> {
    pub fn parse(patch: &'a [u8]) -> Result<Self> {
        ensure!(patch.starts_with(MAGIC), Damaged, "it has no magic");
        let start: RawStart = patch.record(0)?;
        let version = start.version.get();
        ensure!(version == VERSION, Unsupported, "it has version {version}, not {VERSION}");
        let (message, inner_patch) = patch[size_of::<RawStart>()..]
            .split_at_checked(start.header_len.get() as usize)
            .ok_or_else(|| error!(Damaged, "it ends within its header"))?;
        let mut header = Self { inner_patch, ..Self::default() };
        for field in fields(message) {
            match field? {
                (SRC_INFO, Bytes(side)) => header.source = Side::parse(side).at(|| "source")?,
                (DST_INFO, Bytes(side)) => {
                    header.destination = Side::parse(side).at(|| "destination")?
                }
                (INNER_TYPE, Number(number)) => header.inner_type = number,
                _ => {}
            }
        }
        Ok(header)
    }
}

impl<'a> Side<'a> {
    fn parse(message: &'a [u8]) -> Result<Self> {
        let mut side = Self::default();
        for field in fields(message) {
            match field? {
                (ALGO, Bytes(algorithm)) => side.method = parse_algorithm(algorithm)?,
                (BLOCK_INFO, Bytes(cluster)) => {
                    let index = side.clusters.len();
                    limits::check("the number of clusters", index as u64 + 1, MAX_CLUSTERS)?;
                    side.add_cluster(cluster).at(|| format!("cluster {index}"))?;
                }
                (ZERO_PADDING_ENABLED, Number(flag)) => side.has_zero_padding = flag != 0,
                _ => {}
            }
        }
        Ok(side)
    }

    fn add_cluster(&mut self, message: &'a [u8]) -> Result<()> {
        let mut plain_offset = 0;
        let mut plain_len = 0;
        let mut stored_len = 0;
        let mut sha256 = &[][..];
        let mut fix_up = &[][..];
        for field in fields(message) {
            match field? {
                (UNCOMPRESSED_OFFSET, Number(value)) => plain_offset = value,
                (UNCOMPRESSED_LENGTH, Number(value)) => plain_len = value,
                (COMPRESSED_LENGTH, Number(value)) => stored_len = value,
                (SHA256_HASH, Bytes(bytes)) => sha256 = bytes,
                (POSTFIX_BSPATCH, Bytes(bytes)) => fix_up = bytes,
                _ => {}
            }
        }
        let follows = plain_offset == self.plain_len as u64;
        ensure!(follows, Damaged, "it does not follow the one before");
        limits::check("its stored size", stored_len, MAX_UNIT)?;
        limits::check("the plain size", plain_offset.saturating_add(plain_len), MAX_PUFFED)?;
        let plain = self.plain_len..self.plain_len + plain_len as usize;
        let stored = self.stored_len..self.stored_len.saturating_add(stored_len as usize);
        self.plain_len = plain.end;
        self.stored_len = stored.end;
        self.clusters.push(Cluster { plain, stored, sha256, fix_up });
        Ok(())
    }
}

fn parse_algorithm(message: &[u8]) -> Result<Option<Method>> {
    let mut kind = UNCOMPRESSED;
    let mut level = 0;
    for field in fields(message) {
        match field? {
            (TYPE, Number(value)) => kind = value,
            (LEVEL, Number(value)) => level = value as i32,
            _ => {}
        }
    }
    Ok(match kind {
        UNCOMPRESSED => None,
        LZ4 => Some(Method::Fast),
        LZ4HC => Some(Method::HighCompression { level }),
        _ => bail!(Unsupported, "the compression {kind} is unknown"),
    })
}
