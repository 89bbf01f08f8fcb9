//! Qualcomm's table of device trees.

use std::mem::offset_of;

use serde::Serialize;
use zerocopy::{FromBytes, little_endian::U32};

use super::{
    dtb_list::{self, Dtb},
    fdt,
};
use crate::{
    error::{Context, Result},
    format::{Opened, Request, details},
    limits::{self, MAX_DEVICE_TREES, MAX_TABLE},
    source::Fields,
};

/// The words of an entry that come before the offset and the size, for versions 1 to 3.
const IDS: [&[&str]; 3] = [
    &["platform_id", "variant_id", "soc_rev"],
    &["platform_id", "variant_id", "subtype_id", "soc_rev"],
    &["platform_id", "variant_id", "subtype_id", "soc_rev", "pmic0", "pmic1", "pmic2", "pmic3"],
];

#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    _magic: [u8; 4],
    version: U32,
    num_entries: U32,
}

/// The end of an entry, after its [`IDS`].
#[derive(FromBytes)]
#[repr(C)]
struct RawLocation {
    offset: U32,
    size: U32,
}

#[derive(Serialize)]
struct Info {
    version: u32,
    /// Whether the table led to the trees, so that they did not have to be searched for.
    by_table: bool,
}

/// Text can start with the magic too, but does not go on with a small version.
pub fn probe(head: &[u8]) -> bool {
    head.starts_with(b"QCDT")
        && head.le32(offset_of!(RawHeader, version)).is_ok_and(|version| version <= u16::MAX.into())
}

pub fn open(request: &Request) -> Result<Opened> {
    let header: RawHeader = request.source.read_record(0).at(|| "QCDT header")?;
    let version = header.version.get();
    let count = header.num_entries.get();
    limits::check("the number of QCDT entries", count.into(), MAX_DEVICE_TREES)?;
    let listed = match IDS.get(version.wrapping_sub(1) as usize) {
        Some(ids) => read_table(request, ids, count.into())?,
        None => None,
    };
    let info = details(&Info { version, by_table: listed.is_some() })?;
    let trees = match listed {
        Some(trees) => trees,
        None => dtb_list::scan(request)?,
    };
    dtb_list::finish(request, trees, Some(info), Vec::new())
}

/// Returns `None` if the entries do not lead to trees, as when a vendor has changed their size.
fn read_table(request: &Request, ids: &[&'static str], count: u64) -> Result<Option<Vec<Dtb>>> {
    let source = request.source;
    let ids_size = size_of::<U32>() * ids.len();
    let entry_size = (ids_size + size_of::<RawLocation>()) as u64;
    let mut trees = Vec::new();
    for index in 0..count {
        let place = || format!("QCDT entry {index}");
        let position = size_of::<RawHeader>() as u64 + index * entry_size;
        let entry = source.read_vec(position, entry_size).at(place)?;
        let location: RawLocation = entry.record(ids_size)?;
        let offset = u64::from(location.offset.get());
        let padded = u64::from(location.size.get());
        let plausible =
            offset.is_multiple_of(512) && (fdt::HEADER_SIZE as u64..MAX_TABLE).contains(&padded);
        let head = source.read_vec(offset, fdt::HEADER_SIZE as u64);
        let size = match head.map(|head| fdt::Header::parse(&head)) {
            // The size in the table includes padding.
            Ok(Ok(header)) => header.size,
            Err(error) if !error.is_lasting() => return Err(error),
            Err(_) if plausible => padded,
            _ => return Ok(None),
        };
        request.require(offset, size).at(place)?;
        let words = entry.as_chunks().0.iter().copied().map(u32::from_le_bytes);
        trees.push(Dtb { offset, size, ids: ids.iter().copied().zip(words).collect() });
    }
    Ok(Some(trees))
}
