//! Checks everything that the inputs let be checked.

mod gather;
mod partitions;

use std::sync::Arc;

use parking_lot::Mutex;

use super::Tree;
use crate::{
    codec::signature::PublicKey,
    error::{Result, catch_panic},
    format::check::{Check, Signer, Verdict, Verifier},
    source::{Src, cores},
};

/// A check that has run.
pub struct Finding {
    /// The file in the tree that it is about.
    pub path: String,
    pub check: &'static str,
    pub subject: String,
    pub verdict: Verdict,
}

/// An input or a partition, and its SHA-256.
pub struct Fingerprint {
    pub name: String,
    pub path: String,
    pub size: Option<u64>,
    pub sha256: Result<Vec<u8>>,
}

pub struct Report {
    pub inputs: Vec<Fingerprint>,
    pub partitions: Vec<Fingerprint>,
    pub findings: Vec<Finding>,
}

/// A file to take the fingerprint of: its name, its path and its bytes.
type Subject = (String, String, Result<Src>);

/// Hears of work as it is found and as it is done, in bytes.
pub trait Progress: Sync {
    fn found(&self, bytes: u64);
    fn done(&self, bytes: u64);
}

/// Signatures are checked against `key`, or else against the certificate that comes with them.
pub fn verify(tree: &Tree, key: Option<PublicKey>, progress: &dyn Progress) -> Result<Report> {
    let verifier = Verifier::new(
        tree.input_bytes,
        key.map(|key| Signer { key: Ok(Arc::new(key)), enclosed: false }),
    );
    let (inputs, mut checks) = gather::layers(tree, &verifier)?;
    let partitions = partitions::list(tree)?;
    checks.extend(partitions::verified_boot(tree, &partitions, &verifier, progress));

    // Running these with the rest only fills the verifier's store of digests.
    let subjects: Vec<_> = partitions.iter().map(partitions::Image::subject).collect();
    let real = checks.len();
    for source in inputs.iter().chain(&subjects).filter_map(|(_, _, source)| source.clone().ok()) {
        let (verifier, bytes) = (verifier.clone(), source.known_len().unwrap_or(0));
        checks.push((
            String::new(),
            Check::new("", "", bytes, move || {
                verifier.sha256(&source).map(|_| Verdict::Passed(String::new()))
            }),
        ));
    }
    let run = |(path, Check { name, subject, only_if_failed, run, .. })| {
        let verdict = catch_panic(run).unwrap_or_else(Verdict::from);
        let is_shown = !only_if_failed || matches!(verdict, Verdict::Failed(_));
        is_shown.then_some(Finding { path, check: name, subject, verdict })
    };
    let outcomes = in_parallel(checks, |(_, check)| check.bytes, run, progress);
    let mut findings: Vec<_> = outcomes.into_iter().take(real).flatten().collect();

    let mut fingerprint = |(name, path, source): Subject| {
        let sha256 = source.clone().and_then(|source| verifier.sha256(&source));
        if let Err(error) = &sha256 {
            findings.push(Finding {
                path: path.clone(),
                check: "read",
                subject: String::new(),
                verdict: error.clone().into(),
            });
        }
        Fingerprint { name, path, size: source.ok().and_then(|source| source.known_len()), sha256 }
    };
    let (inputs, partitions) = (
        inputs.into_iter().map(&mut fingerprint).collect(),
        subjects.into_iter().map(&mut fingerprint).collect(),
    );
    findings.sort_by(|a, b| a.path.cmp(&b.path));
    Ok(Report { inputs, partitions, findings })
}

/// Maps `items` on every core, the heaviest first, and keeps their order.
fn in_parallel<T: Send, R: Send>(
    items: Vec<T>,
    weight: fn(&T) -> u64,
    work: impl Fn(T) -> R + Sync,
    progress: &dyn Progress,
) -> Vec<R> {
    let mut queue: Vec<_> = items.into_iter().enumerate().collect();
    queue.sort_by_key(|(_, item)| weight(item));
    queue.iter().for_each(|(_, item)| progress.found(weight(item)));
    let (queue, results) = (Mutex::new(queue), Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for _ in 0..cores() {
            scope.spawn(|| {
                while let Some((index, item)) = { queue.lock().pop() } {
                    let (bytes, result) = (weight(&item), work(item));
                    results.lock().push((index, result));
                    progress.done(bytes);
                }
            });
        }
    });
    let mut results = results.into_inner();
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
