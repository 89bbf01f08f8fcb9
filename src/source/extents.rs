//! The extent map: sorted logical ranges, each with its origin, found by binary search.

use std::sync::Arc;

use super::{Origin, ReadAhead, Source, Span, Src, Units};
use crate::{
    error::{Error, Result},
    limits::{self, MAX_EXTENTS},
};

/// The compact form of an [`Origin`]. Its numbers index the tables of an [`Extents`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mapping {
    Raw { source: u32, offset: u64 },
    Fill([u8; 4]),
    Hole,
    Encoded { unit: u32, offset: u64 },
    Missing(u32),
}

impl Mapping {
    /// A range of the first source.
    pub fn raw(offset: u64) -> Self {
        Self::Raw { source: 0, offset }
    }

    /// The mapping as it continues `distance` bytes further on.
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
    mapping: Mapping,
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
    /// An empty index whose [`Mapping::raw`] ranges lie in `source`.
    pub fn over(source: &Src) -> Self {
        Self { sources: vec![source.clone()], ..Self::default() }
    }

    pub fn set_hole_fill(&mut self, byte: u8) {
        self.hole_fill = byte;
    }

    /// Sets the units that [`Mapping::Encoded`] refers to.
    pub fn set_units(&mut self, units: Arc<Units>) {
        self.units = Some(units);
    }

    /// Sets what [`Source::remainder`] gives.
    pub fn set_remainder(&mut self, remainder: Src) {
        self.remainder = Some(remainder);
    }

    /// The mapping for the range of a further `source` that starts at `offset`.
    pub fn add_source(&mut self, source: Src, offset: u64) -> Mapping {
        self.sources.push(source);
        Mapping::Raw { source: self.sources.len() as u32 - 1, offset }
    }

    /// The mapping for bytes that are lost for `cause`.
    pub fn add_cause(&mut self, cause: Error) -> Mapping {
        self.causes.push(cause);
        Mapping::Missing(self.causes.len() as u32 - 1)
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
    pub fn push(&mut self, len: u64, mapping: Mapping) -> Result<()> {
        let end = self.len.saturating_add(len);
        limits::check("the size of a file", end, i64::MAX as u64)?;
        let continues = self
            .list
            .last()
            .is_some_and(|last| last.mapping.advanced(self.len - last.start) == mapping);
        if len > 0 && !continues {
            let count = self.list.len();
            limits::check("the number of extents", count as u64 + 1, MAX_EXTENTS)?;
            if count == self.list.capacity() {
                // Doubling could leave 48 bytes allocated for each extent.
                self.list.reserve_exact(count / 2 + 1);
            }
            self.list.push(Extent { start: self.len, mapping });
        }
        self.len = end;
        Ok(())
    }

    /// Appends `mapping` up to `end`, if the map is shorter than that.
    pub fn pad_to(&mut self, end: u64, mapping: Mapping) -> Result<()> {
        self.push(end.saturating_sub(self.len), mapping)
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
        let Extent { start, mapping } = self.list[next - 1];
        let origin = match mapping.advanced(offset - start) {
            Mapping::Raw { source, offset } => {
                Origin::Raw { source: self.sources[source as usize].clone(), offset }
            }
            Mapping::Fill(pattern) => Origin::Fill(pattern),
            Mapping::Hole => Origin::Hole(self.hole_fill),
            Mapping::Encoded { unit, offset } => {
                let units = self.units.clone().expect("encoded mappings come with their units");
                Origin::Encoded { units, index: unit.into(), offset }
            }
            Mapping::Missing(cause) => Origin::Missing(self.causes[cause as usize].clone()),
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
        let mapping = extents.add_cause(cause);
        extents.push(len, mapping)?;
        Ok(extents.finish(layer))
    }

    /// `parts`, one after another.
    pub fn concat(layer: &'static str, parts: impl IntoIterator<Item = Src>) -> Result<Src> {
        let mut extents = Extents::default();
        for part in parts {
            let len = part.len()?;
            let mapping = extents.add_source(part, 0);
            extents.push(len, mapping)?;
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

    fn read_ahead(&self) -> Option<&ReadAhead> {
        self.extents.units.as_ref()?.read_ahead()
    }

    fn remainder(&self) -> Result<Option<Src>> {
        Ok(self.extents.remainder.clone())
    }
}
