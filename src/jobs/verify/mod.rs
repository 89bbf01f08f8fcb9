//! Checks everything that the inputs let be checked.

mod contents;
mod gather;
mod partitions;
mod report;
mod work;

use std::{collections::HashSet, sync::Arc};

pub use report::{Finding, Fingerprint, Status, Verification};
use work::{FileCheck, NamedFile};

use super::parallel;
use crate::{
    codec::signature::PublicKey,
    error::{Result, Tolerance, catch_panic},
    format::check::{Check, Signer, Verdict, Verifier},
    source::{Src, hex, trace::Tracer},
    tree::{Account, Tree},
};

/// What a verification is to do.
#[derive(Clone)]
#[must_use]
pub struct VerifyOptions {
    key: Option<Arc<PublicKey>>,
    fingerprints: bool,
}

impl Default for VerifyOptions {
    fn default() -> Self {
        Self { key: None, fingerprints: true }
    }
}

impl VerifyOptions {
    /// Checks the signatures of packages against this certificate or public key, in PEM or DER,
    /// rather than against the one that comes with them. An unsigned package then fails.
    pub fn certificate(self, certificate: &[u8]) -> Result<Self> {
        Ok(Self { key: Some(Arc::new(PublicKey::parse(certificate)?)), ..self })
    }

    /// Sets whether the SHA-256 of the inputs and the partitions is taken, which no check needs.
    pub fn fingerprints(self, fingerprints: bool) -> Self {
        Self { fingerprints, ..self }
    }
}

pub fn verify(tree: &Tree, options: &VerifyOptions) -> Result<Verification> {
    let signer = options.key.clone().map(|key| Signer { key: Ok(key), enclosed: false });
    let verifier = Verifier::new(tree.input_bytes, signer);
    // A root that does not open has no files, and is found to be damaged among the layers.
    let inventory = tree.root.inventory().or_if_damaged(Arc::default())?;
    let accounts = inventory.accounts()?;
    let (inputs, mut checks) = gather::layers(tree, &accounts, &verifier)?;
    let images = partitions::list(tree, &inventory)?;
    checks.extend(partitions::footer_checks(tree, &images, &verifier));
    let partitions: Vec<_> = images.iter().filter_map(partitions::Image::as_named_file).collect();

    // The hashing runs among the checks, so that it shares the cores with them.
    let reported = checks.len();
    if options.fingerprints {
        checks.extend(inputs.iter().chain(&partitions).filter_map(|file| hashing(file, &verifier)));
    }
    let outcomes = parallel::heaviest_first(checks, |file| file.check.bytes, run);
    let mut findings = Vec::new();
    let mut covered = HashSet::new();
    for (finding, covers) in outcomes.into_iter().take(reported) {
        if finding.as_ref().is_some_and(|finding| finding.status == Status::Passed) {
            covered.extend(covers.iter().map(|image| Arc::as_ptr(image).addr()));
        }
        findings.extend(finding);
    }
    let uncovered = partitions::contents_checks(&images, &covered);
    findings
        .extend(parallel::in_order(uncovered, run).into_iter().filter_map(|(finding, _)| finding));

    let inputs = fingerprints(inputs, options, &verifier, &mut findings);
    let partitions = fingerprints(partitions, options, &verifier, &mut findings);
    name_unread_files(&accounts, &mut findings);
    Ok(Verification::new(inputs, partitions, findings))
}

/// Adds a finding for each unread file whose cause no check has met.
fn name_unread_files(accounts: &[Account], findings: &mut Vec<Finding>) {
    let not_passed = findings.iter().filter(|finding| finding.status != Status::Passed);
    let known: HashSet<_> = not_passed.map(|it| (it.path.clone(), it.detail.clone())).collect();
    for account in accounts {
        let Some(cause) = &account.cause else { continue };
        let path = account.item.place.label();
        if !known.contains(&(path.clone(), cause.to_string())) {
            findings.push(Finding::new(path, "structure", String::new(), cause.clone().into()));
        }
    }
}

/// Work that only leaves the digest of `file` in the verifier's store.
fn hashing(file: &NamedFile, verifier: &Verifier) -> Option<FileCheck> {
    let source = file.source.clone().ok()?;
    let verifier = verifier.clone();
    let bytes = source.known_len().unwrap_or(0);
    let hash = move || verifier.sha256(&source).map(|_| Verdict::Passed(String::new()));
    Some(FileCheck { path: String::new(), check: Check::new("", "", bytes, hash) })
}

/// Also returns the images that the check covers.
fn run(FileCheck { path, check }: FileCheck) -> (Option<Finding>, Vec<Src>) {
    let verdict = catch_panic(check.run).unwrap_or_else(Verdict::from);
    let is_shown = !check.only_if_failed || matches!(verdict, Verdict::Failed(_));
    let finding = Finding::new(path, check.name, check.subject, verdict);
    (is_shown.then_some(finding), check.covers)
}

/// A file that cannot be read whole is added to `findings`.
fn fingerprints(
    files: Vec<NamedFile>,
    options: &VerifyOptions,
    verifier: &Verifier,
    findings: &mut Vec<Finding>,
) -> Vec<Fingerprint> {
    let mut fingerprints = Vec::new();
    for NamedFile { name, path, source } in files {
        let sha256 = match source.clone().and_then(|source| digest(&source, options, verifier)) {
            Ok(sha256) => sha256,
            Err(error) => {
                findings.push(Finding::new(path.clone(), "read", String::new(), error.into()));
                None
            }
        };
        let size = source.ok().and_then(|source| source.known_len());
        fingerprints.push(Fingerprint { name, path, size, sha256 });
    }
    fingerprints
}

/// Where no digest is wanted, this still fails if a range of `source` is known to be lost.
fn digest(source: &Src, options: &VerifyOptions, verifier: &Verifier) -> Result<Option<String>> {
    if options.fingerprints {
        return Ok(Some(hex(&verifier.sha256(source)?)));
    }
    match Tracer::default().first_loss(source)? {
        Some(loss) => Err(loss),
        None => Ok(None),
    }
}
