//! Where an offset of the old element has gone in the new one.

use super::{layout::Equivalence, order::TieOrder};
use crate::error::Result;

/// The generator's offsets are below this.
pub const OFFSET_BOUND: u32 = i32::MAX as u32;

pub struct OffsetMap {
    /// They ascend by source, and their sources do not overlap.
    entries: Vec<Equivalence>,
    old_len: u32,
    new_len: u32,
    /// Whether two equivalences have the same source, so that the map may depend on their order.
    pub has_ties: bool,
}

impl OffsetMap {
    pub fn new(
        equivalences: &[Equivalence],
        order: TieOrder,
        old_len: u32,
        new_len: u32,
    ) -> Result<Self> {
        let mut entries = equivalences.to_vec();
        order.sort(&mut entries)?;
        let has_ties = entries.windows(2).any(|pair| pair[0].source == pair[1].source);
        trim(&mut entries);
        entries.retain(|entry| entry.len > 0);
        Ok(Self { entries, old_len, new_len, has_ties })
    }

    /// The number of entries that start at or before `offset`.
    #[inline]
    fn count_up_to(&self, offset: u32) -> usize {
        self.entries.partition_point(|entry| entry.source <= offset)
    }

    /// Where the byte at `offset` has been copied to, if it has.
    #[inline]
    pub fn project(&self, offset: u32) -> Option<u32> {
        let entry = self.entries[..self.count_up_to(offset)].last()?;
        let is_copied = offset < entry.source_end();
        if is_copied { Some(offset - entry.source + entry.destination) } else { None }
    }

    /// Like [`OffsetMap::project`], but a byte that is not copied moves with the nearest that is.
    #[inline]
    pub fn project_loosely(&self, offset: u32) -> u32 {
        if let Some(beyond) = offset.checked_sub(self.old_len) {
            return self.new_len.saturating_add(beyond).min(OFFSET_BOUND - 1);
        }
        let (earlier, later) = self.entries.split_at(self.count_up_to(offset));
        let entry = match (earlier.last(), later.first()) {
            (Some(before), Some(after)) => {
                let is_nearer = offset.saturating_sub(before.source_end()) < after.source - offset;
                if is_nearer { before } else { after }
            }
            (Some(only), None) | (None, Some(only)) => only,
            // Without equivalences no reference is copied, so nothing asks.
            (None, None) => return 0,
        };
        let moved = i64::from(offset) - i64::from(entry.source) + i64::from(entry.destination);
        moved.clamp(0, i64::from(self.new_len) - 1) as u32
    }
}

/// Shortens sorted entries until their sources no longer overlap. The longer one prevails, and of
/// two equally long the first.
///
/// This takes linear time. The entries that one round shortens all start at the same place, so the
/// next round that looks at one of them empties it.
fn trim(entries: &mut [Equivalence]) {
    let mut rest = entries;
    while let Some((current, following)) = rest.split_first_mut() {
        let end = current.source_end();
        let overlapping = following.iter().take_while(|entry| entry.source < end);
        let shadowed = overlapping.take_while(|entry| entry.len <= current.len).count();
        rest = match following.get(shadowed).filter(|longer| longer.source < end) {
            Some(longer) => {
                current.len = longer.source - current.source;
                following[..shadowed].iter_mut().for_each(|entry| entry.len = 0);
                &mut following[shadowed..]
            }
            None => {
                for entry in &mut following[..shadowed] {
                    let overlap = end - entry.source;
                    entry.source = end;
                    entry.destination += overlap;
                    entry.len = entry.len.saturating_sub(overlap);
                }
                following
            }
        };
    }
}
