//! Checks the sections of an E01 file that reading the disk does not need, such as the case notes.

use super::segment::{CHECKSUM_SIZE, RawTableHeader, Section, read_checked};
use crate::{
    codec::{Codec, measure},
    error::{Context, Result},
    format::check::Verdict,
    limits::{self, MAX_TABLE},
    source::{Fields, Slicing, Src},
};

/// A section that is a list: the size of its header, which starts with the count, and of an entry.
/// The header and the entries each end in a checksum.
fn list_layout(kind: &[u8]) -> Option<(u64, u64)> {
    match kind {
        b"table" | b"table2" => Some((size_of::<RawTableHeader>() as u64, 4)),
        b"error2" => Some((520, 8)),
        b"session" => Some((36, 32)),
        _ => None,
    }
}

/// The descriptors, the volume and the hashes have been checked on opening.
pub fn check(segments: &[(Src, Vec<Section>)]) -> Result<Verdict> {
    for (number, (source, sections)) in (1..).zip(segments) {
        // The layouts without a copy of each table have no checksum over its entries.
        let has_copies = sections.iter().any(|section| section.kind == b"table2");
        for Section { kind, body } in sections {
            if kind == b"table" && !has_copies {
                continue;
            }
            let (name, start) = (kind.escape_ascii(), body.start);
            check_section(kind, &source.slice("ewf", start, body.end - start))
                .at(|| format!("segment {number}: the section {name} at byte {start:#x}"))?;
        }
    }
    Ok(Verdict::Passed("the checksums of the headers, tables and lists hold".into()))
}

fn check_section(kind: &[u8], body: &Src) -> Result<()> {
    if matches!(kind, b"header" | b"header2" | b"xheader" | b"xhash") {
        let (_, _, is_whole) = measure(Codec::Zlib, body)?;
        ensure!(is_whole, Damaged, "its text does not decompress, or fails its checksum");
    } else if let Some((header_size, entry_size)) = list_layout(kind) {
        let len = u64::from(read_checked(body, 0, header_size)?.le32(0)?) * entry_size;
        limits::check("the size of its entries", len, MAX_TABLE)?;
        if len > 0 {
            read_checked(body, header_size, len + CHECKSUM_SIZE)?;
        }
    }
    Ok(())
}
