//! Shows a long pass over a compressed stream on the terminal, and names the option that avoids it.

use std::{
    io::IsTerminal,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use indicatif::ProgressBar;

use super::progress;
use crate::{Options, Pass, Progress, sync::Mutex, tree::Tree};

const PERIOD: Duration = Duration::from_millis(100);
/// A pass that ends sooner is not worth a bar.
const SHOWN_AFTER: Duration = Duration::from_millis(500);
/// A pass that stands still this long has been given up. On a slow link it moves only in bursts.
const HIDDEN_AFTER: Duration = Duration::from_secs(2);

const FIRST_MATCH_HINT: &str = "an archive is decoded to its end, since a later member may replace \
                                an earlier one; --first-match stops at the first";
const INDEX_HINT: &str = "--index-dir DIR keeps what this pass learns, so that later runs skip it";

/// Set once results flow or the terminal is given up. Decoding is then the work itself.
static IS_OVER: AtomicBool = AtomicBool::new(false);
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);
static LATEST: Mutex<Option<Pass>> = Mutex::new(None);

/// Hears of the passes that a command makes outside a job.
pub struct Listener;

impl Progress for Listener {
    fn decoding(&self, pass: Pass) {
        *LATEST.lock() = Some(pass);
    }
}

/// Shows what the [`Listener`] hears, if standard error is a terminal. This starts a thread, so it
/// must come after any fork.
pub fn watch(options: &Options) {
    if std::io::stderr().is_terminal() {
        let has_index = options.index_dir.is_some();
        let _ = thread::Builder::new().name("passes".into()).spawn(move || redraw(has_index));
    }
}

/// Takes the bar away for good.
pub fn stop() {
    if !IS_OVER.swap(true, Relaxed) {
        hide();
    }
}

/// A mount in the background makes its passes when it has no terminal, so it gives the hints before.
pub fn foretell(tree: &Tree, options: &Options) {
    let is_wanted =
        std::io::stderr().is_terminal() && !options.first_match && options.index_dir.is_none();
    if is_wanted && tree.has_long_pass_ahead() {
        hint(&format!("the first lookup will take a while: {FIRST_MATCH_HINT}"));
        hint(INDEX_HINT);
    }
}

fn hint(text: &str) {
    progress::suspend(|| eprintln!("fwmount: hint: {text}"));
}

fn redraw(has_index: bool) {
    let mut start = None;
    let mut last_move = Instant::now();
    let mut has_hinted = false;
    while !IS_OVER.load(Relaxed) {
        thread::sleep(PERIOD);
        let latest = LATEST.lock().take();
        let has_ended = match latest {
            Some(pass) => Some(pass.done) == pass.total,
            None => last_move.elapsed() > HIDDEN_AFTER,
        };
        if has_ended {
            start = None;
            hide();
            continue;
        }
        let Some(pass) = latest else { continue };
        last_move = Instant::now();
        if start.get_or_insert(last_move).elapsed() < SHOWN_AFTER || IS_OVER.load(Relaxed) {
            continue;
        }
        if !has_hinted && pass.seeks_last_member {
            hint(FIRST_MATCH_HINT);
        }
        if !has_hinted && !has_index {
            hint(INDEX_HINT);
        }
        has_hinted = true;
        show(pass);
    }
}

fn show(pass: Pass) {
    let mut bar = BAR.lock();
    if !IS_OVER.load(Relaxed) {
        let bar = bar.get_or_insert_with(|| progress::on_screen(new_bar(pass)));
        bar.set_length(pass.total.unwrap_or(pass.done));
        bar.set_position(pass.done);
    }
}

fn hide() {
    if let Some(bar) = BAR.lock().take() {
        bar.finish_and_clear();
    }
}

fn new_bar(pass: Pass) -> ProgressBar {
    let template = match pass.total {
        Some(_) => "decoding {bar:30} {bytes}/{total_bytes}, {eta} left",
        None => "decoding {bytes}",
    };
    progress::styled(template)
}
