//! Boot, recovery and init_boot images, with header versions 0 to 4.

mod id;
mod sections;
pub mod vendor;

use sections::{Sections, address};
use serde_json::{Value, json};
use zerocopy::{
    FromBytes,
    little_endian::{U32, U64},
};

use crate::{
    error::{Context, Result},
    format::{Opened, Request, extend},
    source::{Fields, hex, text, until_nul},
};

/// Versions 0 to 2. The fields after `extra_cmdline` exist from version 1 and 2 on.
#[derive(FromBytes)]
#[repr(C)]
struct RawOld {
    _magic: [u8; 8],
    kernel_size: U32,
    kernel_addr: U32,
    ramdisk_size: U32,
    ramdisk_addr: U32,
    second_size: U32,
    second_addr: U32,
    tags_addr: U32,
    page_size: U32,
    header_version: U32,
    os_version: U32,
    name: [u8; 16],
    cmdline: [u8; 512],
    id: [u8; 32],
    extra_cmdline: [u8; 1024],
    recovery_dtbo_size: U32,
    recovery_dtbo_offset: U64,
    _header_size: U32,
    dtb_size: U32,
    dtb_addr: U64,
}

/// Versions 3 and 4.
#[derive(FromBytes)]
#[repr(C)]
struct RawNew {
    _magic: [u8; 8],
    kernel_size: U32,
    ramdisk_size: U32,
    os_version: U32,
    _header_size: U32,
    _reserved: [u8; 16],
    header_version: U32,
    cmdline: [u8; 1536],
    signature_size: U32,
}

/// Above this, the version field holds the size of Qualcomm's `dt` section.
const LAST_VERSION: u32 = 8;

pub fn probe(head: &[u8]) -> bool {
    head.starts_with(b"ANDROID!")
}

pub fn open(request: &Request) -> Result<Opened> {
    let header = request.source.read_vec(0, size_of::<RawOld>() as u64).at(|| "boot header")?;
    match header.le32(40)? {
        3 | 4 => open_new(request, &header.record(0)?),
        version @ 5..=LAST_VERSION => {
            bail!(Unsupported, "the boot header has version {version}, not 0 to 4")
        }
        _ => open_old(request, &header.record(0)?),
    }
}

fn versions(header_version: u32, os: u32) -> Value {
    json!({
        "header_version": header_version,
        "os_version": (os >> 11 != 0).then(|| format!("{}.{}.{}", os >> 25, os >> 18 & 127, os >> 11 & 127)),
        "os_patch_level": (os & 0x7ff != 0).then(|| format!("{}-{:02}", 2000 + (os >> 4 & 127), os & 15)),
    })
}

fn open_old(request: &Request, raw: &RawOld) -> Result<Opened> {
    let field = raw.header_version.get();
    let (version, dt_size) = if field > LAST_VERSION { (0, field) } else { (field, 0) };
    let mut sections =
        Sections::new(request, "boot", raw.page_size.get(), size_of::<RawOld>() as u64)?;
    sections.next("kernel", raw.kernel_size.get())?;
    sections.next("ramdisk", raw.ramdisk_size.get())?;
    sections.next("second", raw.second_size.get())?;
    sections.next("dt", dt_size)?;
    if version >= 1 {
        let (size, stated) = (raw.recovery_dtbo_size.get(), raw.recovery_dtbo_offset.get());
        let counted = sections.skip(size);
        sections.add("recovery_dtbo", if stated == 0 { counted } else { stated }, size)?;
    }
    if version == 2 {
        sections.next("dtb", raw.dtb_size.get())?;
    }
    sections.id = Some(raw.id);
    let mut info = versions(version, raw.os_version.get());
    extend(
        &mut info,
        json!({
            "board": text(&raw.name),
            "id": hex(&raw.id),
            "kernel_address": address(raw.kernel_addr.get()),
            "ramdisk_address": address(raw.ramdisk_addr.get()),
            "second_address": address(raw.second_addr.get()),
            "tags_address": address(raw.tags_addr.get()),
            "dtb_address": (version == 2).then(|| address(raw.dtb_addr.get())),
        }),
    );
    sections.finish(&[until_nul(&raw.cmdline), until_nul(&raw.extra_cmdline)].concat(), info)
}

fn open_new(request: &Request, raw: &RawNew) -> Result<Opened> {
    let mut sections = Sections::new(request, "boot", 4096, size_of::<RawNew>() as u64)?;
    sections.next("kernel", raw.kernel_size.get())?;
    sections.next("ramdisk", raw.ramdisk_size.get())?;
    if raw.header_version == 4 {
        sections.next("boot_signature", raw.signature_size.get())?;
    }
    sections
        .finish(until_nul(&raw.cmdline), versions(raw.header_version.get(), raw.os_version.get()))
}
