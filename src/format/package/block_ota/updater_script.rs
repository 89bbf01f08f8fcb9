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
    /// The first test of `device` in `script`.
    fn first_in(script: &str, device: &str) -> Option<Self> {
        script.split(&format!("range_sha1({}", device.trim())).skip(1).find_map(Self::parse)
    }

    /// Parses what follows the device.
    fn parse(arguments: &str) -> Option<Self> {
        let parts: Vec<_> = arguments.splitn(5, '"').collect();
        let [comma, ranges, equals, sha1, ..] = parts[..] else { return None };
        if comma.trim() != "," || equals.split_whitespace().collect::<String>() != ")==" {
            return None;
        }
        Some(Self { ranges: Ranges::parse(ranges).ok()?, sha1: unhex(sha1).ok()? })
    }

    /// The SHA-1 that these ranges of `image` have.
    pub fn of(&self, image: &Src) -> Result<Vec<u8>> {
        let len = image.len()?;
        ensure!(self.ranges.len() <= len, Damaged, "it has only {len} bytes");
        let mut extents = Extents::over(image);
        for &(offset, len) in &self.ranges.0 {
            extents.push(len, Mapping::raw(offset))?;
        }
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
                let (before, after) = script.split_at(position);
                let [before, after] = [before, after].map(|text| RangeHash::first_in(text, device));
                return Self { before, after };
            }
            position += statement.len();
        }
        Self::default()
    }
}
