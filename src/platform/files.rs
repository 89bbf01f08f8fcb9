//! Files and folders: opening inputs without leaving a trace, finding them again after they have
//! moved, and writing without a race.

use std::{
    ffi::OsStr,
    fs::File,
    io,
    os::{
        fd::{AsFd, AsRawFd, OwnedFd},
        unix::ffi::OsStrExt,
    },
    path::{Path, PathBuf},
};

use rustix::{
    fs::{self, CWD, Dir, FileType, Mode, OFlags, RenameFlags, ResolveFlags},
    io::Errno,
};

/// A folder that stays the same one when it is renamed.
pub struct Anchor(OwnedFd);

/// Opens the file at `path`, from `anchor` if there is one, read-only and keeping its access time.
pub fn open_input(anchor: Option<&Anchor>, path: &Path) -> io::Result<File> {
    let folder = anchor.map_or(CWD, |anchor| anchor.0.as_fd());
    // Whatever has taken the file's place may be a pipe, and opening that must not block.
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK;
    let open = |flags| fs::openat(folder, path, flags, Mode::empty());
    // Only the owner and root may ask for O_NOATIME.
    Ok(open(flags | OFlags::NOATIME).or_else(|_| open(flags))?.into())
}

impl Anchor {
    pub fn new(path: &Path) -> io::Result<Self> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        Ok(Self(fs::open(path, flags, Mode::empty())?))
    }

    /// The path of the file with the number `inode`, at any depth in the same file system.
    pub fn search(&self, inode: u64) -> Option<PathBuf> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        // Our own mount may be inside the folder.
        let stay = ResolveFlags::NO_XDEV | ResolveFlags::NO_SYMLINKS;
        let mut pending = vec![PathBuf::from(".")];
        while let Some(path) = pending.pop() {
            let entries =
                fs::openat2(&self.0, &path, flags, Mode::empty(), stay).and_then(Dir::new);
            for entry in entries.into_iter().flatten().flatten() {
                let name = OsStr::from_bytes(entry.file_name().to_bytes());
                match entry.file_type() {
                    FileType::Directory if name != "." && name != ".." => {
                        pending.push(path.join(name))
                    }
                    FileType::RegularFile if entry.ino() == inode => return Some(path.join(name)),
                    _ => {}
                }
            }
        }
        None
    }
}

/// How many files this process may have open.
pub fn most_open_files() -> u64 {
    rustix::process::getrlimit(rustix::process::Resource::Nofile).current.unwrap_or(u64::MAX)
}

/// Opens the folder `name` only to reach what is in it, which takes no right to list it. A link
/// is not followed.
pub fn pass_through_folder(parent: impl AsFd, name: &[u8]) -> io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    Ok(fs::openat(parent, name, flags, Mode::empty())?)
}

/// Renames an entry of `folder`, if it is certain that this replaces nothing. Returns whether it
/// did. Not every file system can tell.
pub fn rename_if_free(folder: &OwnedFd, old: &str, new: &[u8]) -> io::Result<bool> {
    match fs::renameat_with(folder, old, folder, new, RenameFlags::NOREPLACE) {
        Ok(()) => Ok(true),
        Err(Errno::EXIST | Errno::INVAL | Errno::NOSYS) => Ok(false),
        Err(error) => Err(error.into()),
    }
}

/// Sets the mode of the folder `name` in `parent` to 0700, without opening it or following a link.
pub fn give_owner_all_rights(parent: impl AsFd, name: &[u8]) -> io::Result<()> {
    let folder = pass_through_folder(parent, name)?;
    Ok(fs::chmod(format!("/proc/self/fd/{}", folder.as_raw_fd()), Mode::RWXU)?)
}
