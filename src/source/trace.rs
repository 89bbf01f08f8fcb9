//! Follows a range of a file down through every layer, to the input or to what else makes it.

use std::{collections::HashMap, ops::Range, sync::Arc};

use super::{Origin, Source, Src, Unit, Units, read::short_read};
use crate::error::{Error, Result};

/// A run of bytes with one explanation.
pub struct Traced {
    pub len: u64,
    /// Each layer on the way down, with the offset of the run in it.
    pub layers: Vec<(String, u64)>,
    pub place: Whereabouts,
}

pub enum Whereabouts {
    /// At this offset of the named input.
    Input(String, u64),
    Generated,
    Fill([u8; 4]),
    Hole(u8),
    /// At `offset` in what `unit` decodes to, which is `len` bytes in all.
    Encoded {
        unit: Unit,
        /// The same for every run that one [`Tracer`] finds in the unit.
        id: usize,
        offset: u64,
        len: u64,
    },
    Missing(Error),
}

/// Traces runs, and remembers the units that it meets, so that each is examined once.
#[derive(Default)]
pub struct Tracer {
    /// By the address of their owner and their index in it.
    units: HashMap<(usize, u64), KnownUnit>,
    /// The owners, held so that no address comes twice.
    owners: HashMap<usize, Owner>,
}

enum Owner {
    Units(Arc<Units>),
    Stream(Src),
}

#[derive(Clone)]
struct KnownUnit {
    id: usize,
    /// Why some of its stored bytes are not there.
    loss: Option<Error>,
}

impl Tracer {
    /// Hands each of the runs that make up `source` to `visit`, with its offset.
    pub fn for_each_run(
        &mut self,
        source: &Src,
        mut visit: impl FnMut(&mut Self, u64, Traced) -> Result<()>,
    ) -> Result<()> {
        let len = source.len()?;
        let mut offset = 0;
        while offset < len {
            let run = self.trace(source.clone(), offset, len - offset)?;
            let start = offset;
            offset += run.len;
            visit(self, start, run)?;
        }
        Ok(())
    }

    /// Why the first range of `source` whose stored bytes are not there is lost.
    pub fn first_loss(&mut self, source: &Src) -> Result<Option<Error>> {
        let len = source.len()?;
        let mut offset = 0;
        while offset < len {
            match self.trace(source.clone(), offset, len - offset)? {
                Traced { place: Whereabouts::Missing(cause), .. } => return Ok(Some(cause)),
                run => offset += run.len,
            }
        }
        Ok(None)
    }

    fn unit(&mut self, owner: Owner, index: u64, stored: Option<&Src>) -> Result<KnownUnit> {
        let address = match &owner {
            Owner::Units(units) => Arc::as_ptr(units).addr(),
            Owner::Stream(stream) => Arc::as_ptr(stream).addr(),
        };
        if let Some(known) = self.units.get(&(address, index)) {
            return Ok(known.clone());
        }
        let loss = match stored {
            Some(stored) => self.first_loss(stored)?,
            None => None,
        };
        let known = KnownUnit { id: self.units.len(), loss };
        self.owners.insert(address, owner);
        self.units.insert((address, index), known.clone());
        Ok(known)
    }

    /// The run at `offset`, of at most `len` bytes.
    pub fn trace(&mut self, mut source: Src, mut offset: u64, mut len: u64) -> Result<Traced> {
        let mut layers = Vec::new();
        let mut probed = false;
        let place = loop {
            let span = match source.span_at(offset) {
                Ok(Some(span)) => span,
                Ok(None) => break Whereabouts::Missing(short_read(offset, len, 0)),
                Err(error) if error.is_lasting() => break Whereabouts::Missing(error),
                Err(error) => return Err(error),
            };
            // Only decoding shows how much of a stream survives the loss of its end.
            if let Origin::Stream { stored, .. } = &span.origin
                && !probed
                && self.unit(Owner::Stream(stored.clone()), 0, Some(stored))?.loss.is_some()
            {
                let _ = source.read_at(source.len()? - 1, &mut [0]);
                probed = true;
                continue;
            }
            len = len.min(span.len);
            if let Origin::Input = span.origin {
                break Whereabouts::Input(source.layer().into(), offset);
            }
            layers.push((source.layer().into(), offset));
            (source, offset) = match span.origin {
                Origin::Raw { source, offset } => (source, offset),
                Origin::Guarded { source, offset } => match self.first_loss(&source)? {
                    Some(cause) => break Whereabouts::Missing(cause),
                    None => (source, offset),
                },
                Origin::Encoded { units, index, offset } => {
                    let unit = units.describe(index)?;
                    let len = units.len(index)?;
                    match self.unit(Owner::Units(units), index, unit.stored.as_ref())? {
                        KnownUnit { loss: Some(cause), .. } => break Whereabouts::Missing(cause),
                        KnownUnit { id, .. } => {
                            break Whereabouts::Encoded { unit, id, offset, len };
                        }
                    }
                }
                Origin::Stream { codec, stored, offset } => {
                    break Whereabouts::Encoded {
                        id: self.unit(Owner::Stream(stored.clone()), 0, Some(&stored))?.id,
                        unit: Unit { codec, stored: Some(stored), base: None },
                        offset,
                        len: source.len()?,
                    };
                }
                Origin::Input | Origin::Generated => break Whereabouts::Generated,
                Origin::Fill(pattern) => break Whereabouts::Fill(pattern),
                Origin::Hole(byte) => break Whereabouts::Hole(byte),
                Origin::Missing(cause) => break Whereabouts::Missing(cause),
            };
        };
        Ok(Traced { len, layers, place })
    }
}

/// The ranges whose stored bytes are not there, each with the cause of its first byte's loss.
/// Bytes that are there but fail a checksum show only when they are read.
pub fn lost(source: &Src) -> Result<Vec<(Range<u64>, Error)>> {
    let mut lost: Vec<(Range<u64>, Error)> = Vec::new();
    Tracer::default().for_each_run(source, |_, offset, run| {
        match (run.place, lost.last_mut()) {
            (Whereabouts::Missing(_), Some((last, _))) if last.end == offset => last.end += run.len,
            (Whereabouts::Missing(cause), _) => lost.push((offset..offset + run.len, cause)),
            _ => {}
        }
        Ok(())
    })?;
    Ok(lost)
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
