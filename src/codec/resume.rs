//! Takes restart points from a deflate stream as it is decoded, and holds it to those that are saved.

use std::sync::Arc;

use super::{
    engine::Engine,
    saved::{LayerIndex, RestartPoint},
};
use crate::{
    error::Result,
    limits::{CHECKSUMS, KIB},
    source::{Fields, Src},
};

/// Reads start at the start of a unit, so a point serves best just before one. Most deflate blocks
/// decode to less than this.
const NEAR_UNIT_END: u64 = 192 * KIB;
/// After this many blocks in a row have ended elsewhere, any place will do.
const MOST_BLOCKS_PASSED: u32 = 200;

/// An offer costs deflating a window, and a block may have just ten bits.
const LEAST_BETWEEN_OFFERS: u64 = 16 << 10;

const GZIP_TRAILER: u64 = 8;

/// Goes along with one decoder.
#[derive(Clone)]
pub struct Tracker {
    saved: Arc<LayerIndex>,
    unit: u64,
    /// Where the current gzip member starts in the decoded bytes.
    member_start: u64,
    /// Whether the member was entered at a restart point, so that zlib does not check its trailer.
    owes_trailer: bool,
    blocks_passed: u32,
    /// No place before this bit of the stored bytes is offered.
    next_offer: u64,
}

/// What to do in the next step.
pub struct Plan {
    /// The next saved point. The step must not decode past it.
    pub next: Option<RestartPoint>,
    /// Whether the step should stop at the end of a block.
    pub wants_point: bool,
}

impl Tracker {
    /// The decoder's output is cut into units of `unit` bytes.
    pub fn new(saved: &Arc<LayerIndex>, unit: u64) -> Self {
        Self {
            saved: saved.clone(),
            unit,
            member_start: 0,
            owes_trailer: false,
            blocks_passed: 0,
            next_offer: 0,
        }
    }

    pub fn resumed(self, point: &RestartPoint, is_gzip: bool) -> Self {
        Self { member_start: point.member_start, owes_trailer: is_gzip, ..self }
    }

    pub fn plan(&self, consumed: u64, produced: u64) -> Plan {
        let next = self.saved.point_after(produced);
        Plan { wants_point: next.is_none() && self.saved.wants_point(8 * consumed), next }
    }

    /// Fails if the bytes up to `point` are not those that were there when it was saved.
    pub fn check(&self, point: &RestartPoint, crc32: u32) -> Result<()> {
        // A point at the very start of a gzip member is reached in the member before.
        let agrees = point.member_start != self.member_start || point.crc32 == crc32;
        ensure!(agrees || !CHECKSUMS, Damaged, "it differs from when its index was saved");
        Ok(())
    }

    /// Offers the index the place between two blocks at which `engine` stands.
    pub fn offer(&mut self, engine: &dyn Engine, offset: u64, bit_offset: u64, crc32: u32) {
        self.blocks_passed += 1;
        let is_well_placed = offset.next_multiple_of(self.unit) - offset <= NEAR_UNIT_END;
        if (is_well_placed || self.blocks_passed > MOST_BLOCKS_PASSED)
            && offset > 0
            && bit_offset >= self.next_offer
            && let Some(window) = engine.window()
        {
            let point = RestartPoint { offset, bit_offset, member_start: self.member_start, crc32 };
            self.saved.offer_point(&point, &window);
            self.blocks_passed = 0;
            self.next_offer = bit_offset + 8 * LEAST_BETWEEN_OFFERS;
        }
    }

    /// Ends a gzip member whose deflate data ends at `consumed`. Returns how many more stored bytes
    /// belong to it.
    pub fn end_member(
        &mut self,
        stored: &Src,
        consumed: u64,
        produced: u64,
        crc32: u32,
    ) -> Result<u64> {
        let len = produced - std::mem::replace(&mut self.member_start, produced);
        if !std::mem::take(&mut self.owes_trailer) {
            return Ok(0);
        }
        let trailer = stored.read_vec(consumed, GZIP_TRAILER)?;
        ensure!(trailer.le32(0)? == crc32, Damaged, "incorrect data check");
        ensure!(trailer.le32(4)? == len as u32, Damaged, "incorrect length check");
        Ok(GZIP_TRAILER)
    }
}
