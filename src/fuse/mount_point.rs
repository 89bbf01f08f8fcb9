//! Names, checks, makes and removes the folder that is mounted on.

use std::{
    ffi::OsStr,
    fs, io,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use super::unmount;
use crate::{
    error::{Context, Result},
    format::names::numbered,
    source::url,
};

/// `ota` for `downloads/ota.zip`, or `ota~1` if that is taken.
pub fn default_for(input: &Path) -> PathBuf {
    let input = match url::as_url(input) {
        Some(url) => PathBuf::from(OsStr::from_bytes(&url::file_name(url))),
        None => input.into(),
    };
    let absolute = fs::canonicalize(&input).unwrap_or_default();
    let mut name =
        Path::new(input.file_name().or(absolute.file_name()).unwrap_or("firmware".as_ref()));
    while let Some(stem) = name.file_stem()
        && name.extension().is_some_and(is_suffix)
    {
        name = Path::new(stem);
    }
    let name = name.as_os_str().as_bytes();
    let names = std::iter::once(name.to_vec()).chain(numbered(name));
    let mut paths = names.map(|name| PathBuf::from(OsStr::from_bytes(&name)));
    paths.find(|path| !is_taken(path)).expect("the numbers have no end")
}

/// What follows a dot in a version or build number is no suffix.
fn is_suffix(extension: &OsStr) -> bool {
    extension.len() <= 4 && extension.as_bytes().first().is_some_and(u8::is_ascii_alphabetic)
}

fn is_taken(path: &Path) -> bool {
    match fs::symlink_metadata(path) {
        Ok(_) => true,
        // A mount whose server has died gives this.
        Err(error) => error.raw_os_error() == Some(libc::ENOTCONN),
    }
}

/// Refuses a mount point that cannot be used. One that does not exist yet is fine.
pub fn check(path: &Path) -> Result<()> {
    let shown = path.display();
    let quoted = format!("'{}'", shown.to_string().replace('\'', r"'\''"));
    if unmount::is_fwmount(path) {
        let listed = fs::read_dir(path).and_then(|mut names| names.next().transpose());
        let state = match listed.err().and_then(|error| error.raw_os_error()) {
            None => "in use",
            Some(libc::EACCES) => bail!(
                InvalidInput,
                "{shown}: the mount point is in use by another user; name another folder"
            ),
            Some(_) => "stale",
        };
        bail!(
            InvalidInput,
            "{shown}: the mount point is {state}; run `fwmount unmount {quoted}` first"
        );
    }
    match fs::read_dir(path).map(|mut names| names.next().is_none()) {
        Ok(true) => Ok(()),
        Ok(false) => bail!(
            InvalidInput,
            "{shown}: the mount point is not empty; name an empty or new folder last"
        ),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        Err(error) if error.raw_os_error() == Some(libc::ENOTCONN) => {
            bail!(
                InvalidInput,
                "{shown}: the mount point is stale; run `fusermount3 -u {quoted}` first"
            )
        }
        Err(error) => Err(error).at(|| format!("{shown}: cannot be the mount point")),
    }
}

/// The folder that is mounted on. If fwmount made it, it goes away again.
#[derive(Clone)]
pub struct MountPoint {
    pub path: PathBuf,
    made: bool,
}

impl MountPoint {
    pub fn new(path: &Path) -> Result<Self> {
        let shown = path.display();
        let made = match fs::create_dir(path) {
            Ok(()) => true,
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => false,
            Err(error) => return Err(error).at(|| format!("{shown}: cannot make the mount point")),
        };
        Ok(Self { path: fs::canonicalize(path).at(|| shown)?, made })
    }

    pub fn clean_up(&self) {
        if self.made {
            let _ = fs::remove_dir(&self.path);
        }
    }
}
