//! The hashes in an `updater-script`, which say what a partition holds before and after its list.

use super::list::Ranges;
use crate::{
    codec::digest::Algorithm,
    error::Result,
    source::{Extents, Mapping, Src, unhex},
};

/// A test of the form `range_sha1(DEVICE, "RANGES") == "SHA1"`.
#[derive(Clone)]
pub struct RangeHash {
    pub ranges: Ranges,
    pub sha1: Vec<u8>,
}

impl RangeHash {
    /// Parses what follows the device.
    fn parse(arguments: &str) -> Option<Self> {
        let mut parts = arguments.splitn(5, '"');
        let mut quoted_after = |lead: &str| {
            let found = parts.next()?.split_whitespace().collect::<String>();
            parts.next().filter(|_| found == lead)
        };
        let ranges = Ranges::parse(quoted_after(",")?).ok()?;
        Some(Self { ranges, sha1: unhex(quoted_after(")==")?).ok()? })
    }

    /// The SHA-1 that these ranges of `image` have.
    pub fn of(&self, image: &Src) -> Result<Vec<u8>> {
        let len = image.len()?;
        ensure!(self.ranges.len() <= len, Damaged, "it has only {len} bytes");
        let mut extents = Extents::over(image);
        self.ranges
            .0
            .iter()
            .try_for_each(|&(offset, len)| extents.push(len, Mapping::raw(offset)))?;
        Algorithm::Sha1.of_source(&[], &*extents.finish(super::LAYER))
    }
}

#[derive(Default)]
pub struct RangeHashes {
    pub before: Option<RangeHash>,
    pub after: Option<RangeHash>,
}

impl RangeHashes {
    /// Finds the call that runs the list of `partition`, and the first test of its device on either
    /// side of that.
    pub fn find(script: &str, partition: &str) -> Self {
        const UPDATE: &str = "block_image_update(";
        let list_name = format!("\"{partition}.transfer.list\"");
        let mut position = 0;
        for statement in script.split_inclusive([';', '\n']) {
            if let Some((_, arguments)) = statement.split_once(UPDATE)
                && let Some((device, rest)) = arguments.split_once(',')
                && rest.contains(&list_name)
            {
                let test = format!("range_sha1({}", device.trim());
                let first_in = |text: &str| text.split(&test).skip(1).find_map(RangeHash::parse);
                let (before, after) = script.split_at(position);
                return Self { before: first_in(before), after: first_in(after) };
            }
            position += statement.len();
        }
        Self::default()
    }
}
