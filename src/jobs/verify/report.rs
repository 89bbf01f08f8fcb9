//! What `verify` reports. Serialised, a [`Verification`] is the JSON of `fwmount verify --json`.

use serde::Serialize;

use crate::format::check::Verdict;

const CAVEAT: &str = "A match with an enclosed key or checksum shows integrity, not origin: \
    whoever changed the data could have replaced those too.";

/// The outcome of all checks.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
#[must_use = "a check that fails is a finding, not an error"]
pub struct Verification {
    /// The version of the crate that checked.
    pub fwmount_version: &'static str,
    /// Whether no check failed. That is also so if none could be made.
    pub ok: bool,
    /// How many checks passed.
    pub passed: usize,
    /// How many checks failed.
    pub failed: usize,
    /// How many checks could not be made.
    pub not_checked: usize,
    /// What a pass does not show.
    pub note: &'static str,
    /// The input files.
    pub inputs: Vec<Fingerprint>,
    /// The raw images of the partitions.
    pub partitions: Vec<Fingerprint>,
    /// Every check, sorted by path.
    pub checks: Vec<Finding>,
}

/// The outcome of one check.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Finding {
    /// The file in the tree that it is about.
    pub path: String,
    /// The name of the check, such as `avb-hash`.
    pub check: &'static str,
    /// What within the file it is about. It may be empty.
    pub subject: String,
    /// How it ended.
    pub status: Status,
    /// What was found, or the reason.
    pub detail: String,
}

/// How a check ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Status {
    /// The data is as declared.
    Passed,
    /// The data is damaged, incomplete or not as declared.
    Failed,
    /// Nothing shows either.
    #[serde(rename = "not checked")]
    NotChecked,
}

/// An input or a partition, and its SHA-256.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Fingerprint {
    /// The name of the input or the partition.
    pub name: String,
    /// Its path in the tree.
    pub path: String,
    /// Its length in bytes, if that is known.
    pub size: Option<u64>,
    /// In lower-case hexadecimal, unless it was not asked for or the file cannot be read.
    pub sha256: Option<String>,
}

impl Verification {
    pub(super) fn new(
        inputs: Vec<Fingerprint>,
        partitions: Vec<Fingerprint>,
        mut checks: Vec<Finding>,
    ) -> Self {
        checks.sort_by(|a, b| a.path.cmp(&b.path));
        let count = |status| checks.iter().filter(|finding| finding.status == status).count();
        Self {
            fwmount_version: env!("CARGO_PKG_VERSION"),
            ok: count(Status::Failed) == 0,
            passed: count(Status::Passed),
            failed: count(Status::Failed),
            not_checked: count(Status::NotChecked),
            note: CAVEAT,
            inputs,
            partitions,
            checks,
        }
    }
}

impl Finding {
    pub(super) fn new(
        path: String,
        check: &'static str,
        subject: String,
        verdict: Verdict,
    ) -> Self {
        let (status, detail) = match verdict {
            Verdict::Passed(detail) => (Status::Passed, detail),
            Verdict::Failed(detail) => (Status::Failed, detail),
            Verdict::NotChecked(detail) => (Status::NotChecked, detail),
        };
        Self { path, check, subject, status, detail }
    }
}
