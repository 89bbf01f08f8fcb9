//! Follows a chain of clusters through the allocation table.

use std::ops::Range;

use super::boot_sector::Layout;
use crate::{
    error::Result,
    limits::{self, MAX_ENTRIES},
    source::{Fields, Src, Window},
};

/// The top four bits of an entry of FAT32 are reserved.
const FAT32_MASK: u32 = 0x0fff_ffff;
/// The eight highest values of an entry all end a chain.
const END_MARKS: u32 = 8;

/// The cluster after `cluster`, or `None` if it is the last.
fn next(layout: &Layout, table: &mut Window, cluster: u32) -> Result<Option<u32>> {
    let offset = layout.entry_offset(cluster.into());
    let (entry, mask) = match layout.bits {
        32 => (table.get(offset, 4)?.le32(0)?, FAT32_MASK),
        16 => (table.get(offset, 2)?.le16(0)?.into(), 0xffff),
        // Two entries share three bytes, and the odd one has the upper twelve bits.
        _ => (u32::from(table.get(offset, 2)?.le16(0)?) >> (cluster % 2 * 4), 0xfff),
    };
    Ok(Some(entry & mask).filter(|&next| next <= mask - END_MARKS))
}

/// The ranges of `image` that the chain from `first` covers, up to `most` bytes.
pub fn ranges(layout: &Layout, image: &Src, first: u32, most: u64) -> Result<Vec<Range<u64>>> {
    let mut table = Window::new(image);
    let mut ranges: Vec<Range<u64>> = Vec::new();
    let mut found = 0;
    let mut link = Some(first);
    while let Some(cluster) = link
        && found < most
    {
        let Some(offset) = layout.offset_of(cluster) else {
            bail!(Damaged, "its chain leads to cluster {cluster:#x}, which holds no data");
        };
        let len = layout.cluster_size.min(most - found);
        match ranges.last_mut() {
            Some(last) if last.end == offset => last.end += len,
            _ => ranges.push(offset..offset + len),
        }
        limits::check("the number of its fragments", ranges.len() as u64, MAX_ENTRIES / 4)?;
        found += len;
        link = next(layout, &mut table, cluster)?;
    }
    let mut sorted = ranges.clone();
    sorted.sort_by_key(|range| range.start);
    let has_loop = sorted.array_windows().any(|[one, next]| one.end > next.start);
    ensure!(!has_loop, Damaged, "its chain of clusters runs in a circle");
    Ok(ranges)
}
