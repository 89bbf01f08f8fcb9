//! Lays the operations of a partition out as its image.

use std::sync::Arc;

use super::{
    apply::{Operations, Verbatim},
    manifest::Verity,
    operation::{Action, Extent},
};
use crate::{
    codec::{digest::Algorithm, fec, hash_tree::HashTree},
    error::Result,
    limits::MIB,
    source::{Cache, Canvas, ExtentMap, Extents, Mapping, Slicing, Src, Units},
};

/// The reference generator has each operation of a full payload write this many bytes.
const TYPICAL_OPERATION: u64 = 2 * MIB;
const DEFAULT_FEC_ROOTS: u64 = 2;

/// Builds the image of a partition. This reads nothing but the manifest.
pub fn build(operations: &Arc<Operations>) -> Result<Src> {
    let partition = operations.partition();
    let size = partition.new.size;
    let block_size = operations.manifest.block_size;
    let cache = &operations.env.decoding.cache;
    if partition.needs_base()
        && operations.env.base.is_none()
        && let Err(cause) = operations.old.image(partition)
    {
        return ExtentMap::missing("payload", size, cause);
    }
    let mut canvas = Canvas::default();
    let mut extents = Extents::default();
    for index in 0..partition.operation_count() {
        let operation = operations.get(index)?;
        let mut mapping = match operation.kind.action() {
            Action::Zero => Mapping::Fill([0; 4]),
            Action::Replace | Action::Copy => {
                extents.add_source(Verbatim::source(operations, index, operation.len()), 0)
            }
            Action::Decompress(_) | Action::Patch | Action::Zucchini => {
                Mapping::Encoded { unit: index, offset: 0 }
            }
            Action::Unsupported => {
                let place = operations.place(index, &operation);
                extents.add_cause(error!(Unsupported, "{place} is not supported"))
            }
        };
        for extent in &operation.destination {
            ensure!(
                extent.end() < size.saturating_add(block_size),
                Damaged,
                "{} writes up to byte {:#x}, past the partition's {size} bytes",
                operations.place(index, &operation),
                extent.end()
            );
            if let Some(start) = extent.start {
                canvas.paint(start, extent.len, mapping)?;
            }
            mapping = mapping.advanced(extent.len);
        }
    }
    extents.set_units(Units::new(cache, operations.clone(), TYPICAL_OPERATION));
    canvas.lay_out(&mut extents, size, Mapping::Hole)?;
    add_verity(extents.finish("payload"), &partition.verity, block_size, cache)
}

/// The part of `image` that a hash tree or the error correction covers.
fn covered(image: &Src, extent: Extent) -> Result<Src> {
    let Some(start) = extent.start else { bail!(Damaged, "the verity data covers a hole") };
    image.require(start, extent.len)?;
    Ok(image.slice("payload", start, extent.len))
}

/// Adds the hash tree, and then the error correction that covers it, where no operation writes
/// them.
fn add_verity(image: Src, verity: &Verity, block_size: u64, cache: &Arc<Cache>) -> Result<Src> {
    let image = replace(&image, verity.tree, || {
        let data = covered(&image, verity.tree_data)?;
        let algorithm = Algorithm::named(&verity.algorithm)?;
        let salt = verity.salt.clone();
        let tree =
            HashTree { data, algorithm, salt, data_block: block_size, hash_block: block_size };
        tree.into_source(verity.tree.len, None, cache)
    })?;
    replace(&image, verity.fec, || {
        let roots = verity.fec_roots.unwrap_or(DEFAULT_FEC_ROOTS);
        fec::source(covered(&image, verity.fec_data)?, roots, verity.fec.len, cache)
    })
}

/// `image` with `extent` taken from `computed`. If that cannot be set up, only the extent is lost.
fn replace(image: &Src, extent: Extent, computed: impl FnOnce() -> Result<Src>) -> Result<Src> {
    let Extent { start: Some(start), len: len @ 1.. } = extent else { return Ok(image.clone()) };
    let mut extents = Extents::over(image);
    let size = image.len()?;
    let mapping = match computed() {
        Ok(source) => extents.add_source(source, 0),
        Err(cause) => extents.add_cause(cause),
    };
    extents.push(start, Mapping::raw(0))?;
    extents.push(len, mapping)?;
    extents.pad_to(size, Mapping::raw(start + len))?;
    extents.truncate(size);
    Ok(extents.finish("payload"))
}
