//! The list of partitions, and that of all stored files.

use bstr::ByteSlice;
use serde::Serialize;

use crate::{
    error::Result,
    source::json::hex_unless_text,
    tree::{FileRole, Inventory},
};

/// A partition, as `by-name/` lists it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Partition {
    /// Its name, such as `system`.
    pub name: String,
    /// The length of its raw image in bytes, unless that cannot be opened.
    pub size: Option<u64>,
    /// The path of that image in the tree, unless it cannot be opened.
    pub path: Option<String>,
}

/// A stored file of the input or of a package in it, and what it is there for.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct InventoryEntry {
    /// Its path in the tree.
    pub path: String,
    /// The same in hexadecimal, if it is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub path_hex: Option<String>,
    /// What it is.
    pub role: FileRole,
    /// The names in `by-name/` of the partitions that it is, or is a piece of.
    pub partitions: Vec<String>,
    /// The path of the list or table that names those, or `name` for a guess.
    pub named_by: Option<String>,
    /// Why it is unread.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// One entry for each listed name, in the order of the search.
pub fn list(inventory: &Inventory) -> Vec<Partition> {
    let mut list = Vec::new();
    for partition in &inventory.partitions {
        let image = partition.item.image().ok();
        let size = image.as_ref().and_then(|image| Some(image.metadata().ok()?.size));
        let path = image.map(|image| image.label());
        for name in partition.listed_names() {
            list.push(Partition { name: name.to_str_lossy().into(), size, path: path.clone() });
        }
    }
    list
}

/// One entry for each stored file, in the order of the search.
pub fn inventory(inventory: &Inventory) -> Result<Vec<InventoryEntry>> {
    let mut entries = Vec::new();
    for account in inventory.accounts()?.into_iter().filter(|account| !account.item.is_set()) {
        let path = account.item.place.tree_path();
        entries.push(InventoryEntry {
            path: path.to_str_lossy().into(),
            path_hex: hex_unless_text(&path),
            role: account.role,
            partitions: account.partitions.iter().map(|name| name.to_str_lossy().into()).collect(),
            named_by: account.named_by,
            error: account.cause.map(|cause| cause.to_string()),
        });
    }
    Ok(entries)
}
