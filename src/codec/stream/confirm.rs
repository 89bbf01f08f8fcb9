//! Makes up for the checks that a saved index lets a reader skip.
//!
//! Without an index, listing a tar decodes all of its stream, and so checks it. With one, a read
//! starts at a restart point, and is checked only when a decoder reaches the next point or the end.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Weak,
};

use super::{Decoding, Stream, UNIT};
use crate::{error::Result, limits::MIB, progress::check_cancelled};

/// Where the end of a stream is not in the index, it counts as the next point if it is this near.
const NEAR_END: u64 = 64 * MIB;
/// This stands for the end of the stream among the numbers of units.
pub(super) const END: u64 = u64::MAX;

/// What a stream that an earlier run has indexed still has to decode.
pub struct Unconfirmed {
    /// The units in which a check of what has been read lies.
    owed: BTreeSet<u64>,
    /// The units that this run has decoded.
    decoded: HashSet<u64>,
    is_end_saved: bool,
    is_registered: bool,
}

impl Unconfirmed {
    pub fn new(is_end_saved: bool) -> Self {
        Self { owed: BTreeSet::new(), decoded: HashSet::new(), is_end_saved, is_registered: false }
    }
}

impl Stream {
    /// A decoder that has started at a point inside a unit has not checked that point.
    pub(super) fn record_decoded_from(&self, start: u64) {
        if start.is_multiple_of(UNIT) {
            self.record_decoded(start / UNIT);
        }
    }

    pub(super) fn record_decoded(&self, unit: u64) {
        if let Some(unconfirmed) = &self.unconfirmed {
            let mut unconfirmed = unconfirmed.lock();
            unconfirmed.decoded.insert(unit);
            unconfirmed.owed.remove(&unit);
        }
    }

    /// Records that bytes up to `end` have been handed out.
    pub(super) fn record_served(&self, end: u64) {
        let Some(unconfirmed) = &self.unconfirmed else { return };
        let next = self.restart_points().and_then(|saved| saved.point_after(end.saturating_sub(1)));
        let is_end_near = self.expected.len.is_some_and(|len| len.saturating_sub(end) <= NEAR_END);
        let mut unconfirmed = unconfirmed.lock();
        // A decoder checks the CRC-32 so far when it reaches a point, so that unit is owed.
        let unit = match next {
            Some(point) => (point.offset - 1) / UNIT,
            None if unconfirmed.is_end_saved || is_end_near => END,
            // Reaching the end would take the very pass that the index is there to avoid.
            None => return,
        };
        if !unconfirmed.decoded.contains(&unit) {
            unconfirmed.owed.insert(unit);
        }
        if !std::mem::replace(&mut unconfirmed.is_registered, true) {
            self.decoding.indexed_streams.lock().push(self.this.clone());
        }
    }

    /// Returns whether anything was owed.
    fn confirm(&self) -> Result<bool> {
        let Some(unconfirmed) = &self.unconfirmed else { return Ok(false) };
        let owed = unconfirmed.lock().owed.clone();
        for &unit in &owed {
            if unit == END {
                self.decode_to_end()?;
            } else {
                self.unit(unit)?;
            }
            self.record_decoded(unit);
        }
        // Damage costs every byte, so this tells whether any decoder has met some.
        self.check_up_to(1)?;
        Ok(!owed.is_empty())
    }

    fn decode_to_end(&self) -> Result<()> {
        let _reservation = self.reserve();
        let mut decoder = self.decoder_for(u64::MAX / UNIT)?;
        let mut buffer = Vec::new();
        while self.decode(&mut decoder, &mut buffer)? {
            check_cancelled()?;
        }
        Ok(())
    }
}

impl Decoding {
    /// Fails unless all that has been read with the help of a saved index passes its checksums.
    pub fn confirm_reads(&self) -> Result<()> {
        loop {
            let streams: Vec<_> =
                self.indexed_streams.lock().iter().filter_map(Weak::upgrade).collect();
            // Decoding one stream reads from the one around it.
            let mut has_decoded = false;
            for stream in streams {
                has_decoded |= stream.confirm()?;
            }
            if !has_decoded {
                return Ok(());
            }
        }
    }
}
