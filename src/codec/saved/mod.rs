//! The saved index, which keeps what passes over compressed streams have learnt for later runs.
//!
//! It knows no container format. It keeps the headers that parsers have read, and they simply run
//! again on those.

mod file;
mod layout;
mod notes;

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock, Weak},
};

use file::IndexFile;
pub use notes::{Notes, RestartPoint};
use parking_lot::Mutex;

use crate::source::Identity;

/// Every folder that is in use, for [`save_all`].
static FOLDERS: Mutex<Vec<Weak<IndexFolder>>> = Mutex::new(Vec::new());

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trust {
    Use,
    /// No file is read. What is learnt replaces what has been saved.
    Rebuild,
}

/// An index file, which is loaded by the first to need it.
type Slot = Arc<OnceLock<Arc<IndexFile>>>;

/// The folder of `--index-dir`, with a file for each input.
pub struct IndexFolder {
    path: PathBuf,
    trust: Trust,
    /// By the location and the stamp of the input.
    files: Mutex<HashMap<[[u8; 32]; 2], Slot>>,
}

impl IndexFolder {
    pub fn new(path: &Path, trust: Trust) -> Arc<Self> {
        let folder = Arc::new(Self { path: path.into(), trust, files: Mutex::default() });
        let mut folders = FOLDERS.lock();
        folders.retain(|folder| folder.strong_count() > 0);
        folders.push(Arc::downgrade(&folder));
        folder
    }

    pub fn notes(&self, Identity { input, layer }: &Identity) -> Arc<Notes> {
        let slot = self.files.lock().entry([input.location, input.stamp]).or_default().clone();
        let file = slot.get_or_init(|| Arc::new(IndexFile::open(&self.path, input, self.trust)));
        Notes::new(file.clone(), *layer)
    }

    /// Writes each index that has learnt something.
    pub fn save(&self) {
        let slots: Vec<_> = self.files.lock().values().cloned().collect();
        slots.iter().filter_map(|slot| slot.get()).for_each(|file| file.save());
    }
}

impl Drop for IndexFolder {
    fn drop(&mut self) {
        self.save();
    }
}

/// Saves every index of this process, which may be about to end without dropping anything.
pub fn save_all() {
    let folders: Vec<_> = FOLDERS.lock().iter().filter_map(Weak::upgrade).collect();
    folders.iter().for_each(|folder| folder.save());
}
