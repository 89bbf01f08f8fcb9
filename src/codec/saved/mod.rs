//! The saved index, which keeps what passes over compressed streams have learnt for later runs.
//!
//! It knows no container format. It keeps the headers that parsers have read, and they simply run
//! again on those.

mod file;
mod layer;
mod layout;
mod prune;

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use file::IndexFile;
pub use layer::{LayerIndex, RestartPoint};

use crate::{source::Identity, sync::Mutex};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    Use,
    /// No file is read. What is learnt replaces what has been saved.
    Rebuild,
}

/// An index file, which is loaded by the first to need it.
type LazyFile = Arc<OnceLock<Arc<IndexFile>>>;

/// The folder of `--index-dir`, with a file for each input.
pub struct IndexFolder {
    path: PathBuf,
    trust: Trust,
    limit: u64,
    /// By the location and the stamp of the input.
    files: Mutex<HashMap<[[u8; 32]; 2], LazyFile>>,
}

impl IndexFolder {
    pub fn new(path: &Path, trust: Trust, limit: u64) -> Arc<Self> {
        Arc::new(Self { path: path.into(), trust, limit, files: Mutex::default() })
    }

    pub fn layer(&self, Identity { input, layer }: &Identity) -> Arc<LayerIndex> {
        // Loading takes a while, so it happens outside the lock, and holds up no other input.
        let file = self.files.lock().entry([input.location, input.stamp]).or_default().clone();
        let file = file
            .get_or_init(|| Arc::new(IndexFile::open(&self.path, input, self.trust, self.limit)));
        Arc::new(LayerIndex { file: file.clone(), layer: *layer })
    }

    /// Writes each index that has learnt something.
    pub fn save(&self) {
        let files: Vec<_> = self.files.lock().values().cloned().collect();
        for file in files.iter().filter_map(|file| file.get()) {
            file.save();
        }
    }
}

impl Drop for IndexFolder {
    fn drop(&mut self) {
        self.save();
    }
}
