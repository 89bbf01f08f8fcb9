//! Turns deflate blocks into their "puffed" form: the same symbols, without Huffman coding.

use super::bits::{BitReader, Code, Codes, END_OF_BLOCK, LENGTH_ORDER, length_symbol, range_of};
use crate::error::Result;

/// The longest run of literals that one item holds.
const LONGEST_RUN: usize = 65663;

fn put_literals(literals: &[u8], out: &mut Vec<u8>) {
    for run in literals.chunks(LONGEST_RUN) {
        match run.len().checked_sub(128) {
            Some(more) => out.extend([0x7f, (more >> 8) as u8, more as u8]),
            None => out.push(run.len() as u8 - 1),
        }
        out.extend(run);
    }
}

/// Appends one block to `out`, unless that would grow past `limit`.
pub fn puff_block(bits: &mut BitReader, out: &mut Vec<u8>, limit: usize) -> Result<()> {
    let (last, kind) = (bits.take(1)?, bits.take(2)?);
    let mut header = vec![(last << 7 | kind << 5) as u8];
    let codes = match kind {
        0 => {
            let padding = bits.take((bits.position.wrapping_neg() % 8) as u32)?;
            header[0] |= padding as u8;
            ensure!(
                padding < 32,
                Unsupported,
                "a stored deflate block has padding that the puffed form cannot hold"
            );
            None
        }
        1 => Some(Codes::fixed()?),
        2 => Some(read_table(bits, &mut header)?),
        _ => bail!(Damaged, "a deflate block has type 3"),
    };
    out.extend((header.len() as u16 - 1).to_be_bytes());
    out.extend(header);
    match codes {
        Some(codes) => read_symbols(bits, &codes, out, limit)?,
        None => {
            let len = bits.take(16)?;
            ensure!(
                bits.take(16)? == len ^ 0xffff,
                Damaged,
                "the lengths of a stored deflate block disagree"
            );
            put_literals(
                &(0..len).map(|_| Ok(bits.take(8)? as u8)).collect::<Result<Vec<_>>>()?,
                out,
            );
        }
    }
    out.extend([0xff, 0x81]);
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
        ensure!(
            out.len() + literals.len() <= limit,
            Damaged,
            "the source puffs to more than the patch says"
        );
        let symbol = bits.symbol(&codes.0)?;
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
            short @ ..127 => out.push(0x80 + short as u8),
            long => out.extend([0xff, (long - 127) as u8]),
        }
        let symbol = bits.symbol(&codes.1)?;
        ensure!(symbol < 30, Damaged, "the deflate data has an invalid distance");
        let (extra_bits, base) = range_of(symbol as u32, 1);
        out.extend(((base + bits.take(extra_bits)?) as u16).to_be_bytes());
    }
}
