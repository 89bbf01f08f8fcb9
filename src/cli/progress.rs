//! A progress bar on standard error, shown only on a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use parking_lot::Mutex;

/// The bar on the screen, which messages must not be written through.
static SHOWN: Mutex<Option<indicatif::WeakProgressBar>> = Mutex::new(None);

/// A bar over bytes whose total grows as work is found. It disappears when dropped.
pub fn bytes() -> ProgressBar {
    let style = ProgressStyle::with_template(
        "{bar:30} {bytes}/{total_bytes}, {binary_bytes_per_sec} {wide_msg}",
    );
    let bar =
        ProgressBar::new(0).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
    let bar = bar.with_finish(ProgressFinish::AndClear);
    *SHOWN.lock() = Some(bar.downgrade());
    bar
}

/// Runs `print` with any bar out of the way.
pub fn suspend(print: impl FnOnce()) {
    let bar = SHOWN.lock().as_ref().and_then(indicatif::WeakProgressBar::upgrade);
    match bar {
        Some(bar) => bar.suspend(print),
        None => print(),
    }
}
