//! The checks of a payload: its blobs, its partitions and its two signatures.

use std::sync::Arc;

use super::{
    Payload,
    apply::Operations,
    proto::signatures::{DATA, SIGNATURES, UNPADDED_SIGNATURE_SIZE},
};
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
        let (name, size) = (&partition.name, partition.new.size);
        checks.push(Check::new("payload-operations", name, size / 8, move || blobs(&operations)));
        let covered = image.clone();
        let check = Check::new("payload-partition", name, size, move || {
            if declared.is_empty() {
                return Verdict::not_checked("the manifest gives no hash");
            }
            Ok(Verdict::compare("SHA-256", &verifier.sha256(&image)?, &declared))
        });
        checks.push(check.covering([covered]));
    }
    let Payload { manifest, source, .. } = payload;
    let metadata = source.slice("payload", 0, manifest.metadata_size);
    let signatures =
        source.slice("payload", manifest.metadata_size, manifest.metadata_signature_size);
    checks.push(signature_check("metadata", vec![metadata.clone()], signatures, verifier));

    // The payload's signature covers the metadata and the blobs, but not the signature between
    // them.
    let start = manifest.data_start();
    let (blobs_len, size) = manifest.signatures.unwrap_or_default();
    let covered = vec![metadata, source.slice("payload", start, blobs_len)];
    let signatures = source.slice("payload", start.saturating_add(blobs_len), size);
    checks.push(signature_check("payload", covered, signatures, verifier));
    checks
}

fn signature_check(subject: &str, covered: Vec<Src>, message: Src, verifier: &Verifier) -> Check {
    let verifier = verifier.clone();
    let bytes = covered.last().and_then(|last| last.known_len()).unwrap_or(0);
    Check::new("payload-signature", subject, bytes, move || signature(covered, &message, &verifier))
        .using_certificate()
}

fn blobs(operations: &Arc<Operations>) -> Result<Verdict> {
    let mut hashed = 0;
    let mut unhashed = 0;
    for index in 0..operations.partition().operation_count() {
        let operation = operations.get(index)?;
        operations.check_blob(&operation).at(|| operations.place(index, &operation))?;
        match (operation.data_len, operation.data_hash) {
            (0, _) => {}
            (_, []) => unhashed += 1,
            _ => hashed += 1,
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
        let (SIGNATURES, Bytes(signature)) = field? else { continue };
        // A signature may be padded to a fixed size, and then states its real length.
        let mut data = &[][..];
        let mut len = usize::MAX;
        for field in fields(signature) {
            match field? {
                (DATA, Bytes(bytes)) => data = bytes,
                (UNPADDED_SIGNATURE_SIZE, Number(unpadded)) => len = unpadded as usize,
                _ => {}
            }
        }
        signatures.push(&data[..len.min(data.len())]);
    }
    limits::check("the number of signatures", signatures.len() as u64, 16)?;
    let digest = Algorithm::Sha256.of_source(&[], &*ExtentMap::concat("payload", covered)?)?;
    signer.judge(Algorithm::Sha256, &digest, &signatures)
}
