//! Android sparse images, also where `cat` has joined the pieces of a set into one file.

pub mod assembly;
mod chunks;
mod index;
mod names;
pub mod piece;
pub mod set;
pub mod split;
mod verify;

use std::{ops::Range, sync::Arc};

use chunks::{Header, MAGIC};
use index::{Expanded, Summary};
use serde_json::{Value, json};

use super::completeness::{self, Gap, Guarded, HEADERS, Neighbours, Shares};
use crate::{
    error::Result,
    format::{
        Env, Opened, Report, Request,
        check::{Check, Verdict, Verifier},
    },
    limits::{self, MAX_PIECES, MIB},
    source::{Holes, Memo, Origin, Overlay, Source, Span, Src},
};

/// Behind a codec, a file up to this size is still indexed whole at first use.
const QUICK_TO_INDEX: u64 = 16 * MIB;

pub fn probe(head: &[u8]) -> bool {
    head.starts_with(&MAGIC)
}

pub fn open(request: &Request) -> Result<Opened> {
    let source = request.source;
    let eager = !source.slow_seek() || source.known_len().is_some_and(|len| len <= QUICK_TO_INDEX);
    let file = Sparse::new(source, Header::read(source, 0)?, eager, request.env);
    let is_named_as_piece = names::readings(request.name).iter().any(|name| name.suggests_piece());
    let file = Arc::new(Sparse { is_named_as_piece, ..file });
    let image = Guarded::new(file.clone(), request.env);
    Ok(Opened::bytes(image.clone(), Arc::new(SparseReport { file, image })))
}

struct SparseReport {
    file: Arc<Sparse>,
    image: Arc<Guarded>,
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
    pieces: Vec<(Header, Summary)>,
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
        self.whole.get(|| {
            let (mut layers, mut pieces) = (Vec::<Src>::new(), Vec::new());
            let (mut next, mut lost) = (Some(self.first.clone()), None);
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
                limits::check(
                    "the number of joined sparse files",
                    pieces.len() as u64,
                    MAX_PIECES,
                )?;
            }
            self.check_overlap(&pieces)?;
            if let ([only], None) = (&layers[..], &lost) {
                return Ok(Whole { image: only.clone(), pieces });
            }
            let mut image = Overlay::new("sparse", layers, self.env.hole_fill)?;
            if let Some(cause) = lost {
                image = image.with_lost(
                    cause,
                    pieces.iter().filter_map(|piece| piece.1.written.clone()).collect(),
                );
            }
            Ok(Whole { image: image.source(), pieces })
        })
    }

    /// Of the CRC chunks and of the header checksum, the worst verdict among the pieces.
    fn verdicts(&self) -> Result<[Verdict; 2]> {
        let mut all = Vec::new();
        for (header, summary) in &self.whole()?.pieces {
            summary.damage.clone().map_or(Ok(()), Err)?;
            all.push(verify::check(&self.source, *header, summary.counts[3] > 0)?);
        }
        let rank = |verdict: &&Verdict| match verdict {
            Verdict::Failed(_) => 0,
            Verdict::Passed(_) => 1,
            Verdict::NotChecked(_) => 2,
        };
        Ok([0, 1].map(|kind| {
            all.iter().map(|piece| &piece[kind]).min_by_key(rank).unwrap_or(&all[0][kind]).clone()
        }))
    }

    /// A further piece of the same image, right after the last chunk of another.
    fn piece_after(&self, previous: &Summary) -> Result<Option<Arc<Expanded>>> {
        if previous.damage.is_some() || self.source.read_up_to(previous.stored_end, 4)? != MAGIC {
            return Ok(None);
        }
        let header = Header::read(&self.source, previous.stored_end)?;
        let same_image = header.len() == self.first.header.len();
        Ok(same_image.then(|| Expanded::new(&self.source, header, &self.env)))
    }

    /// Lazy reads have trusted the first piece, so no later one may turn out to overwrite it.
    fn check_overlap(&self, pieces: &[(Header, Summary)]) -> Result<()> {
        let Some(first) = pieces[0].1.written.as_ref().filter(|_| !self.eager) else {
            return Ok(());
        };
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
        let end_of_hole = |mut position| loop {
            match self.first.span_at(position)? {
                Some(Span { len, origin: Origin::Hole(_) }) => position += len,
                other => return Result::Ok(other.map(|_| position)),
            }
        };
        Ok(end_of_hole(0)?.is_some_and(|data| data < offset.max(HEADERS))
            && end_of_hole(offset)?.is_some())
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
        match self.eager {
            true => Holes::Indexed,
            false => Holes::Unindexed { data: self.source.known_len().unwrap_or(u64::MAX) },
        }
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
        // One file that starts late may be a patch, or a whole image that starts with zeros.
        let before = completeness::before_first_share(start).filter(|_| shares.len() > 1);
        let is_piece = self.is_named_as_piece || shares.len() > 1;
        let len = self.first.header.len();
        let gap = |range: Range<u64>| {
            let is_open = is_piece && range.end == len;
            Gap { range, neighbours: if is_open { Neighbours::Open } else { Neighbours::Unknown } }
        };
        let later = completeness::uncovered(shares, start, len).into_iter().map(gap);
        Ok(before.into_iter().chain(later).collect())
    }
}

impl Report for SparseReport {
    fn info(&self) -> Result<Value> {
        let pieces = &self.file.whole()?.pieces;
        let header = self.file.first.header;
        let count = |kind: usize| pieces.iter().map(|piece| piece.1.counts[kind]).sum::<u64>();
        let stored_end = pieces.last().map_or(0, |piece| piece.1.stored_end);
        Ok(json!({
            "version": format!("1.{}", header.minor_version),
            "header_size": header.header_size,
            "chunk_header_size": header.chunk_header_size,
            "block_size": header.block_size,
            "blocks": header.blocks,
            "image_size": header.len(),
            "checksum": header.checksum,
            "pieces": pieces.len(),
            "chunks": {
                "total": (0..4).map(count).sum::<u64>(),
                "raw": count(0),
                "fill": count(1),
                "dont_care": count(2),
                "crc": count(3),
            },
            "trailing_bytes": self.file.source.len()?.saturating_sub(stored_end),
        }))
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        let bytes = self.file.source.known_len().unwrap_or(0);
        let both = Arc::new(Memo::default());
        let check = |(index, name): (usize, &'static str)| {
            let sparse = self.file.clone();
            let both = both.clone();
            Check::new(name, "", bytes / 2, move || {
                both.get(|| sparse.verdicts()).map(|verdicts| verdicts[index].clone())
            })
        };
        ["sparse-crc", "sparse-checksum"].into_iter().enumerate().map(check).collect()
    }

    /// Most sparse files are whole images, so one alone is reported on only if it is not.
    fn image_checks(self: Arc<Self>) -> Vec<Check> {
        vec![Check { only_if_failed: true, ..self.image.clone().check() }]
    }

    fn warnings(&self) -> Vec<String> {
        let pieces = self.file.whole.ready().map_or(&[][..], |whole| &whole.pieces);
        let warning = |(header, summary): &(Header, Summary)| match &summary.damage {
            Some(damage) => Some(format!("{damage}; the rest of the image gives EIO")),
            None if summary.image_end < header.len() => Some(format!(
                "the chunks cover {} of the image's {} blocks; the rest counts as don't-care",
                summary.image_end / u64::from(header.block_size),
                header.blocks
            )),
            None => None,
        };
        pieces.iter().filter_map(warning).collect()
    }
}
