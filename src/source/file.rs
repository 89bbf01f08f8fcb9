//! A local file or block device, opened read-only and watched for changes.

use std::{
    fs::{self, File, Metadata, OpenOptions},
    io::{self, Seek, SeekFrom},
    os::{
        fd::AsRawFd,
        unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;

use super::{Holes, Memo, Origin, Source, Span, clamp, rest};
use crate::error::{Context, Result};

/// An input on this machine. It is read with `pread`: a mapping would raise SIGBUS if the file
/// shrank.
pub struct InputFile {
    name: String,
    path: PathBuf,
    len: u64,
    file: Memo<File>,
    /// The file as last seen, or `None` once its contents have changed.
    seen: Mutex<Option<Stamp>>,
}

/// What `stat` tells of whether a file is still the same.
struct Stamp {
    contents: (u64, u64, i64, i64),
    changed: (i64, i64),
    attributes: (u64, u32, u32, u32),
    location: PathBuf,
}

impl Stamp {
    fn new(stat: &Metadata, location: PathBuf) -> Self {
        Self {
            contents: (stat.ino(), stat.len(), stat.mtime(), stat.mtime_nsec()),
            changed: (stat.ctime(), stat.ctime_nsec()),
            attributes: (stat.nlink(), stat.mode(), stat.uid(), stat.gid()),
            location,
        }
    }
}

impl InputFile {
    /// Notes the file at `path`, whose metadata is `stat`. It is opened on the first read, so a
    /// folder of many files needs few descriptors.
    pub fn new(path: &Path, stat: &Metadata) -> Result<Arc<Self>> {
        let name = path.display().to_string();
        let path = fs::canonicalize(path)?;
        let seen = Mutex::new(Some(Stamp::new(stat, path.clone())));
        let mut input = Self { name, path, len: stat.len(), file: Memo::default(), seen };
        if stat.file_type().is_block_device() {
            input.len = input.file()?.seek(SeekFrom::End(0))?;
        }
        Ok(Arc::new(input))
    }

    fn file(&self) -> Result<&File> {
        self.file.get(|| {
            let open = |flags| OpenOptions::new().read(true).custom_flags(flags).open(&self.path);
            // Only the owner and root may ask for O_NOATIME.
            Ok(open(libc::O_NOATIME).or_else(|_| open(0))?)
        })
    }

    /// Fails, now and ever after, if the contents may have changed. The kernel sets a file's
    /// times before it stores new data, so a check after a read vouches for that read.
    fn check_unchanged(&self, file: &File) -> Result<()> {
        let mut seen = self.seen.lock();
        let stat = file.metadata()?;
        if !stat.is_file() {
            return Ok(());
        }
        if let Some(old) = &*seen {
            let mut new = Stamp::new(&stat, PathBuf::new());
            if (old.contents, old.changed) == (new.contents, new.changed) {
                return Ok(());
            }
            // A rename, link or chmod moves the change time too. With none of those to explain
            // it, the file was rewritten and its modification time put back.
            new.location = fs::read_link(format!("/proc/self/fd/{}", file.as_raw_fd()))
                .unwrap_or_else(|_| old.location.clone());
            let explained = old.attributes != new.attributes || old.location != new.location;
            *seen = (old.contents == new.contents && explained).then_some(new);
        }
        ensure!(seen.is_some(), Io, "{} has changed since it was opened", self.name);
        Ok(())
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
        let file = self.file()?;
        let outcome: io::Result<()> = file.read_exact_at(&mut buffer[..count], offset);
        self.check_unchanged(file)?;
        outcome.at(|| format!("reading {} at byte {offset:#x}", self.name))?;
        Ok(count)
    }

    fn slow_seek(&self) -> bool {
        false
    }

    fn holes(&self) -> Holes {
        Holes::None
    }
}
