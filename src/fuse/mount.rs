//! Mounts, serves, and cleans up.

use std::{path::Path, process, sync::Arc};

use fuser::{Config, MountOption, Session, SessionACL};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};

use super::{adaptor::Adaptor, mount_point::MountPoint};
use crate::{
    codec::Decoding,
    error::Result,
    limits::MIB,
    platform::{fusermount, mounts},
    progress::Progress,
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
    /// Hears of the passes that requests cause.
    pub progress: &'static dyn Progress,
}

/// A mount that the kernel has accepted. Requests wait until [`Mount::serve`].
pub struct Mount {
    session: Session<Adaptor>,
    point: MountPoint,
    signals: Signals,
    decoding: Arc<Decoding>,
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
        let adaptor = Adaptor::new(
            tree.view.clone(),
            tree.input_bytes,
            settings.direct_io,
            settings.progress,
        );
        match Session::new(adaptor, &point.path, &config) {
            Ok(session) => {
                if let Some(mount) = mounts::topmost(&point.path) {
                    mount.set_read_ahead(READ_AHEAD);
                }
                Ok(Self {
                    session,
                    point,
                    signals,
                    decoding: tree.root.tree().env.decoding.clone(),
                })
            }
            Err(error) => {
                point.clean_up();
                Err(fusermount::explain_failure(&error)
                    .at(format!("cannot mount on {}", path.display())))
            }
        }
    }

    pub fn path(&self) -> &Path {
        &self.point.path
    }

    /// Answers requests until the mount is gone. SIGINT, SIGTERM and SIGHUP unmount and exit.
    pub fn serve(self) -> Result<()> {
        let Self { session, point, mut signals, decoding } = self;
        let decoding_on_signal = decoding.clone();
        let on_signal = point.clone();
        let own = mounts::topmost(&point.path);
        std::thread::Builder::new().name("signals".into()).spawn(move || {
            signals.forever().next();
            // After a lazy unmount by the user, the path may hold somebody else's mount.
            if mounts::topmost(&on_signal.path) == own
                && let Err(error) = fusermount::unmount(&on_signal.path, true)
            {
                log::error!("{}: {error}", on_signal.path.display());
            }
            decoding_on_signal.save_index();
            on_signal.clean_up();
            process::exit(0);
        })?;
        let outcome = session.run();
        decoding.save_index();
        point.clean_up();
        Ok(outcome?)
    }
}
