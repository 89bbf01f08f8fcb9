//! One folder of a container as a container of its own.

use std::sync::Arc;

use super::files::{Checksum, FileSystem, Listing, Stat, Xattr};
use crate::{error::Result, source::Src};

pub struct Subtree {
    pub whole: Arc<dyn FileSystem>,
    /// The inode of the folder.
    pub top: u64,
}

impl FileSystem for Subtree {
    fn root(&self) -> u64 {
        self.top
    }

    fn stat(&self, inode: u64) -> Result<Stat> {
        self.whole.stat(inode)
    }

    fn stat_is_slow(&self, inode: u64) -> bool {
        self.whole.stat_is_slow(inode)
    }

    fn list(&self, inode: u64) -> Result<Arc<Listing>> {
        self.whole.list(inode)
    }

    fn data(&self, inode: u64) -> Result<Src> {
        self.whole.data(inode)
    }

    fn xattrs(&self, inode: u64) -> Result<Vec<Xattr>> {
        self.whole.xattrs(inode)
    }

    fn checksum(&self, inode: u64) -> Option<&Checksum> {
        self.whole.checksum(inode)
    }
}
