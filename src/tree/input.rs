//! What a caller may give as an input.

use std::{
    fmt,
    fs::File,
    io::{Read, Seek},
    path::{Path, PathBuf},
    sync::Arc,
};

use crate::{
    error::{Context, Result},
    source::{
        input::{Medium, ReadAt, Seeking},
        url,
    },
};

/// A package or image to open. Any path or URL converts into one.
///
/// An input without a path is given a `name`, which stands for its file name: formats, sets and
/// partitions are told by it as they are on a disk. The other members of its set are not looked
/// for, so give them as further inputs. No index is saved for it.
///
/// ```
/// use std::{fs::File, io::Cursor};
///
/// use fwmount::{Firmware, Input, Options};
///
/// # std::env::set_current_dir("tests/data/doc")?;
/// let old = Input::from_file("ota.zip", File::open("ota.zip")?);
/// let new = Input::from_reader("new.zip", Cursor::new(std::fs::read("incremental.zip")?))?;
/// let firmware = Firmware::open([new], &Options::default().base_inputs([old]))?;
/// firmware.find("by-name/vendor/build.prop")?;
/// # Ok::<(), fwmount::Error>(())
/// ```
#[derive(Clone)]
pub struct Input {
    pub(super) supply: Supply,
    pub(super) has_slow_seek: bool,
}

#[derive(Clone)]
pub(super) enum Supply {
    /// A file, block device, folder or URL.
    Path(PathBuf),
    File {
        name: String,
        file: Arc<File>,
    },
    Reader {
        name: String,
        reader: Arc<dyn Medium>,
    },
}

impl Input {
    fn new(supply: Supply) -> Self {
        Self { supply, has_slow_seek: false }
    }

    /// A file or block device that is open already. It is read from all threads at once, and a file
    /// is watched for changes as one named by its path is.
    pub fn from_file(name: &str, file: File) -> Self {
        Self::new(Supply::File { name: name.into(), file: Arc::new(file) })
    }

    /// All the bytes of `reader`, which must never change. Threads take turns with it. Fails if it
    /// cannot seek to its end.
    pub fn from_reader(name: &str, reader: impl Read + Seek + Send + 'static) -> Result<Self> {
        Ok(Self::from_read_at(name, Seeking::new(reader).at(|| name)?))
    }

    /// Bytes that several threads can read at once.
    pub fn from_read_at(name: &str, reader: impl ReadAt + 'static) -> Self {
        Self::new(Supply::Reader { name: name.into(), reader: Arc::new(reader) })
    }

    /// Says that each seek is expensive, as it is in an object store. The input is then read as a
    /// URL is: in blocks of 64 KiB to 2 MiB that are cached, ahead of a sequential reader, and from
    /// other threads. This has no effect on a path.
    #[must_use]
    pub fn slow_seek(self, has_slow_seek: bool) -> Self {
        Self { has_slow_seek, ..self }
    }

    /// The input as the user named it, less any secret.
    pub(super) fn label(&self) -> String {
        match &self.supply {
            Supply::Path(path) => url::shown(path),
            Supply::File { name, .. } | Supply::Reader { name, .. } => name.clone(),
        }
    }
}

impl<P: AsRef<Path>> From<P> for Input {
    fn from(path: P) -> Self {
        Self::new(Supply::Path(path.as_ref().into()))
    }
}

impl fmt::Debug for Input {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Input").field(&self.label()).finish()
    }
}
