//! Marvell's boot header, which has two more words before the address of the tags.

use std::ops::RangeInclusive;

use serde::Serialize;
use zerocopy::{FromBytes, little_endian::U32};

use super::sections::{Sections, address};
use crate::{
    error::{Context, Result},
    format::{Opened, Request},
    source::{Fields, hex, text, until_nul},
};

/// What mkbootimg allows.
const PAGE_SIZES: RangeInclusive<u32> = 2048..=131_072;

#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 8],
    kernel_size: U32,
    kernel_addr: U32,
    ramdisk_size: U32,
    ramdisk_addr: U32,
    second_size: U32,
    second_addr: U32,
    dt_size: U32,
    /// Android's own header has its page size here.
    unknown: U32,
    tags_addr: U32,
    page_size: U32,
    name: [u8; 24],
    cmdline: [u8; 512],
    id: [u8; 32],
    extra_cmdline: [u8; 1024],
}

#[derive(Serialize)]
struct Info {
    board: String,
    id: String,
    kernel_address: String,
    ramdisk_address: String,
    second_address: String,
    tags_address: String,
}

/// The magic is Android's, so only the place of the page size tells the two apart.
pub fn probe(head: &[u8]) -> bool {
    let is_page_size = |word: U32| word.get().is_power_of_two() && PAGE_SIZES.contains(&word.get());
    head.record(0).is_ok_and(|raw: RawHeader| {
        raw.magic == *b"ANDROID!" && is_page_size(raw.page_size) && !is_page_size(raw.unknown)
    })
}

pub fn open(request: &Request) -> Result<Opened> {
    let raw: RawHeader = request.source.read_record(0).at(|| "boot header")?;
    let mut sections =
        Sections::new(request, "boot", raw.page_size.get(), size_of::<RawHeader>() as u64)?;
    sections.next("kernel", raw.kernel_size.get())?;
    sections.next("ramdisk", raw.ramdisk_size.get())?;
    sections.next("second", raw.second_size.get())?;
    sections.next("dt", raw.dt_size.get())?;
    sections.id = Some(raw.id);
    let info = Info {
        board: text(&raw.name),
        id: hex(&raw.id),
        kernel_address: address(raw.kernel_addr.get()),
        ramdisk_address: address(raw.ramdisk_addr.get()),
        second_address: address(raw.second_addr.get()),
        tags_address: address(raw.tags_addr.get()),
    };
    sections.finish(&[until_nul(&raw.cmdline), until_nul(&raw.extra_cmdline)].concat(), info)
}
