//! Takes a mount away, and waits for its server to end.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::mpsc,
    time::Duration,
};

use super::adaptor::{PID_XATTR, SAVE_INDEX_XATTR};
use crate::{
    error::Result,
    platform::{fusermount, mounts, process::Process},
};

/// The absolute form of `path`, without touching a mount on it, which may be stale.
fn absolute(path: &Path) -> Option<PathBuf> {
    let path: PathBuf = std::path::absolute(path).ok()?.components().collect();
    if let Ok(canonical) = fs::canonicalize(&path) {
        return Some(canonical);
    }
    Some(fs::canonicalize(path.parent()?).ok()?.join(path.file_name()?))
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

/// Unmounts, and waits until the server has removed a mount point that it made.
pub fn unmount(path: &Path, lazy: bool) -> Result<()> {
    let Some(point) = absolute(path).filter(|point| is_fwmount(point)) else {
        bail!(
            InvalidInput,
            "fwmount has nothing mounted there (`findmnt -t fuse.fwmount` lists its mounts)"
        );
    };
    let server = server_of(&point).and_then(Process::open);
    if server.is_some() {
        // The server saves when it ends too, but that is waited for only briefly.
        let _ = rustix::fs::getxattr(&point, SAVE_INDEX_XATTR, &mut [0_u8; 1][..]);
    }
    fusermount::unmount(&point, lazy)?;
    if let Some(server) = server {
        // The server lives on while the mount is still in use, here or in another namespace.
        server.wait(Duration::from_millis(if lazy { 200 } else { 2200 }));
    }
    Ok(())
}
