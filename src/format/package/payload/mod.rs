//! `payload.bin`, the body of an A/B update.

mod apply;
pub(super) mod header;
mod image;
mod manifest;
mod old;
mod operation;
mod verify;

use std::sync::Arc;

use apply::Operations;
use manifest::{Manifest, Partition};
use old::Old;
use serde::Serialize;

use crate::{
    codec::patch::Patcher,
    error::{Context, Result},
    format::{
        Details, Opened, Report, Request,
        archive::{Archive, Entry},
        check::{Check, Verifier},
        decode_text, details,
        files::Checksum,
    },
    limits::MIB,
    source::{Lazy, Src, hex},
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
    let expected_build = manifest
        .partitions
        .iter()
        .any(Partition::needs_base)
        .then(|| expected_build(request))
        .flatten();
    let patcher = Arc::new(Patcher::new(&env.decoding.cache));
    let mut entries = Vec::new();
    let mut partitions = Vec::new();
    for (index, partition) in manifest.partitions.iter().enumerate() {
        if !env.salvage {
            source
                .require(manifest.data_start(), partition.data_end)
                .at(|| format!("payload data up to {}", partition.name))?;
        }
        let operations = Operations::new(
            source,
            env,
            &manifest,
            &patcher,
            index,
            Old::new(env.base.clone(), expected_build.clone()),
        );
        let shared = operations.clone();
        let image = Lazy::sized("payload", partition.new.size, move || image::build(&shared));
        let entry = match &partition.new.hash[..] {
            [] => Entry::file(image.clone()),
            hash => Entry {
                checksum: Some(Checksum::Sha256(hash.into())),
                ..Entry::file(image.clone())
            }
            .with("sha256", hex(hash)),
        };
        let base_checksum = (!partition.old.hash.is_empty())
            .then(|| Box::new(Checksum::Sha256(partition.old.hash[..].into())));
        entries.push((format!("{}.img", partition.name), Entry { base_checksum, ..entry }));
        partitions.push((operations, image));
    }
    Ok(Opened::files(
        Archive::of(entries)?,
        Arc::new(Payload { source: source.clone(), manifest, expected_build, partitions }),
    ))
}

/// The fingerprint of the earlier build, from the metadata of the OTA around the payload.
fn expected_build(request: &Request) -> Option<Arc<str>> {
    let metadata = (request.sibling)("META-INF/com/android/metadata")
        .ok()??
        .read_all("the metadata", MIB)
        .ok()?;
    super::ota_metadata::earlier_build(&decode_text(&metadata)).map(Arc::from)
}

fn describe(partition: &Partition) -> PartitionInfo<'_> {
    let digest = |hash: &[u8]| (!hash.is_empty()).then(|| hex(hash));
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
        sha256: digest(&partition.new.hash),
        base_size: needs_base.then_some(partition.old.size),
        base_sha256: digest(&partition.old.hash).filter(|_| needs_base),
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
        self.manifest.signatures.is_some_and(|(_, size)| size > 0)
    }

    fn warnings(&self) -> Vec<String> {
        let partitions = &self.manifest.partitions;
        let mut warnings = Vec::new();
        let deltas: Vec<_> = self
            .partitions
            .iter()
            .map(|(operations, _)| operations)
            .filter(|operations| operations.partition().needs_base())
            .collect();
        if deltas.first().is_some_and(|operations| operations.env.base.is_none()) {
            let names: Vec<_> =
                deltas.iter().map(|operations| &*operations.partition().name).collect();
            let build = self
                .expected_build
                .as_ref()
                .map_or("the earlier build".into(), |build| format!("the build {build}"));
            warnings.push(format!(
                "the update is incremental, so these give EIO until --base gives {build}: {}",
                names.join(", ")
            ));
        } else {
            let unusable = deltas
                .iter()
                .filter_map(|operations| operations.old.image(operations.partition()).err());
            warnings.extend(unusable.map(|cause| cause.to_string()));
        }
        for partition in partitions {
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
