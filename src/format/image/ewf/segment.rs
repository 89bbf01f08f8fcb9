//! One file of an E01 set: a chain of sections.

use std::ops::Range;

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32, U64},
};

use crate::{
    error::{Context, Result},
    limits::{self, CHECKSUMS, MAX_ENTRIES, MIB},
    source::{Fields, Src, until_nul},
};

pub const SIGNATURE: &[u8; 8] = b"EVF\x09\x0d\x0a\xff\0";
pub const CHECKSUM_SIZE: u64 = 4;
/// EnCase allows 32,768 sectors.
const LARGEST_CHUNK: u64 = 128 * MIB;
/// A segment of 2 TiB in the usual chunks has this many tables.
const MOST_SECTIONS: u64 = 1 << 16;
/// The size of a volume section that has a set identifier. SMART's is shorter.
const FULL_VOLUME_SIZE: u64 = 1052;

#[derive(FromBytes)]
#[repr(C)]
struct RawFileHeader {
    signature: [u8; 8],
    _fields_start: u8,
    segment_number: U16,
    _fields_end: U16,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawSection {
    kind: [u8; 16],
    next_offset: U64,
    size: U64,
    _padding: [u8; 40],
    _checksum: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawVolume {
    _media_type: U32,
    _number_of_chunks: U32,
    sectors_per_chunk: U32,
    bytes_per_sector: U32,
    number_of_sectors: U64,
    _geometry_and_flags: [u8; 40],
    set_identifier: [u8; 16],
}

#[derive(FromBytes)]
#[repr(C)]
pub struct RawTableHeader {
    number_of_entries: U32,
    _padding: U32,
    base_offset: U64,
    _more_padding: U32,
    _checksum: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawDigest {
    md5: [u8; 16],
    sha1: [u8; 20],
}

/// What the first segment says of the disk, and each further one repeats.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Volume {
    pub size: u64,
    pub chunk_size: u64,
    set_identifier: [u8; 16],
}

/// A section that locates a run of chunks.
#[derive(Clone)]
pub struct Table {
    pub chunks: u64,
    /// What the offsets in the table count from.
    pub base_offset: u64,
    /// Where its entries start, and where those of its copy do.
    pub copies: Vec<u64>,
    /// Where the last of its chunks ends.
    pub data_end: u64,
}

#[derive(Clone)]
pub struct Section {
    pub kind: Vec<u8>,
    /// Where its contents are, after its descriptor.
    pub body: Range<u64>,
}

#[derive(Clone, Default)]
pub struct Segment {
    pub sections: Vec<Section>,
    pub number: u16,
    pub volume: Option<Volume>,
    pub tables: Vec<Table>,
    pub md5: Option<[u8; 16]>,
    pub sha1: Option<[u8; 20]>,
    /// How many runs of sectors could not be read when the disk was acquired.
    pub acquisition_errors: u32,
    /// Whether it ends the set.
    pub is_last: bool,
}

/// The `len` bytes at `offset`, of which the last four are the Adler-32 of the others.
pub fn read_checked(source: &Src, offset: u64, len: u64) -> Result<Vec<u8>> {
    let bytes = source.read_vec(offset, len)?;
    let (data, stored) = bytes.split_at(bytes.len().saturating_sub(CHECKSUM_SIZE as usize));
    let holds = stored.le32(0)? == adler2::adler32_slice(data);
    ensure!(holds || !CHECKSUMS, Damaged, "its checksum is wrong");
    Ok(bytes)
}

fn read_record<T: FromBytes>(source: &Src, offset: u64) -> Result<T> {
    read_checked(source, offset, size_of::<T>() as u64)?.record(0)
}

/// The contents of a small section, which end in their checksum.
fn read_body(source: &Src, body: &Range<u64>) -> Result<Vec<u8>> {
    limits::check("its size", body.end - body.start, MIB)?;
    read_checked(source, body.start, body.end - body.start)
}

/// The number of the segment that starts with `head`.
pub fn number_of(head: &[u8]) -> Option<u16> {
    let header: RawFileHeader = head.record(0).ok()?;
    (header.signature == *SIGNATURE).then_some(header.segment_number.get())
}

impl Segment {
    /// Reads the sections of `source`. After a failure, it has what those before that one say.
    pub fn read(source: &Src) -> (Self, Result<()>) {
        let mut segment = Self::default();
        let outcome = segment.read_sections(source);
        (segment, outcome)
    }

    fn read_sections(&mut self, source: &Src) -> Result<()> {
        let mut offset = size_of::<RawFileHeader>() as u64;
        let number = number_of(&source.read_up_to(0, offset as usize)?);
        self.number =
            number.ok_or_else(|| error!(Damaged, "it is not a segment of an E01 file"))?;
        let mut sectors_end = None;
        for count in 0.. {
            limits::check("the number of sections", count, MOST_SECTIONS)?;
            let place = format!("E01 section at byte {offset:#x}");
            let section: RawSection = read_record(source, offset).at(|| &place)?;
            let kind = until_nul(&section.kind);
            if matches!(kind, b"next" | b"done") {
                self.is_last = kind == b"done";
                break;
            }
            let body = offset + size_of::<RawSection>() as u64..section.next_offset.get();
            let agrees =
                section.size == 0 || body.end.checked_sub(offset) == Some(section.size.get());
            ensure!(
                agrees && body.start <= body.end,
                Damaged,
                "the {place} has an impossible size"
            );
            source.require(body.start, body.end - body.start).at(|| &place)?;
            match kind {
                b"sectors" => sectors_end = Some(body.end),
                b"table" => {
                    // Where no section of sectors comes first, the chunks are in the table's own.
                    let data_end = sectors_end.take().unwrap_or(body.end);
                    self.add_table(source, body.start, data_end).at(|| &place)?;
                }
                _ => self.add_section(source, kind, &body).at(|| &place)?,
            }
            offset = body.end;
            self.sections.push(Section { kind: kind.to_vec(), body });
        }
        Ok(())
    }

    fn add_table(&mut self, source: &Src, offset: u64, data_end: u64) -> Result<()> {
        let header: RawTableHeader = read_record(source, offset)?;
        let chunks = header.number_of_entries.get().into();
        limits::check("the number of its entries", chunks, MAX_ENTRIES)?;
        let copies = vec![offset + size_of::<RawTableHeader>() as u64];
        self.tables.push(Table { chunks, base_offset: header.base_offset.get(), copies, data_end });
        Ok(())
    }

    fn add_section(&mut self, source: &Src, kind: &[u8], body: &Range<u64>) -> Result<()> {
        match kind {
            b"volume" | b"disk" | b"data" => {
                self.volume = Some(Volume::parse(&read_body(source, body)?)?)
            }
            b"table2" => {
                if let Some(table) = self.tables.last_mut().filter(|table| table.copies.len() == 1)
                {
                    table.copies.push(body.start + size_of::<RawTableHeader>() as u64);
                }
            }
            b"hash" => self.md5 = unless_blank(read_body(source, body)?.record(0)?).or(self.md5),
            b"digest" => {
                let RawDigest { md5, sha1 } = read_body(source, body)?.record(0)?;
                self.md5 = self.md5.or(unless_blank(md5));
                self.sha1 = unless_blank(sha1);
            }
            b"error2" => self.acquisition_errors = source.read_record::<U32>(body.start)?.get(),
            _ => {}
        }
        Ok(())
    }
}

/// A hash of all zeros stands for none.
fn unless_blank<const N: usize>(hash: [u8; N]) -> Option<[u8; N]> {
    if hash == [0; N] { None } else { Some(hash) }
}

impl Volume {
    fn parse(body: &[u8]) -> Result<Self> {
        let raw: RawVolume = body.record(0)?;
        let sector_size = u64::from(raw.bytes_per_sector.get());
        let chunk_size = u64::from(raw.sectors_per_chunk.get()) * sector_size;
        ensure!(chunk_size > 0, Damaged, "it gives chunks of 0 bytes");
        limits::check("the size of a chunk", chunk_size, LARGEST_CHUNK)?;
        let size = raw.number_of_sectors.get().saturating_mul(sector_size);
        limits::check("the size of the disk", size, i64::MAX as u64)?;
        let has_identifier = body.len() as u64 >= FULL_VOLUME_SIZE;
        let set_identifier = if has_identifier { raw.set_identifier } else { [0; 16] };
        Ok(Self { size, chunk_size, set_identifier })
    }
}
