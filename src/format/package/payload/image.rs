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

/// Builds the image of a partition. This reads nothing but the manifest.
pub fn build(operations: &Arc<Operations>) -> Result<Src> {
    let partition = operations.partition();
    let size = operations.partition().new.size;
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
        let mut piece = match operation.kind.action() {
            Action::Zero => Mapping::Fill([0; 4]),
            Action::Replace | Action::Copy => {
                extents.add_source(Verbatim::source(operations, index, operation.len()), 0)
            }
            Action::Decompress(_) | Action::Patch | Action::Zucchini => {
                Mapping::Encoded { unit: index, offset: 0 }
            }
            Action::Unsupported => extents.add_cause(error!(
                Unsupported,
                "{} is not supported",
                operations.place(index, &operation)
            )),
        };
        for extent in &operation.destination {
            ensure!(
                extent.end() < size.saturating_add(operations.manifest.block_size),
                Damaged,
                "{} writes up to byte {:#x}, past the partition's {size} bytes",
                operations.place(index, &operation),
                extent.end()
            );
            if let Some(start) = extent.start {
                canvas.paint(start, extent.len, piece)?;
            }
            piece = piece.advanced(extent.len);
        }
    }
    extents.set_units(Units::new(
        &operations.env.decoding.cache,
        operations.clone(),
        TYPICAL_OPERATION,
    ));
    canvas.lay_out(&mut extents, size, Mapping::Hole)?;
    add_verity(
        extents.finish("payload"),
        &partition.verity,
        operations.manifest.block_size,
        &operations.env.decoding.cache,
    )
}

/// Adds the hash tree, and then the error correction that covers it, where no operation writes
/// them.
fn add_verity(image: Src, verity: &Verity, block_size: u64, cache: &Arc<Cache>) -> Result<Src> {
    let covered = |image: &Src, extent: Extent| {
        let start = extent.start.ok_or_else(|| error!(Damaged, "the verity data covers a hole"))?;
        image.require(start, extent.len).map(|()| image.slice("payload", start, extent.len))
    };
    let image = replace(&image, verity.tree, || {
        let data = covered(&image, verity.tree_data)?;
        let algorithm = Algorithm::named(&verity.algorithm)?;
        let tree = HashTree {
            data,
            algorithm,
            salt: verity.salt.clone(),
            data_block: block_size,
            hash_block: block_size,
        };
        tree.into_source(verity.tree.len, None, cache)
    })?;
    replace(&image, verity.fec, || {
        fec::source(
            covered(&image, verity.fec_data)?,
            verity.fec_roots.unwrap_or(2),
            verity.fec.len,
            cache,
        )
    })
}

/// `image` with `extent` taken from `computed`. If that cannot be set up, only the extent is lost.
fn replace(image: &Src, extent: Extent, computed: impl FnOnce() -> Result<Src>) -> Result<Src> {
    let Extent { start: Some(start), len: len @ 1.. } = extent else { return Ok(image.clone()) };
    let mut extents = Extents::over(image);
    let size = image.len()?;
    let piece = match computed() {
        Ok(source) => extents.add_source(source, 0),
        Err(cause) => extents.add_cause(cause),
    };
    extents.push(start, Mapping::raw(0))?;
    extents.push(len, piece)?;
    extents.pad_to(size, Mapping::raw(start + len))?;
    extents.truncate(size);
    Ok(extents.finish("payload"))
}
