//! Writes into the target folder, never outside it and never through a link.
//!
//! Every call takes an open folder and a single name, and none follows a link, so neither a name
//! from the input nor something already in the target can lead elsewhere.

use std::{
    collections::HashSet,
    fs::File,
    hash::{BuildHasher, RandomState},
    io,
    os::fd::{AsFd, OwnedFd},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::SystemTime,
};

use rustix::{
    fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid},
    io::Errno,
};

use crate::{error::Result, format::files::Kind, platform::files, tree::Metadata};

/// What all folders of one extraction share.
struct Policy {
    force: bool,
    /// The device and inode numbers of the inputs.
    protected: HashSet<(u64, u64)>,
    next_temporary: AtomicU32,
}

/// What an extracted entry keeps.
#[derive(Clone, Copy)]
pub struct Attributes {
    pub metadata: Metadata,
    /// Whether the owner is one that the input stores.
    pub has_owner: bool,
}

/// A folder in the target. It gets its mode and times when the last use of it ends, since each
/// entry made in it changes its time, and its mode may forbid making them.
pub struct TargetFolder {
    fd: OwnedFd,
    attributes: Option<Attributes>,
    policy: Arc<Policy>,
}

/// An entry under a temporary name, which is removed unless it is given its own.
struct Unfinished<'a> {
    folder: &'a TargetFolder,
    name: String,
    is_renamed: bool,
}

fn timespec(time: SystemTime) -> Timespec {
    let nanoseconds = jiff::Timestamp::try_from(time).unwrap_or_default().as_nanosecond();
    Timespec {
        tv_sec: nanoseconds.div_euclid(1_000_000_000) as i64,
        tv_nsec: nanoseconds.rem_euclid(1_000_000_000) as _,
    }
}

impl Attributes {
    fn times(&self) -> Timestamps {
        Timestamps {
            last_access: timespec(self.metadata.accessed),
            last_modification: timespec(self.metadata.modified),
        }
    }

    /// Only root can give files away.
    fn owner(&self) -> Option<(Uid, Gid)> {
        let Metadata { uid, gid, .. } = self.metadata;
        // To chown, the highest number means "leave as it is".
        let is_valid = self.has_owner && uid != u32::MAX && gid != u32::MAX;
        if !is_valid || !rustix::process::geteuid().is_root() {
            return None;
        }
        Some((Uid::from_raw(uid), Gid::from_raw(gid)))
    }

    /// Targets such as FAT have no owners or modes, so a refusal is no failure.
    fn apply(&self, fd: impl AsFd) {
        let owned =
            self.owner().is_some_and(|(uid, gid)| fs::fchown(&fd, Some(uid), Some(gid)).is_ok());
        // Setuid on a file of ours would hand our rights to a program from the firmware.
        let mask = if owned || self.metadata.kind == Kind::Directory { 0o7777 } else { 0o1777 };
        let _ = fs::fchmod(&fd, Mode::from_raw_mode(u32::from(self.metadata.permissions) & mask));
        let _ = fs::futimens(&fd, &self.times());
    }
}

impl TargetFolder {
    /// Opens the target itself, and makes it if need be. The other arguments are its [`Policy`].
    pub fn root(path: &Path, force: bool, protected: HashSet<(u64, u64)>) -> io::Result<Arc<Self>> {
        std::fs::create_dir_all(path)?;
        let fd = fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        // Another extraction of this process may write into the same folder.
        let random = RandomState::new().hash_one(0) as u32;
        let policy = Policy { force, protected, next_temporary: AtomicU32::new(random) };
        Ok(Arc::new(Self { fd, attributes: None, policy: Arc::new(policy) }))
    }

    /// Fails unless `name` is free or may be replaced.
    fn check_replaceable(&self, name: &[u8]) -> Result<()> {
        let stat = match fs::statat(&self.fd, name, AtFlags::SYMLINK_NOFOLLOW) {
            Err(Errno::NOENT) => return Ok(()),
            other => other?,
        };
        ensure!(
            !self.policy.protected.contains(&(stat.st_dev as _, stat.st_ino as _)),
            InvalidInput,
            "it is an input, and inputs are never replaced; choose another folder with -C"
        );
        ensure!(
            FileType::from_raw_mode(stat.st_mode) != FileType::Directory,
            InvalidInput,
            "a folder is in the way"
        );
        ensure!(self.policy.force, InvalidInput, "it exists already (--force replaces it)");
        Ok(())
    }

    fn open_folder(&self, name: &[u8]) -> rustix::io::Result<OwnedFd> {
        let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        fs::openat(&self.fd, name, flags, Mode::empty())
    }

    /// The folder `name`. One that exists is used, and keeps its own mode unless forced.
    pub fn folder(&self, name: &[u8], attributes: Attributes) -> Result<Arc<Self>> {
        let (fd, is_new) = match self.open_folder(name) {
            Ok(fd) => (fd, false),
            // An earlier extraction may have left it without its owner's right to read.
            Err(Errno::ACCESS) if self.policy.force => {
                files::give_owner_all_rights(&self.fd, name)?;
                (self.open_folder(name)?, false)
            }
            Err(error @ (Errno::NOENT | Errno::NOTDIR | Errno::LOOP)) => {
                if error != Errno::NOENT {
                    self.check_replaceable(name)?;
                    fs::unlinkat(&self.fd, name, AtFlags::empty())?;
                }
                fs::mkdirat(&self.fd, name, Mode::RWXU)?;
                (self.open_folder(name)?, true)
            }
            Err(error) => return Err(error.into()),
        };
        if !is_new && self.policy.force {
            // An earlier extraction may have left it read-only.
            let _ = fs::fchmod(&fd, Mode::RWXU);
        }
        let attributes = (is_new || self.policy.force).then_some(attributes);
        Ok(Arc::new(Self { fd, attributes, policy: self.policy.clone() }))
    }

    /// Has `make` create an entry under a temporary name.
    fn begin<T>(
        &self,
        name: &[u8],
        make: impl FnOnce(&str) -> rustix::io::Result<T>,
    ) -> Result<(Unfinished<'_>, T)> {
        self.check_replaceable(name)?;
        let number = self.policy.next_temporary.fetch_add(1, Relaxed);
        let name = format!(".fwmount-{}-{number}", std::process::id());
        let made = make(&name)?;
        Ok((Unfinished { folder: self, name, is_renamed: false }, made))
    }

    /// Makes a file with what `fill` writes. It gets its name only once it is whole.
    pub fn file(
        &self,
        name: &[u8],
        attributes: &Attributes,
        fill: impl FnOnce(&File) -> Result<()>,
    ) -> Result<()> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let (unfinished, fd) =
            self.begin(name, |name| fs::openat(&self.fd, name, flags, Mode::RUSR | Mode::WUSR))?;
        let file = File::from(fd);
        fill(&file)?;
        attributes.apply(&file);
        unfinished.finish(name)
    }

    pub fn symlink(&self, name: &[u8], attributes: &Attributes, target: &[u8]) -> Result<()> {
        let (unfinished, ()) = self.begin(name, |name| fs::symlinkat(target, &self.fd, name))?;
        let flags = AtFlags::SYMLINK_NOFOLLOW;
        if let Some((uid, gid)) = attributes.owner() {
            let _ = fs::chownat(&self.fd, &unfinished.name, Some(uid), Some(gid), flags);
        }
        let _ = fs::utimensat(&self.fd, &unfinished.name, &attributes.times(), flags);
        unfinished.finish(name)
    }

    pub fn fifo(&self, name: &[u8], attributes: &Attributes) -> Result<()> {
        let (unfinished, ()) =
            self.begin(name, |name| fs::mknodat(&self.fd, name, FileType::Fifo, Mode::RUSR, 0))?;
        attributes.apply(fs::openat(
            &self.fd,
            &unfinished.name,
            OFlags::NONBLOCK | OFlags::NOFOLLOW,
            Mode::empty(),
        )?);
        unfinished.finish(name)
    }

    /// Makes `name` a further name of the file at `first`, which is a path from the folder `top`.
    pub fn hard_link(&self, name: &[u8], top: &Self, first: &[u8]) -> Result<()> {
        let mut steps = first.split(|&byte| byte == b'/');
        let first_name = steps.next_back().unwrap_or_default();
        let folder = steps.try_fold(top.fd.try_clone()?, files::pass_through_folder)?;
        let (unfinished, ()) = self.begin(name, |name| {
            fs::linkat(&folder, first_name, &self.fd, name, AtFlags::empty())
        })?;
        unfinished.finish(name)
    }
}

impl Drop for TargetFolder {
    fn drop(&mut self) {
        if let Some(attributes) = &self.attributes {
            attributes.apply(&self.fd);
        }
    }
}

impl Unfinished<'_> {
    fn finish(mut self, name: &[u8]) -> Result<()> {
        let fd = &self.folder.fd;
        self.is_renamed = files::rename_if_free(fd, &self.name, name)?;
        if self.is_renamed {
            return Ok(());
        }
        self.folder.check_replaceable(name)?;
        Ok(fs::renameat(fd, &self.name, fd, name)?)
    }
}

impl Drop for Unfinished<'_> {
    fn drop(&mut self) {
        // A rename that replaces leaves both names if they are links to one file, so it does not count.
        if !self.is_renamed {
            let _ = fs::unlinkat(&self.folder.fd, &self.name, AtFlags::empty());
        }
    }
}
