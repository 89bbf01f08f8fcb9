//! Lists where each range of a file comes from. Serialised, a [`MappedRange`] is an item of
//! `fwmount map --json`, less the lists of its unit's own ranges.

use std::{fmt, sync::Arc};

use serde::{Serialize, Serializer};

use super::json::as_text;
use crate::{
    error::{Error, Result},
    source::{
        Src, Unit, hex,
        trace::{Traced, Tracer, Whereabouts},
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

/// What gives the bytes of a [`MappedRange`].
#[derive(Clone, Debug, Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
#[non_exhaustive]
pub enum RangeKind {
    /// They stand in an input as they are.
    #[non_exhaustive]
    Data {
        /// The name of the input.
        input: String,
        /// Where they start in it.
        input_offset: u64,
    },
    /// fwmount makes them, as it does the headers of split pieces.
    Generated,
    /// The format says that a pattern is repeated here.
    #[non_exhaustive]
    Fill {
        /// The bytes that are repeated.
        #[serde(serialize_with = "as_hex")]
        pattern: [u8; 4],
    },
    /// The format stores nothing here.
    #[non_exhaustive]
    Hole {
        /// The byte that the hole reads as.
        #[serde(serialize_with = "as_hex")]
        pattern: [u8; 1],
    },
    /// They are lost, and reading them fails.
    #[non_exhaustive]
    Missing {
        /// Why.
        #[serde(serialize_with = "as_text")]
        cause: Error,
    },
    /// They are part of what a unit decodes to. See [`MappedRange::stored`].
    #[non_exhaustive]
    Encoded {
        /// The compression or the kind of patch.
        codec: &'static str,
        /// A number that all ranges in this unit have.
        unit: usize,
        /// Where the range starts in the decoded unit.
        unit_offset: u64,
        /// The length of the decoded unit.
        unit_size: u64,
    },
}

/// Where a range starts in one of the layers that it passes through.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct LayerOffset {
    /// The name of the layer.
    pub layer: String,
    /// The offset in the bytes that the layer gives.
    pub offset: u64,
}

fn as_hex<S: Serializer>(bytes: &[u8], serializer: S) -> std::result::Result<S::Ok, S::Error> {
    serializer.serialize_str(&hex(bytes))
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

    fn describe(&self, run: Traced) -> MappedRange {
        let mut unit = None;
        let kind = match run.place {
            Whereabouts::Input(input, input_offset) => RangeKind::Data { input, input_offset },
            Whereabouts::Generated => RangeKind::Generated,
            Whereabouts::Fill(pattern) => RangeKind::Fill { pattern },
            Whereabouts::Hole(byte) => RangeKind::Hole { pattern: [byte] },
            Whereabouts::Missing(cause) => RangeKind::Missing { cause },
            Whereabouts::Encoded { unit: encoded, id, offset, len } => {
                let codec = encoded.codec;
                unit = Some((encoded, self.tracer.clone()));
                RangeKind::Encoded { codec, unit: id, unit_offset: offset, unit_size: len }
            }
        };
        let layers = run.layers.into_iter().map(|(layer, offset)| LayerOffset { layer, offset });
        MappedRange { offset: self.offset, length: run.len, kind, layers: layers.collect(), unit }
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
        let range = run.map(|run| self.describe(run));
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
