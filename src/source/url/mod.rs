//! Tells URLs from paths, and shows them without their credentials.

#[cfg(feature = "http")]
mod parsed;
#[cfg(not(feature = "http"))]
mod unparsed;

use std::{ffi::OsString, path::Path, time::Duration};

#[cfg(feature = "http")]
pub use parsed::{file_name, parse, redact, sibling};
#[cfg(not(feature = "http"))]
pub use unparsed::{file_name, redact, sibling};

/// How to talk to servers.
#[derive(Clone)]
#[cfg_attr(not(feature = "http"), allow(dead_code))]
pub struct Remote {
    pub headers: Vec<(String, String)>,
    /// The time allowed for each step of a request: connecting, the answer, and each read of its
    /// body.
    pub timeout: Duration,
}

/// `input` as a URL, if it is one.
pub fn as_url(input: &Path) -> Option<&str> {
    let text = input.to_str()?;
    let (scheme, _) = text.split_once("://")?;
    (scheme.eq_ignore_ascii_case("http") || scheme.eq_ignore_ascii_case("https")).then_some(text)
}

/// An input as messages and the mount table may show it.
pub fn shown(input: &Path) -> String {
    match as_url(input) {
        Some(url) => redact(url),
        None => input.display().to_string(),
    }
}

/// `message` with every URL that is part of one of `words` redacted, wherever it was typed.
pub fn scrub(message: &str, words: impl Iterator<Item = OsString>) -> String {
    words.fold(message.into(), |message, word| {
        let word = word.to_string_lossy();
        let lower = word.to_ascii_lowercase();
        match ["http://", "https://"].iter().filter_map(|scheme| lower.find(scheme)).min() {
            Some(at) => message.replace(&word[at..], &redact(&word[at..])),
            None => message,
        }
    })
}
