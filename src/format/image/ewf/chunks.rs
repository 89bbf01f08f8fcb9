//! The disk in an E01 set, as chunks that are each stored or compressed on their own.

use std::sync::Arc;

use super::segment::{CHECKSUM_SIZE, Table, Volume, read_checked};
use crate::{
    codec::{Codec, decode_slice},
    error::{Context, Error, Result},
    source::{
        Cache, Decode, Fields, Holes, Memo, Origin, ReadAhead, Slicing, Source, Span, Src, Unit,
        Units,
    },
};

const LAYER: &str = "ewf";
const ENTRY_SIZE: u64 = 4;
/// An entry of a table is an offset, with this bit set for a compressed chunk.
const COMPRESSED: u32 = 1 << 31;

/// The chunks of one table.
struct Run {
    first_chunk: u64,
    segment: Src,
    table: Table,
    /// The entries, which are read when the first of the chunks is.
    entries: Memo<Vec<u8>>,
}

pub struct Chunks {
    pub volume: Volume,
    runs: Vec<Run>,
    /// How many chunks the tables have.
    count: u64,
}

struct Disk {
    chunks: Arc<Chunks>,
    units: Arc<Units>,
    /// Why the chunks that no table has are not there.
    loss: Error,
}

impl Run {
    fn read_entries(&self) -> Result<Vec<u8>> {
        match (self.read_copy(self.table.copies[0]), self.table.copies.get(1)) {
            (Err(_), Some(&second)) => self.read_copy(second),
            (first, _) => first,
        }
    }

    fn read_copy(&self, offset: u64) -> Result<Vec<u8>> {
        let len = self.table.chunks * ENTRY_SIZE;
        let entries = match self.table.copies.len() {
            // The layouts without a copy have no checksum over the entries either.
            1 => self.segment.read_vec(offset, len),
            _ => read_checked(&self.segment, offset, len + CHECKSUM_SIZE),
        };
        entries.at(|| format!("E01 table at byte {offset:#x}"))
    }

    /// Where the chunk at `index` in this table starts, and whether it is compressed.
    fn entry(&self, index: u64) -> Result<(u64, bool)> {
        let entry =
            self.entries.get(|| self.read_entries())?.le32((index * ENTRY_SIZE) as usize)?;
        let start = self.table.base_offset.saturating_add((entry & !COMPRESSED).into());
        Ok((start, entry & COMPRESSED != 0))
    }
}

impl Chunks {
    pub fn new(volume: Volume) -> Self {
        Self { volume, runs: Vec::new(), count: 0 }
    }

    pub fn add(&mut self, segment: &Src, table: Table) {
        let first_chunk = self.count;
        self.count += table.chunks;
        let segment = segment.clone();
        self.runs.push(Run { first_chunk, segment, table, entries: Memo::default() });
    }

    /// Whether the tables so far cover the whole disk.
    pub fn is_complete(&self) -> bool {
        self.count >= self.volume.size.div_ceil(self.volume.chunk_size)
    }

    /// The disk. Whatever no table covers fails for `loss`.
    pub fn disk(self: &Arc<Self>, cache: &Arc<Cache>, loss: Error) -> Src {
        let units = Units::new(cache, self.clone(), self.volume.chunk_size);
        Arc::new(Disk { chunks: self.clone(), units, loss })
    }

    /// The stored bytes of a chunk, and whether they are compressed.
    fn stored(&self, index: u64) -> Result<(Src, bool)> {
        let run = &self.runs[self.runs.partition_point(|run| run.first_chunk <= index) - 1];
        let within = index - run.first_chunk;
        let (start, is_compressed) = run.entry(within)?;
        let is_last = within + 1 >= run.table.chunks;
        let end = if is_last { run.table.data_end } else { run.entry(within + 1)?.0 };
        ensure!(start < end, Damaged, "the table of chunks is out of order");
        // Data that does not compress grows by a few bytes in a thousand.
        let len = (end - start).min(2 * self.volume.chunk_size + 64);
        Ok((run.segment.slice(LAYER, start, len), is_compressed))
    }

    fn decode_chunk(&self, index: u64, output: &mut [u8]) -> Result<()> {
        let (stored, is_compressed) = self.stored(index)?;
        let count = if (output.len() as u64) < self.volume.chunk_size {
            let bytes = self.short_chunk(index)?;
            let count = bytes.len().min(output.len());
            output[..count].copy_from_slice(&bytes[..count]);
            count
        } else if is_compressed {
            decode_slice(Codec::Zlib, &stored.read_vec(0, stored.len()?)?, output)?
        } else {
            let bytes = read_checked(&stored, 0, output.len() as u64 + CHECKSUM_SIZE)?;
            output.copy_from_slice(&bytes[..output.len()]);
            output.len()
        };
        let expected = output.len();
        ensure!(count == expected, Damaged, "it decodes to {count} bytes, not {expected}");
        Ok(())
    }

    /// All of a last chunk that the disk does not fill. It may go on past the last sector, with
    /// padding or with the odd bytes of the source.
    fn short_chunk(&self, index: u64) -> Result<Vec<u8>> {
        let (stored, is_compressed) = self.stored(index)?;
        if is_compressed {
            let mut bytes = vec![0; self.volume.chunk_size as usize];
            let count = decode_slice(Codec::Zlib, &stored.read_vec(0, stored.len()?)?, &mut bytes)?;
            bytes.truncate(count);
            return Ok(bytes);
        }
        let longest = stored.len()?.min(self.volume.chunk_size + CHECKSUM_SIZE);
        let exact = read_checked(&stored, 0, self.len(index)? + CHECKSUM_SIZE);
        let mut bytes = exact.or_else(|_| read_checked(&stored, 0, longest))?;
        bytes.truncate(bytes.len() - CHECKSUM_SIZE as usize);
        Ok(bytes)
    }

    /// What the last chunk has after the end of the disk.
    pub fn excess(&self) -> Result<Vec<u8>> {
        let Volume { size, chunk_size, .. } = self.volume;
        if size.is_multiple_of(chunk_size) || !self.is_complete() {
            return Ok(Vec::new());
        }
        let bytes = self.short_chunk(size / chunk_size)?;
        Ok(bytes.get((size % chunk_size) as usize..).unwrap_or_default().to_vec())
    }
}

impl Decode for Chunks {
    fn len(&self, index: u64) -> Result<u64> {
        Ok(self.volume.chunk_size.min(self.volume.size - index * self.volume.chunk_size))
    }

    fn describe(&self, index: u64) -> Result<Unit> {
        let (stored, is_compressed) = self.stored(index)?;
        let codec = if is_compressed { Codec::Zlib.name() } else { "stored" };
        Ok(Unit { codec, stored: Some(stored), base: None })
    }

    fn decode(&self, index: u64, output: &mut [u8]) -> Result<()> {
        self.decode_chunk(index, output).at(|| format!("E01 chunk {index}"))
    }
}

/// A disk has millions of chunks of one size, so its spans are computed rather than listed.
impl Source for Disk {
    fn layer(&self) -> &str {
        LAYER
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.chunks.volume.size)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        let Volume { size, chunk_size, .. } = self.chunks.volume;
        if offset >= size {
            return Ok(None);
        }
        let index = offset / chunk_size;
        if index >= self.chunks.count {
            let origin = Origin::Missing(self.loss.clone());
            return Ok(Some(Span { len: size - offset, origin }));
        }
        let within = offset % chunk_size;
        let origin = Origin::Encoded { units: self.units.clone(), index, offset: within };
        Ok(Some(Span { len: (chunk_size - within).min(size - offset), origin }))
    }

    fn holes(&self) -> Holes {
        Holes::None
    }

    fn read_ahead(&self) -> Option<&ReadAhead> {
        self.units.read_ahead()
    }
}
