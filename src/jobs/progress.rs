//! How a long job tells its caller how far it is.

use std::path::Path;

use crate::error::Error;

/// Hears of a job as it goes, from several threads at once. `&()` hears nothing.
pub trait Progress: Sync {
    /// So many more bytes of work have been found. The total may grow until the job ends.
    fn found(&self, _bytes: u64) {}

    /// So many more bytes of work are done.
    fn done(&self, _bytes: u64) {}

    /// An extraction has begun to write the file at `path` in its folder.
    fn writing(&self, _path: &Path) {}

    /// An extraction could not write the entry at `path`, and goes on with the others.
    fn failed(&self, _path: &Path, _error: &Error) {}
}

impl Progress for () {}
