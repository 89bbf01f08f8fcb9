//! Carries out one `move`, `bsdiff` or `imgdiff`, with the hashes that its list gives.

use std::sync::Arc;

use sha1::{Digest, Sha1};

use super::{
    LAYER,
    list::{Hashes, PatchFormat, PatchRange},
};
use crate::{
    codec::{
        digest::Algorithm,
        patch::{Patcher, bsdiff, imgdiff},
    },
    error::{Context, Error, Result},
    limits::{CHECKSUMS, MAX_UNIT},
    source::{Decode, ExtentMap, Guard, Slicing, Src, Unit},
};

/// What the transfers of one list share.
pub struct Update {
    pub partition: String,
    /// `patch.dat`, or why it cannot be had.
    pub patches: Result<Src>,
    pub patcher: Patcher,
    /// The `--base` that the old image is from.
    pub base_label: String,
    /// The fingerprint of the build that the update expects, if its package says.
    pub expected_build: Option<String>,
}

impl Update {
    /// Says that the old image differs from the one expected, and `how` that shows.
    pub fn wrong_base(&self, how: &str) -> Error {
        let error = error!(
            Damaged,
            "wrong base: {} in {} differs ({how})", self.partition, self.base_label
        );
        match &self.expected_build {
            Some(build) => error!(Damaged, "{error}; the update expects the build {build}"),
            None => error,
        }
    }
}

/// A transfer whose source has been found.
pub struct Step {
    pub update: Arc<Update>,
    /// Its line in the list.
    pub line: u64,
    /// The blocks as they are when the command runs.
    pub source: Src,
    pub hashes: Option<Hashes>,
}

impl Step {
    fn place(&self) -> String {
        format!("{}.transfer.list: line {}", self.update.partition, self.line)
    }

    fn check_source(&self, digest: impl FnOnce() -> Result<Vec<u8>>) -> Result<()> {
        match self.hashes {
            Some(hashes) if digest()? != hashes.source && CHECKSUMS => {
                Err(self.update.wrong_base("the source blocks have another SHA-1"))
            }
            _ => Ok(()),
        }
    }

    /// Checks the source without holding it.
    pub fn check_streamed(&self) -> Result<()> {
        self.check_source(|| Algorithm::Sha1.of_source(&[], &*self.source)).at(|| self.place())
    }
}

/// A `move` gives its source as it is.
impl Guard for Arc<Step> {
    fn open(&self) -> Result<Src> {
        Ok(self.source.clone())
    }

    fn check(&self, _: &Src) -> Result<()> {
        self.check_streamed()
    }
}

/// A `bsdiff` or an `imgdiff`.
#[derive(Clone)]
pub struct Patch {
    pub step: Arc<Step>,
    pub range: PatchRange,
    pub target_len: u64,
}

impl Patch {
    fn stored(&self) -> Result<Src> {
        match &self.step.update.patches {
            Ok(patches) => Ok(patches.slice(LAYER, self.range.offset, self.range.len)),
            Err(cause) => ExtentMap::missing(LAYER, self.range.len.min(MAX_UNIT), cause.clone()),
        }
    }

    fn apply(&self, output: &mut [u8]) -> Result<()> {
        let old = self.step.source.read_all("its source", MAX_UNIT)?;
        self.step.check_source(|| Ok(Sha1::digest(&old).to_vec()))?;
        let patches = self.step.update.patches.clone()?;
        let patch = patches.read_vec(self.range.offset, self.range.len).at(|| "patch.dat")?;
        let len = match self.range.format {
            PatchFormat::Bsdiff => bsdiff::apply(&old, &patch, output)?,
            PatchFormat::Imgdiff => {
                imgdiff::apply(&self.step.update.patcher, &old, &patch, output)?
            }
        };
        ensure!(len == output.len(), Damaged, "its patch gives {len} bytes, not {}", output.len());
        let is_right = self.step.hashes.is_none_or(|hashes| Sha1::digest(output) == hashes.target);
        if is_right || !CHECKSUMS {
            return Ok(());
        }
        let cause = match self.range.format {
            PatchFormat::Bsdiff => "the patch is damaged",
            PatchFormat::Imgdiff => "the patch is damaged, or was made with another deflater",
        };
        bail!(Damaged, "the result does not have the SHA-1 that the list states; {cause}")
    }
}

/// Patches, numbered as units.
pub struct Patches(pub Vec<Patch>);

impl Decode for Patches {
    fn len(&self, index: u64) -> Result<u64> {
        Ok(self.0[index as usize].target_len)
    }

    fn describe(&self, index: u64) -> Result<Unit> {
        let patch = &self.0[index as usize];
        let codec = match patch.range.format {
            PatchFormat::Bsdiff => "bsdiff",
            PatchFormat::Imgdiff => "imgdiff",
        };
        Ok(Unit { codec, stored: Some(patch.stored()?), base: Some(patch.step.source.clone()) })
    }

    fn working_memory(&self, index: u64) -> Result<u64> {
        let patch = &self.0[index as usize];
        Ok(patch.step.source.len()?.saturating_add(patch.range.len))
    }

    fn decode(&self, index: u64, output: &mut [u8]) -> Result<()> {
        let patch = &self.0[index as usize];
        patch.apply(output).at(|| patch.step.place())
    }
}
