//! The builds that an incremental update applies to.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use crate::{
    error::{Context, Result},
    format::Base,
    source::Src,
    tree::inventory::Search,
};

/// One `--base`, on top of the ones before it.
pub struct BaseBuild {
    /// The input as the user named it, less any secret.
    pub label: String,
    pub partitions: Search,
    pub earlier: Option<Arc<BaseBuild>>,
    /// The device and inode numbers of its files and those of the earlier builds.
    pub input_files: HashSet<(u64, u64)>,
    /// Whether an update has asked it for a partition.
    pub was_asked: AtomicBool,
}

impl Base for BaseBuild {
    /// An update may leave partitions as they are, so one that it lacks comes from the build before.
    fn partition(&self, name: &str, expected_size: Option<u64>) -> Result<Option<(Src, String)>> {
        self.was_asked.store(true, Relaxed);
        let own = self.partitions.find_base(name.as_bytes(), expected_size);
        match (own.at(|| format!("--base {}", self.label))?, &self.earlier) {
            (Some(image), _) => Ok(Some((image, self.label.clone()))),
            (None, Some(earlier)) => earlier.partition(name, expected_size),
            (None, None) => Ok(None),
        }
    }
}
