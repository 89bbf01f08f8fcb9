//! A build without the feature `http` opens no URL, and has no parser for one.

use crate::error::Result;

/// Any part of `text` after the scheme may be a secret.
pub fn redact(text: &str) -> String {
    format!("{}://(hidden)", text.split(':').next().unwrap_or_default())
}

pub fn file_name(_: &str) -> Vec<u8> {
    b"download".to_vec()
}

pub fn sibling(_: &str, _: &[u8]) -> Result<String> {
    bail!(Unsupported, "this fwmount was built without the `http` feature")
}
