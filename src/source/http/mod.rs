//! A file on a web server, read by range requests.

mod object;
mod request;
mod response;

use std::{
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use object::{Object, Version};
use request::Client;

use super::{
    Cache, Provenance, Src,
    input::{BLOCK, InputSource, Medium, unless_cancelled},
    url::{Remote, redact},
};
use crate::error::Result;

struct HttpFile {
    url: String,
    object: Object,
    version: Version,
}

/// Fetches the first block, which also tells the size. Returns the file and its time.
pub fn open(url: &str, remote: &Remote, cache: &Arc<Cache>) -> Result<(Src, SystemTime)> {
    let name = redact(url);
    let object = Object::new(Client::new(url, remote)?);
    let (head, object) = unless_cancelled(move || Ok((object.fetch(0, BLOCK)?, object)))?;
    let Some(version) = object.version.get().cloned() else {
        bail!(Io, "the server did not give the size");
    };
    if version.validators.strongest().is_none() {
        log::warn!(
            "{name}: the server gives neither a strong ETag nor Last-Modified, so only a change of \
             size would be noticed"
        );
    }
    let modified = version.validators.modified.as_deref().and_then(response::parse_date);
    let file = Arc::new(HttpFile { url: url.into(), object, version });
    Ok((InputSource::cached(name, file, cache, Some(head)), modified.unwrap_or(UNIX_EPOCH)))
}

impl Medium for HttpFile {
    fn size(&self) -> u64 {
        self.version.len
    }

    fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        buffer.copy_from_slice(&self.read_vec(offset, buffer.len() as u64)?);
        Ok(())
    }

    fn read_vec(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        self.object.fetch(offset, len)
    }

    fn provenance(&self) -> Option<Provenance> {
        let version = self.version.validators.strongest()?.to_owned();
        let whole_url = self.url.clone().into_bytes();
        if !self.url.contains('?') {
            return Some(Provenance { location: whole_url, former_location: None, version });
        }
        // A link that is signed anew has another query. But a query may also choose the file, so the
        // size and the version take its place.
        let location =
            format!("{}\n{}\n{version}", redact(&self.url), self.version.len).into_bytes();
        Some(Provenance { location, former_location: Some(whole_url), version })
    }
}
