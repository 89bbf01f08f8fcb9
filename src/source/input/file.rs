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

use super::Medium;
use crate::{
    error::{Context, Result},
    platform::{
        files::{self, Anchor},
        watch::{self, Heard, Watch},
    },
    source::Provenance,
    sync::Mutex,
};

/// How many inputs hold a descriptor. The limit on descriptors is the process's, so this is too. A
/// forked child inherits the count along with the descriptors.
static HELD: AtomicU64 = AtomicU64::new(0);

/// An input on this machine. It is read with `pread`: a mapping would raise SIGBUS if the file
/// shrank.
pub struct LocalFile {
    name: String,
    len: u64,
    /// The device and inode number.
    numbers: (u64, u64),
    /// The absolute path and the version of a regular file. A device has nothing to tell a change by.
    origin: Option<(PathBuf, String)>,
    access: Access,
    watch: Option<Watch>,
    seen: Mutex<Seen>,
}

/// The file as last seen, or why it can no longer be trusted.
type Seen = std::result::Result<Stamp, &'static str>;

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
    heard: Option<Heard>,
}

impl Stamp {
    fn new(stat: &Metadata, watch: Option<&Watch>) -> Self {
        Self {
            len: stat.len(),
            modified: (stat.mtime(), stat.mtime_nsec()),
            changed: (stat.ctime(), stat.ctime_nsec()),
            heard: watch.and_then(Watch::heard),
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

fn watch_if_regular(file: &File, stat: &Metadata) -> Option<Watch> {
    if stat.is_file() { Watch::new(file) } else { None }
}

/// Counts one more held descriptor, unless that would leave the rest of the program less than three
/// quarters of them.
fn take_descriptor() -> bool {
    let most = files::most_open_files() / 4;
    HELD.fetch_update(Relaxed, Relaxed, |held| (held < most).then_some(held + 1)).is_ok()
}

impl LocalFile {
    /// Opens the file at `path`, whose metadata is `stat`. One that is in a folder of inputs comes
    /// with that `folder` and its path from there. A lack of permission shows only at the first
    /// read.
    pub fn open(
        path: &Path,
        stat: &Metadata,
        folder: Option<(&Arc<Anchor>, &Path)>,
    ) -> Result<Self> {
        let file = files::open_input(None, path).ok();
        let mut len = stat.len();
        if stat.file_type().is_block_device() {
            len = files::open_input(None, path)?.seek(SeekFrom::End(0))?;
        }
        let watch = file.as_ref().and_then(|file| watch_if_regular(file, stat));
        let access = match (file, folder) {
            (Some(file), _) if take_descriptor() => Access::Held(file),
            (_, Some((anchor, path))) => {
                Access::ByPath { anchor: Some(anchor.clone()), path: Mutex::new(path.into()) }
            }
            (_, None) => Access::ByPath { anchor: None, path: Mutex::new(fs::canonicalize(path)?) },
        };
        let mut local = Self::new(path.display().to_string(), len, stat, access, watch);
        if stat.is_file() {
            local.origin = std::path::absolute(path).ok().map(|path| (path, version(stat)));
        }
        Ok(local)
    }

    /// Takes over a file that a caller has opened. It has no path, so it always stays open.
    pub fn adopt(name: &str, mut file: File, stat: &Metadata) -> Result<Self> {
        let len = if stat.is_file() { stat.len() } else { file.seek(SeekFrom::End(0))? };
        let watch = watch_if_regular(&file, stat);
        HELD.fetch_add(1, Relaxed);
        Ok(Self::new(name.into(), len, stat, Access::Held(file), watch))
    }

    fn new(name: String, len: u64, stat: &Metadata, access: Access, watch: Option<Watch>) -> Self {
        let seen = Mutex::new(Ok(Stamp::new(stat, watch.as_ref())));
        Self { name, len, numbers: (stat.dev(), stat.ino()), origin: None, access, watch, seen }
    }

    /// Opens the same file again, wherever in its folder it has moved to.
    fn reopen(&self, anchor: Option<&Anchor>, path: &Mutex<PathBuf>) -> Result<File> {
        let known = path.lock().clone();
        let error = match self.open_same(anchor, &known) {
            Ok(file) => return Ok(file),
            Err(error) => error,
        };
        let moved = anchor.and_then(|anchor| anchor.search(self.numbers.1)).ok_or(error)?;
        let file = self.open_same(anchor, &moved)?;
        *path.lock() = moved;
        Ok(file)
    }

    fn open_same(&self, anchor: Option<&Anchor>, path: &Path) -> Result<File> {
        let file = files::open_input(anchor, path).at(|| &self.name)?;
        let stat = file.metadata()?;
        let is_same = (stat.dev(), stat.ino()) == self.numbers;
        ensure!(is_same, Io, "{} has been replaced by another file", self.name);
        Ok(file)
    }

    /// Fails, now and ever after, if the contents may have changed. The kernel sets a file's
    /// times before it stores new data, so a check after a read vouches for that read.
    fn check_unchanged(&self, file: &File) -> Result<()> {
        let mut seen = self.seen.lock();
        let stat = file.metadata()?;
        if stat.is_file()
            && let Ok(old) = *seen
        {
            *seen = self.compare(old, Stamp::new(&stat, self.watch.as_ref()), file);
        }
        match *seen {
            Ok(_) => Ok(()),
            Err(reason) => bail!(Io, "{} {reason}", self.name),
        }
    }

    /// Accepts `new` in the place of `old`, unless the contents have changed or may have.
    fn compare(&self, old: Stamp, new: Stamp, file: &File) -> Seen {
        const CHANGED: &str = "has changed since it was opened";
        const UNWATCHED: &str = "has changed since it was opened, perhaps only its name or \
                                 attributes: writes cannot be watched for there";
        const WAS_OPEN: &str = "has changed since it was opened, perhaps only its attributes: a \
                                program has had it open for writing";
        if (old.len, old.modified) != (new.len, new.modified) {
            return Err(CHANGED);
        }
        // A rename, link or chmod moves the change time, but so does putting the time of a write back.
        let has_moved = old.changed != new.changed;
        let (Some(watch), Some(before), Some(now)) = (&self.watch, old.heard, new.heard) else {
            return if has_moved { Err(UNWATCHED) } else { Ok(new) };
        };
        if before.writes != now.writes {
            return Err(CHANGED);
        }
        if has_moved && watch.has_other_paths {
            return Err(UNWATCHED);
        }
        let may_have_been_mapped = watch.may_miss_mapped_writes && before != now;
        if !has_moved && !may_have_been_mapped {
            return Ok(new);
        }
        // A writer that closes the file while this is asked is heard afterwards.
        let is_open = watch::is_open_for_writing(file);
        let after = watch.heard().unwrap_or(now);
        if is_open || (after.writes, after.chances) != (before.writes, before.chances) {
            return Err(WAS_OPEN);
        }
        Ok(new)
    }

    fn read_from(&self, file: &File, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let outcome = file.read_exact_at(buffer, offset);
        self.check_unchanged(file)?;
        outcome.at(|| format!("reading {} at byte {offset:#x}", self.name))
    }
}

impl Drop for LocalFile {
    fn drop(&mut self) {
        if matches!(self.access, Access::Held(_)) {
            HELD.fetch_sub(1, Relaxed);
        }
    }
}

impl Medium for LocalFile {
    fn size(&self) -> u64 {
        self.len
    }

    fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        match &self.access {
            Access::Held(file) => self.read_from(file, offset, buffer),
            Access::ByPath { anchor, path } => {
                self.read_from(&self.reopen(anchor.as_deref(), path)?, offset, buffer)
            }
        }
    }

    fn provenance(&self) -> Option<Provenance> {
        let (path, version) = self.origin.as_ref()?;
        let path = fs::canonicalize(path).unwrap_or_else(|_| path.clone());
        let location = path.as_os_str().as_bytes().to_vec();
        Some(Provenance { location, former_location: None, version: version.clone() })
    }
}
