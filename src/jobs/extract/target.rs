//! Writes into the target folder, never outside it and never through a link.
//!
//! Every call takes an open folder and a single name, and none follows a link, so neither a name
//! from the input nor something already in the target can lead elsewhere.

use std::{
    collections::{BTreeMap, HashSet},
    fs::File,
    io,
    os::fd::{AsFd, OwnedFd},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::SystemTime,
};

use parking_lot::Mutex;
use rustix::{
    fs::{self, AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, Uid},
    io::Errno,
};

use crate::{error::Result, format::files::Kind, platform::files, tree::Metadata};

/// The temporary names in use, which a signal must not leave behind.
static UNFINISHED: Mutex<BTreeMap<String, Arc<Folder>>> = Mutex::new(BTreeMap::new());

/// What may be replaced.
pub struct Policy {
    pub force: bool,
    /// The device and inode numbers of the inputs.
    pub protected: HashSet<(u64, u64)>,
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
pub struct Folder {
    fd: OwnedFd,
    attributes: Option<Attributes>,
    policy: Arc<Policy>,
}

/// An entry under a temporary name, which is removed unless it is given its own.
struct Unfinished<'a> {
    folder: &'a Arc<Folder>,
    name: String,
    is_renamed: bool,
}

/// Removes the files that are being written, for a process that is about to end. No extraction can
/// begin another afterwards.
pub fn abandon_unfinished_files() {
    let unfinished = UNFINISHED.lock();
    for (name, folder) in &*unfinished {
        let _ = fs::unlinkat(&folder.fd, name, AtFlags::empty());
    }
    // The lock stays held.
    std::mem::forget(unfinished);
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
        let possible = self.has_owner
            && rustix::process::geteuid().is_root()
            && uid != u32::MAX
            && gid != u32::MAX;
        possible.then(|| (Uid::from_raw(uid), Gid::from_raw(gid)))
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

impl Folder {
    /// Opens the target itself, and makes it if need be.
    pub fn root(path: &Path, policy: Policy) -> io::Result<Arc<Self>> {
        std::fs::create_dir_all(path)?;
        let fd = fs::open(path, OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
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

    /// The folder `name`. One that exists is used, and keeps its own mode unless forced.
    pub fn folder(&self, name: &[u8], attributes: Attributes) -> Result<Arc<Self>> {
        let open = || {
            fs::openat(
                &self.fd,
                name,
                OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC,
                Mode::empty(),
            )
        };
        let (fd, is_new) = match open() {
            Ok(fd) => (fd, false),
            // An earlier extraction may have left it without its owner's right to read.
            Err(Errno::ACCESS) if self.policy.force => {
                files::give_owner_all_rights(&self.fd, name)?;
                (open()?, false)
            }
            Err(error @ (Errno::NOENT | Errno::NOTDIR | Errno::LOOP)) => {
                if error != Errno::NOENT {
                    self.check_replaceable(name)?;
                    fs::unlinkat(&self.fd, name, AtFlags::empty())?;
                }
                fs::mkdirat(&self.fd, name, Mode::RWXU)?;
                (open()?, true)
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
        self: &Arc<Self>,
        name: &[u8],
        make: impl FnOnce(&str) -> rustix::io::Result<T>,
    ) -> Result<(Unfinished<'_>, T)> {
        static COUNT: AtomicU64 = AtomicU64::new(0);
        self.check_replaceable(name)?;
        let name = format!(".fwmount-{}-{}", std::process::id(), COUNT.fetch_add(1, Relaxed));
        let mut unfinished = UNFINISHED.lock();
        let made = make(&name)?;
        unfinished.insert(name.clone(), self.clone());
        Ok((Unfinished { folder: self, name, is_renamed: false }, made))
    }

    /// Makes a file with what `fill` writes. It gets its name only once it is whole.
    pub fn file(
        self: &Arc<Self>,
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

    pub fn symlink(
        self: &Arc<Self>,
        name: &[u8],
        attributes: &Attributes,
        target: &[u8],
    ) -> Result<()> {
        let (unfinished, ()) = self.begin(name, |name| fs::symlinkat(target, &self.fd, name))?;
        if let Some((uid, gid)) = attributes.owner() {
            let _ = fs::chownat(
                &self.fd,
                &unfinished.name,
                Some(uid),
                Some(gid),
                AtFlags::SYMLINK_NOFOLLOW,
            );
        }
        let _ = fs::utimensat(
            &self.fd,
            &unfinished.name,
            &attributes.times(),
            AtFlags::SYMLINK_NOFOLLOW,
        );
        unfinished.finish(name)
    }

    pub fn fifo(self: &Arc<Self>, name: &[u8], attributes: &Attributes) -> Result<()> {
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
    pub fn hard_link(self: &Arc<Self>, name: &[u8], top: &Self, first: &[u8]) -> Result<()> {
        let mut steps = first.split(|&byte| byte == b'/');
        let first_name = steps.next_back().unwrap_or_default();
        let folder = steps.try_fold(top.fd.try_clone()?, files::pass_through_folder)?;
        let link = |name: &str| fs::linkat(&folder, first_name, &self.fd, name, AtFlags::empty());
        self.begin(name, link)?.0.finish(name)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        self.attributes.inspect(|attributes| attributes.apply(&self.fd));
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
        UNFINISHED.lock().remove(&self.name);
    }
}
