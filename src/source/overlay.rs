//! Images written over each other, where a hole lets the one below show through.

use std::sync::Arc;

use super::{Holes, Origin, Source, Span, Src};
use crate::error::{Error, Result};

/// The last layer with data at an offset wins, and the last layer fixes the size.
pub struct Overlay {
    layer: &'static str,
    layers: Vec<Src>,
    len: u64,
    hole_fill: u8,
    lost: Option<Lost>,
}

/// Some layers are absent. They would have covered only offsets outside `trusted`.
struct Lost {
    cause: Error,
    trusted: Vec<std::ops::Range<u64>>,
}

impl Overlay {
    /// Stacks `layers`, bottom first.
    pub fn new(layer: &'static str, layers: Vec<Src>, hole_fill: u8) -> Result<Self> {
        let len = layers.last().map_or(Ok(0), |top| top.len())?;
        Ok(Self { layer, layers, len, hole_fill, lost: None })
    }

    /// Makes holes fail for `cause`, except within the ranges that no absent layer could cover.
    pub fn with_lost(self, cause: Error, trusted: Vec<std::ops::Range<u64>>) -> Self {
        Self { lost: Some(Lost { cause, trusted }), ..self }
    }

    pub fn source(self) -> Src {
        Arc::new(self)
    }

    fn uncovered(&self, offset: u64, len: u64) -> Span {
        let hole = Origin::Hole(self.hole_fill);
        let Some(lost) = &self.lost else { return Span { len, origin: hole } };
        if let Some(range) = lost.trusted.iter().find(|range| range.contains(&offset)) {
            return Span { len: len.min(range.end - offset), origin: hole };
        }
        let starts = lost.trusted.iter().filter(|range| range.start > offset);
        let len = starts.map(|range| range.start - offset).fold(len, u64::min);
        Span { len, origin: Origin::Missing(lost.cause.clone()) }
    }
}

impl Source for Overlay {
    fn layer(&self) -> &str {
        self.layer
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.len)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        if offset >= self.len {
            return Ok(None);
        }
        let mut len = self.len - offset;
        for layer in self.layers.iter().rev() {
            // A shorter layer cuts off whatever was written before it, as in simg2img.
            let Some(span) = layer.span_at(offset)? else { break };
            len = len.min(span.len);
            if !matches!(span.origin, Origin::Hole(_)) {
                return Ok(Some(Span { len, origin: span.origin }));
            }
        }
        Ok(Some(self.uncovered(offset, len)))
    }

    fn slow_seek(&self) -> bool {
        self.layers.iter().any(|layer| layer.slow_seek())
    }

    fn holes(&self) -> Holes {
        let estimates = self.layers.iter().filter_map(|layer| match layer.holes() {
            Holes::Unindexed { data } => Some(data),
            _ => None,
        });
        estimates
            .reduce(u64::saturating_add)
            .map_or(Holes::Indexed, |data| Holes::Unindexed { data })
    }

    fn prepare(&self) -> Result<()> {
        self.layers.iter().try_for_each(|layer| layer.prepare())
    }
}
