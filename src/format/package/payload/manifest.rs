//! The header and manifest of a payload. Operations stay encoded until they are needed.

use std::{collections::BTreeMap, mem::offset_of, ops::Range};

use bstr::ByteSlice;

use super::{
    header::RawHeader,
    operation::{Action, Extent, Operation, Type},
    proto::{manifest, partition_info, partition_update},
};
use crate::{
    codec::protobuf::{
        Field::{Bytes, Number},
        fields,
    },
    error::{Context, Result},
    limits::{self, MAX_ENTRIES, MAX_PARTITIONS, MAX_TABLE},
    source::{Src, hex, text},
};

#[derive(Default)]
pub struct Manifest {
    bytes: Vec<u8>,
    pub major_version: u64,
    /// The size of the header and the manifest together.
    pub metadata_size: u64,
    pub metadata_signature_size: u64,
    pub block_size: u64,
    pub minor_version: u64,
    /// The offset among the blobs, and the size, of the signatures over the whole payload.
    pub signatures: Option<(u64, u64)>,
    pub partial_update: bool,
    pub max_timestamp: Option<i64>,
    pub security_patch_level: Option<String>,
    pub partitions: Vec<Partition>,
}

#[derive(Clone, Default)]
pub struct DeclaredImage {
    pub size: u64,
    /// The SHA-256 of the image. It is empty if the manifest gives none.
    pub hash: Vec<u8>,
}

impl DeclaredImage {
    pub fn hex_hash(&self) -> Option<String> {
        if self.hash.is_empty() { None } else { Some(hex(&self.hash)) }
    }
}

/// The blocks that a device computes itself.
#[derive(Default)]
pub struct Verity {
    pub tree_data: Extent,
    pub tree: Extent,
    pub algorithm: String,
    pub salt: Vec<u8>,
    pub fec_data: Extent,
    pub fec: Extent,
    pub fec_roots: Option<u64>,
}

#[derive(Default)]
pub struct Partition {
    pub name: String,
    pub new: DeclaredImage,
    pub old: DeclaredImage,
    pub version: Option<String>,
    pub verity: Verity,
    /// Where each operation is in the manifest.
    operations: Vec<Range<u32>>,
    /// The number of operations of each type, and the bytes that they write.
    pub types: BTreeMap<Type, (u64, u64)>,
    /// Where its last blob ends, among the blobs.
    pub data_end: u64,
}

impl Partition {
    pub fn operation_count(&self) -> u32 {
        self.operations.len() as u32
    }

    /// The operations decide this, as an incremental payload can hold whole partitions too.
    pub fn needs_base(&self) -> bool {
        self.types.keys().any(|kind| kind.needs_base())
    }

    /// The types that cannot be applied, and how many bytes they write.
    pub fn unsupported(&self) -> (Vec<String>, u64) {
        let (mut names, mut total) = (Vec::new(), 0);
        for (kind, (_, bytes)) in &self.types {
            if kind.action() == Action::Unsupported {
                names.push(kind.to_string());
                total = bytes.saturating_add(total);
            }
        }
        (names, total)
    }
}

fn parse_image(message: &[u8]) -> Result<DeclaredImage> {
    let mut image = DeclaredImage::default();
    for field in fields(message) {
        match field? {
            (partition_info::SIZE, Number(size)) => image.size = size,
            (partition_info::HASH, Bytes(hash)) => image.hash = hash.to_vec(),
            _ => {}
        }
    }
    limits::check("the size of a partition", image.size, 1 << 62)?;
    Ok(image)
}

impl Manifest {
    pub fn read(source: &Src) -> Result<Self> {
        let header: RawHeader = source.read_record(0).at(|| "payload header")?;
        let major_version = header.file_format_version.get();
        let size = header.manifest_size.get();
        let (start, signature_size) = match major_version {
            1 => (offset_of!(RawHeader, metadata_signature_size) as u64, 0),
            2 => (size_of::<RawHeader>() as u64, header.metadata_signature_size.get()),
            _ => bail!(Unsupported, "the payload has major version {major_version}, not 1 or 2"),
        };
        limits::check("the size of the payload manifest", size, MAX_TABLE)?;
        let place = format!("payload manifest at byte {start:#x}");
        let bytes = source.read_vec(start, size).at(|| &place)?;
        let mut manifest = Self {
            major_version,
            metadata_size: start + size,
            metadata_signature_size: signature_size.into(),
            block_size: 4096,
            ..Self::default()
        };
        manifest.parse(&bytes).at(|| &place)?;
        Ok(Self { bytes, ..manifest })
    }

    /// Where the blobs start in the payload.
    pub fn data_start(&self) -> u64 {
        self.metadata_size + self.metadata_signature_size
    }

    pub fn operation(&self, partition: &Partition, index: u32) -> Result<Operation<'_>> {
        let Range { start, end } = partition.operations[index as usize];
        Operation::parse(&self.bytes[start as usize..end as usize], self.block_size)
    }

    fn parse(&mut self, bytes: &[u8]) -> Result<()> {
        use manifest::*;
        let mut signatures_offset = 0;
        let mut signatures_size = 0;
        let mut messages = Vec::new();
        for field in fields(bytes) {
            match field? {
                (BLOCK_SIZE, Number(value)) => self.block_size = value,
                (SIGNATURES_OFFSET, Number(value)) => signatures_offset = value,
                (SIGNATURES_SIZE, Number(value)) => signatures_size = value,
                (MINOR_VERSION, Number(value)) => self.minor_version = value,
                (PARTITIONS, Bytes(message)) => messages.push(message),
                (MAX_TIMESTAMP, Number(value)) => self.max_timestamp = Some(value as i64),
                (PARTIAL_UPDATE, Number(value)) => self.partial_update = value != 0,
                (SECURITY_PATCH_LEVEL, Bytes(raw)) => self.security_patch_level = Some(text(raw)),
                _ => {}
            }
            limits::check("the number of partitions", messages.len() as u64, MAX_PARTITIONS)?;
        }
        ensure!(self.block_size > 0, Damaged, "the block size is 0");
        if signatures_size > 0 {
            self.signatures = Some((signatures_offset, signatures_size));
        }
        let mut operations = 0;
        if self.major_version == 1 {
            // The manifest itself holds the two partitions, each under field numbers of its own.
            let root = [OLD_ROOTFS_INFO, NEW_ROOTFS_INFO, INSTALL_OPERATIONS];
            let kernel = [OLD_KERNEL_INFO, NEW_KERNEL_INFO, KERNEL_INSTALL_OPERATIONS];
            for (name, numbers) in [("root", root), ("kernel", kernel)] {
                let partition =
                    self.parse_partition(bytes, bytes, numbers, &mut operations).at(|| name)?;
                self.partitions.push(Partition { name: name.into(), ..partition });
            }
        }
        for (index, message) in messages.into_iter().enumerate() {
            let partition = self.parse_update(bytes, message, &mut operations);
            self.partitions.push(partition.at(|| format!("partition {index}"))?);
        }
        Ok(())
    }

    /// Parses the two images and the operations in `message`, which have the given field numbers.
    /// `whole` is the manifest, and `count` is the number of operations in all partitions so far.
    fn parse_partition(
        &self,
        whole: &[u8],
        message: &[u8],
        [old, new, operation]: [u64; 3],
        count: &mut u64,
    ) -> Result<Partition> {
        let mut partition = Partition::default();
        let mut written = 0;
        for field in fields(message) {
            match field? {
                (number, Bytes(image)) if number == old => partition.old = parse_image(image)?,
                (number, Bytes(image)) if number == new => partition.new = parse_image(image)?,
                (number, Bytes(encoded)) if number == operation => {
                    *count += 1;
                    limits::check("the number of operations", *count, MAX_ENTRIES)?;
                    let index = partition.operations.len();
                    let operation = Operation::parse(encoded, self.block_size)
                        .at(|| format!("operation {index}"))?;
                    let start = (encoded.as_ptr().addr() - whole.as_ptr().addr()) as u32;
                    partition.operations.push(start..start + encoded.len() as u32);
                    let (count, bytes) = partition.types.entry(operation.kind).or_default();
                    *count += 1;
                    *bytes = bytes.saturating_add(operation.len());
                    let types = partition.types.len() as u64;
                    limits::check("the number of operation types", types, 64)?;
                    if operation.data_len > 0 {
                        let end = operation.data_offset.saturating_add(operation.data_len);
                        partition.data_end = partition.data_end.max(end);
                    }
                    written = operation.destination.iter().map(Extent::end).fold(written, u64::max);
                }
                _ => {}
            }
        }
        if partition.new.size == 0 {
            partition.new.size = written;
        }
        Ok(partition)
    }

    /// Parses a `PartitionUpdate`. `whole` and `count` are as for [`Self::parse_partition`].
    fn parse_update(&self, whole: &[u8], message: &[u8], count: &mut u64) -> Result<Partition> {
        use partition_update::*;
        let numbers = [OLD_PARTITION_INFO, NEW_PARTITION_INFO, OPERATIONS];
        let mut partition = self.parse_partition(whole, message, numbers, count)?;
        let verity = &mut partition.verity;
        let block = self.block_size;
        for field in fields(message) {
            match field? {
                (PARTITION_NAME, Bytes(name)) => partition.name = name.to_str_lossy().into(),
                (HASH_TREE_DATA_EXTENT, Bytes(raw)) => {
                    verity.tree_data = Extent::parse(raw, block)?
                }
                (HASH_TREE_EXTENT, Bytes(raw)) => verity.tree = Extent::parse(raw, block)?,
                (HASH_TREE_ALGORITHM, Bytes(name)) => verity.algorithm = text(name),
                (HASH_TREE_SALT, Bytes(salt)) => verity.salt = salt.to_vec(),
                (FEC_DATA_EXTENT, Bytes(raw)) => verity.fec_data = Extent::parse(raw, block)?,
                (FEC_EXTENT, Bytes(raw)) => verity.fec = Extent::parse(raw, block)?,
                (FEC_ROOTS, Number(roots)) => verity.fec_roots = Some(roots),
                (VERSION, Bytes(version)) => partition.version = Some(text(version)),
                _ => {}
            }
        }
        ensure!(!partition.name.is_empty(), Damaged, "it has no name");
        Ok(partition)
    }
}
