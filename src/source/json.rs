//! How the reports spell what JSON has no form for.

use serde::Serializer;

use super::hex;
use crate::error::Error;

pub fn as_text<S: Serializer>(error: &Error, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(error)
}

pub fn as_hex<S: Serializer>(bytes: &[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&hex(bytes))
}

/// Bytes that are not UTF-8 also come exactly, in a `_hex` field beside their text.
pub fn hex_unless_text(bytes: &[u8]) -> Option<String> {
    if str::from_utf8(bytes).is_ok() { None } else { Some(hex(bytes)) }
}
