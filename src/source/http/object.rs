//! Ranges of one version of one file on a server, with retries.
//!
//! A validator belongs to one resource, so each URL that redirects lead to is pinned by its own.
//! A further URL is trusted only once it has given the same bytes for blocks that have been read.

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use twox_hash::XxHash3_64;
use url::Url;

use super::{
    request::{Answer, Attempt, Client, Failure, refuse},
    response::{self, Part, header},
};
use crate::{error::Result, limits::KIB, source::input::BLOCK, sync::Mutex};

/// The pauses between tries. A failure after the last is final.
const PAUSES_MS: [u64; 5] = [50, 200, 500, 1000, 2500];
/// The longest `Retry-After` that is honoured.
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
/// A connection that breaks after this many bytes does not use up a try.
const WORTHWHILE_PART: u64 = 16 * KIB;
/// How many of the blocks that have been read a further mirror must send again.
const SAMPLES: usize = 32;
/// How many URLs are remembered. Signed links come anew whenever one expires.
const MOST_RESOURCES: usize = 64;
const CHANGED: &str = "the file has changed on the server since it was opened";

/// What tells one version of a resource from another.
#[derive(Clone)]
pub struct Validators {
    etag: Option<String>,
    pub modified: Option<String>,
}

impl Validators {
    fn of(answer: &Answer) -> Self {
        Self {
            etag: header(&answer.response, "etag"),
            modified: header(&answer.response, "last-modified"),
        }
    }

    /// A weak tag may stay when the bytes change.
    fn strong_etag(&self) -> Option<&str> {
        self.etag.as_deref().filter(|etag| !etag.starts_with("W/"))
    }

    /// The tag, weak or not.
    fn opaque_etag(&self) -> Option<&str> {
        Some(self.etag.as_deref()?.trim_start_matches("W/"))
    }

    /// The one that is surest to change with the bytes. Without one, a change would not show.
    pub fn strongest(&self) -> Option<&str> {
        self.strong_etag().or(self.modified.as_deref())
    }

    fn agree_with(&self, other: &Self) -> bool {
        match (self.strong_etag(), other.strong_etag()) {
            // The servers of one network may differ in the time of a file with the same tag.
            (Some(own), Some(other)) => own == other,
            _ => self.opaque_etag() == other.opaque_etag() && self.modified == other.modified,
        }
    }
}

/// The file as the first answer gave it.
#[derive(Clone)]
pub struct Version {
    pub len: u64,
    pub validators: Validators,
}

pub struct Object {
    client: Client,
    pub version: OnceLock<Version>,
    /// The URLs that are known to have this version, oldest first.
    resources: Mutex<Vec<(Url, Validators)>>,
    /// The hash of each block that has been read, by its number.
    hashes: Mutex<BTreeMap<u64, u64>>,
    changed: AtomicBool,
}

impl Object {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            version: OnceLock::new(),
            resources: Mutex::default(),
            hashes: Mutex::default(),
            changed: AtomicBool::new(false),
        }
    }

    /// `len` bytes from `offset`, or as many as the file has. Both are whole blocks.
    pub fn fetch(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len as usize);
        let mut pauses = PAUSES_MS.iter();
        loop {
            ensure!(!self.changed.load(Relaxed), Io, "{CHANGED}");
            let wanted = self.clamp(offset + bytes.len() as u64..offset + len);
            if wanted.is_empty() {
                self.remember_blocks(offset, &bytes).map_err(|_| error!(Io, "{CHANGED}"))?;
                return Ok(bytes);
            }
            let is_first = self.version.get().is_none();
            match self.request(&wanted, &mut bytes) {
                Ok(()) => {}
                Err(Failure::PastEnd) if is_first => bail!(Io, "the file is empty"),
                Err(Failure::PastEnd) => _ = self.has_changed::<()>(),
                Err(Failure::Absent(cause)) if is_first => bail!(NotFound, "{cause}"),
                Err(Failure::Forbidden(cause)) => bail!(Unauthorised, "{cause}"),
                Err(Failure::Final(cause) | Failure::Absent(cause)) => {
                    bail!(Io, "{cause}")
                }
                Err(Failure::Passing { .. })
                    if offset + bytes.len() as u64 >= wanted.start + WORTHWHILE_PART => {}
                Err(Failure::Passing { cause, pause, os_error }) => {
                    let Some(&least) = pauses.next() else {
                        let error =
                            error!(Io, "{cause}; gave up after {} tries", PAUSES_MS.len() + 1);
                        return Err(error.with_os_error(os_error));
                    };
                    std::thread::sleep(pause.clamp(Duration::from_millis(least), LONGEST_PAUSE));
                }
            }
        }
    }

    fn clamp(&self, range: Range<u64>) -> Range<u64> {
        range.start..self.version.get().map_or(range.end, |version| version.len.min(range.end))
    }

    fn has_changed<T>(&self) -> Attempt<T> {
        self.changed.store(true, Relaxed);
        refuse(CHANGED)
    }

    /// Remembers the blocks in `bytes`, and fails if one differs from when it was read before.
    fn remember_blocks(&self, offset: u64, bytes: &[u8]) -> Attempt<()> {
        for (number, block) in (offset / BLOCK..).zip(bytes.chunks(BLOCK as usize)) {
            let hash = XxHash3_64::oneshot(block);
            if *self.hashes.lock().entry(number).or_insert(hash) != hash {
                return self.has_changed();
            }
        }
        Ok(())
    }

    /// Asks for `wanted`, and returns the part that comes, its URL and its validators.
    fn ask(&self, wanted: &Range<u64>) -> Attempt<(Part, Url, Validators)> {
        let answer = self.client.get(wanted.start, wanted.end - 1)?;
        response::check_status(&answer.response)?;
        let validators = Validators::of(&answer);
        let part = Part::of(answer.response, wanted)?;
        match (self.version.get(), part.total) {
            (None, None) => return refuse("the server does not give the size"),
            (None, Some(len)) => {
                self.version.get_or_init(|| Version { len, validators: validators.clone() });
                self.trust(answer.resource.clone(), validators.clone());
            }
            (Some(version), Some(len)) if len != version.len => return self.has_changed(),
            _ => {}
        }
        Ok((part, answer.resource, validators))
    }

    /// Appends what one request gives of `wanted`.
    fn request(&self, wanted: &Range<u64>, bytes: &mut Vec<u8>) -> Attempt<()> {
        let (part, resource, validators) = self.ask(wanted)?;
        if self.is_trusted(&resource, &validators)? {
            return part.append(wanted, bytes);
        }
        // The start of this range has no hash yet, so it must not be joined to a rest that comes
        // from another URL.
        bytes.clear();
        drop(part);
        self.compare_samples()?;
        self.trust(resource, validators);
        Err(Failure::passing("the server keeps leading to other mirrors"))
    }

    /// Whether `resource` is known to have the pinned version. Fails if it is known not to.
    fn is_trusted(&self, resource: &Url, validators: &Validators) -> Attempt<bool> {
        let resources = self.resources.lock();
        if let Some((_, pinned)) = resources.iter().find(|(known, _)| known == resource) {
            return if pinned.agree_with(validators) { Ok(true) } else { self.has_changed() };
        }
        // A link that has been signed anew differs only in its query.
        let place = (resource.origin(), resource.path());
        match resources.iter().rfind(|(known, _)| (known.origin(), known.path()) == place) {
            Some((_, pinned)) if pinned.agree_with(validators) => Ok(true),
            Some((_, pinned)) if pinned.modified != validators.modified => self.has_changed(),
            _ => Ok(false),
        }
    }

    fn trust(&self, resource: Url, validators: Validators) {
        let mut resources = self.resources.lock();
        if resources.len() == MOST_RESOURCES {
            resources.remove(0);
        }
        resources.push((resource, validators));
    }

    /// Fetches some of the blocks that have been read again, from the first to the last.
    fn compare_samples(&self) -> Attempt<()> {
        let known: Vec<u64> = self.hashes.lock().keys().copied().collect();
        let count = known.len().min(SAMPLES);
        for sample in 0..count {
            let offset = known[sample * (known.len() - 1) / (count - 1).max(1)] * BLOCK;
            let block = self.clamp(offset..offset + BLOCK);
            let mut bytes = Vec::new();
            while block.start + (bytes.len() as u64) < block.end {
                let rest = block.start + bytes.len() as u64..block.end;
                self.ask(&rest)?.0.append(&rest, &mut bytes)?;
            }
            self.remember_blocks(offset, &bytes)?;
        }
        Ok(())
    }
}
