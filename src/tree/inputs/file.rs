//! One input: a file, a block device, a URL or a reader.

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
        Src,
        input::{InputSource, LocalFile, Medium},
        url::{self, Remote},
    },
};

#[derive(Clone)]
pub struct InputFile {
    /// The last part of its path.
    pub name: Vec<u8>,
    /// The same for every way to spell its path, but not for a link to it.
    /// Only a path or a URL has one.
    pub location: Option<PathBuf>,
    pub source: Src,
    pub modified: SystemTime,
    /// The device and inode number of a local file.
    pub identity: Option<(u64, u64)>,
}

impl InputFile {
    pub fn open(path: &Path, remote: &Remote, env: &Env) -> Result<Self> {
        let Some(url) = url::as_url(path) else {
            return Self::local(path, &fs::metadata(path)?, None);
        };
        let (source, modified) = open_url(url, remote, env)?;
        Ok(Self {
            name: url::file_name(url),
            location: Some(path.into()),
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
        check_seekable(stat)?;
        let name = path.file_name().unwrap_or_default();
        let location = Some(fs::canonicalize(folder_of(path))?.join(name));
        let file = Arc::new(LocalFile::open(path, stat, folder)?);
        Ok(Self {
            name: name.as_bytes().to_vec(),
            location,
            source: InputSource::direct(path.display().to_string(), file),
            modified: modified(stat),
            identity: Some((stat.dev(), stat.ino())),
        })
    }

    /// A file that a caller of the library has opened.
    pub fn adopt(name: &str, file: &fs::File, has_slow_seek: bool, env: &Env) -> Result<Self> {
        let stat = file.metadata()?;
        check_seekable(&stat)?;
        let file = Arc::new(LocalFile::adopt(name, file.try_clone()?, &stat)?);
        Ok(Self {
            modified: modified(&stat),
            identity: Some((stat.dev(), stat.ino())),
            ..Self::from_medium(name, file, has_slow_seek, env)
        })
    }

    pub fn from_medium(
        name: &str,
        medium: Arc<dyn Medium>,
        has_slow_seek: bool,
        env: &Env,
    ) -> Self {
        let source = if has_slow_seek {
            InputSource::cached(name.into(), medium, &env.decoding.cache, None)
        } else {
            InputSource::direct(name.into(), medium)
        };
        Self { name: name.into(), location: None, source, modified: UNIX_EPOCH, identity: None }
    }
}

fn check_seekable(stat: &fs::Metadata) -> Result<()> {
    ensure!(
        stat.is_file() || stat.file_type().is_block_device(),
        InvalidInput,
        "it is not a file, block device or folder; a pipe must be saved first, since fwmount seeks"
    );
    Ok(())
}

/// A device node's time is when it appeared, which says nothing of the evidence.
fn modified(stat: &fs::Metadata) -> SystemTime {
    if stat.is_file() { time(stat.mtime(), stat.mtime_nsec() as u32) } else { UNIX_EPOCH }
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
