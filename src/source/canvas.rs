//! Ranges written in any order, where the later write wins.

use std::collections::BTreeMap;

use super::{Extents, Mapping};
use crate::{
    error::Result,
    limits::{self, MAX_EXTENTS},
};

/// What a list of write commands leaves behind.
#[derive(Clone, Default)]
pub struct Canvas {
    /// The end and the mapping of each range, by its start.
    ranges: BTreeMap<u64, (u64, Mapping)>,
}

impl Canvas {
    pub fn paint(&mut self, start: u64, len: u64, mapping: Mapping) -> Result<()> {
        let end = start.saturating_add(len);
        if start == end {
            return Ok(());
        }
        while let Some((&from, &(to, old))) =
            self.ranges.range(..end).next_back().filter(|(_, old)| old.0 > start)
        {
            if to > end {
                self.ranges.insert(end, (to, old.advanced(end - from)));
            }
            if from < start {
                self.ranges.insert(from, (start, old));
            } else {
                self.ranges.remove(&from);
            }
        }
        self.ranges.insert(start, (end, mapping));
        limits::check("the number of extents", self.ranges.len() as u64, MAX_EXTENTS / 2)
    }

    /// Paints all that `other` has.
    pub fn paint_over(&mut self, other: &Self) -> Result<()> {
        other
            .ranges
            .iter()
            .try_for_each(|(&start, &(end, mapping))| self.paint(start, end - start, mapping))
    }

    /// The length and the mapping of each run in `len` bytes from `start`. Where nothing has been
    /// painted, `ground` shows, which starts at byte 0.
    pub fn runs(&self, start: u64, len: u64, ground: Mapping) -> Vec<(u64, Mapping)> {
        let end = start.saturating_add(len);
        let first = self.ranges.range(..=start).next_back().map_or(start, |(&from, _)| from);
        let mut runs = Vec::new();
        let mut position = start;
        for (&from, &(to, mapping)) in self.ranges.range(first..end) {
            if position < from {
                runs.push((from - position, ground.advanced(position)));
                position = from;
            }
            if position < to.min(end) {
                runs.push((to.min(end) - position, mapping.advanced(position - from)));
                position = to.min(end);
            }
        }
        if position < end {
            runs.push((end - position, ground.advanced(position)));
        }
        runs
    }

    /// The number of bytes that have been painted.
    pub fn painted(&self) -> u64 {
        self.ranges.iter().map(|(start, (end, _))| end - start).sum()
    }

    /// The end of the last range.
    pub fn end(&self) -> u64 {
        self.ranges.last_key_value().map_or(0, |(_, last)| last.0)
    }

    /// Makes the empty `extents` a map of `len` bytes, with `gap` where nothing was painted.
    pub fn lay_out(&self, extents: &mut Extents, len: u64, gap: Mapping) -> Result<()> {
        for (&start, &(end, mapping)) in self.ranges.range(..len) {
            extents.pad_to(start, gap)?;
            extents.pad_to(end.min(len), mapping)?;
        }
        extents.pad_to(len, gap)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::source::Memory;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn painting_equals_writing_to_an_array(writes in prop::collection::vec((0..80_usize, 0..40_usize, 0..200_usize), 0..20)) {
            let data: Vec<u8> = (1..=255).collect();
            let mut canvas = Canvas::default();
            let mut model = [0; 120];
            for (start, len, from) in writes {
                canvas.paint(start as u64, len as u64, Mapping::raw(from as u64)).unwrap();
                model[start..start + len].copy_from_slice(&data[from..from + len]);
            }
            let mut extents = Extents::over(&Memory::source(data));
            canvas.lay_out(&mut extents, 100, Mapping::Hole).unwrap();
            prop_assert_eq!(extents.finish("test").read_up_to(0, 200).unwrap(), &model[..100]);
        }
    }
}
