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
    source::{Src, cores, trace::Tracer},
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
    pub sha256: Option<Vec<u8>>,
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

pub struct Settings {
    /// What signatures are checked against, in the place of the certificate that comes with them.
    pub key: Option<PublicKey>,
    /// Whether the inputs and the partitions are hashed, which no check needs.
    pub takes_fingerprints: bool,
}

pub fn verify(tree: &Tree, settings: Settings, progress: &dyn Progress) -> Result<Report> {
    let signer = settings.key.map(|key| Signer { key: Ok(Arc::new(key)), enclosed: false });
    let verifier = Verifier::new(tree.input_bytes, signer);
    let (inputs, mut checks) = gather::layers(tree, &verifier)?;
    let images = partitions::list(tree);
    let slot = tree.root.place().shared.options.slot;
    checks.extend(partitions::verified_boot(
        &images,
        slot,
        &tree.root.place().shared.env,
        &verifier,
        progress,
    ));

    // Running these with the rest only fills the verifier's store of digests.
    let subjects: Vec<_> = images.iter().filter_map(partitions::Image::subject).collect();
    let real = checks.len();
    let hashed = inputs.iter().chain(&subjects).filter(|_| settings.takes_fingerprints);
    for source in hashed.filter_map(|(_, _, source)| source.clone().ok()) {
        let verifier = verifier.clone();
        let bytes = source.known_len().unwrap_or(0);
        let hash = move || verifier.sha256(&source).map(|_| Verdict::Passed(String::new()));
        checks.push((String::new(), Check::new("", "", bytes, hash)));
    }
    let run = |(path, Check { name, subject, only_if_failed, run, .. })| {
        let verdict = catch_panic(run).unwrap_or_else(Verdict::from);
        let is_shown = !only_if_failed || matches!(verdict, Verdict::Failed(_));
        is_shown.then_some(Finding { path, check: name, subject, verdict })
    };
    let outcomes = in_parallel(checks, |(_, check)| check.bytes, run, progress);
    let mut findings: Vec<_> = outcomes.into_iter().take(real).flatten().collect();

    let mut fingerprint = |(name, path, source): Subject| {
        let sha256 = source.clone().and_then(|source| match settings.takes_fingerprints {
            true => verifier.sha256(&source).map(Some),
            false => Tracer::default().first_loss(&source)?.map_or(Ok(None), Err),
        });
        if let Err(error) = &sha256 {
            findings.push(Finding {
                path: path.clone(),
                check: "read",
                subject: String::new(),
                verdict: error.clone().into(),
            });
        }
        let size = source.ok().and_then(|source| source.known_len());
        Fingerprint { name, path, size, sha256: sha256.ok().flatten() }
    };
    let inputs = inputs.into_iter().map(&mut fingerprint).collect();
    let partitions = subjects.into_iter().map(&mut fingerprint).collect();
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
