//! Takes a mount away, as root or through fusermount3.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
    sync::mpsc,
    time::Duration,
};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    io::Errno,
    mount::UnmountFlags,
    process::{Pid, PidfdFlags, pidfd_open},
};

use super::adaptor::PID_XATTR;
use crate::{
    error::{Context, Result},
    platform::mounts,
};

/// The absolute form of `path`, without touching a mount on it, which may be stale.
fn absolute(path: &Path) -> Option<PathBuf> {
    let path: PathBuf = std::path::absolute(path).ok()?.components().collect();
    fs::canonicalize(&path)
        .ok()
        .or_else(|| Some(fs::canonicalize(path.parent()?).ok()?.join(path.file_name()?)))
}

/// Whether the topmost mount on `path` is one of ours.
pub fn is_fwmount(path: &Path) -> bool {
    absolute(path).and_then(|path| mounts::topmost(&path)).is_some_and(|mount| mount.is_fwmount)
}

/// The process that serves the mount on `path`, unless it is too busy to say. All its threads may
/// be waiting for a server.
fn server_of(path: &Path) -> Option<u32> {
    const PATIENCE: Duration = Duration::from_millis(500);
    let (sender, receiver) = mpsc::channel();
    let path = path.to_path_buf();
    std::thread::Builder::new().spawn(move || sender.send(ask_server(&path))).ok()?;
    receiver.recv_timeout(PATIENCE).ok()?
}

fn ask_server(path: &Path) -> Option<u32> {
    let mut value = [0; 16];
    let len = rustix::fs::getxattr(path, PID_XATTR, &mut value[..]).ok()?;
    str::from_utf8(&value[..len]).ok()?.parse().ok()
}

/// Unmounts. With `lazy`, a mount that is in use leaves the tree now and ends with its last user.
pub(super) fn detach(path: &Path, lazy: bool) -> Result<()> {
    let busy = || {
        error!(
            Io,
            "the mount is busy; leave it in your shells and unmount any loop mounts from it, or \
             use --lazy"
        )
    };
    match rustix::mount::unmount(
        path,
        if lazy { UnmountFlags::DETACH } else { UnmountFlags::empty() },
    ) {
        Err(Errno::PERM) => {}
        Err(Errno::BUSY) => return Err(busy()),
        other => return Ok(other?),
    }
    let run = |helper| {
        Command::new(helper)
            .arg(if lazy { "-uz" } else { "-u" })
            .arg("--")
            .arg(path)
            .env("LC_ALL", "C")
            .output()
    };
    let output = run("fusermount3")
        .or_else(|_| run("fusermount"))
        .at(|| "cannot run fusermount3 (install fuse3)")?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        message if message.contains("busy") => Err(busy()),
        message => bail!(Io, "{message}"),
    }
}

/// Unmounts, and waits until the server has removed a mount point that it made.
pub fn unmount(path: &Path, lazy: bool) -> Result<()> {
    let point = absolute(path).filter(|point| is_fwmount(point));
    let point = point.ok_or_else(|| {
        error!(
            InvalidInput,
            "fwmount has nothing mounted there (`findmnt -t fuse.fwmount` lists its mounts)"
        )
    })?;
    let server = server_of(&point)
        .and_then(|pid| pidfd_open(Pid::from_raw(pid as i32)?, PidfdFlags::empty()).ok());
    detach(&point, lazy)?;
    if let Some(server) = server {
        // The server lives on while the mount is still in use, here or in another namespace.
        let patience = Timespec { tv_sec: if lazy { 0 } else { 2 }, tv_nsec: 200_000_000 };
        let _ = poll(&mut [PollFd::new(&server, PollFlags::IN)], Some(&patience));
    }
    Ok(())
}
