//! The table of device trees or ACPI tables in `dtbo.img`, `dtb.img` and `acpio.img`.

use std::{
    collections::{HashMap, hash_map},
    sync::Arc,
};

use serde_json::{Map, Value, json};
use zerocopy::{FromBytes, big_endian::U32};

use super::fdt;
use crate::{
    codec::{Codec, Expected, Stream},
    error::{Context, Result},
    format::{
        Env, Opened, Report, Request,
        archive::{Archive, Entry},
        check::{Check, Verifier},
        image::compressed::Compressed,
    },
    limits::{self, MAX_DEVICE_TREES, MAX_TABLE},
    source::{ExtentMap, Fields, Slicing, Src},
};

const MAGIC: [u8; 4] = 0xd7b7_ab1e_u32.to_be_bytes();
const ACPI_MAGIC: [u8; 4] = *b"ACPI";

#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 4],
    total_size: U32,
    _header_size: U32,
    dt_entry_size: U32,
    dt_entry_count: U32,
    dt_entries_offset: U32,
    page_size: U32,
    version: U32,
}

struct Table {
    source: Src,
    header: RawHeader,
    rows: Vec<Row>,
}

struct Row {
    name: String,
    offset: u32,
    stored_size: u32,
    id: u32,
    rev: u32,
    flags: Option<u32>,
    custom: Vec<u32>,
    codec: Option<Codec>,
    data: Src,
}

pub fn probe(head: &[u8]) -> bool {
    // Text can start with "ACPI" too.
    head.starts_with(&MAGIC) || (head.starts_with(&ACPI_MAGIC) && head.has(8, &[0, 0, 0, 32]))
}

pub fn open(request: &Request) -> Result<Opened> {
    let (source, env) = (request.source, request.env);
    let header: RawHeader = source.read_record(0).at(|| "DT table header")?;
    let (count, entry_size) =
        (u64::from(header.dt_entry_count.get()), u64::from(header.dt_entry_size.get()));
    ensure!(
        entry_size >= 32,
        Damaged,
        "the DT table gives entries of {entry_size} bytes, under 32"
    );
    limits::check("the number of DT table entries", count, MAX_DEVICE_TREES)?;

    let (mut rows, mut blobs) = (Vec::new(), HashMap::new());
    for index in 0..count {
        let position = u64::from(header.dt_entries_offset.get()) + index * entry_size;
        let row = source
            .read_vec(position, entry_size.min(64))
            .and_then(|entry| read_row(&header, &entry, index, source, env, &mut blobs));
        rows.push(row.at(|| format!("DT table entry {index} at byte {position:#x}"))?);
    }
    let files = Archive::of(rows.iter().map(|row| (row.name.clone(), row.entry())))?;
    Ok(Opened::files(files, Arc::new(Table { source: source.clone(), header, rows })))
}

/// The blobs opened so far, by offset, size and compression. Entries may share one.
type Blobs = HashMap<(u32, u32, u32), (Option<Codec>, Src)>;

fn read_row(
    header: &RawHeader,
    entry: &[u8],
    index: u64,
    source: &Src,
    env: &Env,
    blobs: &mut Blobs,
) -> Result<Row> {
    let words: Vec<u32> =
        (0..entry.len() / 4).map(|word| entry.be32(4 * word)).collect::<Result<_>>()?;
    let (stored_size, offset, version) = (words[0], words[1], header.version.get());
    let flags = (version > 0).then_some(words[4]);
    if !env.salvage {
        source.require(offset.into(), stored_size.into())?;
    }
    // In an unfamiliar layout the flags may be something else, so there the bytes decide.
    let familiar = matches!((version, header.dt_entry_size.get()), (0, _) | (1, 32) | (2, 64));
    let compression = if familiar { flags.unwrap_or(0) & 0xf } else { u32::MAX };
    let key = (offset, stored_size, compression);
    if let hash_map::Entry::Vacant(slot) = blobs.entry(key) {
        let stored = source.slice("dt-table", offset.into(), stored_size.into());
        let blob = match decode(&stored, compression, env) {
            Err(cause) if cause.is_lasting() => {
                (None, ExtentMap::missing("dt-table", stored_size.max(1).into(), cause)?)
            }
            other => other?,
        };
        slot.insert(blob);
    }
    let (codec, data) = blobs[&key].clone();
    let name = format!("{index:02}.{}", if header.magic == ACPI_MAGIC { "aml" } else { "dtb" });
    let custom =
        words[if version > 0 { 5 } else { 4 }..if version < 2 { 8 } else { words.len() }].to_vec();
    Ok(Row { name, offset, stored_size, id: words[2], rev: words[3], flags, custom, codec, data })
}

fn decode(stored: &Src, compression: u32, env: &Env) -> Result<(Option<Codec>, Src)> {
    if compression == 0 {
        return Ok((None, stored.clone()));
    }
    let head = stored.read_up_to(0, 16)?;
    let is_zlib = head.len() >= 2
        && head[0] & 0x8f == 8
        && u16::from_be_bytes([head[0], head[1]]).is_multiple_of(31);
    // Like the reference tool, go by the data: writers confuse the values for zlib and gzip.
    match Codec::detect(&head).or(is_zlib.then_some(Codec::Zlib)) {
        Some(Codec::Lz4) if head[0] == 2 => {
            Ok((Some(Codec::Lz4), Codec::Lz4.open(stored, &env.decoding, false)?))
        }
        Some(codec) => {
            let expected = Expected { at_most: Some(MAX_TABLE), ..Expected::default() };
            Ok((Some(codec), Stream::open(codec, stored, expected, &env.decoding)))
        }
        None if compression == u32::MAX || fdt::probe(&head) => Ok((None, stored.clone())),
        None => bail!(Unsupported, "the entry has compression {compression}, but no known header"),
    }
}

impl Row {
    fn entry(&self) -> Entry {
        let word = |value: u32| format!("{value:#010x}");
        let mut entry =
            Entry::file(self.data.clone()).with("id", word(self.id)).with("rev", word(self.rev));
        for (index, &value) in self.custom.iter().enumerate() {
            entry = entry.with(&format!("custom{index}"), word(value));
        }
        entry
    }
}

impl Report for Table {
    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        let check = |row: &Row| {
            let stored = self.source.slice("dt-table", row.offset.into(), row.stored_size.into());
            Some(
                Compressed { codec: row.codec?, stored, decoded: row.data.clone() }
                    .check(&row.name),
            )
        };
        self.rows.iter().filter_map(check).collect()
    }

    fn info(&self) -> Result<Value> {
        let is_acpi = self.header.magic == ACPI_MAGIC;
        let entries = self.rows.iter().map(|row| {
            let mut entry = json!({
                "name": row.name,
                "offset": row.offset,
                "stored_size": row.stored_size,
                "size": row.data.len().ok(),
                "compression": row.codec.map(Codec::name),
                "id": row.id,
                "rev": row.rev,
                "flags": row.flags,
                "custom": row.custom,
            });
            crate::format::extend(
                &mut entry,
                if is_acpi { Map::new() } else { fdt::identity(&row.data) },
            );
            entry
        });
        Ok(json!({
            "type": if is_acpi { "acpi" } else { "dtb" },
            "version": self.header.version.get(),
            "page_size": self.header.page_size.get(),
            "total_size": self.header.total_size.get(),
            "entries": entries.collect::<Vec<_>>(),
        }))
    }
}
