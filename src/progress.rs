//! How work tells its caller how far it is, and learns that it is to stop.

use std::{
    path::Path,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use scoped_tls_hkt::scoped_thread_local;

use crate::error::{Error, Result};

/// How often a thread that waits asks whether its task has been cancelled.
pub const CANCEL_PERIOD: Duration = Duration::from_millis(50);

/// Hears of work as it goes, from several threads at once, and may cancel it. `&()` hears nothing.
///
/// A job such as [`Firmware::extract`](crate::Firmware::extract) takes one as an argument. For any
/// other call there is [`with_progress`]. Its methods are called in the middle of reads, so they
/// should be quick, and must not use the firmware.
pub trait Progress: Sync {
    /// So many more bytes of work have been found. The total may grow until the job ends.
    fn found(&self, _bytes: u64) {}

    /// So many more bytes of work are done.
    fn done(&self, _bytes: u64) {}

    /// An extraction has begun to write the file at `path` in its folder.
    fn writing(&self, _path: &Path) {}

    /// An extraction could not write the entry at `path`, and goes on with the others.
    fn failed(&self, _path: &Path, _error: &Error) {}

    /// The first pass over a compressed stream has moved on.
    fn decoding(&self, _pass: Pass) {}

    /// Whether the work is to stop. This is asked about once for each megabyte, and twenty times a
    /// second during a wait. After the first `true` the call fails with
    /// [`ErrorKind::Cancelled`](crate::ErrorKind::Cancelled). The firmware stays usable.
    fn is_cancelled(&self) -> bool {
        false
    }
}

impl Progress for () {}

/// How far the first pass over a compressed stream has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pass {
    /// How many of its stored bytes have been decoded.
    pub done: u64,
    /// How many there are, if that is known.
    pub total: Option<u64>,
    /// Whether [`Options::first_match`](crate::Options::first_match) would end the pass sooner.
    pub seeks_last_member: bool,
}

/// Runs `work`, and lets `progress` hear of and cancel all that it asks of this library on this
/// thread. Opening, looking up and reading may each take a pass over a whole stream. A job inside
/// `work` reports to its own argument instead.
///
/// ```
/// use fwmount::{ErrorKind, Firmware, Options, Progress};
///
/// struct Impatient;
///
/// impl Progress for Impatient {
///     fn is_cancelled(&self) -> bool {
///         true
///     }
/// }
///
/// # std::env::set_current_dir("tests/data/doc")?;
/// let opened = fwmount::with_progress(&Impatient, || Firmware::open(["ota.zip"], &Options::default()));
/// assert_eq!(opened.unwrap_err().kind(), ErrorKind::Cancelled);
/// # Ok::<(), fwmount::Error>(())
/// ```
pub fn with_progress<T, E: From<Error>>(
    progress: &dyn Progress,
    work: impl FnOnce() -> std::result::Result<T, E>,
) -> std::result::Result<T, E> {
    let was_cancelled = AtomicBool::new(false);
    let task = Task { progress, was_cancelled: Some(&was_cancelled), ..Task::UNWATCHED };
    let outcome = task.run(work);
    // Much of the work carries on past a file that fails, so what it returns may be partial.
    if was_cancelled.load(Relaxed) {
        return Err(cancelled().into());
    }
    outcome
}

/// The call of the library that a thread is working for.
#[derive(Clone, Copy)]
pub struct Task<'a> {
    pub progress: &'a dyn Progress,
    /// Once the caller has cancelled, it is not asked again.
    was_cancelled: Option<&'a AtomicBool>,
    /// If scans count as progress, how many more bytes they may report.
    unreported: Option<&'a AtomicU64>,
    seeks_last_member: bool,
}

// A firmware serves several calls at once, and a read descends through layers that know nothing of
// its caller. So this belongs to the thread.
scoped_thread_local!(static CURRENT: for<'a> Task<'a>);

impl Task<'_> {
    /// What workers do ahead of a reader belongs to no call.
    pub const UNWATCHED: Task<'static> =
        Task { progress: &(), was_cancelled: None, unreported: None, seeks_last_member: false };

    pub fn with_current<T>(look: impl FnOnce(Task) -> T) -> T {
        if CURRENT.is_set() { CURRENT.with(look) } else { look(Task::UNWATCHED) }
    }

    /// Runs `work` on this thread as part of the task.
    pub fn run<T>(self, work: impl FnOnce() -> T) -> T {
        CURRENT.set(self, work)
    }

    pub fn is_watched(self) -> bool {
        self.was_cancelled.is_some()
    }

    fn is_cancelled(self) -> bool {
        let Some(was_cancelled) = self.was_cancelled else { return false };
        if !was_cancelled.load(Relaxed) && self.progress.is_cancelled() {
            was_cancelled.store(true, Relaxed);
        }
        was_cancelled.load(Relaxed)
    }
}

fn cancelled() -> Error {
    error!(Cancelled, "cancelled")
}

/// Fails if this thread's task has been cancelled.
///
/// Whatever remembers a result calls this first. Some questions take any failure for a "no", and
/// such an answer must not outlive the call that was cancelled.
pub fn check_cancelled() -> Result<()> {
    if Task::with_current(|task| task.is_cancelled()) {
        return Err(cancelled());
    }
    Ok(())
}

/// Runs `work`, which reports only through its scans. They add up to `bytes`, whatever it reads.
pub fn counting_as<T>(bytes: u64, work: impl FnOnce() -> T) -> T {
    let unreported = AtomicU64::new(bytes);
    Task::with_current(|task| {
        let result = Task { unreported: Some(&unreported), ..task }.run(work);
        if !task.is_cancelled() {
            task.progress.done(unreported.load(Relaxed));
        }
        result
    })
}

/// Runs `read`, which is one step of a scan, and counts the bytes that it gives. The scans that the
/// layers below make for it are not counted again.
pub fn scan_step(read: impl FnOnce() -> Result<usize>) -> Result<usize> {
    check_cancelled()?;
    Task::with_current(|task| {
        let count = Task { unreported: None, ..task }.run(read)?;
        if let Some(unreported) = task.unreported {
            let bytes = unreported.load(Relaxed).min(count as u64);
            unreported.fetch_sub(bytes, Relaxed);
            task.progress.done(bytes);
        }
        Ok(count)
    })
}

/// Runs `walk`, which reads an archive to its end since a later member may replace an earlier one.
pub fn seeking_last_member<T>(walk: impl FnOnce() -> T) -> T {
    Task::with_current(|task| Task { seeks_last_member: true, ..task }.run(walk))
}

pub fn report_pass(done: u64, total: Option<u64>) {
    Task::with_current(|task| {
        task.progress.decoding(Pass { done, total, seeks_last_member: task.seeks_last_member });
    });
}
