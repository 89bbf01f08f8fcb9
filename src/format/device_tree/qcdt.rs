//! Qualcomm's table of device trees.

use serde_json::json;

use super::{
    dtb_list::{self, Tree},
    fdt,
};
use crate::{
    error::{Context, Result},
    format::{Opened, Request},
    limits::{self, MAX_DEVICE_TREES, MAX_TABLE},
    source::Fields,
};

/// The words of an entry that come before the offset and the size, for versions 1 to 3.
const IDS: [&[&str]; 3] = [
    &["platform_id", "variant_id", "soc_rev"],
    &["platform_id", "variant_id", "subtype_id", "soc_rev"],
    &["platform_id", "variant_id", "subtype_id", "soc_rev", "pmic0", "pmic1", "pmic2", "pmic3"],
];

pub fn probe(head: &[u8]) -> bool {
    head.starts_with(b"QCDT") && head.has(6, &[0; 2])
}

pub fn open(request: &Request) -> Result<Opened> {
    let header = request.source.read_vec(0, 12).at(|| "QCDT header")?;
    let (version, count) = (header.le32(4)?, header.le32(8)?);
    limits::check("the number of QCDT entries", count.into(), MAX_DEVICE_TREES)?;
    let listed = match IDS.get(version.wrapping_sub(1) as usize) {
        Some(ids) => read_table(request, ids, count.into())?,
        None => None,
    };
    let info = json!({ "version": version, "by_table": listed.is_some() });
    dtb_list::finish(request, listed.map_or_else(|| dtb_list::scan(request), Ok)?, info)
}

/// `None` if the entries do not lead to trees, because a vendor has changed their size.
fn read_table(request: &Request, ids: &[&'static str], count: u64) -> Result<Option<Vec<Tree>>> {
    let (source, entry_size, mut trees) = (request.source, 4 * (ids.len() as u64 + 2), Vec::new());
    for index in 0..count {
        let place = || format!("QCDT entry {index}");
        let entry = source.read_vec(12 + index * entry_size, entry_size).at(place)?;
        let (offset, padded) =
            (u64::from(entry.le32(4 * ids.len())?), u64::from(entry.le32(4 * ids.len() + 4)?));
        let plausible =
            offset.is_multiple_of(512) && (fdt::HEADER_SIZE as u64..MAX_TABLE).contains(&padded);
        let size = match source
            .read_vec(offset, fdt::HEADER_SIZE as u64)
            .map(|head| fdt::Header::parse(&head))
        {
            // The size in the table includes padding.
            Ok(Ok(header)) => header.size,
            Err(error) if !error.is_lasting() => return Err(error),
            Err(_) if plausible => padded,
            _ => return Ok(None),
        };
        if !request.env.salvage {
            source.require(offset, size).at(place)?;
        }
        let ids = ids.iter().enumerate().map(|(word, &name)| Ok((name, entry.le32(4 * word)?)));
        trees.push(Tree { offset, size, ids: ids.collect::<Result<_>>()? });
    }
    Ok(Some(trees))
}
