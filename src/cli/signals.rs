//! Turns Ctrl-C and its kin into the cancelling of a job, which then cleans up after itself.

use std::{
    io,
    sync::atomic::{AtomicI32, Ordering::Relaxed},
    thread,
    time::Duration,
};

use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ},
    iterator::Signals,
    low_level::emulate_default_handler,
};

/// A job that has not stopped after this long is stuck in the kernel, as on a dead network share or
/// a full pipe.
const PATIENCE: Duration = Duration::from_secs(2);

/// The signal that has come, or 0.
static RECEIVED: AtomicI32 = AtomicI32::new(0);

/// Catches SIGINT, SIGTERM and SIGHUP, and makes a file-size limit an ordinary write error.
pub fn cancel_on_signals() -> io::Result<()> {
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGHUP, SIGXFSZ])?;
    thread::Builder::new().name("signals".into()).spawn(move || {
        let Some(first) = signals.forever().find(|&signal| signal != SIGXFSZ) else { return };
        RECEIVED.store(first, Relaxed);
        // A second signal must not cut this short, since `timeout` sends two at once.
        thread::sleep(PATIENCE);
        end_if_received();
    })?;
    Ok(())
}

pub fn has_received() -> bool {
    RECEIVED.load(Relaxed) != 0
}

/// A shell stops a script only if the command has ended by the signal itself.
pub fn end_if_received() {
    if has_received() {
        let _ = emulate_default_handler(RECEIVED.load(Relaxed));
    }
}
