//! Standard output, and text that is safe to show on a terminal.

use std::{
    borrow::Cow,
    fmt::Write as _,
    fs::File,
    io::{self, Write},
    os::fd::AsFd,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use serde::Serialize;

use crate::{Error, Result};

/// The error alone cannot tell this, since a server's connection may break with the same number.
static IS_PIPE_CLOSED: AtomicBool = AtomicBool::new(false);

/// Standard output. The first write takes the bar of a pass out of the way.
pub struct Results(File);

impl Results {
    /// This does not go through `Stdout`, which would search every megabyte for line ends.
    pub fn new() -> Result<Self> {
        Ok(Self(io::stdout().as_fd().try_clone_to_owned()?.into()))
    }
}

impl Write for Results {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        super::passes::stop();
        self.0.write(bytes).map_err(|error| {
            IS_PIPE_CLOSED.store(error.kind() == io::ErrorKind::BrokenPipe, Relaxed);
            Error::from(error).at("standard output").into()
        })
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Whether the reader of the results has gone, as `head` does. That is no failure.
pub fn is_pipe_closed() -> bool {
    IS_PIPE_CLOSED.load(Relaxed)
}

/// Prints a whole report. Its outcome stands even if nobody reads it to its end.
pub fn print(bytes: impl AsRef<[u8]>) -> Result<()> {
    match Results::new()?.write_all(bytes.as_ref()) {
        Err(_) if is_pipe_closed() => Ok(()),
        outcome => Ok(outcome?),
    }
}

pub fn to_json(report: &impl Serialize) -> Result<serde_json::Value> {
    Ok(serde_json::to_value(report).map_err(io::Error::from)?)
}

/// Prints `report` as JSON if `wants_json`, or else as `as_text` words it.
pub fn print_report<R: Serialize>(
    report: &R,
    wants_json: bool,
    as_text: impl FnOnce(&R) -> String,
) -> Result<()> {
    if wants_json {
        print(escape_json(format!("{:#}\n", to_json(report)?)))
    } else {
        print(as_text(report))
    }
}

/// `report` as JSON on one line.
pub fn json_line(report: &impl Serialize) -> Result<String> {
    let line = serde_json::to_string(report).map_err(io::Error::from)?;
    Ok(escape_json(line))
}

/// Control characters, and those that reverse the direction of text and so can disguise a name.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn needs_json_escape(c: char) -> bool {
    c > ' ' && is_unsafe(c)
}

/// `json` with escapes for the unsafe characters that JSON itself lets stand in a string.
fn escape_json(json: String) -> String {
    if !json.contains(needs_json_escape) {
        return json;
    }
    let mut escaped = String::with_capacity(json.len());
    for c in json.chars() {
        if needs_json_escape(c) {
            let _ = write!(escaped, "\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped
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
