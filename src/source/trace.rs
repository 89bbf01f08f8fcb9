//! Follows a range of a file down through every layer, to the input or to what else makes it.

use std::{collections::HashMap, sync::Arc};

use serde::Serialize;

use super::{
    Origin, Source, Src, Unit,
    json::{as_hex, as_text},
    read::short_read,
};
use crate::error::{Error, Result};

/// A run of bytes with one explanation.
pub struct Traced {
    pub len: u64,
    /// Each layer on the way down.
    pub layers: Vec<LayerOffset>,
    pub kind: RangeKind,
    /// For an encoded run, what its unit is made from.
    pub unit: Option<Unit>,
}

/// What gives the bytes of a [`MappedRange`](crate::map::MappedRange).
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
    /// They are part of what a unit decodes to. See
    /// [`MappedRange::stored`](crate::map::MappedRange::stored).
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

/// Traces runs, and remembers the units that it meets, so that each is examined once.
#[derive(Default)]
pub struct Tracer {
    /// By the address of their owner and their index in it.
    units: HashMap<(usize, u64), KnownUnit>,
    /// The owners, held so that no address comes twice.
    owners: HashMap<usize, Box<dyn Send>>,
}

#[derive(Clone)]
struct KnownUnit {
    id: usize,
    /// Why some of its stored bytes are not there.
    loss: Option<Error>,
}

impl Tracer {
    /// Why the first range of `source` whose stored bytes are not there is lost.
    pub fn first_loss(&mut self, source: &Src) -> Result<Option<Error>> {
        let len = source.len()?;
        let mut offset = 0;
        while offset < len {
            match self.trace(source.clone(), offset, len - offset)? {
                Traced { kind: RangeKind::Missing { cause }, .. } => return Ok(Some(cause)),
                run => offset += run.len,
            }
        }
        Ok(None)
    }

    fn unit<Owner: ?Sized + Send + Sync + 'static>(
        &mut self,
        owner: &Arc<Owner>,
        index: u64,
        stored: Option<&Src>,
    ) -> Result<KnownUnit> {
        let address = Arc::as_ptr(owner).addr();
        if let Some(known) = self.units.get(&(address, index)) {
            return Ok(known.clone());
        }
        let loss = match stored {
            Some(stored) => self.first_loss(stored)?,
            None => None,
        };
        let known = KnownUnit { id: self.units.len(), loss };
        self.owners.insert(address, Box::new(owner.clone()));
        self.units.insert((address, index), known.clone());
        Ok(known)
    }

    /// The run at `offset`, of at most `len` bytes.
    pub fn trace(&mut self, mut source: Src, mut offset: u64, mut len: u64) -> Result<Traced> {
        let mut layers = Vec::new();
        let mut probed = false;
        let mut unit = None;
        let kind = loop {
            let span = match source.span_at(offset) {
                Ok(Some(span)) => span,
                Ok(None) => break RangeKind::Missing { cause: short_read(offset, len, 0) },
                Err(cause) if cause.is_lasting() => break RangeKind::Missing { cause },
                Err(error) => return Err(error),
            };
            // Only decoding shows how much of a stream survives the loss of its end.
            if let Origin::Stream { stored, .. } = &span.origin
                && !probed
                && self.unit(stored, 0, Some(stored))?.loss.is_some()
            {
                let _ = source.read_at(source.len()? - 1, &mut [0]);
                probed = true;
                continue;
            }
            len = len.min(span.len);
            if let Origin::Input = span.origin {
                break RangeKind::Data { input: source.layer().into(), input_offset: offset };
            }
            layers.push(LayerOffset { layer: source.layer().into(), offset });
            (source, offset) = match span.origin {
                Origin::Raw { source, offset } => (source, offset),
                Origin::Guarded { source, offset } => match self.first_loss(&source)? {
                    Some(cause) => break RangeKind::Missing { cause },
                    None => (source, offset),
                },
                Origin::Encoded { units, index, offset: unit_offset } => {
                    let Unit { codec, stored, base } = units.describe(index)?;
                    let unit_size = units.len(index)?;
                    let KnownUnit { id, loss } = self.unit(&units, index, stored.as_ref())?;
                    if let Some(cause) = loss {
                        break RangeKind::Missing { cause };
                    }
                    unit = Some(Unit { codec, stored, base });
                    break RangeKind::Encoded { codec, unit: id, unit_offset, unit_size };
                }
                Origin::Stream { codec, stored, offset: unit_offset } => {
                    let id = self.unit(&stored, 0, Some(&stored))?.id;
                    let unit_size = source.len()?;
                    unit = Some(Unit { codec, stored: Some(stored), base: None });
                    break RangeKind::Encoded { codec, unit: id, unit_offset, unit_size };
                }
                Origin::Input | Origin::Generated => break RangeKind::Generated,
                Origin::Fill(pattern) => break RangeKind::Fill { pattern },
                Origin::Hole(byte) => break RangeKind::Hole { pattern: [byte] },
                Origin::Missing(cause) => break RangeKind::Missing { cause },
            };
        };
        Ok(Traced { len, layers, kind, unit })
    }
}

/// Where the first byte of `source` is stored in the layer right below it, if it is.
pub fn first_stored_offset(source: &dyn Source) -> Option<u64> {
    match source.span_at(0).ok()??.origin {
        Origin::Raw { offset, .. } => Some(offset),
        Origin::Encoded { units, index, .. } => {
            first_stored_offset(&*units.describe(index).ok()?.stored?)
        }
        _ => None,
    }
}
