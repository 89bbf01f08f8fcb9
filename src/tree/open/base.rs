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
    tree::partitions::PartitionSearch,
};

/// One `--base`, on top of the ones before it.
pub struct BaseBuild {
    /// The input as the user named it, less any secret.
    pub label: String,
    pub partitions: PartitionSearch,
    pub earlier: Option<Arc<BaseBuild>>,
    /// The device and inode numbers of its files and those of the earlier builds.
    pub input_files: HashSet<(u64, u64)>,
    /// Whether an update has asked it for a partition.
    pub was_asked: AtomicBool,
}

impl BaseBuild {
    fn own_partition(&self, name: &[u8], expected_size: Option<u64>) -> Result<Option<Src>> {
        let Some(file) = self.partitions.find(name)? else {
            let package = self.partitions.find_package(name);
            return package.map(|file| file.as_stored()?.source()).transpose();
        };
        let image = file.image()?.source()?;
        if file.is_set() || image.known_len() == expected_size {
            return Ok(Some(image));
        }
        let stored = file.as_stored()?.source()?;
        let fits = expected_size.is_some() && stored.known_len() == expected_size;
        Ok(Some(if fits { stored } else { image }))
    }
}

impl Base for BaseBuild {
    /// An update may leave partitions as they are, so one that it lacks comes from the build before.
    fn partition(&self, name: &str, expected_size: Option<u64>) -> Result<Option<(Src, String)>> {
        self.was_asked.store(true, Relaxed);
        let own = self.own_partition(name.as_bytes(), expected_size);
        match (own.at(|| format!("--base {}", self.label))?, &self.earlier) {
            (Some(image), _) => Ok(Some((image, self.label.clone()))),
            (None, Some(earlier)) => earlier.partition(name, expected_size),
            (None, None) => Ok(None),
        }
    }
}
