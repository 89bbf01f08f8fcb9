//! Follows a range of a file down through every layer, to the input or to what else makes it.

use std::ops::Range;

use super::{Origin, Src, Unit, read::short_read};
use crate::error::{Error, Result};

/// A run of bytes with one explanation.
pub struct Traced {
    pub len: u64,
    /// Each layer on the way down, with the offset of the run in it.
    pub layers: Vec<(String, u64)>,
    pub place: Place,
}

pub enum Place {
    /// At this offset of the named input.
    Input(String, u64),
    Generated,
    Fill([u8; 4]),
    Hole(u8),
    /// At `offset` in what `unit` decodes to, which is `len` bytes in all.
    Encoded {
        unit: Unit,
        offset: u64,
        len: u64,
    },
    Missing(Error),
}

/// The runs that make up all of `source`, each with its offset.
pub fn runs(source: &Src) -> Result<impl Iterator<Item = Result<(u64, Traced)>> + use<>> {
    let (source, len, mut offset) = (source.clone(), source.len()?, 0);
    Ok(std::iter::from_fn(move || {
        let (start, run) =
            (offset, (offset < len).then(|| trace(source.clone(), offset, len - offset))?);
        offset = run.as_ref().map_or(len, |run| start + run.len);
        Some(run.map(|run| (start, run)))
    }))
}

fn trace(mut source: Src, mut offset: u64, mut len: u64) -> Result<Traced> {
    let (mut layers, mut probed) = (Vec::new(), false);
    let place = loop {
        let span = match source.span_at(offset) {
            Ok(Some(span)) => span,
            Ok(None) => break Place::Missing(short_read(offset, len, 0)),
            Err(error) if error.is_lasting() => break Place::Missing(error),
            Err(error) => return Err(error),
        };
        // Only decoding shows how much of a stream survives the loss of its end.
        if let Origin::Stream { stored, .. } = &span.origin
            && !probed
            && first_loss(stored)?.is_some()
        {
            let _ = source.read_at(source.len()? - 1, &mut [0]);
            probed = true;
            continue;
        }
        len = len.min(span.len);
        if let Origin::Input = span.origin {
            break Place::Input(source.layer().into(), offset);
        }
        layers.push((source.layer().into(), offset));
        (source, offset) = match span.origin {
            Origin::Raw { source, offset } => (source, offset),
            Origin::Guarded { source, offset } => match first_loss(&source)? {
                Some(cause) => break Place::Missing(cause),
                None => (source, offset),
            },
            Origin::Encoded { units, index, offset } => {
                let unit = units.describe(index)?;
                match unit.stored.as_ref().map(first_loss).transpose()?.flatten() {
                    Some(cause) => break Place::Missing(cause),
                    None => break Place::Encoded { unit, offset, len: units.len(index)? },
                }
            }
            Origin::Stream { codec, stored, offset } => {
                break Place::Encoded {
                    unit: Unit { codec, stored: Some(stored), base: None },
                    offset,
                    len: source.len()?,
                };
            }
            Origin::Input | Origin::Generated => break Place::Generated,
            Origin::Fill(pattern) => break Place::Fill(pattern),
            Origin::Hole(byte) => break Place::Hole(byte),
            Origin::Missing(cause) => break Place::Missing(cause),
        };
    };
    Ok(Traced { len, layers, place })
}

/// Why the first range whose stored bytes are not there is lost.
pub fn first_loss(source: &Src) -> Result<Option<Error>> {
    for run in runs(source)? {
        if let Place::Missing(cause) = run?.1.place {
            return Ok(Some(cause));
        }
    }
    Ok(None)
}

/// The ranges whose stored bytes are not there, each with the cause of its first byte's loss.
/// Bytes that are there but fail a checksum show only when they are read.
pub fn lost(source: &Src) -> Result<Vec<(Range<u64>, Error)>> {
    let mut lost: Vec<(Range<u64>, Error)> = Vec::new();
    for run in runs(source)? {
        let (offset, Traced { len, place: Place::Missing(cause), .. }) = run? else { continue };
        match lost.last_mut() {
            Some((last, _)) if last.end == offset => last.end += len,
            _ => lost.push((offset..offset + len, cause)),
        }
    }
    Ok(lost)
}
