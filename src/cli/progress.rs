//! A progress bar on standard error, shown only on a terminal.

use std::{
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use indicatif::{ProgressBar, ProgressStyle};

use super::{output::escape, passes, signals};
use crate::{Error, Pass, Progress, sync::Mutex};

/// The bar on the screen, which messages must not be written through.
static SHOWN: Mutex<Option<indicatif::WeakProgressBar>> = Mutex::new(None);

/// An empty bar that is drawn after `template`.
pub fn styled(template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template);
    ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

/// Makes `bar` the one that messages keep clear of.
pub fn on_screen(bar: ProgressBar) -> ProgressBar {
    *SHOWN.lock() = Some(bar.downgrade());
    bar
}

/// Shows a job's progress in bytes, whose total grows as work is found, and logs its failures.
pub struct Bar {
    bar: ProgressBar,
    has_logged_failure: AtomicBool,
}

impl Bar {
    pub fn new() -> Self {
        let bar = styled("{bar:30} {bytes}/{total_bytes}, {binary_bytes_per_sec} {wide_msg}");
        Self { bar: on_screen(bar), has_logged_failure: AtomicBool::new(false) }
    }

    /// A bar that is drawn anew after each `period`, for a job that reports seldom.
    pub fn ticking(period: Duration) -> Self {
        let ticking = Self::new();
        ticking.bar.enable_steady_tick(period);
        ticking
    }

    pub fn has_logged_failure(&self) -> bool {
        self.has_logged_failure.load(Relaxed)
    }
}

impl Progress for Bar {
    fn found(&self, bytes: u64) {
        // From here on the job's own bar tells how far it has come.
        passes::stop();
        on_screen(self.bar.clone()).inc_length(bytes);
    }

    fn done(&self, bytes: u64) {
        self.bar.inc(bytes);
    }

    fn writing(&self, path: &Path) {
        self.bar.set_message(escape(path.as_os_str().as_bytes()).into_owned());
    }

    fn failed(&self, path: &Path, error: &Error) {
        self.has_logged_failure.store(true, Relaxed);
        log::error!("{}: {error}", path.display());
    }

    fn decoding(&self, pass: Pass) {
        passes::Listener.decoding(pass);
    }

    fn is_cancelled(&self) -> bool {
        signals::has_received()
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}

/// Runs `print` with any bar out of the way.
pub fn suspend(print: impl FnOnce()) {
    let bar = SHOWN.lock().as_ref().and_then(indicatif::WeakProgressBar::upgrade);
    match bar {
        Some(bar) => bar.suspend(print),
        None => print(),
    }
}
