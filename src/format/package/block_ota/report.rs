//! What `info` and `verify` say of one partition of a block OTA.

use std::sync::Arc;

use serde::Serialize;

use super::{
    old,
    transfer::Update,
    updater_script::{RangeHash, RangeHashes},
};
use crate::{
    error::Result,
    format::{
        Details, Report,
        check::{Check, Verdict, Verifier},
        details,
        files::{Checksum, HashedRanges},
    },
    source::Src,
};

#[derive(Serialize)]
pub struct Info {
    pub version: u32,
    pub commands: u64,
    pub new_blocks: u64,
    pub compression: Option<&'static str>,
    pub image_size: u64,
    pub incremental: bool,
    pub expected_build: Option<String>,
}

pub struct BlockOta {
    pub info: Info,
    pub warning: Option<String>,
    pub update: Arc<Update>,
    pub image: Src,
    /// The old image, unchecked.
    pub old: Option<Src>,
    /// Whether the list has transfers, and whether those have hashes.
    pub has_transfers: bool,
    pub has_hashes: bool,
    pub range_hashes: RangeHashes,
    /// How many blocks are neither written by the list nor covered by a hash of the script.
    pub unhashed_blocks: u64,
}

impl BlockOta {
    /// Reading the image checks the hashes of every command that it comes from.
    fn check_transfers(&self, verifier: &Verifier) -> Result<Verdict> {
        if !self.has_hashes {
            return Verdict::not_checked("a list of version 1 or 2 has no hashes");
        }
        verifier.sha256(&self.image)?;
        Ok(Verdict::Passed("the source and the result of every transfer have their SHA-1".into()))
    }
}

impl Report for BlockOta {
    fn info(&self) -> Result<Details> {
        details(&self.info)
    }

    fn warnings(&self) -> Vec<String> {
        self.warning.iter().cloned().collect()
    }

    fn image_checksum(&self) -> Option<Checksum> {
        let RangeHash { ranges, sha1 } = self.range_hashes.after.as_ref()?;
        let hashed = HashedRanges { ranges: ranges.0.clone(), sha1: sha1.clone() };
        Some(Checksum::Sha1OfRanges(Box::new(hashed)))
    }

    fn checks(self: Arc<Self>, verifier: &Verifier) -> Vec<Check> {
        let size = self.info.image_size;
        let mut checks = Vec::new();
        if self.has_transfers {
            let ota = self.clone();
            let verifier = verifier.clone();
            checks.push(Check::new("block-ota-transfers", "", size, move || {
                ota.check_transfers(&verifier)
            }));
        }
        if let Some((old, hash)) = self.old.clone().zip(self.range_hashes.before.clone()) {
            let update = self.update.clone();
            checks.push(Check::new("block-ota-script", "base", hash.ranges.len(), move || {
                old::check_by_script(&old, &hash, &update)?;
                Ok(Verdict::Passed("it has the SHA-1 that the updater-script demands".into()))
            }));
        }
        if self.old.is_some() && self.unhashed_blocks > 0 {
            let reason = format!(
                "no hash covers {} blocks that are left as the base has them",
                self.unhashed_blocks
            );
            checks.push(Check::done("block-ota-untouched", "", Verdict::NotChecked(reason)));
        }
        if let Some(hash) = self.range_hashes.after.clone() {
            let verifier = verifier.clone();
            let image = self.image.clone();
            let check = Check::new("block-ota-script", "result", hash.ranges.len(), move || {
                verifier.once(&self.image, &hash.sha1, || {
                    Ok(Verdict::compare("SHA-1", &hash.of(&self.image)?, &hash.sha1))
                })
            });
            checks.push(check.covering([image]));
        }
        checks
    }
}
