//! Refuses bad input, and warns of what will not read, before anything is mounted.

use std::sync::Arc;

use super::{Options, Tree, blob::Blob, derive::Folder, inputs::Named};
use crate::{
    error::{Context, Error, ErrorKind, Result},
    format::{
        Role,
        files::{DirEntry, Kind},
        foreign, layers,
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
pub fn examine(folder: &Folder, named: &[(DirEntry, Named)]) -> Result<()> {
    let (sets, salvage) = (folder.sets()?, folder.volume.place.shared.options.salvage);
    let (mut unknown, mut known) = (Vec::new(), !sets.is_empty());
    for (entry, Named { label, is_in_set, .. }) in named {
        let blob = folder.blob(&entry.name, entry.inode).at(|| label)?;
        match examine_file(&blob).at(|| label) {
            Ok(()) => known = true,
            // The set decides what the loss of a member means.
            Err(error)
                if sets.has_member(&entry.name)
                    && (salvage || error.kind() == ErrorKind::Unrecognised) => {}
            Err(error) if error.kind() == ErrorKind::Unrecognised && *is_in_set => known = true,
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
    let is_wanted = only_sets || !named.is_empty();
    for set in sets.sets.iter().filter(|set| (is_wanted && !set.is_alternative) || set.is_broken) {
        set.blob.inner_ready().at(|| String::from_utf8_lossy(&set.name))?;
    }
    Ok(())
}

/// Fails for an input that is in no known format, and has no footer either.
pub fn check_recognised(blob: &Blob) -> Result<()> {
    ensure!(blob.source.len()? > 0, Unrecognised, "the file is empty");
    if blob.format()?.is_some() || !layers::footers(&blob.source, &blob.place.shared.env).is_empty()
    {
        return Ok(());
    }
    if let Some(advice) = foreign::advice(&blob.place.label, &layers::head(&blob.source)?) {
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
    /// Logs what will not read or may mislead, as far as that shows from the heads of the files at
    /// the root: sets that cannot be put together, and the warnings of partition tables.
    pub fn survey(&self) {
        let Ok(folder) = self.root.folder() else { return };
        let Ok(sets) = folder.sets() else { return };
        let env = &folder.volume.place.shared.env;
        let is_lone_image = self.lone.is_some() && self.root.is_stored();
        let survey = |name: &[u8], blob: Result<Arc<Blob>>| {
            let is_likely = is_lone_image || layers::may_be_partition_table(name, env);
            let open = || {
                let blob = blob?;
                blob.inner_ready()?;
                if is_likely
                    && blob.container()?.is_some_and(|format| format.role.is_partition_table())
                {
                    blob.volume()?;
                }
                Result::Ok(())
            };
            if let Err(error) = open() {
                log::warn!("{}: {error}", String::from_utf8_lossy(name));
            }
        };
        for set in sets.sets.iter().filter(|set| !set.is_alternative) {
            survey(&set.name, Ok(set.blob.clone()));
        }
        for entry in folder.listing.entries.iter().filter(|entry| entry.kind == Kind::File) {
            let is_likely = is_lone_image || layers::may_be_partition_table(&entry.name, env);
            if is_likely && !sets.has_member(&entry.name) {
                survey(&entry.name, folder.blob(&entry.name, entry.inode));
            }
        }
    }
}
