//! Maps a compressed EROFS file, with its physical clusters as units.

use std::sync::Arc;

use super::{
    Erofs, LAYER,
    clusters::{ALGORITHMS, Cluster, Clusters, Lz4File},
    index::{Advice, Index, MAP_HEADER, PLAIN, RawMapHeader, WHOLE_FILE_FRAGMENT},
    inode::{Inode, Layout},
    superblock::Incompatible,
};
use crate::{
    error::Result,
    limits::{self, KIB, MIB},
    source::{Extents, Fields, Mapping, Slicing, Src, Units},
};

/// The kernel's limit on what one physical cluster decodes to.
const LARGEST_CLUSTER: u64 = 12 * MIB;

/// `packed` gives the hidden file that holds the tails of the others.
pub fn map(fs: &Erofs, inode: &Inode, packed: impl Fn() -> Result<Src>) -> Result<Src> {
    let size = inode.stat.size;
    let at = inode.xattrs.end.next_multiple_of(8);
    if size == 0 {
        return Ok(Extents::over(&fs.image).finish(LAYER));
    }
    let bytes = fs.records.read(at, MAP_HEADER)?;
    let as_number = bytes.le64(0)?;
    if as_number & WHOLE_FILE_FRAGMENT != 0 {
        return Ok(packed()?.slice(LAYER, as_number & !WHOLE_FILE_FRAGMENT, size));
    }
    let header: RawMapHeader = bytes.record(0)?;
    let index = Index::read(fs, inode, at, &header)?;
    let advice = header.advice();
    let mut extents = Extents::over(&fs.image);
    let mut list = Vec::new();
    for (number, head) in index.heads.iter().enumerate() {
        let next = index.heads.get(number + 1);
        let len = next.map_or(inode.stat.size, |next| next.start) - head.start;
        if next.is_none() && advice.contains(Advice::FRAGMENT_PCLUSTER) {
            // A full index has the high half of the offset in the place of the block number.
            let high =
                if inode.layout == Layout::FullIndex { u64::from(head.block) << 32 } else { 0 };
            let mapping =
                extents.add_source(packed()?, high | u64::from(header.h_fragmentoff.get()));
            extents.push(len, mapping)?;
            continue;
        }
        let is_inline = next.is_none() && advice.contains(Advice::INLINE_PCLUSTER);
        let (offset, stored_len) = if is_inline {
            (index.end, header.idata_size())
        } else {
            (u64::from(head.block) * fs.block_size, u64::from(head.blocks) * fs.block_size)
        };
        fs.require(offset, stored_len)?;
        if head.kind == PLAIN {
            let start = head.start;
            ensure!(
                len <= stored_len,
                Damaged,
                "its plain extent at byte {start:#x} is longer than its blocks"
            );
            // Interlaced data is rotated, so that each byte keeps its offset within a block.
            let is_interlaced = advice.contains(Advice::INTERLACED_PCLUSTER);
            let first = if is_interlaced { start.wrapping_neg() % fs.block_size } else { 0 };
            ensure!(first == 0 || !is_inline, Unsupported, "its inline tail is interlaced");
            extents.push(first.min(len), Mapping::raw(offset + stored_len - first))?;
            extents.push(len.saturating_sub(first), Mapping::raw(offset))?;
            continue;
        }
        limits::check("the decoded size of a cluster", len, LARGEST_CLUSTER)?;
        let algorithm = header.algorithm(head.kind);
        let is_known = usize::from(algorithm) < ALGORITHMS.len();
        ensure!(is_known, Unsupported, "its compression algorithm {algorithm} is unknown");
        extents.push(len, Mapping::Encoded { unit: list.len() as u32, offset: 0 })?;
        list.push(Cluster {
            start: head.start,
            offset,
            stored_len: stored_len as u32,
            len: len as u32,
            algorithm,
            partial: head.partial,
        });
    }
    let zero_padded = fs.raw.incompatible().contains(Incompatible::_0PADDING);
    let clusters = Arc::new(Clusters { image: fs.image.clone(), zero_padded, list });
    extents.set_units(Units::new(&fs.cache, clusters.clone(), 64 * KIB));
    Ok(Lz4File::source(extents.finish(LAYER), clusters))
}
