//! `payload.bin`, the body of an A/B update.

mod apply;
pub(super) mod header;
mod image;
mod manifest;
mod old;
mod operation;
mod proto;
mod verify;

use std::sync::Arc;

use apply::Operations;
use manifest::{Manifest, Partition};
use old::Old;
use serde::Serialize;

use super::ota_metadata::{METADATA, earlier_build};
use crate::{
    codec::patch::Patcher,
    error::{Context, Result},
    format::{
        Details, Opened, Report, Request,
        archive::{Archive, Entry},
        check::{Check, Verifier},
        details,
        files::Checksum,
    },
    source::{Lazy, Src},
    sync::Mutex,
};

struct Payload {
    source: Src,
    manifest: Arc<Manifest>,
    expected_build: Option<Arc<str>>,
    /// The operations and the image of each partition, in the manifest's order.
    partitions: Vec<(Arc<Operations>, Src)>,
}

#[derive(Serialize)]
struct Info<'a> {
    major_version: u64,
    minor_version: u64,
    block_size: u64,
    metadata_size: u64,
    data_offset: u64,
    signed: bool,
    incremental: bool,
    expected_build: Option<&'a str>,
    partial_update: bool,
    max_timestamp: Option<i64>,
    security_patch_level: Option<&'a str>,
    partitions: Vec<PartitionInfo<'a>>,
}

#[derive(Serialize)]
struct PartitionInfo<'a> {
    name: &'a str,
    size: u64,
    needs_base: bool,
    unsupported_bytes: u64,
    operations: u32,
    operation_types: Vec<String>,
    version: Option<&'a str>,
    sha256: Option<String>,
    base_size: Option<u64>,
    base_sha256: Option<String>,
}

/// What a payload is called in an OTA package.
pub const FILE_NAME: &str = "payload.bin";

pub fn probe(head: &[u8]) -> bool {
    head.starts_with(b"CrAU\0\0\0\0")
}

pub fn open(request: &Request) -> Result<Opened> {
    let source = request.source;
    let env = request.env;
    let manifest = Arc::new(Manifest::read(source)?);
    let is_incremental = manifest.partitions.iter().any(Partition::needs_base);
    let expected_build = if is_incremental { expected_build(request) } else { None };
    let patcher = Arc::new(Patcher::new(&env.decoding.cache));
    let mut entries = Vec::new();
    let mut partitions = Vec::new();
    for (index, partition) in manifest.partitions.iter().enumerate() {
        request
            .require(manifest.data_start(), partition.data_end)
            .at(|| format!("payload data up to {}", partition.name))?;
        let operations = Arc::new(Operations {
            payload: source.clone(),
            env: env.clone(),
            manifest: manifest.clone(),
            old: Old::new(env.base.clone(), expected_build.clone()),
            patcher: patcher.clone(),
            index,
            empty: Mutex::default(),
        });
        let shared = operations.clone();
        let image = Lazy::sized("payload", partition.new.size, move || image::build(&shared));
        let mut entry = Entry::file(image.clone());
        if let Some(digest) = partition.new.hex_hash() {
            entry.checksum = Some(Checksum::Sha256(partition.new.hash[..].into()));
            entry = entry.with("sha256", digest);
        }
        if !partition.old.hash.is_empty() {
            entry.base_checksum = Some(Box::new(Checksum::Sha256(partition.old.hash[..].into())));
        }
        entries.push((format!("{}.img", partition.name), entry));
        partitions.push((operations, image));
    }
    let report = Payload { source: source.clone(), manifest, expected_build, partitions };
    Ok(Opened::files(Archive::of(entries)?, Arc::new(report)))
}

/// The fingerprint of the earlier build, from the metadata of the OTA around the payload.
fn expected_build(request: &Request) -> Option<Arc<str>> {
    let metadata = (request.sibling)(METADATA).ok()??;
    earlier_build(&metadata).ok()?.map(Arc::from)
}

fn describe(partition: &Partition) -> PartitionInfo<'_> {
    let types: Vec<_> =
        partition.types.iter().map(|(kind, (count, _))| format!("{kind}:{count}")).collect();
    let needs_base = partition.needs_base();
    PartitionInfo {
        name: &partition.name,
        size: partition.new.size,
        needs_base,
        unsupported_bytes: partition.unsupported().1,
        operations: partition.operation_count(),
        operation_types: types,
        version: partition.version.as_deref(),
        sha256: partition.new.hex_hash(),
        base_size: needs_base.then_some(partition.old.size),
        base_sha256: if needs_base { partition.old.hex_hash() } else { None },
    }
}

impl Report for Payload {
    fn info(&self) -> Result<Details> {
        let manifest = &self.manifest;
        details(&Info {
            major_version: manifest.major_version,
            minor_version: manifest.minor_version,
            block_size: manifest.block_size,
            metadata_size: manifest.metadata_size,
            data_offset: manifest.data_start(),
            signed: manifest.signatures.is_some(),
            incremental: manifest.partitions.iter().any(Partition::needs_base),
            expected_build: self.expected_build.as_deref(),
            partial_update: manifest.partial_update,
            max_timestamp: manifest.max_timestamp,
            security_patch_level: manifest.security_patch_level.as_deref(),
            partitions: manifest.partitions.iter().map(describe).collect(),
        })
    }

    fn checks(self: Arc<Self>, verifier: &Verifier) -> Vec<Check> {
        verify::checks(&self, verifier)
    }

    fn is_partial_update(&self) -> bool {
        self.manifest.partial_update
    }

    fn is_signed(&self) -> bool {
        self.manifest.signatures.is_some()
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        let mut lacking_base = Vec::new();
        for (operations, _) in &self.partitions {
            let partition = operations.partition();
            if !partition.needs_base() {
                continue;
            }
            if operations.env.base.is_none() {
                lacking_base.push(&*partition.name);
            } else if let Err(cause) = operations.old.image(partition) {
                warnings.push(cause.to_string());
            }
        }
        if !lacking_base.is_empty() {
            let build = match &self.expected_build {
                Some(build) => format!("the build {build}"),
                None => "the earlier build".into(),
            };
            warnings.push(format!(
                "the update is incremental, so these give EIO until --base gives {build}: {}",
                lacking_base.join(", ")
            ));
        }
        for partition in &self.manifest.partitions {
            let (types, bytes) = partition.unsupported();
            if !types.is_empty() {
                let name = &partition.name;
                let size = partition.new.size;
                let share = 100.0 * bytes as f64 / size.max(1) as f64;
                warnings.push(format!(
                    "{bytes} of the {size} bytes of {name} ({share:.1}%) give EIO, as they need \
                     {}, which is not supported",
                    types.join(" and ")
                ));
            }
        }
        warnings
    }
}
