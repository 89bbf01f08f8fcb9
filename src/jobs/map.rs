//! Lists where each range of a file comes from. Serialised, a [`MappedRange`] is an item of
//! `fwmount map --json`, less the lists of its unit's own ranges.

use std::{fmt, sync::Arc};

use serde::Serialize;

pub use crate::source::trace::{LayerOffset, RangeKind};
use crate::{
    error::Result,
    source::{
        Src, Unit,
        trace::{Traced, Tracer},
    },
    sync::Mutex,
};

/// The ranges of a file, in order. They are found as they are asked for, since there may be
/// millions.
pub struct Ranges {
    /// Shared with the ranges of the units below, so that a unit has one number everywhere.
    tracer: Arc<Mutex<Tracer>>,
    source: Src,
    offset: u64,
    size: u64,
}

/// Bytes of a file that have one explanation.
#[derive(Serialize)]
#[non_exhaustive]
pub struct MappedRange {
    /// Where it starts in the file.
    pub offset: u64,
    /// Its length in bytes.
    pub length: u64,
    /// What gives its bytes.
    #[serde(flatten)]
    pub kind: RangeKind,
    /// Each layer on the way from the file down to that.
    pub layers: Vec<LayerOffset>,
    #[serde(skip)]
    unit: Option<(Unit, Arc<Mutex<Tracer>>)>,
}

impl Ranges {
    pub(crate) fn of(source: Src) -> Result<Self> {
        Self::with_tracer(source, Arc::default())
    }

    fn with_tracer(source: Src, tracer: Arc<Mutex<Tracer>>) -> Result<Self> {
        Ok(Self { tracer, size: source.len()?, source, offset: 0 })
    }

    /// The length that all the ranges add up to.
    pub fn size(&self) -> u64 {
        self.size
    }
}

impl Iterator for Ranges {
    type Item = Result<MappedRange>;

    /// Nothing follows an error.
    fn next(&mut self) -> Option<Self::Item> {
        if self.offset >= self.size {
            return None;
        }
        let rest = self.size - self.offset;
        let run = self.tracer.lock().trace(self.source.clone(), self.offset, rest);
        let range = run.map(|Traced { len, layers, kind, unit }| {
            let unit = unit.map(|unit| (unit, self.tracer.clone()));
            MappedRange { offset: self.offset, length: len, kind, layers, unit }
        });
        self.offset += range.as_ref().map_or(rest, |range| range.length);
        Some(range)
    }
}

impl MappedRange {
    /// For an encoded range, the ranges of the bytes that its whole unit is decoded from.
    pub fn stored(&self) -> Result<Option<Ranges>> {
        self.part_of_unit(|unit| unit.stored.clone())
    }

    /// For a range in a patch, the ranges of the earlier build that the patch applies to.
    pub fn base(&self) -> Result<Option<Ranges>> {
        self.part_of_unit(|unit| unit.base.clone())
    }

    fn part_of_unit(&self, part: fn(&Unit) -> Option<Src>) -> Result<Option<Ranges>> {
        let Some((unit, tracer)) = &self.unit else { return Ok(None) };
        let Some(source) = part(unit) else { return Ok(None) };
        Ranges::with_tracer(source, tracer.clone()).map(Some)
    }
}

impl fmt::Debug for Ranges {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ranges").field("offset", &self.offset).field("size", &self.size).finish()
    }
}

impl fmt::Debug for MappedRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("MappedRange")
            .field("offset", &self.offset)
            .field("length", &self.length)
            .field("kind", &self.kind)
            .field("layers", &self.layers)
            .finish()
    }
}
