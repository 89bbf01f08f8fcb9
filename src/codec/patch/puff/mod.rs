//! Applies PUFFDIFF patches: bsdiff or Zucchini between two files whose deflate streams are "puffed".

mod bits;
mod huffer;
mod items;
mod puffer;

use std::ops::Range;

use bits::{BitReader, BitWriter};

use super::{Patcher, bsdiff, zucchini};
use crate::{
    codec::protobuf::{
        Field::{Bytes, Number},
        fields,
    },
    error::{Context, Result},
    limits::{self, MAX_PUFFED},
    source::Fields,
};

pub const MAGIC: &[u8] = b"PUF1";
/// The magic and four bytes of length precede the header, which is a protobuf message.
const HEADER_OFFSET: usize = MAGIC.len() + 4;

/// The fields of `PatchHeader`, in Puffin's `puffin.proto`.
const SRC: u64 = 2;
const DST: u64 = 3;
const TYPE: u64 = 4;
/// The fields of `StreamInfo`, which is a [`Side`].
const DEFLATES: u64 = 1;
const PUFFS: u64 = 2;
const PUFF_LENGTH: u64 = 3;
/// The fields of `BitExtent`.
const OFFSET: u64 = 1;
const LENGTH: u64 = 2;

/// The types of inner patch.
const BSDIFF: u64 = 0;
const ZUCCHINI: u64 = 1;

/// Where the deflate blocks of one side are, and where their puffed forms go.
#[derive(Default)]
struct Side {
    /// The ranges in both lists count bits, not bytes.
    deflates: Vec<Range<u64>>,
    puffs: Vec<Range<u64>>,
    puffed_len: usize,
}

impl Side {
    fn parse(message: &[u8]) -> Result<Self> {
        let mut side = Self::default();
        for field in fields(message) {
            match field? {
                (DEFLATES, Bytes(extent)) => side.deflates.push(parse_extent(extent)?),
                (PUFFS, Bytes(extent)) => side.puffs.push(parse_extent(extent)?),
                (PUFF_LENGTH, Number(len)) => {
                    limits::check("the size of the puffed data", len, MAX_PUFFED)?;
                    side.puffed_len = len as usize;
                }
                _ => {}
            }
        }
        let are_paired = side.deflates.len() == side.puffs.len();
        ensure!(are_paired, Damaged, "its lists of ranges differ in length");
        Ok(side)
    }
}

fn parse_extent(message: &[u8]) -> Result<Range<u64>> {
    let mut offset = 0;
    let mut length = 0;
    for field in fields(message) {
        match field? {
            (OFFSET, Number(value)) => offset = value,
            (LENGTH, Number(value)) => length = value,
            _ => {}
        }
    }
    Ok(offset..offset.saturating_add(length))
}

/// The number of bits from `position` to `end` that lie in one byte of the file. Each such group
/// outside the deflate blocks takes one puffed byte.
fn gap_bits(position: u64, end: u64) -> u32 {
    (8 - position % 8).min(end - position) as u32
}

/// How many bytes from `position` to `end` can be copied as they are.
fn whole_bytes(position: u64, end: u64) -> usize {
    if position.is_multiple_of(8) { ((end - position) / 8) as usize } else { 0 }
}

/// Copies the bits up to `end`, which are in no deflate block.
fn copy_gap(bits: &mut BitReader, out: &mut Vec<u8>, end: u64) -> Result<()> {
    while bits.position < end {
        match whole_bytes(bits.position, end) {
            0 => out.push(bits.take(gap_bits(bits.position, end))? as u8),
            count => out.extend(bits.take_bytes(count)?),
        }
    }
    Ok(())
}

/// Replaces each deflate block of `file` by its puffed form.
fn puff(file: &[u8], side: &Side) -> Result<Vec<u8>> {
    let mut bits = BitReader { bytes: file, position: 0 };
    let mut out = Vec::with_capacity(side.puffed_len);
    for (deflate, puff) in side.deflates.iter().zip(&side.puffs) {
        copy_gap(&mut bits, &mut out, deflate.start)?;
        let start = (bits.position, 8 * out.len() as u64);
        // No block is shorter than a byte, and some writers round a range up to one.
        while bits.position.saturating_add(8) <= deflate.end {
            puffer::puff_block(&mut bits, &mut out, side.puffed_len)?;
        }
        let fits = start == (deflate.start, puff.start)
            && bits.position <= deflate.end
            && 8 * out.len() as u64 == puff.end;
        ensure!(
            fits,
            Damaged,
            "the deflate blocks at bit {} of the source are not as the patch says",
            deflate.start
        );
        bits.position = deflate.end;
    }
    copy_gap(&mut bits, &mut out, 8 * file.len() as u64)?;
    ensure!(out.len() >= side.puffed_len, Damaged, "the source puffs to less than the patch says");
    // The source is whole blocks, which may be more than the file that the patch was made from.
    out.truncate(side.puffed_len);
    Ok(out)
}

/// Undoes [`puff`] into `output`, and returns the length of the result.
fn huff(puffed: &[u8], side: &Side, output: &mut [u8]) -> Result<usize> {
    let mut bits = BitWriter::new(output);
    let mut position = 0;
    for (deflate, puff) in side.deflates.iter().zip(&side.puffs) {
        while bits.position < deflate.start {
            let count = whole_bytes(bits.position, deflate.start);
            if count == 0 {
                bits.put(puffed.byte(position)?.into(), gap_bits(bits.position, deflate.start))?;
            } else {
                bits.put_bytes(puffed.range(position, count)?)?;
            }
            position += count.max(1);
        }
        let is_placed = (bits.position, 8 * position as u64) == (deflate.start, puff.start);
        let mut blocks = puffed.range(position, ((puff.end - puff.start) / 8) as usize)?;
        position += blocks.len();
        while !blocks.is_empty() {
            huffer::huff_block(&mut blocks, &mut bits)?;
        }
        ensure!(
            is_placed && matches!(deflate.end.checked_sub(bits.position), Some(..8)),
            Damaged,
            "the deflate blocks at bit {} of the result are not as the patch says",
            deflate.start
        );
        bits.put(0, (deflate.end - bits.position) as u32)?;
    }
    if let Some((&first, rest)) = puffed[position..].split_first() {
        bits.put(first.into(), gap_bits(bits.position, u64::MAX))?;
        bits.put_bytes(rest)?;
    }
    Ok(bits.position.div_ceil(8) as usize)
}

/// Patches `old` into `output`, and returns the length of the result.
pub fn apply(patcher: &Patcher, old: Vec<u8>, patch: &[u8], output: &mut [u8]) -> Result<usize> {
    patch_into(patcher, old, patch, output).at(|| "puffdiff patch")
}

fn patch_into(patcher: &Patcher, old: Vec<u8>, patch: &[u8], output: &mut [u8]) -> Result<usize> {
    ensure!(patch.starts_with(MAGIC), Damaged, "it has no magic");
    let header = patch.range(HEADER_OFFSET, patch.be32(MAGIC.len())? as usize)?;
    limits::check("the size of its header", header.len() as u64, limits::MAX_TABLE / 4)?;
    let mut source = Side::default();
    let mut result = Side::default();
    let mut inner_type = BSDIFF;
    for field in fields(header) {
        match field? {
            (SRC, Bytes(side)) => source = Side::parse(side)?,
            (DST, Bytes(side)) => result = Side::parse(side)?,
            (TYPE, Number(number)) => inner_type = number,
            _ => {}
        }
    }
    let _reservation = patcher.reserve(source.puffed_len + result.puffed_len);
    let puffed = puff(&old, &source)?;
    drop(old);
    let inner = &patch[HEADER_OFFSET + header.len()..];
    let mut patched = vec![0; result.puffed_len];
    match inner_type {
        BSDIFF => {
            let len = bsdiff::apply(&puffed, inner, &mut patched)?;
            ensure!(len == patched.len(), Damaged, "its inner patch gives too little");
        }
        ZUCCHINI => zucchini::apply(patcher, &puffed, inner, &mut patched)?,
        _ => bail!(Unsupported, "its inner patch has the unknown type {inner_type}"),
    }
    drop(puffed);
    huff(&patched, &result, output)
}

/// Takes `bytes` as a deflate block and as a puffed one, which a fuzzer would rarely reach
/// through a whole patch.
#[cfg(fuzzing)]
pub fn fuzz_blocks(bytes: &[u8], output: &mut [u8]) {
    let _ =
        puffer::puff_block(&mut BitReader { bytes, position: 0 }, &mut Vec::new(), output.len());
    let _ = huffer::huff_block(&mut &bytes[..], &mut BitWriter::new(output));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fixed_block_and_its_leftover_bits() {
        let file = [0x4b, 0x4c, 0x4a, 0x4e, 0x84, 0x21, 0x00];
        let puffed =
            [0x00, 0x00, 0xa0, 0x03, 0x61, 0x62, 0x63, 0x61, 0x85, 0x00, 0x02, 0xff, 0x81, 0x00];
        let side = Side {
            deflates: Vec::from_iter(Some(0..54)),
            puffs: Vec::from_iter(Some(0..104)),
            puffed_len: 14,
        };
        assert_eq!(puff(&file, &side).unwrap(), puffed);
        let mut output = [0xff; 7];
        assert_eq!((huff(&puffed, &side, &mut output).unwrap(), output), (7, file));
    }
}
