//! Refuses bad input, and warns of what will not read, before anything is mounted.

use std::sync::Arc;

use super::{Options, Tree, blob::Blob, derive::Folder};
use crate::{
    error::{Context, Error, ErrorKind, Result},
    format::{
        avb::Vbmeta,
        files::DirEntry,
        foreign,
        registry::{self, Role},
    },
    limits::MIB,
    source::hex,
};

/// A compressed input up to the first size is decoded as far as the second before mounting.
/// For a larger one, only decoding it all could show that it is truncated.
const TRIAL: (u64, u64) = (MIB, 8 * MIB);

pub fn with_cure(error: Error, options: &Options) -> Error {
    match error.kind() {
        ErrorKind::Truncated if !options.salvage => error.hint("--salvage opens what is there"),
        _ => error,
    }
}

/// `named` are the inputs that the user named, and how.
pub fn examine(folder: &Folder, named: &[(DirEntry, String)]) -> Result<()> {
    let (sets, salvage) = (folder.sets()?, folder.volume.place.shared.options.salvage);
    let (mut unknown, mut known) = (Vec::new(), !sets.is_empty());
    for (entry, label) in named {
        let blob = folder.blob(&entry.name, entry.inode).at(|| label)?;
        match examine_file(&blob).at(|| label) {
            Ok(()) => known = true,
            // The set decides what the loss of a member means.
            Err(error)
                if sets.has_member(&entry.name)
                    && (salvage || error.kind() == ErrorKind::Unrecognised) => {}
            Err(error) if error.kind() == ErrorKind::Unrecognised => unknown.push(error),
            Err(error) => return Err(error),
        }
    }
    // `fwmount *.img` should not fail over the one image that nobody can read.
    if let Some(error) = unknown.into_iter().next().filter(|_| !known) {
        return Err(error);
    }
    // In a folder of other things too, a set is opened on first use like any nested container.
    let only_sets = folder.listing.entries.iter().all(|entry| sets.has_member(&entry.name));
    for set in sets.sets.iter().filter(|set| only_sets || !named.is_empty() || set.gap.is_some()) {
        set.blob.inner_ready().at(|| String::from_utf8_lossy(&set.name))?;
    }
    Ok(())
}

/// Fails for an input that is in no known format, and has no Verified Boot footer either.
pub fn check_recognised(blob: &Blob) -> Result<()> {
    ensure!(blob.source.len()? > 0, Unrecognised, "the file is empty");
    if blob.format()?.is_some() || !matches!(Vbmeta::from_footer(&blob.source), Ok(None)) {
        return Ok(());
    }
    if let Some(advice) = foreign::advice(&blob.place.label, &blob.head()?) {
        bail!(Unrecognised, "{advice}");
    }
    let start = hex(&blob.source.read_up_to(0, 8)?);
    bail!(
        Unrecognised,
        "the format is not recognised (it starts with {start}); `man fwmount` lists those that are"
    )
}

/// Builds the input's own index. What is nested in it waits until it is used.
fn examine_file(blob: &Arc<Blob>) -> Result<()> {
    check_recognised(blob)?;
    let (Some(format), len) = (blob.format()?, blob.source.len()?) else { return Ok(()) };
    blob.layer()?;
    if format.role.is_container() {
        return blob.volume().map(drop);
    }
    if let Some(inner) = blob.inner_ready()?
        && format.role == Role::Compression
        && len <= TRIAL.0
        && inner.source.known_len().is_none()
        && !blob.place.shared.options.salvage
    {
        inner.source.read_at(TRIAL.1, &mut [0])?;
    }
    Ok(())
}

impl Tree {
    /// Logs what will not read, as far as that shows without decoding: the partitions of an
    /// update that need its base, and sets that cannot be put together.
    pub fn survey(&self) {
        let Ok(folder) = self.root.folder() else { return };
        let complain = |name: &[u8], outcome: Result<()>| {
            if let Err(error) = outcome {
                log::warn!("{}: {error}", String::from_utf8_lossy(name));
            }
        };
        for set in folder.sets().iter().flat_map(|sets| &sets.sets) {
            let is_block_ota = set
                .blob
                .format()
                .is_ok_and(|format| format.is_some_and(|format| format.is(&registry::BLOCK_OTA)));
            if is_block_ota || set.gap.is_some() {
                complain(&set.name, set.blob.inner().map(drop));
            }
        }
        if let Ok(Some(payload)) = self.root.lookup(b"payload.bin.d") {
            complain(b"payload.bin", payload.folder().map(drop));
        }
    }
}
