//! The pieces of work that a verification is made of.

use crate::{error::Result, format::check::Check, source::Src};

/// A check, and the path of the file that it is about.
pub struct FileCheck {
    pub path: String,
    pub check: Check,
}

/// An input or a partition whose fingerprint is to be taken.
pub struct NamedFile {
    pub name: String,
    pub path: String,
    pub source: Result<Src>,
}
