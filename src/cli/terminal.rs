//! The width and the colours of standard output. Output that is not to a terminal has neither.

use std::{
    env,
    io::{self, IsTerminal},
    sync::LazyLock,
};

/// No line is broken to be shorter than this, however deep it is indented.
const NARROWEST: usize = 20;

static WIDTH: LazyLock<Option<usize>> = LazyLock::new(|| {
    let (width, _) = terminal_size::terminal_size_of(io::stdout())?;
    Some(width.0.into())
});

static HAS_COLOUR: LazyLock<bool> = LazyLock::new(|| {
    io::stdout().is_terminal()
        && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && env::var_os("TERM").is_none_or(|name| name != "dumb")
});

/// Whether a line of `len` characters fits.
pub fn has_room_for(len: usize) -> bool {
    WIDTH.is_none_or(|width| len <= width)
}

/// `line`, broken where it is too long. Its further parts are indented by `indent`.
pub fn fit(line: &str, indent: usize) -> String {
    let Some(width) = *WIDTH else { return line.into() };
    let width = width.max(indent + NARROWEST);
    let mut parts = Vec::new();
    let mut rest = line.to_owned();
    while let Some((limit, _)) = rest.char_indices().nth(width) {
        let start = rest.char_indices().nth(indent).map_or(0, |(start, _)| start);
        let space =
            rest.char_indices().take(width + 1).filter(|&(at, c)| c == ' ' && at > start).last();
        let cut = space.map_or(limit, |(at, _)| at);
        parts.push(rest[..cut].trim_end().to_owned());
        rest = format!("{:indent$}{}", "", rest[cut..].trim_start());
    }
    parts.push(rest);
    parts.join("\n")
}

/// The numbers are those of the terminal's escape codes.
#[derive(Clone, Copy)]
pub enum Colour {
    Faint = 2,
    Red = 31,
    Green = 32,
    Yellow = 33,
}

impl Colour {
    pub fn paint(self, text: &str) -> String {
        if *HAS_COLOUR { format!("\x1b[{}m{text}\x1b[0m", self as u8) } else { text.into() }
    }
}
