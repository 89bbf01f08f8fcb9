//! The list of partitions.

use serde::Serialize;

use crate::tree::Partitions;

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

/// One entry for each listed name, in the order of the search.
pub fn list(partitions: &Partitions) -> Vec<Partition> {
    let mut list = Vec::new();
    for partition in &partitions.list {
        let image = partition.file.image().ok();
        let size = image.as_ref().and_then(|image| Some(image.metadata().ok()?.size));
        let path = image.map(|image| image.label());
        for name in partition.listed_names() {
            list.push(Partition {
                name: String::from_utf8_lossy(name).into(),
                size,
                path: path.clone(),
            });
        }
    }
    list
}
