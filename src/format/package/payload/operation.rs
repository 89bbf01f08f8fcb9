//! One install operation of a payload.

use super::proto::{extent, install_operation};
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

/// The name of each operation type, what it does and whether it reads the earlier build. The index
/// is the number of the type.
const TYPES: [(&str, Action, bool); 15] = [
    ("REPLACE", Action::Replace, false),
    ("REPLACE_BZ", Action::Decompress(Codec::Bzip2), false),
    ("MOVE", Action::Unsupported, true),
    ("BSDIFF", Action::Unsupported, true),
    ("SOURCE_COPY", Action::Copy, true),
    ("SOURCE_BSDIFF", Action::Patch, true),
    ("ZERO", Action::Zero, false),
    ("DISCARD", Action::Zero, false),
    ("REPLACE_XZ", Action::Decompress(Codec::Xz), false),
    ("PUFFDIFF", Action::Patch, true),
    ("BROTLI_BSDIFF", Action::Patch, true),
    ("ZUCCHINI", Action::Zucchini, true),
    ("LZ4DIFF_BSDIFF", Action::Patch, true),
    ("LZ4DIFF_PUFFDIFF", Action::Patch, true),
    ("REPLACE_ZSTD", Action::Decompress(Codec::Zstd), false),
];

/// What an operation does to produce its blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Action {
    Zero,
    Replace,
    Decompress(Codec),
    Copy,
    /// It applies a patch that has a magic. That decides, as the type does not always name its format.
    Patch,
    /// It applies a Zucchini patch, which is in a Brotli stream and so has no magic.
    Zucchini,
    Unsupported,
}

/// An operation type. One that this version does not know keeps its number.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Type(u64);

impl Type {
    fn row(self) -> Option<(&'static str, Action, bool)> {
        TYPES.get(usize::try_from(self.0).ok()?).copied()
    }

    pub fn action(self) -> Action {
        self.row().map_or(Action::Unsupported, |(_, action, _)| action)
    }

    pub fn needs_base(self) -> bool {
        self.row().is_some_and(|(_, _, needs_base)| needs_base)
    }

    pub fn name(self) -> Option<&'static str> {
        self.row().map(|(name, _, _)| name)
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
    /// This is `None` for a hole: nothing is read from it, and output to it is dropped.
    pub start: Option<u64>,
    pub len: u64,
}

impl Extent {
    pub fn parse(message: &[u8], block_size: u64) -> Result<Self> {
        let mut start = 0;
        let mut blocks = 0;
        for field in fields(message) {
            match field? {
                (extent::START_BLOCK, Number(value)) => start = value,
                (extent::NUM_BLOCKS, Number(value)) => blocks = value,
                _ => {}
            }
        }
        let start = if start == u64::MAX { None } else { Some(in_bytes(start, block_size)?) };
        Ok(Self { start, len: in_bytes(blocks, block_size)? })
    }

    pub fn end(&self) -> u64 {
        self.start.map_or(0, |start| start + self.len)
    }
}

/// The limit lets a start and a length be added without overflow.
fn in_bytes(blocks: u64, block_size: u64) -> Result<u64> {
    match blocks.checked_mul(block_size) {
        Some(bytes) if bytes < 1 << 62 => Ok(bytes),
        _ => bail!(Damaged, "an extent has the impossible block number or count {blocks}"),
    }
}

#[derive(Default)]
pub struct Operation<'a> {
    pub kind: Type,
    /// The offset of its blob, counted from the start of the blobs.
    pub data_offset: u64,
    pub data_len: u64,
    pub source: Vec<Extent>,
    pub destination: Vec<Extent>,
    pub data_hash: &'a [u8],
    pub source_hash: &'a [u8],
}

impl<'a> Operation<'a> {
    pub fn parse(message: &'a [u8], block_size: u64) -> Result<Self> {
        use install_operation::*;
        let mut operation = Self::default();
        let mut kind = None;
        for field in fields(message) {
            match field? {
                (TYPE, Number(value)) => kind = Some(Type(value)),
                (DATA_OFFSET, Number(value)) => operation.data_offset = value,
                (DATA_LENGTH, Number(value)) => operation.data_len = value,
                (SRC_EXTENTS, Bytes(raw)) => operation.source.push(Extent::parse(raw, block_size)?),
                (DST_EXTENTS, Bytes(raw)) => {
                    operation.destination.push(Extent::parse(raw, block_size)?)
                }
                (DATA_SHA256_HASH, Bytes(hash)) => operation.data_hash = hash,
                (SRC_SHA256_HASH, Bytes(hash)) => operation.source_hash = hash,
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
