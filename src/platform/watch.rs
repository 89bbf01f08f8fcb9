//! Hears of writes to an input, which its times cannot show once somebody has put them back.

use std::{
    collections::HashMap,
    fs::File,
    mem::MaybeUninit,
    os::fd::{AsRawFd, OwnedFd},
};

use parking_lot::Mutex;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

/// A user's watches are shared with their editor and their desktop, and may be as few as 8192.
const MOST_WATCHES: usize = 4096;
const TMPFS: u32 = 0x0102_1994;
const RAMFS: u32 = 0x8584_58f6;
const OVERLAYFS: u32 = 0x794c_7630;
/// The file systems that only this kernel writes to, by their magic: ext4, XFS, Btrfs, F2FS, tmpfs,
/// ramfs, overlayfs, ZFS, bcachefs, FAT, exFAT and NTFS3.
const LOCAL: [u32; 12] = [
    0xef53,
    0x5846_5342,
    0x9123_683e,
    0xf2f5_2010,
    TMPFS,
    RAMFS,
    OVERLAYFS,
    0x2fc1_2fc1,
    0xca45_1a4e,
    0x4d44,
    0x2011_bab0,
    0x7366_746e,
];

/// One inotify instance serves the process, since a user has only 128.
static WATCHER: Mutex<Option<Watcher>> = Mutex::new(None);

struct Watcher {
    inotify: OwnedFd,
    /// By watch descriptor: how many [`Watch`]es share it, and what has been heard.
    files: HashMap<i32, (usize, Heard)>,
}

/// Counts of what has happened to a file.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Heard {
    pub writes: u64,
    /// Occasions for a write that is not reported: the file was open for writing, which allows a
    /// mapping, or events were lost.
    pub chances: u64,
    /// These are counted only where [`Watch::may_miss_mapped_writes`].
    pub opens: u64,
}

pub struct Watch {
    descriptor: i32,
    /// Whether a write through a mapping may leave all times as they are, as it does in memory.
    pub may_miss_mapped_writes: bool,
    /// Whether the file can be written by a path that is not watched, as beneath an overlay.
    pub has_other_paths: bool,
}

impl Watch {
    /// `None` where writes could go unheard, as on a network file system, or no watch is to be had.
    pub fn new(file: &File) -> Option<Self> {
        let file_system = rustix::fs::fstatfs(file).ok()?.f_type as u32;
        if !LOCAL.contains(&file_system) {
            return None;
        }
        let may_miss_mapped_writes = [TMPFS, RAMFS, OVERLAYFS].contains(&file_system);
        let mut guard = WATCHER.lock();
        let watcher = match &mut *guard {
            Some(watcher) => watcher,
            none => {
                let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
                none.insert(Watcher { inotify, files: HashMap::new() })
            }
        };
        if watcher.files.len() >= MOST_WATCHES {
            return None;
        }
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        let mut events = WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE;
        events.set(WatchFlags::OPEN, may_miss_mapped_writes);
        let descriptor = inotify::add_watch(&watcher.inotify, path, events).ok()?;
        watcher.files.entry(descriptor).or_default().0 += 1;
        Some(Self { descriptor, may_miss_mapped_writes, has_other_paths: file_system == OVERLAYFS })
    }

    pub fn heard(&self) -> Heard {
        let mut guard = WATCHER.lock();
        let watcher = guard.as_mut().expect("a watch comes from the watcher");
        watcher.take_events();
        watcher.files[&self.descriptor].1
    }
}

impl Watcher {
    fn take_events(&mut self) {
        let mut buffer = [MaybeUninit::uninit(); 1024];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        while let Ok(event) = events.next() {
            match self.files.get_mut(&event.wd()) {
                Some((_, heard)) if event.events().contains(ReadFlags::MODIFY) => heard.writes += 1,
                Some((_, heard)) if event.events().contains(ReadFlags::OPEN) => heard.opens += 1,
                Some((_, heard)) => heard.chances += 1,
                None if event.events().contains(ReadFlags::QUEUE_OVERFLOW) => {
                    self.files.values_mut().for_each(|(_, heard)| heard.chances += 1);
                }
                None => {}
            }
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let mut guard = WATCHER.lock();
        let Some(watcher) = guard.as_mut() else { return };
        let Some((users, _)) = watcher.files.get_mut(&self.descriptor) else { return };
        *users -= 1;
        if *users == 0 {
            watcher.files.remove(&self.descriptor);
            let _ = inotify::remove_watch(&watcher.inotify, self.descriptor);
        }
    }
}

/// Whether a process has `file` open for writing. Only its owner and root can find that out.
pub fn is_open_for_writing(file: &File) -> bool {
    /// The libc crate lacks this command of `fcntl`.
    const F_SETSIG: libc::c_int = 10;
    let fd = file.as_raw_fd();
    // SAFETY: the descriptor is open, and these commands take plain numbers.
    unsafe {
        // A writer that comes during the lease raises a signal. This one is ignored by default.
        libc::fcntl(fd, F_SETSIG, libc::SIGURG);
        if libc::fcntl(fd, libc::F_SETLEASE, libc::F_RDLCK) == 0 {
            libc::fcntl(fd, libc::F_SETLEASE, libc::F_UNLCK);
            return false;
        }
    }
    std::io::Error::last_os_error().raw_os_error() == Some(libc::EAGAIN)
}
