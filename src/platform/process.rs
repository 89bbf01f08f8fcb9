//! The limits and the memory of this process, and waiting for the end of another.

use std::{os::fd::OwnedFd, time::Duration};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    process::{Pid, PidfdFlags, Resource, getrlimit, pidfd_open, setrlimit},
};

/// Sets the process up for reading firmware. No other thread may have been started.
pub fn prepare() {
    // A folder given as input keeps a descriptor for each file that has been read.
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum;
    let _ = setrlimit(Resource::Nofile, files);
    // Memory that one thread's arena frees is of no use to another, so with an arena for each
    // thread the process would outgrow the cache budget.
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes any values, and no other thread runs yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        // Left to itself, malloc comes to take even 32 MiB from the heap, and cannot give it back.
        libc::mallopt(libc::M_MMAP_THRESHOLD, 5 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 10 << 20);
    }
}

/// Another process, which stays the same one even if its number is used again.
pub struct Process(OwnedFd);

impl Process {
    pub fn open(pid: u32) -> Option<Self> {
        pidfd_open(Pid::from_raw(pid as i32)?, PidfdFlags::empty()).ok().map(Self)
    }

    /// Waits until it has ended, but no longer than `patience`.
    pub fn wait(&self, patience: Duration) {
        let patience = Timespec::try_from(patience).unwrap_or_default();
        let _ = poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&patience));
    }
}
