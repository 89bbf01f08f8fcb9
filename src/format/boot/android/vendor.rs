//! vendor_boot and vendor_kernel_boot images, with header versions 3 and 4.

use serde::Serialize;
use zerocopy::{
    FromBytes,
    little_endian::{U32, U64},
};

use super::sections::{Sections, address};
use crate::{
    error::{Context, Result},
    format::{Opened, Request},
    limits::{self, MAX_PARTITIONS},
    source::{text, until_nul},
};

/// The fields after `dtb_addr` exist in version 4.
#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    _magic: [u8; 8],
    header_version: U32,
    page_size: U32,
    kernel_addr: U32,
    ramdisk_addr: U32,
    vendor_ramdisk_size: U32,
    cmdline: [u8; 2048],
    tags_addr: U32,
    name: [u8; 16],
    _header_size: U32,
    dtb_size: U32,
    dtb_addr: U64,
    table_size: U32,
    table_entry_num: U32,
    table_entry_size: U32,
    bootconfig_size: U32,
}

/// An entry of the table that cuts the ramdisk section of version 4 into several ramdisks.
#[derive(FromBytes)]
#[repr(C)]
struct RawFragment {
    ramdisk_size: U32,
    ramdisk_offset: U32,
    ramdisk_type: U32,
    ramdisk_name: [u8; 32],
    board_id: [u8; 64],
}

/// The names of the values of `ramdisk_type`.
const PURPOSES: [&str; 4] = ["none", "platform", "recovery", "dlkm"];

#[derive(Serialize)]
struct Info {
    header_version: u32,
    board: String,
    kernel_address: String,
    ramdisk_address: String,
    tags_address: String,
    dtb_address: String,
    ramdisks: Vec<FragmentInfo>,
}

#[derive(Serialize)]
struct FragmentInfo {
    name: String,
    label: String,
    purpose: &'static str,
}

pub fn probe(head: &[u8]) -> bool {
    head.starts_with(b"VNDRBOOT")
}

pub fn open(request: &Request) -> Result<Opened> {
    let raw: RawHeader = request.source.read_record(0).at(|| "vendor_boot header")?;
    let version = raw.header_version.get();
    let ramdisk_size = raw.vendor_ramdisk_size.get();
    ensure!(
        matches!(version, 3 | 4),
        Unsupported,
        "the vendor_boot header has version {version}, not 3 or 4"
    );
    let mut sections = Sections::new::<RawHeader>(request, "vendor-boot", raw.page_size.get())?;
    let ramdisks = sections.skip(ramdisk_size);
    sections.next("dtb", raw.dtb_size.get())?;
    let mut fragments = Vec::new();
    if version == 4 {
        let table = sections.skip(raw.table_size.get());
        match add_fragments(request, &raw, ramdisks, table, &mut sections) {
            Err(error) if request.env.salvage && error.is_lasting() => {
                log::warn!("{error}; the ramdisks are shown as one")
            }
            other => fragments = other?,
        }
        sections.next("bootconfig", raw.bootconfig_size.get())?;
    }
    if fragments.is_empty() {
        sections.add("vendor_ramdisk", ramdisks, ramdisk_size)?;
    }
    let info = Info {
        header_version: version,
        board: text(&raw.name),
        kernel_address: address(raw.kernel_addr.get()),
        ramdisk_address: address(raw.ramdisk_addr.get()),
        tags_address: address(raw.tags_addr.get()),
        dtb_address: address(raw.dtb_addr.get()),
        ramdisks: fragments,
    };
    sections.finish(until_nul(&raw.cmdline), info)
}

/// Makes a file of each ramdisk in the table. `ramdisks` and `table` are the offsets of the two
/// sections.
fn add_fragments(
    request: &Request,
    raw: &RawHeader,
    ramdisks: u64,
    table: u64,
    sections: &mut Sections,
) -> Result<Vec<FragmentInfo>> {
    let count = u64::from(raw.table_entry_num.get());
    limits::check("the number of vendor ramdisks", count, MAX_PARTITIONS)?;
    let place = || format!("vendor_boot ramdisk table at byte {table:#x}");
    let mut fragments = Vec::new();
    for index in 0..count {
        let fragment = read_fragment(request, raw, table, index).at(place)?;
        let name = format!("vendor_ramdisk{index:02}");
        let offset = ramdisks + u64::from(fragment.ramdisk_offset.get());
        sections.add(&name, offset, fragment.ramdisk_size.get()).at(place)?;
        sections.table.extend(fragment.ramdisk_type.to_bytes());
        sections.table.extend(fragment.ramdisk_name);
        sections.table.extend(fragment.board_id);
        let purpose = PURPOSES.get(fragment.ramdisk_type.get() as usize).unwrap_or(&"unknown");
        fragments.push(FragmentInfo { name, label: text(&fragment.ramdisk_name), purpose });
    }
    Ok(fragments)
}

fn read_fragment(
    request: &Request,
    raw: &RawHeader,
    table: u64,
    index: u64,
) -> Result<RawFragment> {
    let entry_size = u64::from(raw.table_entry_size.get());
    let fits = entry_size >= size_of::<RawFragment>() as u64
        && (index + 1) * entry_size <= raw.table_size.get().into();
    ensure!(fits, Damaged, "it does not fit the table");
    let fragment: RawFragment = request.source.read_record(table + index * entry_size)?;
    let end = u64::from(fragment.ramdisk_offset.get()) + u64::from(fragment.ramdisk_size.get());
    let is_inside = end <= raw.vendor_ramdisk_size.get().into();
    ensure!(is_inside, Damaged, "it reaches past the ramdisk section");
    Ok(fragment)
}
