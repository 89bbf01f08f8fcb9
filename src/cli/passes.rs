//! Shows a long pass over a compressed stream on the terminal, and names the option that avoids it.

use std::{
    io::IsTerminal,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use indicatif::ProgressBar;
use parking_lot::Mutex;

use super::progress;
use crate::{
    Options,
    codec::passes::{Pass, Passes},
    tree::Tree,
};

const PERIOD: Duration = Duration::from_millis(100);
/// A pass is shown once it has moved in this many periods, and hidden once it has stood still as long.
const PATIENCE: u32 = 5;

const FIRST_MATCH_HINT: &str = "an archive is decoded to its end, since a later member may replace \
                                an earlier one; --first-match stops at the first";
const INDEX_HINT: &str = "--index-dir DIR keeps what this pass learns, so that later runs skip it";

/// Set once results flow or the terminal is given up. Decoding is then the work itself.
static IS_OVER: AtomicBool = AtomicBool::new(false);
static BAR: Mutex<Option<ProgressBar>> = Mutex::new(None);

/// Watches the passes of whatever is opened with `options`, if standard error is a terminal. This
/// starts a thread, so it must come after any fork.
pub fn watch(options: &Options) {
    if std::io::stderr().is_terminal() {
        let watcher =
            Watcher { passes: options.passes.clone(), has_index: options.index_dir.is_some() };
        let _ = thread::Builder::new().name("passes".into()).spawn(move || watcher.run());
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

struct Watcher {
    passes: Arc<Passes>,
    has_index: bool,
}

impl Watcher {
    fn run(self) {
        let mut last = Pass::default();
        let mut moving = 0;
        let mut still = 0;
        let mut has_hinted = false;
        while !IS_OVER.load(Relaxed) {
            thread::sleep(PERIOD);
            let pass = self.passes.latest();
            if std::mem::replace(&mut last, pass) == pass {
                still += 1;
            } else {
                moving += 1;
                still = 0;
            }
            if still == PATIENCE {
                moving = 0;
                hide();
            }
            if moving < PATIENCE || IS_OVER.load(Relaxed) {
                continue;
            }
            if !std::mem::replace(&mut has_hinted, true) {
                self.give_hints();
            }
            show(pass);
        }
    }

    fn give_hints(&self) {
        if self.passes.is_searching_for_last() {
            hint(FIRST_MATCH_HINT);
        }
        if !self.has_index {
            hint(INDEX_HINT);
        }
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
    BAR.lock().take().inspect(|bar| bar.finish_and_clear());
}

fn new_bar(pass: Pass) -> ProgressBar {
    let template = match pass.total {
        Some(_) => "decoding {bar:30} {bytes}/{total_bytes}, {eta} left",
        None => "decoding {bytes}",
    };
    progress::styled(template)
}
