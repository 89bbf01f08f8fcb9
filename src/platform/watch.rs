//! Hears of writes to an input, which its times cannot show once somebody has put them back.

use std::{
    collections::HashMap,
    fs::File,
    mem::MaybeUninit,
    os::fd::{AsRawFd, OwnedFd},
    process, ptr,
    sync::atomic::{AtomicPtr, Ordering::SeqCst},
};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};

use crate::sync::Mutex;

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

/// One inotify instance serves the process, since a user has only 128. This is null or points to a
/// watcher that is never freed.
static WATCHER: AtomicPtr<Watcher> = AtomicPtr::new(ptr::null_mut());

struct Watcher {
    /// The process that it belongs to. A forked child must leave its parent's alone: the lock may be
    /// held for ever there, and the events that the child took would be lost to the parent.
    process: u32,
    inotify: OwnedFd,
    /// By watch descriptor: how many [`Watch`]es share it, and what has been heard.
    files: Mutex<HashMap<i32, (usize, Heard)>>,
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
    watcher: &'static Watcher,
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
        let watcher = Watcher::of_this_process()?;
        let mut files = watcher.files.lock();
        if files.len() >= MOST_WATCHES {
            return None;
        }
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        let mut events = WatchFlags::MODIFY | WatchFlags::CLOSE_WRITE;
        events.set(WatchFlags::OPEN, may_miss_mapped_writes);
        let descriptor = inotify::add_watch(&watcher.inotify, path, events).ok()?;
        files.entry(descriptor).or_default().0 += 1;
        let has_other_paths = file_system == OVERLAYFS;
        Some(Self { watcher, descriptor, may_miss_mapped_writes, has_other_paths })
    }

    /// `None` in a forked child, which cannot listen.
    pub fn heard(&self) -> Option<Heard> {
        if self.watcher.is_inherited() {
            return None;
        }
        let mut files = self.watcher.files.lock();
        take_events(&self.watcher.inotify, &mut files);
        Some(files[&self.descriptor].1)
    }
}

impl Watcher {
    fn of_this_process() -> Option<&'static Self> {
        loop {
            let known = WATCHER.load(SeqCst);
            // SAFETY: the pointer is null, or comes from a box that is never freed.
            if let Some(watcher) = unsafe { known.as_ref() }
                && !watcher.is_inherited()
            {
                return Some(watcher);
            }
            let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).ok()?;
            let new = Self { process: process::id(), inotify, files: Mutex::default() };
            let new = Box::into_raw(Box::new(new));
            if WATCHER.compare_exchange(known, new, SeqCst, SeqCst).is_err() {
                // SAFETY: another thread has been quicker, so nobody else has seen this box.
                drop(unsafe { Box::from_raw(new) });
            }
        }
    }

    fn is_inherited(&self) -> bool {
        self.process != process::id()
    }
}

fn take_events(inotify: &OwnedFd, files: &mut HashMap<i32, (usize, Heard)>) {
    let mut buffer = [MaybeUninit::uninit(); 1024];
    let mut events = inotify::Reader::new(inotify, &mut buffer);
    while let Ok(event) = events.next() {
        match files.get_mut(&event.wd()) {
            Some((_, heard)) if event.events().contains(ReadFlags::MODIFY) => heard.writes += 1,
            Some((_, heard)) if event.events().contains(ReadFlags::OPEN) => heard.opens += 1,
            Some((_, heard)) => heard.chances += 1,
            None if event.events().contains(ReadFlags::QUEUE_OVERFLOW) => {
                for (_, heard) in files.values_mut() {
                    heard.chances += 1;
                }
            }
            None => {}
        }
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if self.watcher.is_inherited() {
            return;
        }
        let mut files = self.watcher.files.lock();
        let Some((users, _)) = files.get_mut(&self.descriptor) else { return };
        *users -= 1;
        if *users == 0 {
            files.remove(&self.descriptor);
            let _ = inotify::remove_watch(&self.watcher.inotify, self.descriptor);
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
