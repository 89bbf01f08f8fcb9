//! The builds that an incremental update applies to.

use std::{collections::HashSet, sync::Arc};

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
}

impl Base for BaseBuild {
    /// An update may leave partitions as they are, so one that it lacks comes from the build before.
    fn partition(&self, name: &str) -> Result<Option<(Src, String)>> {
        let own = || {
            self.partitions.find(name.as_bytes())?.map(|file| file.image()?.source()).transpose()
        };
        match own().at(|| format!("--base {}", self.label))? {
            Some(image) => Ok(Some((image, self.label.clone()))),
            None => self.earlier.as_ref().map_or(Ok(None), |earlier| earlier.partition(name)),
        }
    }
}
