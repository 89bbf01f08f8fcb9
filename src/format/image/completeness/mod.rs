//! Keeps an image that lacks a piece from reading as zeros there.
//!
//! A piece's *share* runs from the first byte that it writes to the last. A *gap* is a range that
//! lies in no share. Gaps are normal in whole images, so one gives EIO only on evidence: from the
//! pieces' numbers, or from the image's own tables. That is looked for when a read first gets
//! there.

mod evidence;

use std::{ops::Range, sync::Arc};

use crate::{
    error::{Error, Result},
    format::{
        Env,
        check::{Check, Verdict},
    },
    limits::KIB,
    source::{Holes, Memo, Origin, Source, Span, Src, read_spans},
};

/// Every format has a header in this many bytes from its start, so the first piece writes there.
pub const HEADERS: u64 = 8 * KIB;

/// An image that is made of shares. Its gaps read as holes.
pub trait Shares: Source {
    /// Whether the hole at `offset` is known to be in no gap. This indexes as little as it can.
    fn is_within_share(&self, offset: u64) -> Result<bool>;

    /// The gaps, in order. This indexes every piece.
    fn gaps(&self) -> Result<Vec<Gap>>;

    /// Hears of each read, which follows the spans without passing through this source.
    fn note_read(&self, _offset: u64, _len: usize) {}
}

#[derive(Clone)]
pub struct Gap {
    pub range: Range<u64>,
    pub neighbours: Neighbours,
}

/// What the pieces around a gap say of it.
#[derive(Clone)]
pub enum Neighbours {
    /// Their numbers follow each other.
    Consecutive,
    /// It follows something that is known to be a piece, and nothing says that this is the last.
    Open,
    /// They say nothing, and the file may even be a whole image.
    Unknown,
    /// There are signs of a piece between them, for this reason.
    Apart(String),
    /// There is a piece between them, which cannot be had.
    Lost(Error),
}

/// The ranges from `start` to `len` that none of `shares` covers.
pub fn uncovered(mut shares: Vec<Range<u64>>, start: u64, len: u64) -> Vec<Range<u64>> {
    shares.sort_by_key(|share| share.start);
    let mut gaps = Vec::new();
    let mut covered = start;
    // An empty share at the end closes the gap after the last real one.
    for share in shares.into_iter().chain(std::iter::once(len..len)) {
        if share.start.min(len) > covered {
            gaps.push(covered..share.start.min(len));
        }
        covered = covered.max(share.end);
    }
    gaps
}

/// What is before the first share of several pieces, which starts at `start`.
pub fn before_first_share(start: u64) -> Option<Gap> {
    if start < HEADERS {
        return None;
    }
    let reason = "every image has its headers; the first piece is not among the inputs";
    Some(Gap { range: 0..start, neighbours: Neighbours::Apart(reason.into()) })
}

/// Whether a piece belongs in a gap. Only `Missing` gives EIO; `verify` tells the others apart.
#[derive(Clone)]
enum GapVerdict {
    /// The image's tables show that nothing lies there.
    Unused,
    Unknown,
    Missing(Error),
}

/// Says that a piece seems to be missing, where `reason` says what belongs in `range`.
pub fn seems_missing(range: &Range<u64>, reason: &str) -> Error {
    let Range { start, end } = range;
    error!(
        Truncated,
        "a piece seems to be missing: nothing writes bytes {start:#x} to {end:#x}, where {reason} \
         (--assume-complete reads them as don't-care)"
    )
}

/// An image whose gaps give EIO where a piece seems to be missing.
pub struct GapChecked {
    image: Arc<dyn Shares>,
    env: Arc<Env>,
    verdicts: Memo<Vec<(Range<u64>, GapVerdict)>>,
}

impl GapChecked {
    pub fn new(image: Arc<dyn Shares>, env: &Arc<Env>) -> Arc<Self> {
        Arc::new(Self { image, env: env.clone(), verdicts: Memo::default() })
    }

    fn verdicts(&self) -> Result<&[(Range<u64>, GapVerdict)]> {
        let verdicts = self.verdicts.get(|| {
            let gaps = self.image.gaps()?;
            let image: Src = self.image.clone();
            let verdicts = evidence::judge(&image, &gaps, &self.env)?;
            Ok(gaps.into_iter().map(|gap| gap.range).zip(verdicts).collect())
        });
        verdicts.map(Vec::as_slice)
    }

    /// The check `completeness`.
    pub fn check(self: Arc<Self>) -> Check {
        Check::new("completeness", "", 0, move || {
            let mut verdict = Verdict::Passed("no piece can be missing that holds anything".into());
            for (range, gap_verdict) in self.verdicts()? {
                match gap_verdict {
                    GapVerdict::Missing(cause) => return Ok(Verdict::Failed(cause.to_string())),
                    GapVerdict::Unknown => {
                        verdict = Verdict::NotChecked(format!(
                            "no piece writes bytes {:#x} to {:#x}, and nothing shows whether one \
                             should",
                            range.start, range.end
                        ));
                    }
                    GapVerdict::Unused => {}
                }
            }
            Ok(verdict)
        })
    }
}

impl Source for GapChecked {
    fn layer(&self) -> &str {
        self.image.layer()
    }

    fn known_len(&self) -> Option<u64> {
        self.image.known_len()
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        let Some(mut span) = self.image.span_at(offset)? else { return Ok(None) };
        // The verdicts may cost a walk of every file, so a hole in a share does not ask for them.
        if matches!(span.origin, Origin::Hole(_)) && !self.image.is_within_share(offset)? {
            let gap = self.verdicts()?.iter().find(|(range, _)| range.contains(&offset));
            if let Some((_, GapVerdict::Missing(cause))) = gap {
                span.origin = Origin::Missing(cause.clone());
            }
        }
        Ok(Some(span))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.image.note_read(offset, buffer.len());
        read_spans(self, offset, buffer)
    }

    fn unexamined_span_at(&self, offset: u64) -> Result<Option<Span>> {
        self.image.span_at(offset)
    }

    fn peek(&self, buffer: &mut [u8]) -> Result<usize> {
        self.image.peek(buffer)
    }

    fn slow_seek(&self) -> bool {
        self.image.slow_seek()
    }

    fn holes(&self) -> Holes {
        self.image.holes()
    }

    fn prepare(&self) -> Result<()> {
        self.image.prepare()
    }
}
