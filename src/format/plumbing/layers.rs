//! Tells a file's format, and takes off the encodings around it.

use std::sync::Arc;

use crate::{
    error::Result,
    format::{
        Clues, Content, Details, Env, Format, Opened, Recognition, Request,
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

/// The format of `source`, which starts with `head`.
pub fn detect(
    source: &Src,
    head: &[u8],
    clues: &Clues,
    env: &Arc<Env>,
) -> Result<Option<&'static Format>> {
    let expected = clues.container.and_then(|container| container.member_format);
    for format in expected.into_iter().chain(env.formats.iter().copied()) {
        if format.matches(source, head)? {
            return Ok(Some(format));
        }
    }
    let accepts =
        |format: &&Format| format.last_resort.is_some_and(|ask| ask(source, head, clues, env));
    Ok(env.formats.iter().copied().find(accepts))
}

/// The format of the container that follows the encoded data in `source`.
pub fn detect_appended(source: &Src, clues: &Clues, env: &Arc<Env>) -> Option<&'static Format> {
    let is_there = |format: &&Format| {
        format.may_be_appended && format.last_resort.is_some_and(|ask| ask(source, &[], clues, env))
    };
    env.formats.iter().copied().find(is_there)
}

/// The footers that `image` has, each with the name of its format.
pub fn footers(image: &Src, env: &Env) -> Vec<(&'static str, Result<Details>)> {
    let describe = |format: &&Format| match format.recognition {
        Recognition::Footer { describe, .. } => Some((format.name, describe(image).transpose()?)),
        _ => None,
    };
    env.formats.iter().filter_map(describe).collect()
}

/// Whether a file of this name is likely to be a table of partitions.
pub fn may_be_partition_table(name: &[u8], env: &Env) -> bool {
    env.formats.iter().any(|format| (format.is_usual_name)(name))
}

/// Whether a file of this name is a flash list, or the list of a set.
pub fn is_list_name(name: &[u8], env: &Env) -> bool {
    !is_macos_metadata(name) && env.formats.iter().any(|format| (format.is_list_name)(name))
}

/// Opens `source` with no name and no other file beside it.
pub fn open_alone(format: &Format, source: &Src, env: &Arc<Env>) -> Result<Opened> {
    format.open(&Request { source, name: b"", env, sibling: &|_| Ok(None) })
}

/// An image of unknown size is given this one while it is asked for its [`stated_size`].
pub const BOUNDLESS: u64 = 1 << 57;

/// The size that the file system or the table in `image` gives itself. A package may leave out the
/// unwritten end, but Linux refuses a file system that is longer than its device.
pub fn stated_size(image: &Src, env: &Arc<Env>) -> Result<Option<u64>> {
    let ask = || {
        let format = detect(image, &head(image)?, &Clues::default(), env)?;
        let Some(format) = format.filter(|format| format.role.is_disk_image()) else {
            return Ok(None);
        };
        Result::Ok(open_alone(format, image, env)?.report.stated_size())
    };
    match ask() {
        Err(error) if error.is_lasting() => Ok(None),
        other => other,
    }
}

/// Bytes, with their head and their format.
pub struct Detected {
    pub source: Src,
    pub head: Vec<u8>,
    pub format: Option<&'static Format>,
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
        let head = head(&source)?;
        let layer =
            Detected { format: detect(&source, &head, &Clues::default(), env)?, source, head };
        let encoding = layer.format.filter(|format| format.role.is_encoding());
        let Some(format) = encoding.filter(|_| !is_wanted(&layer)) else { return Ok(layer) };
        let Content::Bytes(inner) = open_alone(format, &layer.source, env)?.content else {
            return Ok(layer);
        };
        source = inner;
        encodings += 1;
    }
}
