//! Turns deflate blocks into their "puffed" form: the same symbols, without Huffman coding.

use super::{
    bits::{
        BitReader, Code, Codes, DYNAMIC, END_OF_BLOCK, FIXED, LENGTH_ORDER, STORED, length_symbol,
        range_of,
    },
    items::{
        END_LEN, LAST_SHIFT, LONG_LITERALS, LONG_LITERALS_BASE, LONG_MATCH, LONG_MATCH_BASE,
        PADDING_MASK, SHORT_MATCH, TYPE_SHIFT,
    },
};
use crate::error::Result;

/// The longest run of literals that one item holds.
const LONGEST_RUN: usize = LONG_LITERALS_BASE + u16::MAX as usize;

fn put_literals(literals: &[u8], out: &mut Vec<u8>) {
    for run in literals.chunks(LONGEST_RUN) {
        match run.len().checked_sub(LONG_LITERALS_BASE) {
            Some(more) => out.extend([LONG_LITERALS as u8, (more >> 8) as u8, more as u8]),
            None => out.push(run.len() as u8 - 1),
        }
        out.extend(run);
    }
}

/// Appends one block to `out`, unless that would grow past `limit`.
pub fn puff_block(bits: &mut BitReader, out: &mut Vec<u8>, limit: usize) -> Result<()> {
    let last = bits.take(1)?;
    let kind = bits.take(2)?;
    let mut header = vec![(last << LAST_SHIFT | kind << TYPE_SHIFT) as u8];
    let codes = match kind {
        STORED => {
            let padding = bits.take((bits.position.wrapping_neg() % 8) as u32)?;
            header[0] |= padding as u8;
            ensure!(
                padding <= PADDING_MASK,
                Unsupported,
                "a stored deflate block has padding that the puffed form cannot hold"
            );
            None
        }
        FIXED => Some(Codes::fixed()?),
        DYNAMIC => Some(read_table(bits, &mut header)?),
        _ => bail!(Damaged, "a deflate block has type 3"),
    };
    out.extend((header.len() as u16 - 1).to_be_bytes());
    out.extend(header);
    match codes {
        Some(codes) => read_symbols(bits, &codes, out, limit)?,
        None => {
            let len = bits.take(16)?;
            let complement = bits.take(16)? ^ 0xffff;
            ensure!(complement == len, Damaged, "the lengths of a stored deflate block disagree");
            put_literals(bits.take_bytes(len as usize)?, out);
        }
    }
    out.extend([LONG_MATCH as u8, (END_LEN - LONG_MATCH_BASE) as u8]);
    Ok(())
}

fn read_table(bits: &mut BitReader, header: &mut Vec<u8>) -> Result<Codes> {
    let counts = [bits.take(5)?, bits.take(5)?, bits.take(4)?].map(|count| count as u8);
    header.extend(counts);
    let mut lengths = [0; 19];
    for pair in LENGTH_ORDER[..usize::from(counts[2]) + 4].chunks(2) {
        for &symbol in pair {
            lengths[symbol] = bits.take(3)? as u8;
        }
        header.push(lengths[pair[0]] << 4 | pair.get(1).map_or(0, |&symbol| lengths[symbol]));
    }
    let code = Code::new(&lengths)?;
    Codes::dynamic(usize::from(counts[0]) + 257, usize::from(counts[1]) + 1, || {
        let symbol = bits.symbol(&code)?;
        let (extra_bits, base) = length_symbol(symbol);
        let extra = bits.take(extra_bits)?;
        header.push((base + extra) as u8);
        Ok((symbol, extra))
    })
}

fn read_symbols(
    bits: &mut BitReader,
    codes: &Codes,
    out: &mut Vec<u8>,
    limit: usize,
) -> Result<()> {
    let mut literals = Vec::new();
    loop {
        let fits = out.len() + literals.len() <= limit;
        ensure!(fits, Damaged, "the source puffs to more than the patch says");
        let symbol = bits.symbol(&codes.literals)?;
        if symbol < END_OF_BLOCK {
            literals.push(symbol as u8);
            continue;
        }
        put_literals(&literals, out);
        literals.clear();
        let (extra_bits, base) = match symbol {
            END_OF_BLOCK => return Ok(()),
            257..285 => range_of(symbol as u32 - 257, 2),
            285 => (0, 255),
            _ => bail!(Damaged, "the deflate data has an invalid length"),
        };
        match base + bits.take(extra_bits)? {
            short @ ..LONG_MATCH_BASE => out.push((SHORT_MATCH + short) as u8),
            long => out.extend([LONG_MATCH as u8, (long - LONG_MATCH_BASE) as u8]),
        }
        let symbol = bits.symbol(&codes.distances)?;
        ensure!(symbol < 30, Damaged, "the deflate data has an invalid distance");
        let (extra_bits, base) = range_of(symbol as u32, 1);
        out.extend(((base + bits.take(extra_bits)?) as u16).to_be_bytes());
    }
}
