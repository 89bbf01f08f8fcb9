//! Boot, recovery and init_boot images, with header versions 0 to 4.

mod id;
pub mod pxa;
mod sections;
pub mod vendor;

use sections::{Sections, address};
use serde::Serialize;
use zerocopy::{
    FromBytes,
    little_endian::{U32, U64},
};

use crate::{
    error::{Context, Result},
    format::{Opened, Request},
    source::{Fields, hex, text, until_nul},
};

/// The header of version 0. Marvell's differs from it only in the `Middle`.
#[derive(FromBytes)]
#[repr(C)]
struct RawBase<Middle> {
    _magic: [u8; 8],
    kernel_size: U32,
    kernel_addr: U32,
    ramdisk_size: U32,
    ramdisk_addr: U32,
    second_size: U32,
    second_addr: U32,
    middle: Middle,
    cmdline: [u8; 512],
    id: [u8; 32],
    extra_cmdline: [u8; 1024],
}

#[derive(FromBytes)]
#[repr(C)]
struct RawMiddle {
    tags_addr: U32,
    page_size: U32,
    header_version: U32,
    os_version: U32,
    name: [u8; 16],
}

/// The header of versions 0 to 2. Version 1 adds the three fields after `base`, and version 2 the
/// last two.
#[derive(FromBytes)]
#[repr(C)]
struct RawOld {
    base: RawBase<RawMiddle>,
    recovery_dtbo_size: U32,
    recovery_dtbo_offset: U64,
    _header_size: U32,
    dtb_size: U32,
    dtb_addr: U64,
}

/// The header of versions 3 and 4. Only version 4 has `signature_size`.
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
/// From version 3 on, the header does not state the page size, which is always this.
const FIXED_PAGE_SIZE: u32 = 4096;

/// What the report says of every header, and all that it says of one of version 3 or 4.
#[derive(Serialize)]
struct Versions {
    header_version: u32,
    os_version: Option<String>,
    os_patch_level: Option<String>,
}

/// What the report says of a header of version 0 to 2.
#[derive(Serialize)]
struct OldInfo {
    #[serde(flatten)]
    versions: Versions,
    #[serde(flatten)]
    base: BaseInfo,
    dtb_address: Option<String>,
}

#[derive(Serialize)]
struct BaseInfo {
    board: String,
    id: String,
    kernel_address: String,
    ramdisk_address: String,
    second_address: String,
    tags_address: String,
}

pub fn probe(head: &[u8]) -> bool {
    head.starts_with(b"ANDROID!")
}

pub fn open(request: &Request) -> Result<Opened> {
    let header = request.source.read_vec(0, size_of::<RawOld>() as u64).at(|| "boot header")?;
    // Both layouts have the version in the same place.
    let old: RawOld = header.record(0)?;
    match old.base.middle.header_version.get() {
        3 | 4 => open_new(request, &header.record(0)?),
        version @ 5..=LAST_VERSION => {
            bail!(Unsupported, "the boot header has version {version}, not 0 to 4")
        }
        _ => open_old(request, &old),
    }
}

impl Versions {
    /// From its top bit down, `os_version` packs the three numbers of the release, the year since
    /// 2000 and the month. The month has four bits, and the others have seven each.
    fn new(header_version: u32, os_version: u32) -> Self {
        const NUMBER_MASK: u32 = 0x7f;
        const MONTH_MASK: u32 = 0xf;
        let [major, minor, patch, year] =
            [25, 18, 11, 4].map(|shift| os_version >> shift & NUMBER_MASK);
        let month = os_version & MONTH_MASK;
        let mut versions = Self { header_version, os_version: None, os_patch_level: None };
        if [major, minor, patch] != [0; 3] {
            versions.os_version = Some(format!("{major}.{minor}.{patch}"));
        }
        if year != 0 || month != 0 {
            versions.os_patch_level = Some(format!("{}-{month:02}", 2000 + year));
        }
        versions
    }
}

impl<Middle> RawBase<Middle> {
    fn add_sections(&self, sections: &mut Sections, dt_size: u32) -> Result<()> {
        sections.id = Some(self.id);
        sections.next("kernel", self.kernel_size.get())?;
        sections.next("ramdisk", self.ramdisk_size.get())?;
        sections.next("second", self.second_size.get())?;
        sections.next("dt", dt_size)
    }

    fn info(&self, name: &[u8], tags_addr: U32) -> BaseInfo {
        BaseInfo {
            board: text(name),
            id: hex(&self.id),
            kernel_address: address(self.kernel_addr.get()),
            ramdisk_address: address(self.ramdisk_addr.get()),
            second_address: address(self.second_addr.get()),
            tags_address: address(tags_addr.get()),
        }
    }

    fn whole_cmdline(&self) -> Vec<u8> {
        [until_nul(&self.cmdline), until_nul(&self.extra_cmdline)].concat()
    }
}

fn open_old(request: &Request, raw: &RawOld) -> Result<Opened> {
    let middle = &raw.base.middle;
    let field = middle.header_version.get();
    let (version, dt_size) = if field > LAST_VERSION { (0, field) } else { (field, 0) };
    let mut sections = Sections::new::<RawOld>(request, "boot", middle.page_size.get())?;
    raw.base.add_sections(&mut sections, dt_size)?;
    if version >= 1 {
        let size = raw.recovery_dtbo_size.get();
        let stated = raw.recovery_dtbo_offset.get();
        // This is the only section whose offset the header states, though it may leave it at 0.
        let counted = sections.skip(size);
        sections.add("recovery_dtbo", if stated == 0 { counted } else { stated }, size)?;
    }
    if version == 2 {
        sections.next("dtb", raw.dtb_size.get())?;
    }
    let info = OldInfo {
        versions: Versions::new(version, middle.os_version.get()),
        base: raw.base.info(&middle.name, middle.tags_addr),
        dtb_address: if version == 2 { Some(address(raw.dtb_addr.get())) } else { None },
    };
    sections.finish(&raw.base.whole_cmdline(), info)
}

fn open_new(request: &Request, raw: &RawNew) -> Result<Opened> {
    let mut sections = Sections::new::<RawNew>(request, "boot", FIXED_PAGE_SIZE)?;
    sections.next("kernel", raw.kernel_size.get())?;
    sections.next("ramdisk", raw.ramdisk_size.get())?;
    if raw.header_version == 4 {
        sections.next("boot_signature", raw.signature_size.get())?;
    }
    let info = Versions::new(raw.header_version.get(), raw.os_version.get());
    sections.finish(until_nul(&raw.cmdline), info)
}
