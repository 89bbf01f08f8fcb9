//! The result of a comparison. Serialised, it is the output of `fwmount diff --json`.

use std::{
    ffi::OsString,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::PathBuf,
};

use serde::{Serialize, Serializer, ser::SerializeMap};

use crate::{
    error::Error,
    format::files::Kind,
    source::json::{as_text, hex_unless_text},
};

/// How two builds differ. They are the same only if there are no changes and no errors.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Diff {
    /// What was added, removed or changed, sorted by path.
    pub changes: Vec<Change>,
    /// What could not be compared, sorted by path.
    pub errors: Vec<Trouble>,
    /// What was not compared because a build that is stored as files does not record it, such as
    /// `owner` or `boot.img`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub left_out: Vec<String>,
}

/// An entry that differs.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Change {
    /// Its path, which starts with the name of its partition.
    #[serde(flatten, serialize_with = "as_path_fields")]
    pub path: PathBuf,
    /// What became of it.
    pub change: ChangeKind,
    /// Its type in the new build, or in the old one if it was removed.
    #[serde(rename = "type", serialize_with = "as_type_name")]
    pub kind: Kind,
    /// For a changed entry, what is different.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub differences: Vec<Difference>,
}

/// What became of an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ChangeKind {
    /// Only the new build has it.
    Added,
    /// Only the old build has it.
    Removed,
    /// Both have it, but not alike.
    Changed,
}

/// One way in which an entry has changed.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// `contents`, `type`, `target`, `mode`, `owner`, `selinux` or `capabilities`.
    pub aspect: &'static str,
    /// The old value. There is none for the contents of a file, or for an absent attribute.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub old: Option<String>,
    /// The new value, likewise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub new: Option<String>,
}

/// An entry that could not be compared.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Trouble {
    /// Its path.
    #[serde(flatten, serialize_with = "as_path_fields")]
    pub path: PathBuf,
    /// The cause.
    #[serde(serialize_with = "as_text")]
    pub error: Error,
}

impl Difference {
    pub(super) const CONTENTS: Self = Self { aspect: "contents", old: None, new: None };
}

impl Diff {
    pub(super) fn add_change(
        &mut self,
        path: &[u8],
        change: ChangeKind,
        kind: Kind,
        differences: Vec<Difference>,
    ) {
        self.changes.push(Change { path: shown(path), change, kind, differences });
    }

    pub(super) fn add_error(&mut self, path: &[u8], error: Error) {
        self.errors.push(Trouble { path: shown(path), error });
    }

    pub(super) fn leave_out(&mut self, what: &str) {
        if let Err(index) = self.left_out.binary_search_by(|known| known.as_str().cmp(what)) {
            self.left_out.insert(index, what.into());
        }
    }

    pub(super) fn sort(&mut self) {
        self.changes.sort_by(|a, b| a.path.cmp(&b.path));
        self.errors.sort_by(|a, b| a.path.cmp(&b.path));
    }
}

fn shown(path: &[u8]) -> PathBuf {
    OsString::from_vec(if path.is_empty() { b".".into() } else { path.into() }).into()
}

/// JSON has no place for bytes that are not UTF-8, so such a path also comes as `path_hex`.
fn as_path_fields<S: Serializer>(path: &std::path::Path, serializer: S) -> Result<S::Ok, S::Error> {
    let mut fields = serializer.serialize_map(None)?;
    fields.serialize_entry("path", &path.to_string_lossy())?;
    if let Some(exact) = hex_unless_text(path.as_os_str().as_bytes()) {
        fields.serialize_entry("path_hex", &exact)?;
    }
    fields.end()
}

fn as_type_name<S: Serializer>(kind: &Kind, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(kind.name())
}
