//! Applies single operations of one partition, each only once its hashes have been checked.

use std::sync::Arc;

use super::{
    manifest::{Manifest, Partition},
    old::Old,
    operation::{Action, Operation, Type},
};
use crate::{
    codec::{
        decode_slice,
        digest::{Algorithm, sha256},
        patch::{Patcher, bsdiff, lz4diff, puff, zucchini},
    },
    error::{Context, Result},
    format::Env,
    limits::{CHECKSUMS, MAX_UNIT},
    source::{Decode, Extents, Guard, Guarded, Mapping, Slicing, Src, Unit, hex, holes::all_zeros},
    sync::Mutex,
};

/// xz takes about 450 bytes for 2 MiB of zeros, and bzip2 about 50.
const LARGEST_EMPTY_BLOB: usize = 1024;

/// The operations of one partition, numbered as units.
pub struct Operations {
    pub payload: Src,
    pub env: Arc<Env>,
    pub manifest: Arc<Manifest>,
    pub old: Old,
    pub patcher: Arc<Patcher>,
    /// The place of the partition in the manifest.
    pub index: usize,
    /// A blob that decodes to nothing but zeros, with its type and the length of its output. A full
    /// payload stores all empty space as copies of one, and bzip2 is slow even on zeros.
    pub empty: Mutex<Option<(Type, usize, Vec<u8>)>>,
}

impl Operations {
    pub fn partition(&self) -> &Partition {
        &self.manifest.partitions[self.index]
    }

    pub fn get(&self, index: u32) -> Result<Operation<'_>> {
        self.manifest.operation(self.partition(), index)
    }

    /// Names an operation in a message.
    pub fn place(&self, index: u32, operation: &Operation) -> String {
        let place = format!("{} operation {index} ({})", self.partition().name, operation.kind);
        match operation.data_len {
            0 => place,
            _ => format!("{place} with its data at byte {:#x}", self.blob_offset(operation)),
        }
    }

    fn blob_offset(&self, operation: &Operation) -> u64 {
        self.manifest.data_start().saturating_add(operation.data_offset)
    }

    fn blob(&self, operation: &Operation) -> Src {
        self.payload.slice("payload", self.blob_offset(operation), operation.data_len)
    }

    /// Checks the blob's hash without holding the blob.
    pub fn check_blob(&self, operation: &Operation) -> Result<()> {
        compare(operation, || Algorithm::Sha256.of_source(&[], &*self.blob(operation)))
    }

    /// Checks the hash that guards `output`, which [`Operations::copied`] gave.
    fn check_copied(&self, operation: &Operation, output: &Src) -> Result<()> {
        match operation.kind.action() {
            Action::Copy => self
                .old
                .check(self.partition(), operation, || Algorithm::Sha256.of_source(&[], &**output)),
            _ => self.check_blob(operation),
        }
    }

    /// The output of an operation that only copies, from the payload or from the base.
    fn copied(&self, operation: &Operation) -> Result<Src> {
        if operation.kind.action() == Action::Copy {
            let blocks = self.old.blocks(self.partition(), operation)?;
            let fits = blocks.len()? == operation.len();
            ensure!(fits, Damaged, "its source and destination differ in length");
            return Ok(blocks);
        }
        let found = operation.data_len;
        let block_bytes = operation.len();
        ensure!(
            found <= block_bytes,
            Damaged,
            "it has {found} bytes of data for {block_bytes} bytes of blocks"
        );
        let mut extents = Extents::over(&self.payload);
        extents.push(found, Mapping::raw(self.blob_offset(operation)))?;
        extents.pad_to(block_bytes, Mapping::Fill([0; 4]))?;
        Ok(extents.finish("payload"))
    }

    fn apply(&self, operation: &Operation, output: &mut [u8]) -> Result<()> {
        let blob = self.payload.read_vec(self.blob_offset(operation), operation.data_len)?;
        compare(operation, || Ok(sha256(&blob).into()))?;
        let mut candidate = None;
        if blob.len() <= LARGEST_EMPTY_BLOB && !operation.kind.needs_base() {
            candidate = Some((operation.kind, output.len(), blob.clone()));
        }
        if candidate.is_some() && *self.empty.lock() == candidate {
            output.fill(0);
            return Ok(());
        }
        let len = match operation.kind.action() {
            Action::Decompress(codec) => decode_slice(codec, &blob, output)?,
            _ => self.patch(operation, &blob, output)?,
        };
        output[len..].fill(0);
        if candidate.is_some() && all_zeros(output) {
            *self.empty.lock() = candidate;
        }
        Ok(())
    }

    /// Applies `patch` to the checked source blocks, and returns the length of the result.
    fn patch(&self, operation: &Operation, patch: &[u8], output: &mut [u8]) -> Result<usize> {
        let old = self.old.blocks(self.partition(), operation)?.read_all("its source", MAX_UNIT)?;
        self.old.check(self.partition(), operation, || Ok(sha256(&old).into()))?;
        if operation.kind.action() == Action::Zucchini {
            zucchini::apply(&self.patcher, &old, patch, output).map(|()| output.len())
        } else if patch.starts_with(lz4diff::MAGIC) {
            lz4diff::apply(&self.patcher, old, patch, output).map(|()| output.len())
        } else if patch.starts_with(puff::MAGIC) {
            puff::apply(&self.patcher, old, patch, output)
        } else {
            bsdiff::apply(&old, patch, output)
        }
    }
}

fn compare(operation: &Operation, digest: impl FnOnce() -> Result<Vec<u8>>) -> Result<()> {
    if operation.data_hash.is_empty() || !CHECKSUMS {
        return Ok(());
    }
    let (found, declared) = (digest()?, operation.data_hash);
    if found != declared {
        bail!(Damaged, "the data's SHA-256 is {}, not {}", hex(&found), hex(declared));
    }
    Ok(())
}

impl Decode for Operations {
    fn len(&self, index: u64) -> Result<u64> {
        Ok(self.get(index as u32)?.len())
    }

    fn describe(&self, index: u64) -> Result<Unit> {
        let operation = self.get(index as u32)?;
        let codec = match operation.kind.action() {
            Action::Decompress(codec) => codec.name(),
            _ => operation.kind.name().unwrap_or("unknown"),
        };
        let mut base = None;
        if operation.kind.needs_base() {
            base = Some(self.old.blocks(self.partition(), &operation)?);
        }
        Ok(Unit { codec, stored: Some(self.blob(&operation)), base })
    }

    /// An operation holds its blob, its source and up to the size of its output as a dictionary.
    /// A patch that needs more reserves that itself.
    fn working_memory(&self, index: u64) -> Result<u64> {
        let operation = self.get(index as u32)?;
        let source = operation.source.iter().fold(0, |sum, extent| extent.len.saturating_add(sum));
        Ok(source.saturating_add(operation.len()).saturating_add(operation.data_len))
    }

    fn decode(&self, index: u64, output: &mut [u8]) -> Result<()> {
        let operation = self.get(index as u32)?;
        self.apply(&operation, output).at(|| self.place(index as u32, &operation))
    }
}

/// An operation that only copies.
pub struct Verbatim {
    operations: Arc<Operations>,
    index: u32,
}

impl Verbatim {
    pub fn source(operations: &Arc<Operations>, index: u32, len: u64) -> Src {
        Guarded::source("payload-operation", len, Self { operations: operations.clone(), index })
    }

    fn with_operation<T>(&self, work: impl FnOnce(&Operation) -> Result<T>) -> Result<T> {
        let operation = self.operations.get(self.index)?;
        work(&operation).at(|| self.operations.place(self.index, &operation))
    }
}

impl Guard for Verbatim {
    fn open(&self) -> Result<Src> {
        self.with_operation(|operation| self.operations.copied(operation))
    }

    fn check(&self, output: &Src) -> Result<()> {
        self.with_operation(|operation| self.operations.check_copied(operation, output))
    }
}
