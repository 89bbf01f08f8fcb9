//! The bytes that no file stands for, such as a loader before a disk's first partition.

use std::sync::Arc;

use crate::{
    error::Result,
    format::Role,
    source::{
        Extents, Mapping, Memory, Src,
        sameness::{self, Guards},
    },
    tree::{ImageOrigin, Item, Layer},
};

pub fn of_item(item: &Item) -> Result<Vec<Src>> {
    of(&item.outermost_layer()?, item.origin())
}

/// What lies beside the files or the image that `outermost` opens into.
pub fn of(outermost: &Arc<Layer>, origin: ImageOrigin) -> Result<Vec<Src>> {
    let role = outermost.container_role()?;
    let mut leftovers = Vec::new();
    if role.is_some_and(|role| role != Role::FileSystem)
        && let Some(opened) = outermost.innermost()?.open()?
    {
        leftovers = opened.report.leftovers()?;
    }
    // A ramdisk goes on after the end of its stream, and has looked there itself.
    if role != Some(Role::Ramdisk) {
        leftovers.extend(behind_streams(outermost, origin)?);
    }
    Ok(leftovers)
}

/// What follows each compressed stream on the way from `outermost` to its image.
pub fn behind_streams(outermost: &Arc<Layer>, origin: ImageOrigin) -> Result<Vec<Src>> {
    let mut leftovers = Vec::new();
    let mut layer = outermost.clone();
    while !layer.is_image(origin)
        && let Some(inner) = layer.inner()?
    {
        if layer.role()? == Some(Role::Compression) {
            leftovers.extend(inner.source.remainder()?);
        }
        layer = inner;
    }
    Ok(leftovers)
}

/// What one side lacks counts as zeros, since that is what images are padded with.
pub fn are_equal(old: &[Src], new: &[Src]) -> Result<bool> {
    let nothing = Memory::source([]);
    for index in 0..old.len().max(new.len()) {
        let old = old.get(index).unwrap_or(&nothing);
        let new = new.get(index).unwrap_or(&nothing);
        let len = old.len()?.max(new.len()?);
        if !sameness::are_equal(&padded(old, len)?, &padded(new, len)?, Guards::Checked, &|_| {})? {
            return Ok(false);
        }
    }
    Ok(true)
}

fn padded(source: &Src, len: u64) -> Result<Src> {
    let mut extents = Extents::over(source);
    extents.pad_to(source.len()?, Mapping::raw(0))?;
    extents.pad_to(len, Mapping::Hole)?;
    Ok(extents.finish("padding"))
}
