//! The container of the program lzop, in which older ARM kernels are packed.

use std::sync::Arc;

use crate::{
    error::{Context, Result},
    limits::{self, CHECKSUMS, MAX_UNIT, MIB},
    source::{Cache, Decode, Extents, Mapping, Slicing, Src, Unit, Units},
};

pub const MAGIC: &[u8] = b"\x89LZO\0\r\n\x1a\n";
const LAYER: &str = "lzo";
/// From this version on, the header has three more fields.
const LONG_HEADER_SINCE: u32 = 0x0940;

/// The flags that give a block a checksum of its decoded bytes, or of its stored ones.
const ADLER32_DECODED: u32 = 0x1;
const CRC32_DECODED: u32 = 0x100;
const OF_STORED: [u32; 2] = [0x2, 0x200];
/// The flags for a filter and for an extra field, which no kernel's build uses.
const UNSUPPORTED: u32 = 0x800 | 0x40;

/// lzop writes blocks of 256 KiB.
const LARGEST_BLOCK: u64 = 4 * MIB;
const MOST_BLOCKS: u64 = 1 << 16;

struct Block {
    stored: Src,
    len: u64,
    adler32: Option<u32>,
    crc32: Option<u32>,
}

struct Blocks(Vec<Block>);

/// Reads the big-endian fields one after another.
struct Cursor<'a> {
    source: &'a Src,
    offset: u64,
}

impl Cursor<'_> {
    fn number(&mut self, len: u64) -> Result<u32> {
        let bytes = self.source.read_vec(self.offset, len)?;
        self.offset += len;
        Ok(bytes.iter().fold(0, |value, &byte| value << 8 | u32::from(byte)))
    }

    /// Passes over the header, and returns its flags.
    fn header(&mut self) -> Result<u32> {
        let is_long = self.number(2)? >= LONG_HEADER_SINCE;
        // The version of the library and the method, and in a long header the version needed and the level.
        self.offset += if is_long { 6 } else { 3 };
        let flags = self.number(4)?;
        ensure!(flags & UNSUPPORTED == 0, Unsupported, "it has a filter or an extra field");
        // The mode and the time.
        self.offset += if is_long { 12 } else { 8 };
        let name_len = self.number(1)?;
        // The name and the header's checksum.
        self.offset += u64::from(name_len) + 4;
        Ok(flags)
    }

    fn checksum(&mut self, flags: u32, flag: u32) -> Result<Option<u32>> {
        if flags & flag == 0 { Ok(None) } else { self.number(4).map(Some) }
    }

    /// The next block, unless the end comes.
    fn block(&mut self, flags: u32) -> Result<Option<Block>> {
        let len = u64::from(self.number(4)?);
        if len == 0 {
            return Ok(None);
        }
        limits::check("its size", len, LARGEST_BLOCK)?;
        let stored_len = u64::from(self.number(4)?);
        ensure!(stored_len <= len, Damaged, "it is stored in more than its {len} bytes");
        let adler32 = self.checksum(flags, ADLER32_DECODED)?;
        let crc32 = self.checksum(flags, CRC32_DECODED)?;
        if stored_len < len {
            for flag in OF_STORED {
                self.checksum(flags, flag)?;
            }
        }
        let stored = self.source.slice(LAYER, self.offset, stored_len);
        self.offset += stored_len;
        Ok(Some(Block { stored, len, adler32, crc32 }))
    }
}

/// The decoded bytes of `stored`, which starts with [`MAGIC`].
pub fn open(stored: &Src, cache: &Arc<Cache>) -> Result<Src> {
    let mut cursor = Cursor { source: stored, offset: MAGIC.len() as u64 };
    let flags = cursor.header().at(|| "lzop header")?;
    let mut extents = Extents::default();
    let mut blocks = Vec::new();
    while let Some(block) = cursor.block(flags).at(|| format!("lzop block {}", blocks.len()))? {
        extents.push(block.len, Mapping::Encoded { unit: blocks.len() as u32, offset: 0 })?;
        blocks.push(block);
        limits::check("the number of lzop blocks", blocks.len() as u64, MOST_BLOCKS)?;
        limits::check("the size of a kernel", extents.len(), MAX_UNIT)?;
    }
    extents.set_units(Units::new(cache, Arc::new(Blocks(blocks)), MIB / 4));
    Ok(extents.finish(LAYER))
}

impl Block {
    fn decode(&self, output: &mut [u8]) -> Result<()> {
        let stored = self.stored.read_vec(0, self.stored.len()?)?;
        // A block that would not shrink is stored as it is.
        if stored.len() == output.len() {
            output.copy_from_slice(&stored);
        } else {
            let count = lzokay::decompress::decompress(&stored, output).ok();
            ensure!(count == Some(output.len()), Damaged, "the data is corrupt");
        }
        let holds = self.adler32.is_none_or(|sum| sum == adler2::adler32_slice(output))
            && self.crc32.is_none_or(|sum| sum == crc32fast::hash(output));
        ensure!(holds || !CHECKSUMS, Damaged, "it fails its checksum");
        Ok(())
    }
}

impl Decode for Blocks {
    fn len(&self, index: u64) -> Result<u64> {
        Ok(self.0[index as usize].len)
    }

    fn describe(&self, index: u64) -> Result<Unit> {
        Ok(Unit { codec: LAYER, stored: Some(self.0[index as usize].stored.clone()), base: None })
    }

    fn decode(&self, index: u64, output: &mut [u8]) -> Result<()> {
        self.0[index as usize].decode(output).at(|| format!("lzop block {index}"))
    }
}
