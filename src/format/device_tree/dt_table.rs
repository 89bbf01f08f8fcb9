//! The table of device trees or ACPI tables in `dtbo.img`, `dtb.img` and `acpio.img`.

use std::{
    collections::{HashMap, hash_map},
    mem::offset_of,
    sync::Arc,
};

use serde::Serialize;
use zerocopy::{FromBytes, big_endian::U32};

use super::fdt;
use crate::{
    codec::{Codec, Expected, Stream},
    error::{Context, Result},
    format::{
        Details, Env, Opened, Report, Request,
        archive::{Archive, Entry},
        check::{Check, Verifier},
        details,
        image::compressed::Compressed,
    },
    limits::{self, MAX_DEVICE_TREES, MAX_TABLE},
    source::{ExtentMap, Fields, Slicing, Src},
};

const MAGIC: [u8; 4] = 0xd7b7_ab1e_u32.to_be_bytes();
const ACPI_MAGIC: [u8; 4] = *b"ACPI";
/// The size of an entry in versions 0 and 1, and in version 2.
const SHORT_ENTRY: u32 = 32;
const LONG_ENTRY: u32 = 64;
/// The bits of an entry's flags that say how its blob is compressed.
const COMPRESSION_MASK: u32 = 0xf;
const UNCOMPRESSED: u32 = 0;
/// This stands in for those bits in a table whose flags cannot be trusted.
const UNKNOWN_COMPRESSION: u32 = u32::MAX;

#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 4],
    total_size: U32,
    header_size: U32,
    dt_entry_size: U32,
    dt_entry_count: U32,
    dt_entries_offset: U32,
    page_size: U32,
    version: U32,
}

/// The start of an entry. Custom words follow it, and from version 1 on the flags precede those.
#[derive(FromBytes)]
#[repr(C)]
struct RawEntry {
    dt_size: U32,
    dt_offset: U32,
    id: U32,
    rev: U32,
}

#[derive(Serialize)]
struct Info<'a> {
    #[serde(rename = "type")]
    kind: &'static str,
    version: u32,
    page_size: u32,
    total_size: u32,
    entries: Vec<EntryInfo<'a>>,
}

#[derive(Serialize)]
struct EntryInfo<'a> {
    name: &'a str,
    offset: u32,
    stored_size: u32,
    size: Option<u64>,
    compression: Option<&'static str>,
    id: u32,
    rev: u32,
    flags: Option<u32>,
    custom: &'a [u32],
    /// An ACPI table has none.
    #[serde(flatten)]
    identity: Option<fdt::Identity>,
}

struct Table {
    source: Src,
    header: RawHeader,
    rows: Vec<Row>,
}

struct Row {
    name: String,
    raw: RawEntry,
    flags: Option<u32>,
    custom: Vec<u32>,
    codec: Option<Codec>,
    data: Src,
}

pub fn probe(head: &[u8]) -> bool {
    // Text can start with "ACPI" too, so there the size of the header must be right as well.
    let header_size = (size_of::<RawHeader>() as u32).to_be_bytes();
    head.starts_with(&MAGIC)
        || (head.starts_with(&ACPI_MAGIC)
            && head.has(offset_of!(RawHeader, header_size), &header_size))
}

pub fn open(request: &Request) -> Result<Opened> {
    let source = request.source;
    let header: RawHeader = source.read_record(0).at(|| "DT table header")?;
    let count = u64::from(header.dt_entry_count.get());
    let entry_size = u64::from(header.dt_entry_size.get());
    ensure!(
        entry_size >= SHORT_ENTRY.into(),
        Damaged,
        "the DT table gives entries of {entry_size} bytes, under {SHORT_ENTRY}"
    );
    limits::check("the number of DT table entries", count, MAX_DEVICE_TREES)?;

    let mut rows = Vec::new();
    let mut blobs = HashMap::new();
    for index in 0..count {
        let position = u64::from(header.dt_entries_offset.get()) + index * entry_size;
        let row = source
            .read_vec(position, entry_size.min(LONG_ENTRY.into()))
            .and_then(|entry| read_row(request, &header, &entry, index, &mut blobs));
        rows.push(row.at(|| format!("DT table entry {index} at byte {position:#x}"))?);
    }
    let files = Archive::of(rows.iter().map(|row| (row.name.clone(), row.entry())))?;
    Ok(Opened::files(files, Arc::new(Table { source: source.clone(), header, rows })))
}

/// The blobs opened so far, by offset, size and compression. Entries may share one.
type Blobs = HashMap<(u32, u32, u32), (Option<Codec>, Src)>;

fn read_row(
    request: &Request,
    header: &RawHeader,
    entry: &[u8],
    index: u64,
    blobs: &mut Blobs,
) -> Result<Row> {
    let raw: RawEntry = entry.record(0)?;
    let (words, _) = entry.tail(size_of::<RawEntry>())?.as_chunks();
    let stored_size = raw.dt_size.get();
    let offset = raw.dt_offset.get();
    let version = header.version.get();
    let flags = if version > 0 { Some(u32::from_be_bytes(words[0])) } else { None };
    let custom = match version {
        0 => &words[..4],
        1 => &words[1..4],
        _ => &words[1..],
    };
    request.require(offset.into(), stored_size.into())?;
    // In an unfamiliar layout the flags may be something else, so there the bytes decide.
    let familiar = matches!(
        (version, header.dt_entry_size.get()),
        (0, _) | (1, SHORT_ENTRY) | (2, LONG_ENTRY)
    );
    let compression =
        if familiar { flags.unwrap_or(0) & COMPRESSION_MASK } else { UNKNOWN_COMPRESSION };
    let key = (offset, stored_size, compression);
    if let hash_map::Entry::Vacant(slot) = blobs.entry(key) {
        let stored = request.source.slice("dt-table", offset.into(), stored_size.into());
        let blob = match decode(&stored, compression, request.env) {
            Err(cause) if cause.is_lasting() => {
                (None, ExtentMap::missing("dt-table", stored_size.max(1).into(), cause)?)
            }
            other => other?,
        };
        slot.insert(blob);
    }
    let (codec, data) = blobs[&key].clone();
    let name = format!("{index:02}.{}", if header.magic == ACPI_MAGIC { "aml" } else { "dtb" });
    let custom = custom.iter().copied().map(u32::from_be_bytes).collect();
    Ok(Row { name, raw, flags, custom, codec, data })
}

/// Whether `head` starts with a zlib header, which has no magic. Its first byte names deflate with
/// a window of at most 32 KiB, and its two bytes together are a multiple of 31.
fn is_zlib(head: &[u8]) -> bool {
    const METHOD_MASK: u8 = 0x0f;
    const DEFLATE: u8 = 8;
    const WINDOW_TOO_LARGE: u8 = 0x80;
    let [cmf, flg, ..] = *head else { return false };
    cmf & METHOD_MASK == DEFLATE
        && cmf & WINDOW_TOO_LARGE == 0
        && u16::from_be_bytes([cmf, flg]).is_multiple_of(31)
}

fn decode(stored: &Src, compression: u32, env: &Env) -> Result<(Option<Codec>, Src)> {
    if compression == UNCOMPRESSED {
        return Ok((None, stored.clone()));
    }
    let head = stored.read_up_to(0, 16)?;
    // The data decides, as in the reference tool, since writers confuse the values for zlib and
    // gzip.
    let zlib = if is_zlib(&head) { Some(Codec::Zlib) } else { None };
    match Codec::detect(&head).or(zlib) {
        // The magic of the legacy LZ4 format starts with this byte, and that of a frame does not.
        Some(Codec::Lz4) if head[0] == 2 => {
            Ok((Some(Codec::Lz4), Codec::Lz4.open(stored, &env.decoding, false)?))
        }
        Some(codec) => {
            let expected = Expected { at_most: Some(MAX_TABLE), ..Expected::default() };
            Ok((Some(codec), Stream::open(codec, stored, expected, &env.decoding)))
        }
        None if compression == UNKNOWN_COMPRESSION || fdt::probe(&head) => {
            Ok((None, stored.clone()))
        }
        None => bail!(Unsupported, "the entry has compression {compression}, but no known header"),
    }
}

impl Row {
    fn entry(&self) -> Entry {
        let mut entry = Entry::file(self.data.clone())
            .with("id", format!("{:#010x}", self.raw.id.get()))
            .with("rev", format!("{:#010x}", self.raw.rev.get()));
        for (index, value) in self.custom.iter().enumerate() {
            entry = entry.with(&format!("custom{index}"), format!("{value:#010x}"));
        }
        entry
    }
}

impl Report for Table {
    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        let mut checks = Vec::new();
        for Row { name, raw, codec, data, .. } in &self.rows {
            let Some(codec) = *codec else { continue };
            let offset = raw.dt_offset.get().into();
            let stored = self.source.slice("dt-table", offset, raw.dt_size.get().into());
            checks.push(Compressed { codec, stored, decoded: data.clone() }.check(name));
        }
        checks
    }

    fn info(&self) -> Result<Details> {
        let is_acpi = self.header.magic == ACPI_MAGIC;
        let entries = self.rows.iter().map(|row| EntryInfo {
            name: &row.name,
            offset: row.raw.dt_offset.get(),
            stored_size: row.raw.dt_size.get(),
            size: row.data.len().ok(),
            compression: row.codec.map(Codec::name),
            id: row.raw.id.get(),
            rev: row.raw.rev.get(),
            flags: row.flags,
            custom: &row.custom,
            identity: if is_acpi { None } else { Some(fdt::identity(&row.data)) },
        });
        details(&Info {
            kind: if is_acpi { "acpi" } else { "dtb" },
            version: self.header.version.get(),
            page_size: self.header.page_size.get(),
            total_size: self.header.total_size.get(),
            entries: entries.collect(),
        })
    }
}
