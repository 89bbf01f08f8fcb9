//! What `info` reports. Serialised, these are the JSON of `fwmount info --json`.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::{
    format::Details,
    jobs::partitions::{InventoryEntry, Partition},
};

/// A description of an input, or of a file or folder in it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Info {
    /// The path in the tree, or the name within the folder that is described.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub name: String,
    /// What it is.
    #[serde(flatten)]
    pub subject: Subject,
    /// The main file of a package, such as the payload of an OTA, by the name of its format.
    #[serde(flatten)]
    pub main_files: BTreeMap<&'static str, Info>,
    /// With [`Options::salvage`](crate::Options::salvage), the ranges that are lost.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lost: Option<Vec<LostRange>>,
}

/// What an [`Info`] describes.
#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Subject {
    /// A file, or the image that a set gives.
    #[non_exhaustive]
    File {
        /// The length in bytes. A set has none of its own.
        size: Option<u64>,
        /// Why the format below the last of the layers cannot be told.
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<String>,
        /// Its formats, outermost first.
        layers: Vec<LayerInfo>,
        /// The fields of each footer that its raw image has, by the name of the footer's format.
        #[serde(flatten)]
        footers: BTreeMap<&'static str, Details>,
    },
    /// A folder.
    #[non_exhaustive]
    Folder {
        /// The images of its sets, then its stored files.
        files: Vec<Info>,
    },
    /// The folder `by-name/`.
    #[non_exhaustive]
    Partitions {
        /// What it lists.
        partitions: Vec<Partition>,
        /// Every stored file of the input, through all its packages.
        inventory: Vec<InventoryEntry>,
    },
    /// A file that cannot be opened.
    #[non_exhaustive]
    Unreadable {
        /// The cause.
        error: String,
    },
}

/// One format of a file.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct LayerInfo {
    /// The name of the format.
    pub format: &'static str,
    /// The format's own fields, which the reference lists.
    #[serde(flatten)]
    pub details: Option<Details>,
    /// What is odd about it, though it opens.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// The entries whose stored names were unsafe or taken.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub renamed: Vec<RenamedEntry>,
    /// Why it does not open.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// An entry of an archive that the tree shows under another name.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct RenamedEntry {
    /// The path that is shown.
    pub name: String,
    /// The path that is stored.
    pub stored_name: String,
}

/// A range of a file whose bytes are not in the inputs.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LostRange {
    /// The path of the file in the tree.
    pub path: String,
    /// Where the range starts.
    pub offset: u64,
    /// Its length, unless the whole file is lost.
    pub length: Option<u64>,
    /// Why its first byte is lost.
    pub cause: String,
}

impl Info {
    pub(super) fn new(name: impl Into<String>, subject: Subject) -> Self {
        Self { name: name.into(), subject, main_files: BTreeMap::new(), lost: None }
    }
}
