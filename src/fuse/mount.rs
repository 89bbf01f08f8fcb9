//! Makes the mount point, mounts, serves, and cleans up.

use std::{
    fs, io,
    path::{Path, PathBuf},
    process,
};

use fuser::{Config, MountOption, Session, SessionACL};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};

use super::{adaptor::Adaptor, unmount};
use crate::{
    error::{Context, Error, Result},
    limits::MIB,
    platform::mounts,
    source::cores,
    tree::Tree,
};

/// Requests that wait for a decode each hold a thread, so there are more threads than cores.
const EXTRA_THREADS: usize = 6;

/// The largest read request. With the default of 128 KiB, a pass over an image is mostly round trips.
const READ_AHEAD: u64 = MIB;

/// Who may enter the mount, and what else the kernel is told.
pub struct Settings {
    pub access: SessionACL,
    /// The first column of the mount table.
    pub source: String,
    pub options: Vec<MountOption>,
    /// Read every file past the page cache.
    pub direct_io: bool,
}

/// Refuses a mount point that cannot be used. One that does not exist yet is fine.
pub fn check_mount_point(path: &Path) -> Result<()> {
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
struct MountPoint {
    path: PathBuf,
    made: bool,
}

impl MountPoint {
    fn new(path: &Path) -> Result<Self> {
        let made = match fs::create_dir(path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => false,
            other => other
                .map(|()| true)
                .at(|| format!("{}: cannot make the mount point", path.display()))?,
        };
        Ok(Self { path: fs::canonicalize(path).at(|| path.display())?, made })
    }

    fn clean_up(&self) {
        if self.made {
            let _ = fs::remove_dir(&self.path);
        }
    }
}

/// A mount that the kernel has accepted. Requests wait until [`Mount::serve`].
pub struct Mount {
    session: Session<Adaptor>,
    point: MountPoint,
    signals: Signals,
}

impl Mount {
    pub fn new(tree: &Tree, path: &Path, settings: Settings) -> Result<Self> {
        let signals = Signals::new([SIGINT, SIGTERM, SIGHUP])?;
        let point = MountPoint::new(path)?;
        // A comma would end the option, and the kernel's own escapes are not undone by every tool.
        let source = settings.source.replace([',', '\\'], "_");
        let mut config = Config::default();
        config.mount_options = vec![
            MountOption::RO,
            MountOption::NoSuid,
            MountOption::NoDev,
            MountOption::FSName(source),
            // As a custom option, this reaches the kernel also when root mounts without a helper.
            MountOption::CUSTOM("subtype=fwmount".into()),
        ];
        config.mount_options.extend(settings.options);
        config.acl = settings.access;
        config.n_threads = Some(cores() + EXTRA_THREADS);
        match Session::new(
            Adaptor::new(tree.root.clone(), tree.input_bytes, settings.direct_io),
            &point.path,
            &config,
        ) {
            Ok(session) => {
                mounts::topmost(&point.path).inspect(|mount| mount.set_read_ahead(READ_AHEAD));
                Ok(Self { session, point, signals })
            }
            Err(error) => {
                point.clean_up();
                Err(with_cure(&error).at(format!("cannot mount on {}", path.display())))
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.point.path
    }

    /// Answers requests until the mount is gone. SIGINT, SIGTERM and SIGHUP unmount and exit.
    pub fn serve(self) -> Result<()> {
        let Self { session, point, mut signals } = self;
        let on_signal = point.clone();
        let own = mounts::topmost(&point.path);
        std::thread::Builder::new().name("signals".into()).spawn(move || {
            signals.forever().next();
            // After a lazy unmount by the user, the path may hold somebody else's mount.
            if mounts::topmost(&on_signal.path) == own
                && let Err(error) = unmount::detach(&on_signal.path, true)
            {
                log::error!("{}: {error}", on_signal.path.display());
            }
            on_signal.clean_up();
            process::exit(0);
        })?;
        let outcome = session.run();
        point.clean_up();
        Ok(outcome?)
    }
}

fn with_cure(error: &io::Error) -> Error {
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
