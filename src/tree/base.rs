//! The builds that an incremental update applies to.

use std::{collections::HashSet, sync::Arc};

use super::{Options, Scrutiny, Tree, by_name::ByName};
use crate::{
    codec::Decoding,
    error::{Context, Result},
    format::Base,
    source::{Src, url},
};

/// One `--base`, on top of the ones before it.
pub struct Build {
    label: String,
    partitions: ByName,
    earlier: Option<Arc<Build>>,
    /// The device and inode numbers of its files and those of the earlier builds.
    pub files: HashSet<(u64, u64)>,
}

impl Build {
    /// Opens the bases of `options`, oldest first, and returns the last.
    pub fn chain(options: &Options, decoding: &Arc<Decoding>) -> Result<Option<Arc<Self>>> {
        let mut newest: Option<Arc<Self>> = None;
        for input in &options.bases {
            let tree = Tree::open_on(
                std::slice::from_ref(input),
                &options.for_base(),
                Scrutiny::Sound,
                decoding,
                newest.clone(),
            );
            let tree = tree.at(|| "--base")?;
            let (label, partitions) = (url::shown(input), ByName::new(&tree.inputs));
            newest = Some(Arc::new(Self {
                label,
                partitions,

                earlier: newest,
                files: tree.input_files,
            }));
        }
        Ok(newest)
    }
}

impl Base for Build {
    /// An update may leave partitions as they are, so one that it lacks comes from the build before.
    fn partition(&self, name: &str) -> Result<Option<(Src, String)>> {
        match self
            .partitions
            .find(name.as_bytes())
            .and_then(|found| found.map(|partition| partition.image()?.source()).transpose())
            .at(|| format!("--base {}", self.label))?
        {
            Some(image) => Ok(Some((image, self.label.clone()))),
            None => self.earlier.as_ref().map_or(Ok(None), |earlier| earlier.partition(name)),
        }
    }
}
