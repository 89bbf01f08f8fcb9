//! What stands between a user and a FUSE mount: `/dev/fuse` and the helper `fusermount3`.

use std::{fs, io, path::Path, process::Command};

use bstr::ByteSlice;
use rustix::{io::Errno, mount::UnmountFlags};

use crate::error::{Context, Error, Result};

/// Unmounts. With `lazy`, a mount that is in use leaves the tree now and ends with its last user.
pub fn unmount(path: &Path, lazy: bool) -> Result<()> {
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
    match output.stderr.to_str_lossy().trim() {
        _ if output.status.success() => Ok(()),
        message if message.contains("busy") => Err(busy()),
        message if message.contains("not found in") || message.contains("not permitted") => {
            bail!(Io, "another user has mounted it, and only that user or root can unmount it")
        }
        message => bail!(Io, "{message}"),
    }
}

/// Says why mounting failed with `error`, and what to do about it.
pub fn explain_failure(error: &io::Error) -> Error {
    const WITHOUT: &str = "the other fwmount commands work without FUSE";
    let text = error.to_string();
    let text = text.trim();
    match fs::File::options().read(true).write(true).open("/dev/fuse").map_err(|error| error.kind())
    {
        Err(io::ErrorKind::PermissionDenied) => error!(
            Io,
            "no permission to open /dev/fuse; have root run `chmod 666 /dev/fuse`, or start the \
             container with `--device /dev/fuse` ({WITHOUT})"
        ),
        Err(_) => error!(
            Io,
            "/dev/fuse is missing; have root run `modprobe fuse`, or start the container with \
             `--device /dev/fuse` ({WITHOUT})"
        ),
        Ok(_) if text.contains("user_allow_other") => {
            error!(
                Io,
                "--allow-root and --allow-other need the line `user_allow_other` in \
                 /etc/fuse.conf; have root add it"
            )
        }
        Ok(_) if text.contains("helper") || text.contains("spawning") => {
            error!(
                Io,
                "fusermount3 is missing; install it, on Debian with `sudo apt install fuse3` \
                 ({WITHOUT})"
            )
        }
        Ok(_) if text.contains("not permitted") => {
            error!(
                Io,
                "{text}; fusermount3 must be setuid root, and a container needs `--cap-add \
                 SYS_ADMIN` ({WITHOUT})"
            )
        }
        Ok(_) if text.contains("write access") => error!(Io, "{text}; choose a folder of your own"),
        Ok(_) => error!(Io, "{text}"),
    }
}
