//! A local file or block device, opened read-only and watched for changes.

use std::{
    fs::{self, File, Metadata},
    io::{Seek, SeekFrom},
    os::unix::{
        ffi::OsStrExt,
        fs::{FileExt, FileTypeExt, MetadataExt},
    },
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use parking_lot::Mutex;

use super::{Holes, Identity, Memo, Origin, Source, Span, clamp, rest};
use crate::{
    error::{Context, Result},
    platform::{
        files::{self, Anchor},
        watch::{self, Heard, Watch},
    },
};

/// How many inputs of this process hold a descriptor.
static HELD: AtomicU64 = AtomicU64::new(0);

/// An input on this machine. It is read with `pread`: a mapping would raise SIGBUS if the file
/// shrank.
pub struct InputFile {
    name: String,
    len: u64,
    /// The device and inode number.
    numbers: (u64, u64),
    /// The absolute path and the version of a regular file. A device has nothing to tell a change by.
    origin: Option<(PathBuf, String)>,
    identity: Memo<Identity>,
    access: Access,
    watch: Option<Watch>,
    /// The file as last seen, or why it can no longer be trusted.
    seen: Mutex<std::result::Result<Stamp, &'static str>>,
}

enum Access {
    /// The file stays open, so nothing that happens to its names can take it away.
    Held(File),
    /// There are too few descriptors for all inputs, so this one is opened for each read.
    ByPath { anchor: Option<Arc<Anchor>>, path: Mutex<PathBuf> },
}

/// What tells whether a file is still the same.
#[derive(Clone, Copy)]
struct Stamp {
    len: u64,
    modified: (i64, i64),
    /// The change time. Anything that happens to the file moves it, and nobody can put it back.
    changed: (i64, i64),
    heard: Heard,
}

impl Stamp {
    fn new(stat: &Metadata, watch: Option<&Watch>) -> Self {
        Self {
            len: stat.len(),
            modified: (stat.mtime(), stat.mtime_nsec()),
            changed: (stat.ctime(), stat.ctime_nsec()),
            heard: watch.map(Watch::heard).unwrap_or_default(),
        }
    }
}

/// The change time is in it because nobody can put that back. The device number is not, as it may
/// differ after a restart.
fn version(stat: &Metadata) -> String {
    let modified = format!("{}.{:09}", stat.mtime(), stat.mtime_nsec());
    let changed = format!("{}.{:09}", stat.ctime(), stat.ctime_nsec());
    format!("{} {modified} {changed}", stat.ino())
}

impl InputFile {
    /// Opens the file at `path`, whose metadata is `stat`. One that is in a folder of inputs comes
    /// with that `folder` and its path from there. A lack of permission shows only at the first
    /// read.
    pub fn new(
        path: &Path,
        stat: &Metadata,
        folder: Option<(&Arc<Anchor>, &Path)>,
    ) -> Result<Arc<Self>> {
        let file = files::open_input(None, path);
        let mut len = stat.len();
        if stat.file_type().is_block_device() {
            len = files::open_input(None, path)?.seek(SeekFrom::End(0))?;
        }
        let watch = file.as_ref().ok().filter(|_| stat.is_file()).and_then(Watch::new);
        // Three quarters of the descriptors are left to the rest of the program.
        let take_descriptor = |_: &File| {
            let most = files::most_open_files() / 4;
            HELD.fetch_update(Relaxed, Relaxed, |held| (held < most).then_some(held + 1)).is_ok()
        };
        let access = match (file.ok().filter(take_descriptor), folder) {
            (Some(file), _) => Access::Held(file),
            (None, Some((anchor, path))) => {
                Access::ByPath { anchor: Some(anchor.clone()), path: Mutex::new(path.into()) }
            }
            (None, None) => {
                Access::ByPath { anchor: None, path: Mutex::new(fs::canonicalize(path)?) }
            }
        };
        Ok(Arc::new(Self {
            name: path.display().to_string(),
            len,
            numbers: (stat.dev(), stat.ino()),
            origin: std::path::absolute(path).ok().zip(stat.is_file().then(|| version(stat))),
            identity: Memo::default(),
            access,
            seen: Mutex::new(Ok(Stamp::new(stat, watch.as_ref()))),
            watch,
        }))
    }

    /// Opens the same file again, wherever in its folder it has moved to.
    fn reopen(&self, anchor: Option<&Anchor>, path: &Mutex<PathBuf>) -> Result<File> {
        let open = |path: &Path| {
            let file = files::open_input(anchor, path).at(|| &self.name)?;
            let stat = file.metadata()?;
            let is_same = (stat.dev(), stat.ino()) == self.numbers;
            ensure!(is_same, Io, "{} has been replaced by another file", self.name);
            Ok(file)
        };
        let known = path.lock().clone();
        open(&known).or_else(|error| {
            let moved = anchor.and_then(|anchor| anchor.search(self.numbers.1)).ok_or(error)?;
            let file = open(&moved)?;
            *path.lock() = moved;
            Ok(file)
        })
    }

    /// Fails, now and ever after, if the contents may have changed. The kernel sets a file's
    /// times before it stores new data, so a check after a read vouches for that read.
    fn check_unchanged(&self, file: &File) -> Result<()> {
        let mut seen = self.seen.lock();
        let stat = file.metadata()?;
        if stat.is_file() {
            *seen = seen
                .and_then(|old| self.compare(old, Stamp::new(&stat, self.watch.as_ref()), file));
        }
        seen.map(drop).map_err(|reason| error!(Io, "{} {reason}", self.name))
    }

    /// Accepts `new` in the place of `old`, unless the contents have changed or may have.
    fn compare(
        &self,
        old: Stamp,
        new: Stamp,
        file: &File,
    ) -> std::result::Result<Stamp, &'static str> {
        if (old.len, old.modified, old.heard.writes) != (new.len, new.modified, new.heard.writes) {
            return Err("has changed since it was opened");
        }
        // A rename, link or chmod moves the change time, but so does putting the time of a write back.
        let has_moved = old.changed != new.changed;
        if has_moved && self.watch.as_ref().is_none_or(|watch| watch.has_other_paths) {
            return Err("has changed since it was opened, perhaps only its name or attributes: \
                        writes cannot be watched for there");
        }
        let Some(watch) = &self.watch else { return Ok(new) };
        let may_have_been_mapped = watch.may_miss_mapped_writes && old.heard != new.heard;
        if !has_moved && !may_have_been_mapped {
            return Ok(new);
        }
        // A writer that closes the file while this is asked is heard afterwards.
        let is_open = watch::is_open_for_writing(file);
        let heard = watch.heard();
        if is_open || (heard.writes, heard.chances) != (old.heard.writes, old.heard.chances) {
            return Err(
                "has changed since it was opened, perhaps only its attributes: a program has \
                        had it open for writing",
            );
        }
        Ok(new)
    }

    fn read_from(&self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let outcome = file.read_exact_at(buffer, offset);
        self.check_unchanged(file)?;
        outcome.at(|| format!("reading {} at byte {offset:#x}", self.name))
    }
}

impl Drop for InputFile {
    fn drop(&mut self) {
        if matches!(self.access, Access::Held(_)) {
            HELD.fetch_sub(1, Relaxed);
        }
    }
}

impl Source for InputFile {
    fn layer(&self) -> &str {
        &self.name
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.len)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        Ok(rest(self.len, offset, || Origin::Input))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let count = clamp(self.len, offset, buffer.len());
        let buffer = &mut buffer[..count];
        match &self.access {
            Access::Held(file) => self.read_from(file, offset, buffer)?,
            Access::ByPath { anchor, path } => {
                self.read_from(&self.reopen(anchor.as_deref(), path)?, offset, buffer)?;
            }
        }
        Ok(count)
    }

    fn identity(&self) -> Option<Identity> {
        let (path, version) = self.origin.as_ref()?;
        let identify = || {
            let path = fs::canonicalize(path).unwrap_or_else(|_| path.clone());
            Identity::of_input(self, path.as_os_str().as_bytes(), version)
        };
        self.identity.get(identify).ok().cloned()
    }

    fn slow_seek(&self) -> bool {
        false
    }

    fn holes(&self) -> Holes {
        Holes::None
    }
}
