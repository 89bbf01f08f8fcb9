//! Lays the operations of a partition out as its image.

use std::sync::Arc;

use super::{
    apply::{Operations, Verbatim},
    operation::Action,
};
use crate::{
    error::Result,
    limits::MIB,
    source::{Canvas, ExtentMap, Extents, Piece, Src, Units},
};

/// What the reference generator gives each operation of a full payload.
const TYPICAL_OPERATION: u64 = 2 * MIB;

/// Reads nothing but the manifest.
pub fn build(operations: &Arc<Operations>) -> Result<Src> {
    let (partition, size) = (operations.partition(), operations.partition().new.size);
    if partition.needs_base() {
        let cause =
            error!(NeedsBase, "{} is stored as a difference from an earlier build", partition.name);
        return ExtentMap::missing("payload", size, cause);
    }
    let (mut canvas, mut extents) = (Canvas::default(), Extents::default());
    for index in 0..partition.operation_count() {
        let operation = operations.get(index)?;
        let mut piece = match operation.kind.action() {
            Action::Zero => Piece::Fill([0; 4]),
            Action::Replace | Action::Copy => {
                extents.add_source(Verbatim::source(operations, index, operation.len()), 0)
            }
            Action::Decompress(_) | Action::Patch => Piece::Encoded { unit: index, offset: 0 },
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
    canvas.lay_out(&mut extents, size, Piece::Hole)?;
    Ok(extents.finish("payload"))
}
