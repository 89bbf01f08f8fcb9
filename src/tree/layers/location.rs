//! Where in the tree a layer is.

use std::sync::{Arc, Weak};

use super::{Container, Folder, TreeState};
use crate::{
    error::Result,
    format::{Format, files::Times},
};

/// All layers of one stored file or set have the same location.
#[derive(Clone)]
pub struct Location {
    pub tree: Arc<TreeState>,
    /// The name of the stored file or the set.
    pub name: Arc<[u8]>,
    /// The names that lead to it, for the log.
    pub label: Arc<str>,
    pub times: Times,
    /// How many `.d` folders the path of its own `.d` folder has.
    pub depth: u32,
    /// The container that it is in. That holds its layers, so this must not hold the container.
    pub(super) container: Weak<Container>,
    /// The format of that container. The folder of the inputs has none.
    pub(super) container_format: Option<&'static Format>,
    /// The inode of the folder that it is in.
    pub(super) folder_inode: u64,
    /// The inode of the stored file, or of the first member of the set.
    pub inode: u64,
}

impl Location {
    /// The location of the folder of the inputs, which is in nothing.
    pub fn of_inputs(tree: Arc<TreeState>, times: Times) -> Self {
        Self {
            tree,
            name: Arc::default(),
            label: "".into(),
            times,
            depth: 0,
            container: Weak::new(),
            container_format: None,
            folder_inode: 0,
            inode: 0,
        }
    }

    /// The same location for a container that does not count as a level of nesting.
    pub fn at_top_level(self) -> Self {
        Self { depth: 0, ..self }
    }

    /// The container that the file is in.
    pub fn container(&self) -> Result<Arc<Container>> {
        self.container.upgrade().ok_or_else(|| error!(Io, "its container has been closed"))
    }

    /// The folder that the file is in.
    pub fn folder(&self) -> Result<Folder> {
        Folder::open(self.container()?, self.folder_inode)
    }
}
