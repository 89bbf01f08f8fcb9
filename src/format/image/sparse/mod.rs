//! Android sparse images, also where `cat` has joined the pieces of a set into one file.

pub mod assembly;
mod chunks;
mod flashed;
mod index;
mod names;
pub mod piece;
mod report;
mod search;
pub mod set;
pub mod split;
mod verify;

use std::{ops::Range, sync::Arc};

use chunks::{Header, MAGIC};
use index::{Expanded, Indexed};
use report::SparseReport;

use super::completeness::{self, Gap, GapChecked, HEADERS, Neighbours, Shares};
use crate::{
    error::Result,
    format::{Env, Opened, Request},
    limits::{self, MAX_PIECES, MIB},
    source::{Holes, Memo, Origin, Overlay, Source, Span, Src},
};

/// A file up to this size is indexed whole at first use, even where seeking is slow, as it is
/// behind a codec.
const QUICK_TO_INDEX: u64 = 16 * MIB;

pub fn probe(head: &[u8]) -> bool {
    head.starts_with(&MAGIC)
}

pub fn open(request: &Request) -> Result<Opened> {
    let source = request.source;
    let eager = !source.slow_seek() || source.known_len().is_some_and(|len| len <= QUICK_TO_INDEX);
    let file = Sparse::new(source, Header::read(source, 0)?, eager, request.env);
    let is_named_as_piece =
        names::numbers_in(request.name).iter().any(|name| name.suggests_piece());
    let file = Arc::new(Sparse { is_named_as_piece, ..file });
    let image = GapChecked::new(file.clone(), request.env);
    Ok(Opened::bytes(image.clone(), Arc::new(SparseReport { file, image })))
}

/// One file, as the image that it expands to.
struct Sparse {
    source: Src,
    env: Arc<Env>,
    first: Arc<Expanded>,
    eager: bool,
    is_named_as_piece: bool,
    whole: Memo<Whole>,
}

/// The file, indexed to its end.
struct Whole {
    image: Src,
    pieces: Vec<(Header, Indexed)>,
}

impl Sparse {
    /// With `eager`, the first use indexes the whole file.
    fn new(source: &Src, header: Header, eager: bool, env: &Arc<Env>) -> Self {
        Self {
            source: source.clone(),
            env: env.clone(),
            first: Expanded::new(source, header, env),
            eager,
            is_named_as_piece: false,
            whole: Memo::default(),
        }
    }

    /// The share of each piece in the file. There are several only where `cat` has joined them.
    fn shares(&self) -> Result<Vec<Range<u64>>> {
        Ok(self.whole()?.pieces.iter().filter_map(|(_, summary)| summary.written.clone()).collect())
    }

    fn whole(&self) -> Result<&Whole> {
        self.whole.get(|| self.index_whole())
    }

    fn index_whole(&self) -> Result<Whole> {
        let mut layers: Vec<Src> = Vec::new();
        let mut pieces = Vec::new();
        let mut next = Some(self.first.clone());
        let mut lost = None;
        while let Some(piece) = next {
            let summary = piece.summary()?;
            next = match self.piece_after(&summary) {
                Err(error) if self.env.salvage && error.is_lasting() => {
                    lost = Some(error);
                    None
                }
                other => other?,
            };
            pieces.push((piece.header, summary));
            layers.push(piece);
            limits::check("the number of joined sparse files", pieces.len() as u64, MAX_PIECES)?;
        }
        self.check_overlap(&pieces)?;
        if let ([only], None) = (&layers[..], &lost) {
            return Ok(Whole { image: only.clone(), pieces });
        }
        let mut image = Overlay::new("sparse", layers, self.env.hole_fill)?;
        if let Some(cause) = lost {
            let shares = pieces.iter().filter_map(|(_, summary)| summary.written.clone());
            image = image.with_lost(cause, shares.collect());
        }
        Ok(Whole { image: image.source(), pieces })
    }

    /// A further piece of the same image, right after the last chunk of another.
    fn piece_after(&self, previous: &Indexed) -> Result<Option<Arc<Expanded>>> {
        if previous.damage.is_some() || self.source.read_up_to(previous.stored_end, 4)? != MAGIC {
            return Ok(None);
        }
        let header = Header::read(&self.source, previous.stored_end)?;
        if header.len() != self.first.header.len() {
            return Ok(None);
        }
        Ok(Some(Expanded::new(&self.source, header, &self.env)))
    }

    /// Lazy reads have trusted the first piece, so no later one may turn out to overwrite it.
    fn check_overlap(&self, pieces: &[(Header, Indexed)]) -> Result<()> {
        let (Some(first), false) = (&pieces[0].1.written, self.eager) else { return Ok(()) };
        let trusted_from = if first.start < HEADERS { 0 } else { first.start };
        let mut later = pieces[1..].iter().filter_map(|piece| piece.1.written.as_ref());
        ensure!(
            !later.any(|range| range.start < first.end && trusted_from < range.end),
            Unsupported,
            "sparse files that were joined and overwrite each other cannot be read through \
             compression or a URL; copy the file out first"
        );
        Ok(())
    }

    /// Whether the first piece writes something both before and after the hole at `offset`.
    /// Only outside that can another piece of a set have its share. The piece that writes the
    /// headers has no other before it.
    fn is_inner_hole(&self, offset: u64) -> Result<bool> {
        Ok(self.first.next_data(0)?.is_some_and(|data| data < offset.max(HEADERS))
            && self.first.next_data(offset)?.is_some())
    }
}

impl Source for Sparse {
    fn layer(&self) -> &str {
        "sparse"
    }

    fn known_len(&self) -> Option<u64> {
        self.first.known_len()
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        if !self.eager && self.whole.is_unset() {
            let span = self.first.span_at(offset)?;
            if !matches!(span, Some(Span { origin: Origin::Hole(_), .. }))
                || self.is_inner_hole(offset)?
            {
                return Ok(span);
            }
        }
        self.whole()?.image.span_at(offset)
    }

    fn peek(&self, buffer: &mut [u8]) -> Result<usize> {
        let starts_with_data =
            !matches!(self.first.span_at(0)?, Some(Span { origin: Origin::Hole(_), .. }));
        if starts_with_data { self.first.read_at(0, buffer) } else { self.read_at(0, buffer) }
    }

    fn slow_seek(&self) -> bool {
        self.source.slow_seek()
    }

    fn holes(&self) -> Holes {
        if self.eager {
            return Holes::Indexed;
        }
        Holes::Unindexed { data: self.source.known_len().unwrap_or(u64::MAX) }
    }

    fn prepare(&self) -> Result<()> {
        if self.eager { self.whole().map(drop) } else { Ok(()) }
    }
}

impl Shares for Sparse {
    fn is_within_share(&self, offset: u64) -> Result<bool> {
        if !self.eager && self.whole.is_unset() && self.is_inner_hole(offset)? {
            return Ok(true);
        }
        let shares = self.shares()?;
        let first = shares.iter().map(|share| share.start).min().unwrap_or(u64::MAX);
        let is_before_headers = offset < first && first < HEADERS;
        Ok(is_before_headers || shares.iter().any(|share| share.contains(&offset)))
    }

    fn gaps(&self) -> Result<Vec<Gap>> {
        let shares = self.shares()?;
        let Some(start) = shares.iter().map(|share| share.start).min() else {
            return Ok(Vec::new());
        };
        let mut gaps = Vec::new();
        // One file that starts late may be a patch, or a whole image that starts with zeros.
        if shares.len() > 1 {
            gaps.extend(completeness::before_first_share(start));
        }
        let is_piece = self.is_named_as_piece || shares.len() > 1;
        let len = self.first.header.len();
        for range in completeness::uncovered(shares, start, len) {
            let is_open = is_piece && range.end == len;
            let neighbours = if is_open { Neighbours::Open } else { Neighbours::Unknown };
            gaps.push(Gap { range, neighbours });
        }
        Ok(gaps)
    }
}
