//! What a layer offers to `verify`.

use std::{collections::HashMap, sync::Arc};

use crate::{
    codec::{digest::Algorithm, signature::PublicKey},
    error::{Error, ErrorKind, Result},
    limits::{BOMB_RATIO, MAX_HASHED},
    source::{Memo, Src, hex},
    sync::Mutex,
};

/// The outcome of a check, with what was found or the reason.
#[derive(Clone)]
pub enum Verdict {
    Passed(String),
    Failed(String),
    NotChecked(String),
}

impl From<Error> for Verdict {
    /// What fwmount cannot read says nothing against the input.
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::Unsupported | ErrorKind::NeedsBase | ErrorKind::Limit => {
                Self::NotChecked(error.to_string())
            }
            _ => Self::Failed(error.to_string()),
        }
    }
}

impl Verdict {
    pub fn not_checked(reason: &str) -> Result<Self> {
        Ok(Self::NotChecked(reason.into()))
    }

    /// Passes if the digest that was `found` is the one `declared`.
    pub fn compare(what: &str, found: &[u8], declared: &[u8]) -> Self {
        if found == declared {
            return Self::Passed(format!("{what} {}", hex(found)));
        }
        Self::Failed(format!("the {what} is {}, not the declared {}", hex(found), hex(declared)))
    }
}

/// A check that has not run yet. Checks are independent, so they run in parallel.
pub struct Check {
    /// Part of the released interface: see `docs/forensics.md`.
    pub name: &'static str,
    /// What within the layer it is about. May be empty.
    pub subject: String,
    /// About how much it reads, for the progress bar and for starting the longest first.
    pub bytes: u64,
    /// Whether it is left out of the report unless it fails.
    pub only_if_failed: bool,
    /// Whether it is of a signature that `--cert` applies to.
    pub uses_certificate: bool,
    /// The images of partitions whose contents it vouches for if it passes.
    pub covers: Vec<Src>,
    pub run: Box<dyn FnOnce() -> Result<Verdict> + Send>,
}

impl Check {
    pub fn new(
        name: &'static str,
        subject: impl Into<String>,
        bytes: u64,
        run: impl FnOnce() -> Result<Verdict> + Send + 'static,
    ) -> Self {
        Self {
            name,
            subject: subject.into(),
            bytes,
            only_if_failed: false,
            uses_certificate: false,
            covers: Vec::new(),
            run: Box::new(run),
        }
    }

    pub fn covering(self, images: impl IntoIterator<Item = Src>) -> Self {
        Self { covers: images.into_iter().collect(), ..self }
    }

    pub fn using_certificate(self) -> Self {
        Self { uses_certificate: true, ..self }
    }

    /// A check whose outcome is known already.
    pub fn done(name: &'static str, subject: impl Into<String>, verdict: Verdict) -> Self {
        Self::new(name, subject, 0, || Ok(verdict))
    }
}

/// The key that signatures are checked against.
#[derive(Clone)]
pub struct Signer {
    pub key: Result<Arc<PublicKey>>,
    /// Whether it came with the package rather than from the user.
    pub enclosed: bool,
}

impl Signer {
    /// Passes if any of `signatures` signs `digest`.
    pub fn judge(
        &self,
        algorithm: Algorithm,
        digest: &[u8],
        signatures: &[&[u8]],
    ) -> Result<Verdict> {
        let key = self.key.as_ref().map_err(|error| error.at("the certificate"))?;
        let whose =
            if self.enclosed { "the enclosed certificate" } else { "the given certificate" };
        if !signatures.iter().any(|signature| key.verifies(algorithm, digest, signature)) {
            return Ok(Verdict::Failed(format!(
                "the signature does not match the data and {whose}"
            )));
        }
        let caveat = if self.enclosed { ", which shows integrity, not origin" } else { "" };
        Ok(Verdict::Passed(format!("signed with the key of {whose}{caveat}")))
    }
}

/// What the checks of one run share.
#[derive(Clone, Default)]
pub struct Verifier {
    pub signer: Option<Signer>,
    /// Whether a signature around this layer covers it.
    pub is_covered: bool,
    input_bytes: u64,
    digests: Arc<Results<Vec<u8>>>,
    verdicts: Arc<Results<Verdict>>,
}

/// By the address of a source and a description of the work. The source is held, so that its
/// address is not used again.
type Results<T> = Mutex<HashMap<(usize, Vec<u8>), Arc<(Src, Memo<T>)>>>;

fn once<T: Clone>(
    results: &Results<T>,
    source: &Src,
    key: &[u8],
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let key = (Arc::as_ptr(source).addr(), key.to_vec());
    let slot = results
        .lock()
        .entry(key)
        .or_insert_with(|| Arc::new((source.clone(), Memo::default())))
        .clone();
    slot.1.get(work).cloned()
}

impl Verifier {
    pub fn new(input_bytes: u64, signer: Option<Signer>) -> Self {
        Self { signer, input_bytes, ..Self::default() }
    }

    /// Fails for an image that would take out of all proportion to hash.
    fn check_size(&self, source: &Src) -> Result<()> {
        let len = source.known_len().unwrap_or(0);
        let is_bearable = len <= MAX_HASHED.max(self.input_bytes.saturating_mul(BOMB_RATIO));
        ensure!(
            is_bearable,
            Unsupported,
            "its {len} bytes are over the limit of {MAX_HASHED} and {BOMB_RATIO} times the input"
        );
        Ok(())
    }

    /// The SHA-256 of `source`, computed once however many checks need it.
    pub fn sha256(&self, source: &Src) -> Result<Vec<u8>> {
        self.check_size(source)?;
        once(&self.digests, source, &[], || Algorithm::Sha256.of_source(&[], &**source))
    }

    /// The verdict of `work`, reached once for each `source` and `key`.
    pub fn once(
        &self,
        source: &Src,
        key: &[u8],
        work: impl FnOnce() -> Result<Verdict>,
    ) -> Result<Verdict> {
        self.check_size(source)?;
        once(&self.verdicts, source, key, work)
    }

    /// Whether the user has given a certificate, and so expects a signature.
    pub fn has_given_signer(&self) -> bool {
        self.signer.as_ref().is_some_and(|signer| !signer.enclosed)
    }

    /// The verdict on `what`, which could have a signature and has none.
    pub fn unsigned(&self, what: &str) -> Verdict {
        if self.has_given_signer() && !self.is_covered {
            return Verdict::Failed(format!(
                "{what} is not signed, though --cert expects it to be"
            ));
        }
        Verdict::NotChecked(format!("{what} is not signed"))
    }

    pub fn with_signer(&self, signer: Option<Signer>) -> Self {
        Self { signer, ..self.clone() }
    }
}
