//! Sends messages to standard error, a file or syslog.

use std::{
    collections::HashMap,
    fs::File,
    io::Write,
    path::Path,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use log::{Level, LevelFilter, Log, Metadata, Record};

use super::{output::escape, progress};
use crate::{
    error::{Context, Result},
    platform::syslog,
    source::url,
    sync::Mutex,
};

/// A failing file is often read page by page, and each page fails. Once a mount is serving, at
/// most this many messages about one path are logged in each period.
const BURST: u32 = 5;
const PERIOD: Duration = Duration::from_secs(10);

static FILE: OnceLock<File> = OnceLock::new();
static DETACHED: AtomicBool = AtomicBool::new(false);
/// When the period began, and the count of messages for each path.
static RECENT: Mutex<Option<(Instant, HashMap<String, u32>)>> = Mutex::new(None);

struct Logger;

pub fn install() {
    let _ = log::set_logger(&Logger);
    log::set_max_level(LevelFilter::Warn);
    std::panic::set_hook(Box::new(|panic| log::error!("internal error: {panic}")));
}

/// Also appends messages to the file at `path`.
pub fn log_to(path: &Path) -> Result<()> {
    let file = File::options().create(true).append(true).open(path).at(|| path.display())?;
    let _ = FILE.set(file);
    Ok(())
}

/// Starts to hold back repeats. With `detached`, syslog takes the place of standard error.
pub fn start_serving(detached: bool) {
    DETACHED.store(detached, Relaxed);
    *RECENT.lock() = Some((Instant::now(), HashMap::new()));
}

fn is_flood(message: &str) -> bool {
    let mut recent = RECENT.lock();
    let Some((since, counts)) = &mut *recent else { return false };
    if since.elapsed() > PERIOD || counts.len() > 1000 {
        *since = Instant::now();
        *counts = HashMap::new();
    }
    let subject: Vec<_> = message
        .splitn(3, ": ")
        .take(2)
        .map(|part| part.split(" at byte").next().unwrap_or(part))
        .collect();
    let count = counts.entry(subject.concat()).or_default();
    *count += 1;
    *count > BURST
}

impl Log for Logger {
    /// Libraries log requests and headers, which may hold credentials, so only ours pass.
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target().starts_with("fwmount")
    }

    fn log(&self, record: &Record) {
        let raw = url::scrub(&record.args().to_string(), std::env::args_os());
        if !self.enabled(record.metadata()) || is_flood(&raw) {
            return;
        }
        let prefix = if record.level() == Level::Warn { "warning: " } else { "" };
        let message = format!("{prefix}{}", escape(raw.as_bytes()));
        if let Some(mut file) = FILE.get() {
            let _ = file.write_all(format!("{:.0} {message}\n", jiff::Timestamp::now()).as_bytes());
        }
        if !DETACHED.load(Relaxed) {
            progress::suspend(|| {
                _ = std::io::stderr().write_all(format!("fwmount: {message}\n").as_bytes())
            });
        } else if FILE.get().is_none() {
            syslog::write(record.level(), &message);
        }
    }

    fn flush(&self) {}
}
