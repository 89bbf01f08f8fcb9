//! Refuses bad input, and warns of what will not read, before anything is mounted.

use std::sync::Arc;

use bstr::ByteSlice;

use crate::{
    error::{Context, ErrorKind, Result},
    format::{Role, files::DirEntry, foreign::Foreign, layers, partition_names::ParsedName},
    limits::MIB,
    source::hex,
    tree::{
        inputs::NamedInput,
        layers::{Folder, Layer},
    },
};

/// A compressed input of up to this size is given a trial. For a larger one, only decoding it all
/// could show that it is truncated.
const LARGEST_TRIED: u64 = MIB;
/// How far a trial decodes.
const TRIAL_LENGTH: u64 = 8 * MIB;

/// Decoding a file of this size takes about half a second.
const LONG_PASS: u64 = 64 * MIB;

/// How closely the inputs are examined before the tree is handed out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Validation {
    /// An input that is empty, unrecognised or damaged is an error.
    Full,
    /// An input that is damaged is an error, but it may be a raw image of anything.
    DamageOnly,
    /// Damage shows only where it is read.
    Off,
}

/// Examines the `named` inputs, which are in `folder`.
pub fn validate(
    folder: &Folder,
    named: &[(DirEntry, NamedInput)],
    validation: Validation,
) -> Result<()> {
    if validation == Validation::Off {
        return Ok(());
    }
    let Err(error) = examine_inputs(folder, named, validation) else { return Ok(()) };
    match error.kind() {
        ErrorKind::Unrecognised if validation == Validation::DamageOnly => Ok(()),
        ErrorKind::Truncated if !folder.container.tree().options.salvage => {
            Err(error.hint("--salvage opens what is there"))
        }
        _ => Err(error),
    }
}

fn examine_inputs(
    folder: &Folder,
    named: &[(DirEntry, NamedInput)],
    validation: Validation,
) -> Result<()> {
    let sets = folder.sets()?;
    let mut is_any_known = !sets.images.is_empty();
    let mut first_unknown = None;
    for (entry, input) in named {
        // A piece may start as a file system does, without being one. Its set is examined below.
        if sets.has_member(&entry.name) {
            continue;
        }
        let layer = folder.layer(&entry.name, entry.inode).at(|| &input.label)?;
        if validation == Validation::DamageOnly
            && ParsedName::of(&entry.name).hint.is_certain()
            && layer.may_only_look_like_its_format()
        {
            continue;
        }
        let Err(error) = examine_file(&layer).at(|| &input.label) else {
            is_any_known = true;
            continue;
        };
        if error.kind() != ErrorKind::Unrecognised {
            return Err(error);
        } else if input.is_in_set {
            is_any_known = true;
        } else {
            first_unknown.get_or_insert(error);
        }
    }
    // `fwmount *.img` should not fail over the one image that nobody can read.
    if let Some(error) = first_unknown
        && !is_any_known
    {
        return Err(error);
    }
    // In a folder of other things too, a set is opened on first use like any nested container.
    let has_only_sets = folder.listing.entries.iter().all(|entry| sets.has_member(&entry.name));
    let are_sets_wanted = has_only_sets || !named.is_empty();
    for image in &sets.images {
        if image.is_broken || (are_sets_wanted && !image.is_alternative) {
            image.layer.inner_ready().at(|| image.name.as_bstr())?;
        }
    }
    Ok(())
}

/// Fails for an input that is in no known format, and has no known footer either.
pub fn check_recognised(layer: &Layer) -> Result<()> {
    ensure!(layer.source.len()? > 0, Unrecognised, "the file is empty");
    if layer.format()?.is_some() || !layers::footers(&layer.source, layer.env()).is_empty() {
        return Ok(());
    }
    if let Some(foreign) = Foreign::identify(&layer.location.label, &layers::head(&layer.source)?) {
        bail!(Unrecognised, "{}", foreign.advice());
    }
    let start = hex(&layer.source.read_up_to(0, 8)?);
    bail!(
        Unrecognised,
        "the format is not recognised (it starts with {start}); `man fwmount` lists those that are"
    )
}

/// Builds the input's own index. What is nested in it waits until it is used.
fn examine_file(layer: &Arc<Layer>) -> Result<()> {
    check_recognised(layer)?;
    let Some(role) = layer.role()? else { return Ok(()) };
    layer.open()?;
    if role.is_container() {
        return layer.container().map(drop);
    }
    if let Some(inner) = layer.inner_ready()?
        && role == Role::Compression
        && layer.source.len()? <= LARGEST_TRIED
        && inner.source.known_len().is_none()
        && !layer.env().salvage
    {
        inner.source.read_at(TRIAL_LENGTH, &mut [0])?;
    }
    Ok(())
}

/// Opens the sets in `folder` and what are likely to be tables of partitions, so that their
/// failures and warnings reach the terminal before a mount detaches.
pub fn warn_of_trouble(folder: &Folder, is_lone_image: bool) {
    let Ok(sets) = folder.sets() else { return };
    let env = &folder.container.tree().env;
    for image in sets.images.iter().filter(|image| !image.is_alternative) {
        let may_be_table = is_lone_image || layers::may_be_partition_table(&image.name, env);
        if let Err(error) = try_opening(&image.layer, may_be_table) {
            log::warn!("{}: {error}", image.name.as_bstr());
        }
    }
    for entry in folder.files() {
        let may_be_table = is_lone_image || layers::may_be_partition_table(&entry.name, env);
        if !may_be_table || sets.has_member(&entry.name) {
            continue;
        }
        let layer = folder.layer(&entry.name, entry.inode);
        if let Err(error) = layer.and_then(|layer| try_opening(&layer, true)) {
            log::warn!("{}: {error}", entry.name.as_bstr());
        }
    }
}

fn try_opening(layer: &Arc<Layer>, may_be_table: bool) -> Result<()> {
    layer.inner_ready()?;
    if may_be_table && layer.container_role()?.is_some_and(Role::is_partition_table) {
        layer.container()?;
    }
    Ok(())
}

/// Whether `entry` is a large archive in a compressed stream.
pub fn takes_long_pass(folder: &Folder, entry: &DirEntry, is_local: bool) -> Result<bool> {
    if folder.container.files.stat(entry.inode)?.size < LONG_PASS {
        return Ok(false);
    }
    let stored = folder.layer(&entry.name, entry.inode)?;
    let innermost = stored.innermost()?;
    // On a server every seek is slow, so there that says nothing of compression.
    let is_compressed = is_local || stored.role()? == Some(Role::Compression);
    Ok(innermost.role()? == Some(Role::Package) && innermost.source.slow_seek() && is_compressed)
}
