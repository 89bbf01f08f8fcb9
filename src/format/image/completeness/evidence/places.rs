//! Follows the bytes of a partition or a file down to their places in the image.

use std::{collections::HashSet, ops::Range, sync::Arc};

use super::{Examined, Inquiry};
use crate::source::{Origin, Slicing, Src};

/// A range of the image that a partition or file is stored in.
pub struct StoredRange {
    pub range: Range<u64>,
    pub is_compressed: bool,
}

impl Inquiry<'_> {
    /// The gap that holds all `len` bytes at `offset` in `volume`.
    pub(super) fn gap_at(
        &mut self,
        volume: &Src,
        offset: u64,
        len: u64,
    ) -> Examined<Option<usize>> {
        let len = len.min(volume.len()?.saturating_sub(offset));
        Ok(match &self.places(&volume.slice("gap", offset, len))?[..] {
            [only] => self.watched.gap_around(&only.range),
            _ => None,
        })
    }

    /// The gaps that `source` reaches into.
    pub(super) fn gaps_under(&mut self, source: &Src) -> Examined<Vec<usize>> {
        let places = self.places(source)?;
        let gaps: HashSet<_> =
            places.iter().flat_map(|place| self.watched.gaps_in(&place.range)).collect();
        Ok(gaps.into_iter().collect())
    }

    /// Where in the image the bytes of `source` are stored.
    pub(super) fn places(&mut self, source: &Src) -> Examined<Vec<StoredRange>> {
        let mut places = Vec::new();
        self.add_places(source, 0..source.len()?, false, &mut places)?;
        Ok(places)
    }

    fn add_places(
        &mut self,
        source: &Src,
        mut range: Range<u64>,
        is_compressed: bool,
        places: &mut Vec<StoredRange>,
    ) -> Examined<()> {
        if std::ptr::addr_eq(Arc::as_ptr(source), Arc::as_ptr(&self.watched)) {
            if !range.is_empty() {
                places.push(StoredRange { range, is_compressed });
            }
            return Ok(());
        }
        while !range.is_empty() {
            self.count_step()?;
            let Some(span) = source.span_at(range.start)? else { break };
            let len = span.len.min(range.end - range.start);
            match span.origin {
                Origin::Raw { source, offset } => {
                    let lower = offset..offset.saturating_add(len);
                    self.add_places(&source, lower, is_compressed, places)?;
                }
                Origin::Encoded { units, index, .. } => {
                    if let Some(stored) = units.describe(index)?.stored {
                        self.add_places(&stored, 0..stored.len()?, true, places)?;
                    }
                }
                _ => {}
            }
            range.start += len;
        }
        Ok(())
    }
}
