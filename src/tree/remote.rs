//! Inputs that are URLs.

use std::{sync::Arc, time::SystemTime};

use super::{
    inputs::Inputs,
    sets::names::{self, Family},
};
use crate::{
    error::{ErrorKind, Result},
    format::sparse::MAX_PIECES,
    source::{
        Cache, Src,
        url::{self, Remote},
    },
};

#[cfg(feature = "http")]
fn open(url: &str, remote: &Remote, cache: &Arc<Cache>) -> Result<(Src, SystemTime)> {
    crate::source::http::open(url, remote, cache)
}

#[cfg(not(feature = "http"))]
fn open(_: &str, _: &Remote, _: &Arc<Cache>) -> Result<(Src, SystemTime)> {
    bail!(Unsupported, "this fwmount was built without the `http` feature")
}

pub fn add(inputs: &mut Inputs, url: &str, remote: &Remote, cache: &Arc<Cache>) -> Result<()> {
    let (source, modified) = open(url, remote, cache)?;
    inputs.add_source(&url::file_name(url), url::redact(url), source, modified)
}

/// Adds the other members of the set that `url` belongs to. A server lists no folder, so their
/// names are guessed and tried.
pub fn add_fellows(
    inputs: &mut Inputs,
    url: &str,
    remote: &Remote,
    cache: &Arc<Cache>,
) -> Result<()> {
    let Some(part) = names::parse(&url::file_name(url)) else { return Ok(()) };
    let (path, query) = url.split_at(url.find(['?', '#']).unwrap_or(url.len()));
    let folder = &path[..path.rfind('/').unwrap_or(0)];
    let mut try_add = |name: String| {
        let escaped = name.replace('%', "%25").replace('?', "%3F").replace('#', "%23");
        if inputs.has_set_member(name.as_bytes()) {
            return Ok(true);
        }
        match open(&format!("{folder}/{escaped}{query}"), remote, cache) {
            Ok((source, modified)) => inputs.add(name.as_bytes(), source, modified).map(|_| true),
            // Any other failure might hide the last piece, and its share would read as zeros.
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(error) => Err(error.at(name)),
        }
    };
    if part.family == Family::BlockOta {
        let partition =
            String::from_utf8_lossy(part.image.strip_suffix(b".img").unwrap_or_default());
        for suffix in ["transfer.list", "new.dat", "new.dat.br"] {
            match try_add(format!("{partition}.{suffix}")) {
                // A forbidden name may count as absent here: the set says what it lacks.
                Err(error) if error.kind() != ErrorKind::InvalidInput => return Err(error),
                _ => {}
            }
        }
    }
    let Some(given) = part.number else { return Ok(()) };
    // Looking one number past a miss lets a single missing piece be refused by name.
    let mut last = given;
    for number in 0..MAX_PIECES as u32 {
        if number > last.saturating_add(2) {
            break;
        }
        let hint = "name the URL of every piece, or add --join if this is the only one";
        if try_add(format!("{}{number}", part.stem)).map_err(|error| error.hint(hint))? {
            last = last.max(number);
        }
    }
    Ok(())
}
