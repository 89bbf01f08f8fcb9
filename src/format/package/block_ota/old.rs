//! The partition of the earlier build, and what shows that it is the right one.

use std::sync::Arc;

use super::{
    LAYER,
    transfer::{Step, Update},
    updater_script::RangeHash,
};
use crate::{
    error::{Context, Result},
    limits::CHECKSUMS,
    source::{Lazy, Slicing, Src},
};

/// How many transfers are asked whether the base is right. The smallest ones are.
const WITNESSES: usize = 8;

/// Fails unless `old` has the `hash` that the updater-script demands of it.
pub fn check_by_script(old: &Src, hash: &RangeHash, update: &Update) -> Result<()> {
    match hash.of(old) {
        Ok(found) if found == hash.sha1 || !CHECKSUMS => Ok(()),
        Ok(_) => Err(update.wrong_base("it fails the range_sha1 of the updater-script")),
        Err(error) if error.is_lasting() => Err(update.wrong_base(&error.to_string())),
        Err(error) => Err(error),
    }
}

/// `old` for a list without hashes. Its first use costs a pass over all of it.
pub fn vouched_for_by_script(old: &Src, hash: &RangeHash, update: &Arc<Update>) -> Result<Src> {
    let len = old.len()?;
    let old = old.slice(LAYER, 0, len);
    let hash = hash.clone();
    let update = update.clone();
    Ok(Lazy::sized(LAYER, len, move || check_by_script(&old, &hash, &update).map(|()| old.clone())))
}

/// `old` for the blocks that no command names, and so no hash covers. They are refused if any of a
/// few `witnesses` finds other blocks than it expects, since a build that is much alike is still wrong.
pub fn vouched_for_by_transfers(old: &Src, witnesses: &[Arc<Step>]) -> Result<Src> {
    let mut witnesses = witnesses.to_vec();
    witnesses.sort_by_key(|step| step.source.known_len());
    witnesses.truncate(WITNESSES);
    let len = old.len()?;
    let old = old.slice(LAYER, 0, len);
    Ok(Lazy::sized(LAYER, len, move || {
        for step in &witnesses {
            step.check_streamed().at(|| "the blocks that the list leaves as they are")?;
        }
        Ok(old.clone())
    }))
}
