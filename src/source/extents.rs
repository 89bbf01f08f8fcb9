//! The extent map: sorted logical ranges, each with its origin, found by binary search.

use std::sync::Arc;

use super::{Origin, Pace, Source, Span, Src, Units};
use crate::{
    error::{Error, Result},
    limits::{self, MAX_EXTENTS},
};

/// The compact form of an [`Origin`]. Its numbers index the tables of an [`Extents`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Piece {
    Raw { source: u32, offset: u64 },
    Fill([u8; 4]),
    Hole,
    Encoded { unit: u32, offset: u64 },
    Missing(u32),
}

impl Piece {
    /// A range of the first source.
    pub fn raw(offset: u64) -> Self {
        Self::Raw { source: 0, offset }
    }

    /// The piece as it continues `distance` bytes further on.
    pub fn advanced(self, distance: u64) -> Self {
        match self {
            Self::Raw { source, offset } => {
                Self::Raw { source, offset: offset.saturating_add(distance) }
            }
            Self::Encoded { unit, offset } => {
                Self::Encoded { unit, offset: offset.saturating_add(distance) }
            }
            Self::Fill(mut pattern) => {
                pattern.rotate_left((distance % 4) as usize);
                Self::Fill(pattern)
            }
            Self::Hole | Self::Missing(_) => self,
        }
    }
}

#[derive(Clone, Copy)]
struct Extent {
    start: u64,
    piece: Piece,
}

// The index of a sparse image takes this many bytes for each chunk.
const _: () = assert!(size_of::<Extent>() == 24);

/// An index that is built front to back, and can be searched while it grows.
#[derive(Clone, Default)]
pub struct Extents {
    list: Vec<Extent>,
    len: u64,
    sources: Vec<Src>,
    causes: Vec<Error>,
    units: Option<Arc<Units>>,
    hole_fill: u8,
    remainder: Option<Src>,
}

impl Extents {
    /// An empty index whose [`Piece::raw`] ranges lie in `source`.
    pub fn over(source: &Src) -> Self {
        Self { sources: vec![source.clone()], ..Self::default() }
    }

    pub fn set_hole_fill(&mut self, byte: u8) {
        self.hole_fill = byte;
    }

    /// Sets the units that [`Piece::Encoded`] refers to.
    pub fn set_units(&mut self, units: Arc<Units>) {
        self.units = Some(units);
    }

    /// Sets what [`Source::remainder`] gives.
    pub fn set_remainder(&mut self, remainder: Src) {
        self.remainder = Some(remainder);
    }

    /// The piece for the range of a further `source` that starts at `offset`.
    pub fn add_source(&mut self, source: Src, offset: u64) -> Piece {
        self.sources.push(source);
        Piece::Raw { source: self.sources.len() as u32 - 1, offset }
    }

    /// The piece for bytes that are lost for `cause`.
    pub fn add_cause(&mut self, cause: Error) -> Piece {
        self.causes.push(cause);
        Piece::Missing(self.causes.len() as u32 - 1)
    }

    /// The number of bytes mapped so far.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// The number of extents.
    pub fn count(&self) -> u64 {
        self.list.len() as u64
    }

    /// Appends `len` bytes, joining them to the last extent where they continue it.
    pub fn push(&mut self, len: u64, piece: Piece) -> Result<()> {
        let end = self.len.saturating_add(len);
        limits::check("the size of a file", end, i64::MAX as u64)?;
        let continues = self
            .list
            .last()
            .is_some_and(|last| last.piece.advanced(self.len - last.start) == piece);
        if len > 0 && !continues {
            let count = self.list.len();
            limits::check("the number of extents", count as u64 + 1, MAX_EXTENTS)?;
            if count == self.list.capacity() {
                // Doubling could leave 48 bytes allocated for each extent.
                self.list.reserve_exact(count / 2 + 1);
            }
            self.list.push(Extent { start: self.len, piece });
        }
        self.len = end;
        Ok(())
    }

    /// Appends `piece` up to `end`, if the map is shorter than that.
    pub fn pad_to(&mut self, end: u64, piece: Piece) -> Result<()> {
        self.push(end.saturating_sub(self.len), piece)
    }

    /// Cuts the map to `len` bytes.
    pub fn truncate(&mut self, len: u64) {
        self.len = self.len.min(len);
        self.list.truncate(self.list.partition_point(|extent| extent.start < self.len));
    }

    /// The span at `offset`, if the index reaches that far.
    pub fn span_at(&self, offset: u64) -> Option<Span> {
        if offset >= self.len {
            return None;
        }
        let next = self.list.partition_point(|extent| extent.start <= offset);
        let Extent { start, piece } = self.list[next - 1];
        let origin = match piece.advanced(offset - start) {
            Piece::Raw { source, offset } => {
                Origin::Raw { source: self.sources[source as usize].clone(), offset }
            }
            Piece::Fill(pattern) => Origin::Fill(pattern),
            Piece::Hole => Origin::Hole(self.hole_fill),
            Piece::Encoded { unit, offset } => {
                let units = self.units.clone().expect("encoded pieces come with their units");
                Origin::Encoded { units, index: unit.into(), offset }
            }
            Piece::Missing(cause) => Origin::Missing(self.causes[cause as usize].clone()),
        };
        let end = self.list.get(next).map_or(self.len, |extent| extent.start);
        Some(Span { len: end - offset, origin })
    }

    /// Turns the complete index into a source.
    pub fn finish(mut self, layer: &'static str) -> Src {
        self.list.shrink_to_fit();
        let slow = self.units.is_some() || self.sources.iter().any(|source| source.slow_seek());
        Arc::new(ExtentMap { layer, slow, extents: self })
    }
}

/// A complete [`Extents`], as a source.
pub struct ExtentMap {
    layer: &'static str,
    slow: bool,
    extents: Extents,
}

impl ExtentMap {
    /// `len` bytes that are all lost for `cause`.
    pub fn missing(layer: &'static str, len: u64, cause: Error) -> Result<Src> {
        let mut extents = Extents::default();
        let piece = extents.add_cause(cause);
        extents.push(len, piece)?;
        Ok(extents.finish(layer))
    }

    /// `parts`, one after another.
    pub fn concat(layer: &'static str, parts: impl IntoIterator<Item = Src>) -> Result<Src> {
        let mut extents = Extents::default();
        for part in parts {
            let len = part.len()?;
            let piece = extents.add_source(part, 0);
            extents.push(len, piece)?;
        }
        Ok(extents.finish(layer))
    }
}

impl Source for ExtentMap {
    fn layer(&self) -> &str {
        self.layer
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.extents.len)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        Ok(self.extents.span_at(offset))
    }

    fn slow_seek(&self) -> bool {
        self.slow
    }

    fn pace(&self) -> Option<&Pace> {
        self.extents.units.as_ref()?.pace()
    }

    fn remainder(&self) -> Result<Option<Src>> {
        Ok(self.extents.remainder.clone())
    }
}
