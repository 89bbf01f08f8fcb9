//! The index of one input: its records in memory, and the file that they are kept in.

use std::{
    collections::BTreeMap,
    fs::{DirBuilder, FileTimes},
    io::{self, BufWriter, Read},
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::SystemTime,
};

use rustix::process::{Resource, geteuid, getrlimit};

use super::{
    Trust,
    layout::{self, Key, Record, Records},
    prune::{NAME_DIGITS, RANDOM_CHARACTERS, SUFFIX, UNFINISHED_PREFIX, prune},
};
use crate::{
    error::{Error, Result},
    limits::{self, MAX_INDEX},
    platform::files,
    progress::check_cancelled,
    source::{InputIdentity, LayerKey, hex},
    sync::{Mutex, RwLock},
};

/// An index takes less than one byte for each this many of its input.
const INPUT_BYTES_PER_BYTE: u64 = 50;
/// Those who have these rights could make an index lie.
const WRITABLE_BY_OTHERS: u32 = 0o022;

pub struct IndexFile {
    path: PathBuf,
    pub input: Arc<InputIdentity>,
    trust: Trust,
    /// The most that all indexes in its folder may take.
    folder_limit: u64,
    contents: RwLock<Contents>,
    /// Two threads may save at once, as when a signal comes during an unmount.
    saving: Mutex<()>,
}

#[derive(Default)]
struct Contents {
    records: Records,
    /// The size of the records of each kind.
    sizes: BTreeMap<u32, u64>,
    /// Layers that have turned out to be damaged. Nothing is kept of them.
    discarded: Vec<LayerKey>,
    /// Whether the file lacks something, or has something that it should not.
    is_dirty: bool,
}

impl Contents {
    /// Adds `record` if that keeps the file within `budget`, and its kind within its share of that.
    fn add(&mut self, key: Key, record: Record, budget: u64) -> bool {
        let Some(share) = layout::share_of(key.kind, budget) else { return false };
        let replaced = self.records.get(&key).map_or(0, Record::size);
        let total: u64 = self.sizes.values().sum();
        let of_kind = self.sizes.get(&key.kind).unwrap_or(&0) - replaced + record.size();
        let fits = of_kind <= share && layout::OVERHEAD + total - replaced + record.size() < budget;
        if !fits || self.discarded.contains(&key.layer) {
            return false;
        }
        self.sizes.insert(key.kind, of_kind);
        self.records.insert(key, record);
        true
    }
}

impl IndexFile {
    /// Loads what `folder` has on `input`. A file that cannot be used is reported, and replaced later.
    pub fn open(
        folder: &Path,
        input: &Arc<InputIdentity>,
        trust: Trust,
        folder_limit: u64,
    ) -> Self {
        let index = Self {
            path: folder.join(file_name(&input.location)),
            folder_limit,
            input: input.clone(),
            trust,
            contents: RwLock::default(),
            saving: Mutex::default(),
        };
        let path = match &input.former_location {
            Some(former) if !index.path.exists() => folder.join(file_name(former)),
            _ => index.path.clone(),
        };
        if trust == Trust::Use
            && let Err(cause) = index.take_in_file(&path)
        {
            let path = path.display();
            log::warn!("{}: the index {path} is ignored and will be rebuilt: {cause}", input.label);
            index.contents.write().is_dirty = true;
        }
        index
    }

    /// The most that the file may take.
    pub fn budget(&self) -> u64 {
        (self.input.len / INPUT_BYTES_PER_BYTE).min(MAX_INDEX).min(self.folder_limit)
    }

    /// Adds the records that the file at `path` has and this lacks.
    fn take_in_file(&self, path: &Path) -> Result<()> {
        let mut file = match files::open_input(None, path) {
            Err(error) if is_absent(&error) => return Ok(()),
            other => other?,
        };
        let stat = file.metadata()?;
        // An index decides which bytes are served, so one that others could write is not believed.
        let is_ours = stat.uid() == geteuid().as_raw() && stat.mode() & WRITABLE_BY_OTHERS == 0;
        ensure!(stat.is_file(), InvalidInput, "it is not a regular file");
        ensure!(is_ours, InvalidInput, "another user could have written it");
        limits::check("its size", stat.len(), MAX_INDEX)?;
        let mut bytes = vec![0; stat.len() as usize];
        file.read_exact(&mut bytes)?;
        let records = layout::parse(&bytes, &self.input.stamp)?;
        // The access time says which index was used last, and most mounts do not keep it current.
        let _ = file.set_times(FileTimes::new().set_accessed(SystemTime::now()));
        let mut contents = self.contents.write();
        // What this run has learnt comes from the input itself, so it is not replaced.
        for (key, record) in records {
            if !contents.records.contains_key(&key) {
                contents.add(key, record, self.budget());
            }
        }
        Ok(())
    }

    pub fn read<T>(&self, look: impl FnOnce(&Records) -> T) -> T {
        look(&self.contents.read().records)
    }

    /// Keeps `record` if the budget allows.
    pub fn add(&self, key: Key, record: Record) {
        let mut contents = self.contents.write();
        let is_added = contents.add(key, record, self.budget());
        contents.is_dirty |= is_added;
    }

    /// Forgets `layer`, now and for later runs.
    pub fn discard(&self, layer: LayerKey) {
        let mut contents = self.contents.write();
        contents.discarded.push(layer);
        let count = contents.records.len();
        contents.records.retain(|key, _| key.layer != layer);
        contents.is_dirty |= contents.records.len() < count;
    }

    /// Writes the file if anything has been learnt. A failure costs a warning.
    pub fn save(&self) {
        let _saving = self.saving.lock();
        if !std::mem::take(&mut self.contents.write().is_dirty) {
            return;
        }
        // What a cancelled rebuild has learnt is less than the file that it would replace.
        if self.trust == Trust::Rebuild && check_cancelled().is_err() {
            return;
        }
        // Another process may have saved since. What is wrong with the file has been said already.
        if self.trust == Trust::Use {
            let _ = self.take_in_file(&self.path);
        }
        if let Err(cause) = self.write() {
            let path = self.path.display();
            log::warn!("{}: cannot save the index {path}: {cause}", self.input.label);
        }
    }

    /// The file gets its name only once it is whole, and only its owner can read it.
    fn write(&self) -> Result<()> {
        // The copy shares the data of the records, and readers need not wait for the disk.
        let records = self.read(Records::clone);
        // Past this limit a write raises SIGXFSZ, which ends a process that does not expect it.
        let limit = getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX);
        limits::check(
            "its size",
            records.values().map(Record::size).sum::<u64>() + layout::OVERHEAD,
            limit,
        )?;
        let folder = self.path.parent().unwrap_or(&self.path);
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let unfinished = tempfile::Builder::new()
            .prefix(UNFINISHED_PREFIX)
            .rand_bytes(RANDOM_CHARACTERS)
            .tempfile_in(folder)?;
        layout::write(&records, &self.input.stamp, BufWriter::new(unfinished.as_file()))?;
        unfinished.persist(&self.path).map_err(|failure| failure.error)?;
        if let Err(cause) = prune(folder, self.folder_limit, &self.path) {
            log::warn!(
                "cannot remove old indexes from {}: {}",
                folder.display(),
                Error::from(cause)
            );
        }
        Ok(())
    }
}

fn file_name(location: &[u8; 32]) -> String {
    hex(&location[..NAME_DIGITS / 2]) + SUFFIX
}

fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}
