//! What the saved index has on one decoded layer, in the terms of those who decode it.

use std::{ops::RangeBounds, sync::Arc};

use libz_rs_sys as z;

use super::{
    file::IndexFile,
    layout::{BLOCK_SIZE, END, EXCERPT, Key, RESTART_POINT, Record},
};
use crate::{
    codec::{Codec, decode_slice},
    error::Result,
    limits::{KIB, MIB},
    source::{LayerKey, clamp},
};

/// The most that a record may hold, once unpacked. A deflate window has half as much.
const LONGEST_DATA: usize = 64 * KIB as usize;
/// Shorter data is not worth the setting up of a deflater.
const SHORTEST_PACKED: usize = 256;
/// A header this near the start of its layer is decoded about as soon as it is looked up.
const FIRST_EXCERPT: u64 = MIB;
/// Restart points take about this part of the index, in hundredths, and leave the rest to headers.
const RESTART_PERCENTAGE: u64 = 65;

/// A place between two deflate blocks, from which decoding can go on.
#[derive(Clone)]
pub struct RestartPoint {
    /// Where it is in the decoded bytes.
    pub offset: u64,
    /// Where it is in the stored bytes, counted in bits.
    pub bit_offset: u64,
    /// Where its gzip member starts in the decoded bytes, and the CRC-32 from there to here.
    pub member_start: u64,
    pub crc32: u32,
}

pub struct LayerIndex {
    pub(super) file: Arc<IndexFile>,
    pub(super) layer: LayerKey,
}

impl LayerIndex {
    fn key(&self, kind: u32, offset: u64) -> Key {
        Key { layer: self.layer, kind, offset }
    }

    fn get(&self, kind: u32, offset: u64) -> Option<Record> {
        self.file.read(|records| records.get(&self.key(kind, offset)).cloned())
    }

    /// The record of `kind` that is nearest at or before `offset`, with its own offset.
    fn at_or_before(&self, kind: u32, offset: u64) -> Option<(u64, Record)> {
        self.find(self.key(kind, 0)..=self.key(kind, offset), true)
    }

    fn find(&self, keys: impl RangeBounds<Key>, wants_last: bool) -> Option<(u64, Record)> {
        self.file.read(|records| {
            let mut found = records.range(keys);
            let (key, record) = if wants_last { found.next_back() } else { found.next() }?;
            Some((key.offset, record.clone()))
        })
    }

    fn add(&self, kind: u32, offset: u64, values: [u64; 3], data: Arc<[u8]>) {
        self.file.add(self.key(kind, offset), Record { values, data });
    }

    /// Forgets all of this layer, since none of it can be trusted.
    pub fn discard(&self) {
        self.file.discard(self.layer);
    }

    /// The decoded and the stored length of a stream.
    pub fn end(&self) -> Option<(u64, u64)> {
        let [len, stored_len, _] = self.get(END, 0)?.values;
        Some((len, stored_len))
    }

    pub fn set_end(&self, (len, stored_len): (u64, u64)) {
        if self.end() != Some((len, stored_len)) {
            self.add(END, 0, [len, stored_len, 0], Arc::default());
        }
    }

    /// The decoded size of the block at `stored_offset`.
    pub fn block_size(&self, stored_offset: u64) -> Option<u64> {
        Some(self.get(BLOCK_SIZE, stored_offset)?.values[0])
    }

    pub fn set_block_size(&self, stored_offset: u64, len: u64) {
        self.add(BLOCK_SIZE, stored_offset, [len, 0, 0], Arc::default());
    }

    /// Fills `buffer` with the header at `offset`: from the index, or else with `read`, and then the
    /// index keeps it.
    pub fn read_header(
        &self,
        offset: u64,
        buffer: &mut [u8],
        read: impl FnOnce(&mut [u8]) -> Result<usize>,
    ) -> Result<usize> {
        if offset < FIRST_EXCERPT || buffer.len() > LONGEST_DATA {
            return read(buffer);
        }
        if let Some(count) = self.copy_excerpt(offset, buffer) {
            return Ok(count);
        }
        let count = read(buffer)?;
        if count > 0 {
            let ends_layer = count < buffer.len();
            self.add(EXCERPT, offset, [count as u64, ends_layer.into(), 0], pack(&buffer[..count]));
        }
        Ok(count)
    }

    fn copy_excerpt(&self, offset: u64, buffer: &mut [u8]) -> Option<usize> {
        let (start, Record { values: [len, ends_layer, _], data }) =
            self.at_or_before(EXCERPT, offset)?;
        let skipped = offset - start;
        let count = clamp(len, skipped, buffer.len());
        // A short answer tells the parser that the layer ends there, so it must be true.
        if count < buffer.len() && ends_layer == 0 {
            return None;
        }
        let bytes = unpack(&data)?;
        buffer[..count].copy_from_slice(bytes.get(skipped as usize..)?.get(..count)?);
        Some(count)
    }

    pub fn point_at_or_before(&self, offset: u64) -> Option<RestartPoint> {
        self.at_or_before(RESTART_POINT, offset).map(as_point)
    }

    pub fn point_after(&self, offset: u64) -> Option<RestartPoint> {
        let later =
            self.key(RESTART_POINT, offset.checked_add(1)?)..=self.key(RESTART_POINT, u64::MAX);
        self.find(later, false).map(as_point)
    }

    /// The decoded bytes before `point`, which the blocks after it may refer to.
    pub fn window(&self, point: &RestartPoint) -> Option<Vec<u8>> {
        unpack(&self.get(RESTART_POINT, point.offset)?.data)
    }

    /// Whether a point of `size` bytes at `bit_offset` is far enough from the last for the index to
    /// afford it. Without a size, it is taken to be as large as the last.
    fn can_afford(&self, bit_offset: u64, size: Option<u64>) -> bool {
        let last = self.at_or_before(RESTART_POINT, u64::MAX).map(|(_, record)| record);
        let stored = bit_offset.saturating_sub(last.as_ref().map_or(0, |last| last.values[0])) / 8;
        let size = size.or(last.as_ref().map(Record::size)).unwrap_or(1);
        // Points are spread evenly: each may take the share of the allowance that the input since
        // the last one has of the whole input.
        let allowance = u128::from(self.file.budget() * RESTART_PERCENTAGE / 100);
        u128::from(stored) * allowance >= u128::from(size) * u128::from(self.file.input.len)
    }

    /// Whether a point near `bit_offset` is likely to be kept.
    pub fn wants_point(&self, bit_offset: u64) -> bool {
        self.can_afford(bit_offset, None)
    }

    /// Keeps `point` if the index can afford it.
    pub fn offer_point(&self, point: &RestartPoint, window: &[u8]) {
        let values = [point.bit_offset, point.member_start, point.crc32.into()];
        let record = Record { values, data: pack(window) };
        if self.can_afford(point.bit_offset, Some(record.size())) {
            self.add(RESTART_POINT, point.offset, values, record.data);
        }
    }
}

fn as_point((offset, record): (u64, Record)) -> RestartPoint {
    let [bit_offset, member_start, crc32] = record.values;
    RestartPoint { offset, bit_offset, member_start: member_start.min(offset), crc32: crc32 as u32 }
}

/// The first byte of a record's data says how the rest is stored.
const PLAIN: u8 = 0;
const ZLIB: u8 = 1;

fn pack(bytes: &[u8]) -> Arc<[u8]> {
    /// The quickest level that builds Huffman codes for its data.
    const LEVEL: i32 = 2;
    let mut packed = [&[PLAIN], bytes].concat();
    if bytes.len() >= SHORTEST_PACKED {
        // Data that deflating would not shorten does not fit in here, and stays plain.
        let mut deflated = vec![0; bytes.len()];
        let mut len = deflated.len() as _;
        // SAFETY: both buffers are live and as long as stated.
        let status = unsafe {
            z::compress2(deflated.as_mut_ptr(), &mut len, bytes.as_ptr(), bytes.len() as _, LEVEL)
        };
        if status == z::Z_OK {
            packed = [&[ZLIB], &deflated[..len as usize]].concat();
        }
    }
    packed.into()
}

fn unpack(data: &[u8]) -> Option<Vec<u8>> {
    match data.split_first()? {
        (&PLAIN, bytes) => Some(bytes.to_vec()),
        (&ZLIB, deflated) => {
            let mut bytes = vec![0; LONGEST_DATA];
            let len = decode_slice(Codec::Zlib, deflated, &mut bytes).ok()?;
            bytes.truncate(len);
            Some(bytes)
        }
        _ => None,
    }
}
