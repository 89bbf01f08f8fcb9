//! Standard output, and text that is safe to show on a terminal.

use std::{
    borrow::Cow,
    fmt::Write as _,
    io::{self, StdoutLock, Write},
    sync::atomic::{AtomicU8, Ordering::Relaxed},
};

use serde::Serialize;

use crate::{
    codec::saved,
    error::{Context, Result},
};

static CLOSED_PIPE_STATUS: AtomicU8 = AtomicU8::new(0);

/// Sets the exit status for when nobody reads the results to their end.
pub fn set_status_on_closed_pipe(status: u8) {
    CLOSED_PIPE_STATUS.store(status, Relaxed);
}

/// Passes on a failure to write results. A closed pipe ends the program quietly, as after `head`.
pub fn written(outcome: io::Result<()>) -> Result<()> {
    if outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::BrokenPipe) {
        saved::save_all();
        std::process::exit(CLOSED_PIPE_STATUS.load(Relaxed).into());
    }
    outcome.at(|| "standard output")
}

/// Standard output. The first write takes the bar of a pass out of the way.
pub struct Results(StdoutLock<'static>);

pub fn results() -> Results {
    Results(io::stdout().lock())
}

impl Write for Results {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        super::passes::stop();
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

pub fn print(bytes: impl AsRef<[u8]>) -> Result<()> {
    let mut out = results();
    written(out.write_all(bytes.as_ref()).and_then(|()| out.flush()))
}

pub fn to_json(report: &impl Serialize) -> Result<serde_json::Value> {
    Ok(serde_json::to_value(report).map_err(io::Error::from)?)
}

pub fn print_json(report: &impl Serialize) -> Result<()> {
    print(escape_json(&format!("{:#}\n", to_json(report)?)).as_bytes())
}

/// `report` as JSON on one line.
pub fn json_line(report: &impl Serialize) -> Result<String> {
    let line = serde_json::to_string(report).map_err(io::Error::from)?;
    Ok(escape_json(&line).into())
}

/// Control characters, and those that reverse the direction of text and so can disguise a name.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `json` with escapes for the unsafe characters that JSON itself lets stand in a string.
fn escape_json(json: &str) -> Cow<'_, str> {
    let needs_escape = |c: char| c > ' ' && is_unsafe(c);
    if !json.contains(needs_escape) {
        return json.into();
    }
    let escape =
        |c: char| if needs_escape(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() };
    json.chars().map(escape).collect::<String>().into()
}

/// `bytes` with control characters and invalid UTF-8 written as escapes, since a name from an
/// input could otherwise send commands to the terminal.
pub fn escape(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes)
        && !text.contains(is_unsafe)
    {
        return text.into();
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            let _ = match c {
                '\n' | '\t' | '\r' => write!(text, "{}", c.escape_default()),
                _ if c.is_ascii_control() => write!(text, "\\x{:02x}", c as u8),
                _ if is_unsafe(c) => write!(text, "{}", c.escape_unicode()),
                _ => write!(text, "{c}"),
            };
        }
        let _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text.into()
}
