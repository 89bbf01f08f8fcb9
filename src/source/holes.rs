//! Finds the ranges that are known to be zeros without reading them, through every layer.

use super::{Holes, Origin, Source};

/// A run of bytes that are all known zeros, or all to be read.
#[derive(Clone, Copy)]
pub struct Run {
    pub len: u64,
    pub zeros: bool,
}

/// The run at `offset`, of at most `limit` bytes. What cannot be mapped counts as data, so that
/// the read that follows reports the failure.
pub fn run_at(source: &dyn Source, offset: u64, limit: u64) -> Run {
    classify(source, offset, limit, true)
}

fn classify(source: &dyn Source, offset: u64, limit: u64, may_index: bool) -> Run {
    let data = Run { len: limit, zeros: false };
    match source.holes() {
        Holes::None => return data,
        Holes::Unindexed { .. } if !may_index => return data,
        _ => {}
    }
    let span = if may_index { source.span_at(offset) } else { source.unexamined_span_at(offset) };
    let Ok(Some(span)) = span else { return data };
    let len = span.len.min(limit);
    match span.origin {
        Origin::Raw { source, offset } => classify(&*source, offset, len, may_index),
        Origin::Hole(0) | Origin::Fill([0, 0, 0, 0]) => Run { len, zeros: true },
        _ => Run { len, zeros: false },
    }
}

/// The first position in `offset..len` that is a hole (`zeros`) or data.
pub fn seek(source: &dyn Source, mut offset: u64, len: u64, zeros: bool) -> Option<u64> {
    while offset < len {
        let run = run_at(source, offset, len - offset);
        if run.zeros == zeros {
            return Some(offset);
        }
        offset += run.len;
    }
    None
}

/// How many of the `len` bytes are not holes, for `st_blocks`. It decodes nothing, and so is an
/// estimate behind a compressed stream.
pub fn data_bytes(source: &dyn Source, len: u64) -> u64 {
    if let Holes::Unindexed { data } = source.holes() {
        return data.min(len);
    }
    let mut offset = 0;
    let mut data = 0;
    while offset < len {
        let run = classify(source, offset, len - offset, false);
        offset += run.len;
        data += if run.zeros { 0 } else { run.len };
    }
    data
}

static ZEROS: [u8; 1 << 16] = [0; 1 << 16];

/// `len` zeros, in pieces.
pub fn zeros(len: u64) -> impl Iterator<Item = &'static [u8]> {
    (0..len).step_by(ZEROS.len()).map(move |done| &ZEROS[..super::clamp(len, done, ZEROS.len())])
}

/// Whether every byte is zero.
pub fn all_zeros(bytes: &[u8]) -> bool {
    bytes.chunks(ZEROS.len()).all(|chunk| chunk == &ZEROS[..chunk.len()])
}
