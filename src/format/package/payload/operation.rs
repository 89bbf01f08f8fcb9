//! One install operation of a payload.

use crate::{
    codec::{
        Codec,
        protobuf::{
            Field::{Bytes, Number},
            fields,
        },
    },
    error::Result,
};

/// The names of the operation types, by number.
const NAMES: [&str; 15] = [
    "REPLACE",
    "REPLACE_BZ",
    "MOVE",
    "BSDIFF",
    "SOURCE_COPY",
    "SOURCE_BSDIFF",
    "ZERO",
    "DISCARD",
    "REPLACE_XZ",
    "PUFFDIFF",
    "BROTLI_BSDIFF",
    "ZUCCHINI",
    "LZ4DIFF_BSDIFF",
    "LZ4DIFF_PUFFDIFF",
    "REPLACE_ZSTD",
];

/// What an operation does to produce its blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Zero,
    Replace,
    Decompress(Codec),
    Copy,
    Patch,
    Unsupported,
}

/// An operation type. One that this version does not know keeps its number.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Type(u64);

impl Type {
    pub fn action(self) -> Action {
        match self.0 {
            0 => Action::Replace,
            1 => Action::Decompress(Codec::Bzip2),
            8 => Action::Decompress(Codec::Xz),
            14 => Action::Decompress(Codec::Zstd),
            6 | 7 => Action::Zero,
            4 => Action::Copy,
            5 | 9 | 10 => Action::Patch,
            _ => Action::Unsupported,
        }
    }

    pub fn needs_base(self) -> bool {
        matches!(self.0, 2..=5 | 9..=13)
    }

    pub fn name(self) -> Option<&'static str> {
        NAMES.get(usize::try_from(self.0).ok()?).copied()
    }
}

impl std::fmt::Display for Type {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.name() {
            Some(name) => f.write_str(name),
            None => write!(f, "type {}", self.0),
        }
    }
}

/// A run of blocks, in bytes.
#[derive(Clone, Copy, Default)]
pub struct Extent {
    /// `None` for a hole: nothing is read from it, and output to it is dropped.
    pub start: Option<u64>,
    pub len: u64,
}

impl Extent {
    pub fn parse(message: &[u8], block_size: u64) -> Result<Self> {
        let (mut start, mut blocks) = (0, 0);
        for field in fields(message) {
            match field? {
                (1, Number(value)) => start = value,
                (2, Number(value)) => blocks = value,
                _ => {}
            }
        }
        let bytes = |blocks: u64| {
            let bytes = blocks.checked_mul(block_size).filter(|&bytes| bytes < 1 << 62);
            bytes.ok_or_else(|| {
                error!(Damaged, "an extent has the impossible block number or count {blocks}")
            })
        };
        Ok(Self {
            start: (start != u64::MAX).then(|| bytes(start)).transpose()?,
            len: bytes(blocks)?,
        })
    }

    pub fn end(&self) -> u64 {
        self.start.map_or(0, |start| start + self.len)
    }
}

#[derive(Default)]
pub struct Operation<'a> {
    pub kind: Type,
    /// From the start of the blobs.
    pub data_offset: u64,
    pub data_len: u64,
    pub source: Vec<Extent>,
    pub destination: Vec<Extent>,
    pub data_hash: &'a [u8],
    pub source_hash: &'a [u8],
}

impl<'a> Operation<'a> {
    pub fn parse(message: &'a [u8], block_size: u64) -> Result<Self> {
        let (mut operation, mut kind) = (Self::default(), None);
        for field in fields(message) {
            match field? {
                (1, Number(value)) => kind = Some(Type(value)),
                (2, Number(value)) => operation.data_offset = value,
                (3, Number(value)) => operation.data_len = value,
                (4, Bytes(extent)) => operation.source.push(Extent::parse(extent, block_size)?),
                (6, Bytes(extent)) => {
                    operation.destination.push(Extent::parse(extent, block_size)?)
                }
                (8, Bytes(hash)) => operation.data_hash = hash,
                (9, Bytes(hash)) => operation.source_hash = hash,
                _ => {}
            }
        }
        // A writer that leaves out defaults omits REPLACE, but never its blob as well.
        ensure!(kind.is_some() || operation.data_len > 0, Damaged, "the operation has no type");
        operation.kind = kind.unwrap_or_default();
        Ok(operation)
    }

    /// The length of the output.
    pub fn len(&self) -> u64 {
        self.destination.iter().fold(0, |len, extent| extent.len.saturating_add(len))
    }
}
