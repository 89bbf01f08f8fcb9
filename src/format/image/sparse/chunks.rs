//! The header and the chunks of one sparse file.

use zerocopy::{
    FromBytes, Immutable, IntoBytes,
    little_endian::{U16, U32},
};

use crate::{
    error::{Context, ErrorKind, Result},
    limits::{self, MAX_EXTENTS},
    source::{Fields, Src, Window},
};

pub const MAGIC: [u8; 4] = 0xed26_ff3a_u32.to_le_bytes();

pub const CHUNK_TYPE_RAW: u16 = 0xcac1;
pub const CHUNK_TYPE_FILL: u16 = 0xcac2;
pub const CHUNK_TYPE_DONT_CARE: u16 = 0xcac3;
const CHUNK_TYPE_CRC32: u16 = 0xcac4;
/// This is Sony's own. Its body is one raw LZ4 block.
const CHUNK_TYPE_LZ4: u16 = 0xcac5;

/// The header of a file. It and the chunk headers may be longer than their known fields.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RawHeader {
    _magic: [u8; 4],
    major_version: U16,
    minor_version: U16,
    file_hdr_sz: U16,
    chunk_hdr_sz: U16,
    blk_sz: U32,
    total_blks: U32,
    total_chunks: U32,
    image_checksum: U32,
}

impl RawHeader {
    /// A header of version 1.0, without a checksum.
    pub fn new(block_size: u32, blocks: u32, chunks: u32) -> Self {
        Self {
            _magic: MAGIC,
            major_version: 1.into(),
            minor_version: 0.into(),
            file_hdr_sz: (size_of::<Self>() as u16).into(),
            chunk_hdr_sz: (size_of::<RawChunk>() as u16).into(),
            blk_sz: block_size.into(),
            total_blks: blocks.into(),
            total_chunks: chunks.into(),
            image_checksum: 0.into(),
        }
    }
}

#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct RawChunk {
    chunk_type: U16,
    _reserved: U16,
    /// The number of blocks in the image.
    chunk_sz: U32,
    /// The number of bytes in the file, this header included.
    total_sz: U32,
}

impl RawChunk {
    pub fn new(chunk_type: u16, blocks: u32, stored_len: u32) -> Self {
        Self {
            chunk_type: chunk_type.into(),
            _reserved: 0.into(),
            chunk_sz: blocks.into(),
            total_sz: stored_len.into(),
        }
    }
}

#[derive(Clone, Copy)]
pub struct Header {
    /// Where the header is in the file. This is 0, except in a piece that `cat` has appended.
    pub offset: u64,
    pub minor_version: u16,
    pub header_size: u16,
    pub chunk_header_size: u16,
    pub block_size: u32,
    pub blocks: u32,
    pub chunks: u32,
    pub checksum: u32,
}

impl Header {
    pub fn read(source: &Src, offset: u64) -> Result<Self> {
        let raw: RawHeader = source.read_record(offset).at(|| "sparse header")?;
        let major = raw.major_version.get();
        let block_size = raw.blk_sz.get();
        let header_size = raw.file_hdr_sz.get();
        let chunk_header_size = raw.chunk_hdr_sz.get();
        ensure!(major == 1, Unsupported, "the sparse header has major version {major}, not 1");
        ensure!(
            usize::from(header_size) >= size_of::<RawHeader>()
                && usize::from(chunk_header_size) >= size_of::<RawChunk>(),
            Damaged,
            "the sparse header gives header sizes {header_size} and {chunk_header_size}, \
             but they are at least 28 and 12"
        );
        ensure!(
            block_size > 0 && block_size.is_multiple_of(4),
            Damaged,
            "the sparse header gives block size {block_size}, which is no positive multiple of 4"
        );
        ensure!(raw.total_blks != 0, Damaged, "the sparse header gives an image of 0 blocks");
        let header = Self {
            offset,
            minor_version: raw.minor_version.get(),
            header_size,
            chunk_header_size,
            block_size,
            blocks: raw.total_blks.get(),
            chunks: raw.total_chunks.get(),
            checksum: raw.image_checksum.get(),
        };
        limits::check("the size of the sparse image", header.len(), i64::MAX as u64)?;
        limits::check("the number of sparse chunks", header.chunks.into(), MAX_EXTENTS)?;
        Ok(header)
    }

    /// The size of the expanded image.
    pub fn len(&self) -> u64 {
        u64::from(self.blocks) * u64::from(self.block_size)
    }
}

#[derive(Clone, Copy)]
pub enum Body {
    /// The data lies at this offset in the file.
    Raw(u64),
    Lz4 {
        offset: u64,
        stored_len: u64,
    },
    Fill([u8; 4]),
    DontCare,
    Crc(u32),
}

pub struct Chunk {
    pub body: Body,
    /// The number of bytes of the image that the chunk stands for.
    pub len: u64,
}

/// Reads the chunk headers in order, and never the data between them.
pub struct Chunks {
    source: Src,
    header: Header,
    window: Window,
    /// With salvage, data that runs past the end of the file is left to fail when it is read.
    lenient: bool,
    index: u32,
    /// The offset of the next chunk in the file.
    pub position: u64,
    /// The offset of the next chunk in the image.
    pub image_offset: u64,
}

impl Chunks {
    pub fn new(source: &Src, header: Header, lenient: bool) -> Self {
        let position = header.offset + u64::from(header.header_size);
        let window = Window::new(source);
        let source = source.clone();
        Self { source, header, window, lenient, index: 0, position, image_offset: 0 }
    }

    /// The next chunk. After a failure the position stays where it was.
    pub fn next(&mut self) -> Result<Option<Chunk>> {
        if self.index == self.header.chunks {
            return Ok(None);
        }
        let index = self.index;
        let position = self.position;
        let (chunk, stored_len) = self.read().map_err(|error| {
            let place = format!("sparse chunk {index} at byte {position:#x}");
            match error.kind() {
                ErrorKind::Truncated => error.at(format!("{place}, of {}", self.header.chunks)),
                _ => error.at(place),
            }
        })?;
        self.index += 1;
        self.position += stored_len;
        self.image_offset += chunk.len;
        Ok(Some(chunk))
    }

    fn read(&mut self) -> Result<(Chunk, u64)> {
        let header_size = u64::from(self.header.chunk_header_size);
        let raw: RawChunk = self.window.get(self.position, header_size as usize)?.record(0)?;
        let mut len = u64::from(raw.chunk_sz.get()) * u64::from(self.header.block_size);
        let start = self.position + header_size;
        let stored_len = u64::from(raw.total_sz.get());
        let (body, body_len) = match raw.chunk_type.get() {
            CHUNK_TYPE_RAW => (Body::Raw(start), len),
            CHUNK_TYPE_LZ4 => {
                let stored_len = stored_len.saturating_sub(header_size);
                (Body::Lz4 { offset: start, stored_len }, stored_len)
            }
            CHUNK_TYPE_FILL => (Body::Fill(self.window.get(start, 4)?.record(0)?), 4),
            CHUNK_TYPE_DONT_CARE => (Body::DontCare, 0),
            CHUNK_TYPE_CRC32 => {
                // A CRC chunk stands for no blocks, whatever its header says.
                len = 0;
                (Body::Crc(self.window.get(start, 4)?.le32(0)?), 4)
            }
            other => bail!(Unsupported, "its type {other:#06x} is unknown"),
        };
        let expected = body_len.saturating_add(header_size);
        ensure!(
            stored_len == expected,
            Damaged,
            "its stored size is {stored_len} bytes, but its type and {} blocks need {expected}",
            raw.chunk_sz
        );
        ensure!(
            len <= self.header.len() - self.image_offset,
            Damaged,
            "its {} blocks reach past the image's {}",
            raw.chunk_sz,
            self.header.blocks
        );
        if !self.lenient && matches!(body, Body::Raw(_) | Body::Lz4 { .. }) {
            self.source.require(start, body_len)?;
        }
        Ok((Chunk { body, len }, stored_len))
    }
}
