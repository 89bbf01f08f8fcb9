//! One input: a file, a block device or a URL.

use std::{
    fs,
    os::unix::{
        ffi::OsStrExt,
        fs::{FileTypeExt, MetadataExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use crate::{
    error::Result,
    format::{Env, files::time},
    platform::files::Anchor,
    source::{
        InputFile, Src,
        url::{self, Remote},
    },
};

#[derive(Clone)]
pub struct Input {
    /// The last part of its path.
    pub name: Vec<u8>,
    /// The same for every way to spell its path, but not for a link to it.
    pub location: PathBuf,
    pub source: Src,
    pub modified: SystemTime,
    /// The device and inode number of a local file.
    pub identity: Option<(u64, u64)>,
}

impl Input {
    pub fn open(path: &Path, remote: &Remote, env: &Env) -> Result<Self> {
        let Some(url) = url::as_url(path) else {
            return Self::local(path, &fs::metadata(path)?, None);
        };
        let (source, modified) = open_url(url, remote, env)?;
        Ok(Self {
            name: url::file_name(url),
            location: path.into(),
            source,
            modified,
            identity: None,
        })
    }

    /// `folder` is the folder of inputs that the file is in, and its path from there.
    pub fn local(
        path: &Path,
        stat: &fs::Metadata,
        folder: Option<(&Arc<Anchor>, &Path)>,
    ) -> Result<Self> {
        ensure!(
            stat.is_file() || stat.file_type().is_block_device(),
            InvalidInput,
            "it is not a file, block device or folder; a pipe must be saved first, since fwmount \
             seeks"
        );
        let name = path.file_name().unwrap_or_default();
        // A device node's time is when it appeared, which says nothing of the evidence.
        let modified =
            if stat.is_file() { time(stat.mtime(), stat.mtime_nsec() as u32) } else { UNIX_EPOCH };
        Ok(Self {
            name: name.as_bytes().to_vec(),
            location: fs::canonicalize(folder_of(path))?.join(name),
            source: InputFile::new(path, stat, folder)?,
            modified,
            identity: Some((stat.dev(), stat.ino())),
        })
    }

    /// Bytes from a caller of the library.
    pub fn from_source(name: &str, source: Src) -> Self {
        Self {
            name: name.into(),
            location: name.into(),
            source,
            modified: UNIX_EPOCH,
            identity: None,
        }
    }
}

#[cfg(feature = "http")]
fn open_url(url: &str, remote: &Remote, env: &Env) -> Result<(Src, SystemTime)> {
    crate::source::http::open(url, remote, &env.decoding.cache)
}

#[cfg(not(feature = "http"))]
fn open_url(_: &str, _: &Remote, _: &Env) -> Result<(Src, SystemTime)> {
    bail!(Unsupported, "this fwmount was built without the `http` feature")
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
