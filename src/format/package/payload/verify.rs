//! The checks of a payload: its blobs, its partitions and its two signatures.

use std::sync::Arc;

use super::{Payload, apply::Operations};
use crate::{
    codec::{
        digest::Algorithm,
        protobuf::{
            Field::{Bytes, Number},
            fields,
        },
    },
    error::{Context, Result},
    format::check::{Check, Verdict, Verifier},
    limits::{self, KIB},
    source::{ExtentMap, Slicing, Src},
};

pub fn checks(payload: &Payload, verifier: &Verifier) -> Vec<Check> {
    let mut checks = Vec::new();
    for (operations, image) in &payload.partitions {
        let partition = operations.partition();
        let verifier = verifier.clone();
        let image = image.clone();
        let operations = operations.clone();
        let declared = partition.new.hash.clone();
        checks.push(Check::new(
            "payload-operations",
            &partition.name,
            partition.new.size / 8,
            move || blobs(&operations),
        ));
        let covered = image.clone();
        checks.push(
            Check::new("payload-partition", &partition.name, partition.new.size, move || {
                match &declared[..] {
                    [] => Verdict::not_checked("the manifest gives no hash"),
                    declared => {
                        Ok(Verdict::compare("SHA-256", &verifier.sha256(&image)?, declared))
                    }
                }
            })
            .covering([covered]),
        );
    }
    let manifest = &payload.manifest;
    let part = |offset, len| payload.source.slice("payload", offset, len);
    let metadata = part(0, manifest.metadata_size);
    let start = manifest.data_start();
    // The payload's signature covers the metadata and the blobs, but not the signature between
    // them.
    let (blobs_len, size) = manifest.signatures.unwrap_or_default();
    for (subject, covered, signatures) in [
        (
            "metadata",
            vec![metadata.clone()],
            part(manifest.metadata_size, manifest.metadata_signature_size),
        ),
        (
            "payload",
            vec![metadata, part(start, blobs_len)],
            part(start.saturating_add(blobs_len), size),
        ),
    ] {
        let verifier = verifier.clone();
        let bytes = covered.last().and_then(|last| last.known_len()).unwrap_or(0);
        let run = move || signature(covered, &signatures, &verifier);
        checks.push(Check::new("payload-signature", subject, bytes, run).using_certificate());
    }
    checks
}

fn blobs(operations: &Arc<Operations>) -> Result<Verdict> {
    let mut hashed = 0;
    let mut unhashed = 0;
    for index in 0..operations.partition().operation_count() {
        let operation = operations.get(index)?;
        operations.check_blob(&operation).at(|| operations.place(index, &operation))?;
        if operation.data_len > 0 {
            *if operation.data_hash.is_empty() { &mut unhashed } else { &mut hashed } += 1;
        }
    }
    Ok(match (hashed, unhashed) {
        (0, 0) => Verdict::NotChecked("no operation has data".into()),
        (_, 0) => Verdict::Passed(format!("the data of {hashed} operations has its SHA-256")),
        _ => Verdict::NotChecked(format!(
            "{unhashed} operations give no hash; that of the other {hashed} holds"
        )),
    })
}

fn signature(covered: Vec<Src>, message: &Src, verifier: &Verifier) -> Result<Verdict> {
    let message = message.read_all("the signatures", 64 * KIB)?;
    if message.is_empty() {
        return Ok(verifier.unsigned("it"));
    }
    let Some(signer) = &verifier.signer else {
        return Verdict::not_checked("there is no certificate (--cert gives one)");
    };
    let mut signatures = Vec::new();
    for field in fields(&message) {
        let (1, Bytes(signature)) = field? else { continue };
        // A signature may be padded to a fixed size, and then states its real length.
        let mut data = &[][..];
        let mut len = usize::MAX;
        for field in fields(signature) {
            match field? {
                (2, Bytes(bytes)) => data = bytes,
                (3, Number(unpadded)) => len = unpadded as usize,
                _ => {}
            }
        }
        signatures.push(&data[..len.min(data.len())]);
    }
    limits::check("the number of signatures", signatures.len() as u64, 16)?;
    signer.judge(
        Algorithm::Sha256,
        &Algorithm::Sha256.of_source(&[], &*ExtentMap::concat("payload", covered)?)?,
        &signatures,
    )
}
