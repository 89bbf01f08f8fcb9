//! Copies partitions, files or folders out of a tree.

mod planner;
mod select;
mod sweep;
mod target;
mod writer;

use std::{
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use planner::Planner;
use target::TargetFolder;
pub use writer::Extraction;

use crate::{
    error::{Context, Result},
    limits::MIB,
    progress::check_cancelled,
    source::cores,
    tree::Tree,
};

/// What an extraction writes, and what it may replace.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ExtractOptions {
    paths: Vec<PathBuf>,
    force: bool,
}

impl ExtractOptions {
    /// Adds a file or folder of the tree, to be written under its last name, as `cp -r` does.
    ///
    /// A path that is not in the tree is tried under `by-name/`. With none, each partition is written
    /// as `NAME.img`, or the stored entries if there are no partitions, and an unread file is an error.
    pub fn path(mut self, path: impl Into<PathBuf>) -> Self {
        self.paths.push(path.into());
        self
    }

    /// Sets whether files that exist are replaced. Inputs never are.
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// The best cache for writing whole partitions, which are read once and in order. One that just
    /// holds what is decoded ahead reuses its buffers sooner, which is faster as well as smaller.
    /// From a server, it must also hold what is fetched ahead.
    pub(crate) fn cache_size_for_partitions(is_remote: bool) -> u64 {
        let fetched_ahead = if is_remote { 80 * MIB } else { 0 };
        cores() as u64 * 24 * MIB + fetched_ahead
    }
}

pub fn extract(tree: &Tree, folder: &Path, options: &ExtractOptions) -> Result<Extraction> {
    let paths: Vec<_> = options.paths.iter().map(|path| path.as_os_str().as_bytes()).collect();
    let items = select::items(tree, &paths)?;
    // A selection that was cut short must not so much as make the folder.
    check_cancelled()?;
    let inputs = tree.input_files.clone();
    let target = TargetFolder::root(folder, options.force, inputs).at(|| folder.display())?;
    writer::write(&target, |writer, queue| Planner::run(writer, queue, &target, items))
}
