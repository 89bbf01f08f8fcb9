//! Presents an image as sparse files of bounded size, as fastboot sends them.
//!
//! Only the headers are made. The data is served from the image's extent map, so nothing is read
//! to find zeros: what the input knows to be a fill or don't-care stays that, and the rest is raw.

use std::sync::Arc;

use serde::Serialize;
use zerocopy::IntoBytes;

use super::chunks::{CHUNK_TYPE_DONT_CARE, CHUNK_TYPE_FILL, CHUNK_TYPE_RAW, RawChunk, RawHeader};
use crate::{
    error::Result,
    format::{
        Opened,
        archive::{Archive, Entry},
        details,
    },
    limits::{self, MAX_EXTENTS, MAX_PIECES, MIB},
    source::{Extents, Holes, Mapping, Memory, Origin, Source, Src},
};

const FILE_HEADER: u64 = size_of::<RawHeader>() as u64;
const CHUNK_HEADER: u64 = size_of::<RawChunk>() as u64;
/// The header, and a don't-care chunk before and after the piece's share.
const OVERHEAD: u64 = FILE_HEADER + 2 * CHUNK_HEADER;
/// A piece must be able to hold one block.
pub const SMALLEST_PIECE: u64 = OVERHEAD + CHUNK_HEADER + 4096;
/// libsparse writes no larger chunks, since some bootloaders hold a chunk's size in a signed word.
const LARGEST_CHUNK: u64 = 64 * MIB;

#[derive(Serialize)]
struct Info {
    block_size: u64,
    blocks: u64,
    pieces: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum RunKind {
    Raw,
    Fill([u8; 4]),
    DontCare,
}

/// Whole blocks of one kind.
#[derive(Clone, Copy)]
struct Run {
    kind: RunKind,
    blocks: u64,
}

/// What the bytes at `offset` are, and for how many of at most `limit` that holds.
fn classify(source: &dyn Source, offset: u64, limit: u64) -> Result<(RunKind, u64)> {
    let span = if source.holes() == Holes::None { None } else { source.span_at(offset)? };
    let Some(span) = span else { return Ok((RunKind::Raw, limit)) };
    let len = span.len.min(limit);
    Ok(match span.origin {
        Origin::Raw { source, offset } => classify(&*source, offset, len)?,
        Origin::Fill(pattern) => (RunKind::Fill(pattern), len),
        Origin::Hole(_) => (RunKind::DontCare, len),
        _ => (RunKind::Raw, len),
    })
}

/// The runs of `image`. A block of mixed kinds is raw.
fn runs(image: &Src, len: u64, block: u64) -> Result<Vec<Run>> {
    let mut runs = Vec::<Run>::new();
    let mut offset = 0;
    while offset < len {
        let run = match classify(&**image, offset, len - offset)? {
            (kind, known) if kind != RunKind::Raw && known >= block => {
                Run { kind, blocks: known / block }
            }
            (_, known) => Run { kind: RunKind::Raw, blocks: known.div_ceil(block) },
        };
        offset += run.blocks * block;
        match runs.last_mut() {
            Some(last) if last.kind == run.kind => last.blocks += run.blocks,
            _ => runs.push(run),
        }
        limits::check("the number of sparse chunks", runs.len() as u64, MAX_EXTENTS)?;
    }
    Ok(runs)
}

fn stored_len(run: Run, block: u64) -> u64 {
    CHUNK_HEADER
        + match run.kind {
            RunKind::Raw => run.blocks * block,
            RunKind::Fill(_) => 4,
            RunKind::DontCare => 0,
        }
}

/// Deals `runs` out to pieces of at most `size` bytes, cutting raw ones to fill each piece.
fn shares(runs: Vec<Run>, block: u64, size: u64) -> Result<Vec<Vec<Run>>> {
    let mut shares = Vec::new();
    let mut share = Vec::new();
    let mut bytes_left = size - OVERHEAD;
    for mut run in runs {
        while run.blocks > 0 {
            let most = match run.kind {
                RunKind::Raw => bytes_left.saturating_sub(CHUNK_HEADER).min(LARGEST_CHUNK) / block,
                _ if stored_len(run, block) <= bytes_left => run.blocks,
                _ => 0,
            };
            if most == 0 {
                shares.push(std::mem::take(&mut share));
                limits::check("the number of pieces", shares.len() as u64 + 1, MAX_PIECES)
                    .map_err(|error| error.hint("raise --split-size"))?;
                bytes_left = size - OVERHEAD;
                continue;
            }
            let chunk = Run { blocks: run.blocks.min(most), ..run };
            bytes_left -= stored_len(chunk, block);
            run.blocks -= chunk.blocks;
            share.push(chunk);
        }
    }
    shares.push(share);
    Ok(shares)
}

/// The sparse file that has `share` from block `first` on, in an image of `total` blocks.
fn piece(image: &Src, block: u64, total: u64, first: u64, share: &[Run]) -> Result<Src> {
    let end = first + share.iter().map(|run| run.blocks).sum::<u64>();
    // Every piece stands for the whole image, and skips what lies before and after its share.
    let [before, after] =
        [first, total - end].map(|blocks| Run { kind: RunKind::DontCare, blocks });
    let mut chunks = [&[before], share, &[after]].concat();
    chunks.retain(|run| run.blocks > 0);

    let mut headers =
        RawHeader::new(block as u32, total as u32, chunks.len() as u32).as_bytes().to_vec();
    // For each raw chunk, this holds how many bytes of headers precede its data, and the offset and
    // the length of that data in the image.
    let mut data = Vec::new();
    let mut position = 0;
    for &chunk in &chunks {
        let (chunk_type, body) = match &chunk.kind {
            RunKind::Raw => (CHUNK_TYPE_RAW, &[][..]),
            RunKind::Fill(pattern) => (CHUNK_TYPE_FILL, &pattern[..]),
            RunKind::DontCare => (CHUNK_TYPE_DONT_CARE, &[][..]),
        };
        let header =
            RawChunk::new(chunk_type, chunk.blocks as u32, stored_len(chunk, block) as u32);
        headers.extend_from_slice(header.as_bytes());
        headers.extend_from_slice(body);
        if chunk.kind == RunKind::Raw {
            data.push((headers.len() as u64, position, chunk.blocks * block));
        }
        position += chunk.blocks * block;
    }

    let mut extents = Extents::over(image);
    let mut done = 0;
    let len = image.len()?;
    // An empty range at the end brings in the headers that follow the last raw chunk.
    data.push((headers.len() as u64, 0, 0));
    let headers = extents.add_source(Memory::source(headers), 0);
    for (upto, offset, wanted) in data {
        let present = wanted.min(len - offset);
        extents.push(upto - done, headers.advanced(done))?;
        extents.push(present, Mapping::raw(offset))?;
        extents.push(wanted - present, Mapping::Fill([0; 4]))?;
        done = upto;
    }
    Ok(extents.finish("sparse-piece"))
}

/// The files `NAME.img.0`, `NAME.img.1` and so on, each of at most `size` bytes.
pub fn open(name: &str, image: &Src, size: u64) -> Result<Opened> {
    ensure!(
        size >= SMALLEST_PIECE,
        InvalidInput,
        "a piece must have at least {SMALLEST_PIECE} bytes"
    );
    let len = image.len()?;
    // An image that is no multiple of a sector is padded with zeros, as img2simg pads it.
    let sizes = [4096, 2048, 1024, 512];
    let block = sizes.into_iter().find(|&block| len.is_multiple_of(block)).unwrap_or(4096);
    let total = len.div_ceil(block);
    let mut first = 0;
    let mut entries = Vec::new();
    limits::check("the number of blocks", total, u32::MAX.into())?;
    for (number, share) in shares(runs(image, len, block)?, block, size)?.iter().enumerate() {
        let file = piece(image, block, total, first, share)?;
        entries.push((format!("{name}.img.{number}"), Entry::file(file)));
        first += share.iter().map(|run| run.blocks).sum::<u64>();
    }
    let info = details(&Info { block_size: block, blocks: total, pieces: entries.len() })?;
    Ok(Opened::files(Archive::of(entries)?, Arc::new(info)))
}
