//! The header and manifest of a payload. Operations stay encoded until they are needed.
//!
//! The manifest is a protobuf message, whose field numbers are those of `update_metadata.proto`.

use std::{collections::BTreeMap, mem::offset_of, ops::Range};

use super::{
    header::RawHeader,
    operation::{Action, Extent, Operation, Type},
};
use crate::{
    codec::protobuf::{
        Field::{Bytes, Number},
        fields,
    },
    error::{Context, Result},
    limits::{self, MAX_ENTRIES, MAX_PARTITIONS, MAX_TABLE},
    source::{Src, text},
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
pub struct Image {
    pub size: u64,
    /// The SHA-256 of the image. It is empty if the manifest gives none.
    pub hash: Vec<u8>,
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
    pub new: Image,
    pub old: Image,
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
        let types = || self.types.iter().filter(|(kind, _)| kind.action() == Action::Unsupported);
        (
            types().map(|(kind, _)| kind.to_string()).collect(),
            types().fold(0, |sum, (_, (_, bytes))| bytes.saturating_add(sum)),
        )
    }
}

fn parse_image(message: &[u8]) -> Result<Image> {
    let mut image = Image::default();
    for field in fields(message) {
        match field? {
            (1, Number(size)) => image.size = size,
            (2, Bytes(hash)) => image.hash = hash.to_vec(),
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
        let place = || format!("payload manifest at byte {start:#x}");
        let bytes = source.read_vec(start, size).at(place)?;
        let mut manifest = Self {
            major_version,
            metadata_size: start + size,
            metadata_signature_size: signature_size.into(),
            block_size: 4096,
            ..Self::default()
        };
        manifest.parse(&bytes).at(place)?;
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
        let mut signatures_offset = 0;
        let mut signatures_size = 0;
        let mut messages = Vec::new();
        for field in fields(bytes) {
            match field? {
                (3, Number(value)) => self.block_size = value,
                (4, Number(value)) => signatures_offset = value,
                (5, Number(value)) => signatures_size = value,
                (12, Number(value)) => self.minor_version = value,
                (13, Bytes(message)) => messages.push(message),
                (14, Number(value)) => self.max_timestamp = Some(value as i64),
                (16, Number(value)) => self.partial_update = value != 0,
                (18, Bytes(level)) => self.security_patch_level = Some(text(level)),
                _ => {}
            }
            limits::check("the number of partitions", messages.len() as u64, MAX_PARTITIONS)?;
        }
        ensure!(self.block_size > 0, Damaged, "the block size is 0");
        self.signatures = (signatures_size > 0).then_some((signatures_offset, signatures_size));
        let mut operations = 0;
        if self.major_version == 1 {
            // The manifest itself holds the two partitions, each under field numbers of its own.
            for (name, numbers) in [("root", [8, 9, 1]), ("kernel", [6, 7, 2])] {
                let partition =
                    self.parse_partition(bytes, bytes, numbers, &mut operations).at(|| name)?;
                self.partitions.push(Partition { name: name.into(), ..partition });
            }
        }
        for (index, message) in messages.into_iter().enumerate() {
            let mut partition = self
                .parse_partition(bytes, message, [6, 7, 8], &mut operations)
                .at(|| format!("partition {index}"))?;
            self.parse_details(message, &mut partition).at(|| format!("partition {index}"))?;
            self.partitions.push(partition);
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
                    limits::check(
                        "the number of operation types",
                        partition.types.len() as u64,
                        64,
                    )?;
                    if operation.data_len > 0 {
                        partition.data_end = partition
                            .data_end
                            .max(operation.data_offset.saturating_add(operation.data_len));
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

    fn parse_details(&self, message: &[u8], partition: &mut Partition) -> Result<()> {
        let verity = &mut partition.verity;
        let extent = |message| Extent::parse(message, self.block_size);
        for field in fields(message) {
            match field? {
                (1, Bytes(name)) => partition.name = String::from_utf8_lossy(name).into(),
                (10, Bytes(message)) => verity.tree_data = extent(message)?,
                (11, Bytes(message)) => verity.tree = extent(message)?,
                (12, Bytes(name)) => verity.algorithm = text(name),
                (13, Bytes(salt)) => verity.salt = salt.to_vec(),
                (14, Bytes(message)) => verity.fec_data = extent(message)?,
                (15, Bytes(message)) => verity.fec = extent(message)?,
                (16, Number(roots)) => verity.fec_roots = Some(roots),
                (17, Bytes(version)) => partition.version = Some(text(version)),
                _ => {}
            }
        }
        ensure!(!partition.name.is_empty(), Damaged, "it has no name");
        Ok(())
    }
}
