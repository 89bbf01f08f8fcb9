//! Tells a file's format, and takes off the encodings around it.

use std::sync::Arc;

use crate::{
    error::{Result, Tolerance},
    format::{
        Clues, Content, Details, Env, Format, Opened, Parsed, Recognition, Request,
        names::is_macos_metadata,
    },
    limits::{self, MAX_NESTING},
    source::{Src, clamp},
};

/// How much of a file the probes see.
const HEAD: usize = 8704;

/// As much of the head as can be read, since a salvaged file may break off inside it.
pub fn head(source: &Src) -> Result<Vec<u8>> {
    let mut head = vec![0; clamp(source.known_len().unwrap_or(u64::MAX), 0, HEAD)];
    while !head.is_empty() {
        match source.peek(&mut head) {
            Ok(count) => {
                head.truncate(count);
                break;
            }
            Err(error) if error.is_lasting() && head.len() > 64 => head.truncate(head.len() / 4),
            Err(error) => return Err(error),
        }
    }
    Ok(head)
}

/// The format of `source`, which starts with `head`. What telling it has parsed is left in `parsed`.
pub fn detect(
    source: &Src,
    head: &[u8],
    clues: &Clues,
    env: &Arc<Env>,
    parsed: &Parsed,
) -> Result<Option<&'static Format>> {
    let expected = clues.container.and_then(|container| container.member_format);
    for format in expected.into_iter().chain(env.formats.iter().copied()) {
        if format.matches(source, head, parsed)? {
            return Ok(Some(format));
        }
    }
    let mut formats = env.formats.iter().copied();
    Ok(formats.find(|format| format.last_resort.is_some_and(|ask| ask(source, head, clues, env))))
}

/// The format of the container that follows the encoded data in `source`.
pub fn detect_appended(source: &Src, clues: &Clues, env: &Arc<Env>) -> Option<&'static Format> {
    let mut formats = env.formats.iter().copied().filter(|format| format.may_be_appended);
    formats.find(|format| format.last_resort.is_some_and(|ask| ask(source, &[], clues, env)))
}

/// The footers that `image` has, each with the name of its format.
pub fn footers(image: &Src, env: &Env) -> Vec<(&'static str, Result<Details>)> {
    let mut footers = Vec::new();
    for format in env.formats {
        let Recognition::Footer { describe, .. } = format.recognition else { continue };
        if let Some(details) = describe(image).transpose() {
            footers.push((format.name, details));
        }
    }
    footers
}

/// Whether a file of this name is likely to be a table of partitions.
pub fn may_be_partition_table(name: &[u8], env: &Env) -> bool {
    env.formats.iter().any(|format| (format.is_usual_name)(name))
}

/// Whether a file of this name is a flash list, or the list of a set.
pub fn is_list_name(name: &[u8], env: &Env) -> bool {
    !is_macos_metadata(name) && env.formats.iter().any(|format| (format.is_list_name)(name))
}

/// An image of unknown size is given this one while it is asked for its [`stated_size`].
pub const BOUNDLESS: u64 = 1 << 57;

/// The size that the file system or the table in `image` gives itself. A package may leave out the
/// unwritten end, but Linux refuses a file system that is longer than its device.
pub fn stated_size(image: &Src, env: &Arc<Env>) -> Result<Option<u64>> {
    ask_for_size(image, env).or_if_damaged(None)
}

fn ask_for_size(image: &Src, env: &Arc<Env>) -> Result<Option<u64>> {
    let detected = Detected::new(image.clone(), env)?;
    match detected.format {
        Some(format) if format.role.is_disk_image() => {
            Ok(detected.open_as(format, env)?.report.stated_size())
        }
        _ => Ok(None),
    }
}

/// Bytes with no name and no other file beside them, with their head and their format.
pub struct Detected {
    pub source: Src,
    pub head: Vec<u8>,
    pub format: Option<&'static Format>,
    parsed: Parsed,
}

impl Detected {
    pub fn new(source: Src, env: &Arc<Env>) -> Result<Self> {
        let head = head(&source)?;
        let parsed = Parsed::default();
        let format = detect(&source, &head, &Clues::default(), env, &parsed)?;
        Ok(Self { source, head, format, parsed })
    }

    pub fn open_as(&self, format: &Format, env: &Arc<Env>) -> Result<Opened> {
        let Self { source, parsed, .. } = self;
        format.open(&Request { source, name: b"", env, parsed, sibling: &|_| Ok(None) })
    }
}

/// Undoes encodings until there is none left or `is_wanted` accepts the layer.
pub fn unwrap(
    mut source: Src,
    env: &Arc<Env>,
    is_wanted: impl Fn(&Detected) -> bool,
) -> Result<Detected> {
    let mut encodings = 0;
    loop {
        limits::check("the number of encodings around one file", encodings, MAX_NESTING.into())?;
        let layer = Detected::new(source, env)?;
        let format = match layer.format {
            Some(format) if format.role.is_encoding() && !is_wanted(&layer) => format,
            _ => return Ok(layer),
        };
        let Content::Bytes(inner) = layer.open_as(format, env)?.content else {
            return Ok(layer);
        };
        source = inner;
        encodings += 1;
    }
}
