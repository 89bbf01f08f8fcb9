//! Ranges of one version of one file on a server, with retries.

use std::{
    io::Read,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use ureq::{Body, http::Response};

use super::request::{Client, Failure};
use crate::error::Result;

/// The pauses between tries. A failure after the last is final.
const PAUSES_MS: [u64; 5] = [50, 200, 500, 1000, 2500];
/// The longest `Retry-After` that is honoured.
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
const CHANGED: &str = "the file has changed on the server since it was opened";

/// What tells one version of the file from another.
pub struct Version {
    pub len: u64,
    pub etag: Option<String>,
    pub modified: Option<String>,
}

pub struct Object {
    client: Client,
    /// From the first answer.
    pub version: OnceLock<Version>,
    changed: AtomicBool,
}

fn header(response: &Response<Body>, name: &str) -> Option<String> {
    Some(String::from_utf8_lossy(response.headers().get(name)?.as_bytes()).trim().into())
}

/// The first byte, the last byte and the total of `bytes 0-99/1234`.
fn content_range(response: &Response<Body>) -> Option<[u64; 3]> {
    let value = header(response, "content-range")?;
    let numbers =
        value.strip_prefix("bytes ")?.split(['-', '/']).map(|number| number.trim().parse().ok());
    let [first, last, len]: [u64; 3] = numbers.collect::<Option<Vec<_>>>()?.try_into().ok()?;
    (first <= last && last < len && len <= i64::MAX as u64).then_some([first, last, len])
}

impl Object {
    pub fn new(client: Client) -> Self {
        Self { client, version: OnceLock::new(), changed: AtomicBool::new(false) }
    }

    /// `len` bytes from `offset`, or as many as the file has.
    pub fn fetch(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let (mut bytes, mut pauses) = (Vec::with_capacity(len as usize), PAUSES_MS.iter());
        loop {
            ensure!(!self.changed.load(Relaxed), Io, "{CHANGED}");
            let (start, end) = (
                offset + bytes.len() as u64,
                self.version.get().map_or(u64::MAX, |version| version.len).min(offset + len),
            );
            if start >= end {
                return Ok(bytes);
            }
            match self.request(start, end - 1, &mut bytes) {
                Ok(()) => {}
                Err(Failure::Absent(cause)) if self.version.get().is_none() => {
                    bail!(NotFound, "{cause}")
                }
                Err(Failure::Forbidden(cause)) if self.version.get().is_none() => {
                    bail!(InvalidInput, "{cause}")
                }
                Err(Failure::Final(cause) | Failure::Absent(cause) | Failure::Forbidden(cause)) => {
                    bail!(Io, "{cause}")
                }
                // A connection that breaks after a good stretch does not use up a try.
                Err(Failure::Passing(..)) if offset + bytes.len() as u64 >= start + (16 << 10) => {}
                Err(Failure::Passing(cause, wish)) => match pauses.next() {
                    Some(&pause) => std::thread::sleep(
                        wish.unwrap_or_default().clamp(Duration::from_millis(pause), LONGEST_PAUSE),
                    ),
                    None => bail!(Io, "{cause}; gave up after {} tries", PAUSES_MS.len() + 1),
                },
            }
        }
    }

    /// Appends what one request gives of `first..=last`.
    fn request(
        &self,
        first: u64,
        last: u64,
        bytes: &mut Vec<u8>,
    ) -> std::result::Result<(), Failure> {
        let response = self.client.get(first, last)?;
        let count = self.accept(&response, first, last)?;
        let (before, mut body) = (bytes.len(), response.into_body().into_reader().take(count + 1));
        // Reading on to the end of the body frees the connection for the next request.
        let outcome = body.read_to_end(bytes);
        match ((bytes.len() - before) as u64).cmp(&count) {
            std::cmp::Ordering::Equal => Ok(()),
            std::cmp::Ordering::Greater => {
                Err(Failure::Final("the server sends more than the range that it names".into()))
            }
            std::cmp::Ordering::Less => Err(Failure::Passing(
                outcome.map_or_else(|error| error.to_string(), |_| "the answer ends early".into()),
                None,
            )),
        }
    }

    /// The length of the body, if the answer is the start of the range and of the pinned version.
    fn accept(
        &self,
        response: &Response<Body>,
        first: u64,
        last: u64,
    ) -> std::result::Result<u64, Failure> {
        let (status, refuse) = (response.status(), |cause: &str| Err(Failure::Final(cause.into())));
        let changed = || {
            self.changed.store(true, Relaxed);
            refuse(CHANGED)
        };
        match status.as_u16() {
            206 => {}
            416 if self.version.get().is_some() => return changed(),
            416 => return refuse("the file is empty"),
            200 if header(response, "content-length").as_deref() == Some("0") => {
                return refuse("the file is empty");
            }
            200 => {
                return refuse(
                    "the server ignores Range requests and would send the whole file; download \
                     it, then open the copy",
                );
            }
            408 | 429 | 500.. => {
                let wish = header(response, "retry-after")
                    .and_then(|seconds| seconds.parse().ok())
                    .map(Duration::from_secs);
                return Err(Failure::Passing(format!("the server answers {status}"), wish));
            }
            401 | 403 => {
                return Err(Failure::Forbidden(format!(
                    "the server answers {status} (--header passes credentials)"
                )));
            }
            404 | 410 => return Err(Failure::Absent(format!("the server answers {status}"))),
            _ => return refuse(&format!("the server answers {status}")),
        }
        if header(response, "content-encoding").is_some_and(|encoding| encoding != "identity") {
            return refuse(
                "the server compresses its answer, so the offsets are not those of the file",
            );
        }
        let Some([from, to, len]) = content_range(response) else {
            return refuse("the server gives no valid Content-Range");
        };
        let (etag, modified) = (header(response, "etag"), header(response, "last-modified"));
        let pinned = self.version.get_or_init(|| Version {
            len,
            etag: etag.clone(),
            modified: modified.clone(),
        });
        // The servers of one network may differ in the time of a file with the same tag.
        if pinned.len != len
            || pinned.etag != etag
            || (etag.is_none() && pinned.modified != modified)
        {
            return changed();
        }
        if from != first || to > last {
            return refuse(&format!(
                "the server sends bytes {from} to {to} for a request of {first} to {last}"
            ));
        }
        Ok(to - from + 1)
    }
}
