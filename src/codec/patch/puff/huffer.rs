//! Turns puffed blocks back into deflate, bit for bit.

use super::{
    bits::{
        BitWriter, Code, Codes, DYNAMIC, END_OF_BLOCK, FIXED, LENGTH_ORDER, STORED, index_of,
        length_symbol, range_of,
    },
    items::{
        END_LEN, LAST_SHIFT, LONG_LITERALS, LONG_LITERALS_BASE, LONG_MATCH, LONG_MATCH_BASE,
        PADDING_MASK, SHORT_MATCH, TYPE_MASK, TYPE_SHIFT,
    },
};
use crate::error::Result;

fn take<'a>(puffed: &mut &'a [u8], len: usize) -> Result<&'a [u8]> {
    puffed.split_off(..len).ok_or_else(|| error!(Damaged, "a puffed block ends early"))
}

fn byte(puffed: &mut &[u8]) -> Result<u32> {
    Ok(take(puffed, 1)?[0].into())
}

fn word(puffed: &mut &[u8]) -> Result<u32> {
    Ok(byte(puffed)? << 8 | byte(puffed)?)
}

#[derive(PartialEq)]
enum PuffItem<'a> {
    Literals(&'a [u8]),
    /// The length less 3, and the distance less 1.
    Match(u32, u32),
    End,
}

fn item<'a>(puffed: &mut &'a [u8]) -> Result<PuffItem<'a>> {
    let len = match byte(puffed)? {
        short @ ..LONG_LITERALS => return take(puffed, short as usize + 1).map(PuffItem::Literals),
        LONG_LITERALS => {
            let len = word(puffed)? as usize + LONG_LITERALS_BASE;
            return take(puffed, len).map(PuffItem::Literals);
        }
        LONG_MATCH => byte(puffed)? + LONG_MATCH_BASE,
        short => short - SHORT_MATCH,
    };
    ensure!(len <= END_LEN, Damaged, "a puffed match is too long");
    Ok(if len == END_LEN { PuffItem::End } else { PuffItem::Match(len, word(puffed)?) })
}

/// Takes one block from `puffed` and writes it.
pub fn huff_block(puffed: &mut &[u8], bits: &mut BitWriter) -> Result<()> {
    let len = word(puffed)? as usize + 1;
    let mut header = take(puffed, len)?;
    let first = byte(&mut header)?;
    bits.put(first >> LAST_SHIFT, 1)?;
    bits.put(first >> TYPE_SHIFT, 2)?;
    let codes = match first >> TYPE_SHIFT & TYPE_MASK {
        STORED => return write_stored(puffed, first & PADDING_MASK, bits),
        FIXED => Codes::fixed()?,
        DYNAMIC => write_table(header, bits)?,
        _ => bail!(Damaged, "a puffed block has type 3"),
    };
    loop {
        match item(puffed)? {
            PuffItem::Literals(run) => {
                for &literal in run {
                    bits.symbol(&codes.literals, literal.into())?;
                }
            }
            PuffItem::Match(len, distance) => {
                // The longest match has a code of its own, with no extra bits.
                let is_longest = len == 255;
                let index = if is_longest { 28 } else { index_of(len, 2) };
                let (extra_bits, base) = if is_longest { (0, 255) } else { range_of(index, 2) };
                bits.symbol(&codes.literals, 257 + index as usize)?;
                bits.put(len - base, extra_bits)?;
                let index = index_of(distance, 1);
                let (extra_bits, base) = range_of(index, 1);
                bits.symbol(&codes.distances, index as usize)?;
                bits.put(distance - base, extra_bits)?;
            }
            PuffItem::End => return bits.symbol(&codes.literals, END_OF_BLOCK),
        }
    }
}

fn write_stored(puffed: &mut &[u8], padding: u32, bits: &mut BitWriter) -> Result<()> {
    let run = match item(puffed)? {
        PuffItem::End => &[],
        PuffItem::Literals(run) if run.len() <= 0xffff && item(puffed)? == PuffItem::End => run,
        _ => bail!(Damaged, "a puffed stored block is not one run"),
    };
    bits.put(padding, (bits.position.wrapping_neg() % 8) as u32)?;
    bits.put(run.len() as u32, 16)?;
    bits.put(!(run.len() as u32), 16)?;
    bits.put_bytes(run)
}

/// Writes the table of a dynamic block. Its puffed form has the three counts of symbols, then the
/// lengths of the code-length code, two to a byte, and then a byte for each code-length symbol.
fn write_table(mut header: &[u8], bits: &mut BitWriter) -> Result<Codes> {
    let literals = byte(&mut header)?;
    let distances = byte(&mut header)?;
    let code_lengths = byte(&mut header)?;
    let are_possible = literals < 32 && distances < 32 && code_lengths < 16;
    ensure!(are_possible, Damaged, "a puffed table has impossible counts");
    bits.put(literals, 5)?;
    bits.put(distances, 5)?;
    bits.put(code_lengths, 4)?;
    let mut lengths = [0; 19];
    for pair in LENGTH_ORDER[..code_lengths as usize + 4].chunks(2) {
        let both = byte(&mut header)?;
        for (&symbol, len) in pair.iter().zip([both >> 4 & 7, both & 7]) {
            lengths[symbol] = len as u8;
            bits.put(len, 3)?;
        }
    }
    let code = Code::new(&lengths)?;
    Codes::dynamic(literals as usize + 257, distances as usize + 1, || {
        let value = byte(&mut header)?;
        let symbol = match value {
            ..16 => value as usize,
            16..20 => 16,
            20..28 => 17,
            28..156 => 18,
            _ => bail!(Damaged, "a puffed table has the impossible entry {value}"),
        };
        let (extra_bits, base) = length_symbol(symbol);
        bits.symbol(&code, symbol)?;
        bits.put(value - base, extra_bits)?;
        Ok((symbol, value - base))
    })
}
