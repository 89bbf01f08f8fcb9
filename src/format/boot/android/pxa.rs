//! Marvell's boot header, which has two more words before the address of the tags.

use std::ops::RangeInclusive;

use zerocopy::{FromBytes, little_endian::U32};

use super::{RawBase, sections::Sections};
use crate::{
    error::{Context, Result},
    format::{Opened, Request},
    source::Fields,
};

/// What mkbootimg allows.
const PAGE_SIZES: RangeInclusive<u32> = 2048..=131_072;

type RawHeader = RawBase<RawMiddle>;

#[derive(FromBytes)]
#[repr(C)]
struct RawMiddle {
    dt_size: U32,
    /// Android's own header has its page size here.
    unknown: U32,
    tags_addr: U32,
    page_size: U32,
    name: [u8; 24],
}

fn is_page_size(word: U32) -> bool {
    word.get().is_power_of_two() && PAGE_SIZES.contains(&word.get())
}

/// The magic is Android's, so only the place of the page size tells the two apart.
pub fn probe(head: &[u8]) -> bool {
    let Ok(RawHeader { middle, .. }) = head.record(0) else { return false };
    super::probe(head) && is_page_size(middle.page_size) && !is_page_size(middle.unknown)
}

pub fn open(request: &Request) -> Result<Opened> {
    let raw: RawHeader = request.source.read_record(0).at(|| "boot header")?;
    let mut sections = Sections::new::<RawHeader>(request, "boot", raw.middle.page_size.get())?;
    raw.add_sections(&mut sections, raw.middle.dt_size.get())?;
    sections.finish(&raw.whole_cmdline(), raw.info(&raw.middle.name, raw.middle.tags_addr))
}
