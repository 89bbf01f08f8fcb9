//! Deflate's bit order and Huffman codes (RFC 1951).

use crate::error::{Error, Result};

pub struct BitReader<'a> {
    pub bytes: &'a [u8],
    /// The number of bits read so far.
    pub position: u64,
}

impl<'a> BitReader<'a> {
    /// The next 32 bits, with zeros past the end.
    #[inline]
    fn peek(&self) -> u32 {
        let rest = self.bytes.get((self.position / 8) as usize..).unwrap_or_default();
        let word = match rest.first_chunk() {
            Some(word) => *word,
            None => std::array::from_fn(|at| rest.get(at).copied().unwrap_or(0)),
        };
        (u64::from_le_bytes(word) >> (self.position % 8)) as u32
    }

    /// Takes up to 16 bits.
    #[inline]
    pub fn take(&mut self, count: u32) -> Result<u32> {
        let value = self.peek() & ((1 << count) - 1);
        self.position += u64::from(count);
        let end = 8 * self.bytes.len() as u64;
        ensure!(self.position <= end, Damaged, "the deflate data ends early");
        Ok(value)
    }

    /// Takes whole bytes. The position must be at the start of one.
    pub fn take_bytes(&mut self, count: usize) -> Result<&'a [u8]> {
        let rest = self.bytes.get((self.position / 8) as usize..).unwrap_or_default();
        let bytes =
            rest.get(..count).ok_or_else(|| error!(Damaged, "the deflate data ends early"))?;
        self.position += 8 * count as u64;
        Ok(bytes)
    }

    #[inline]
    pub fn symbol(&mut self, code: &Code) -> Result<usize> {
        match code.short_words[self.peek() as usize % code.short_words.len()] {
            (symbol, len @ 1..) => self.take(len.into()).map(|_| symbol.into()),
            _ => self.long_symbol(code),
        }
    }

    fn long_symbol(&mut self, code: &Code) -> Result<usize> {
        // Canonical codes of one length are consecutive numbers, read from the top bit down.
        let mut bits = self.peek();
        let mut offset = 0;
        let mut index = 0;
        for (len, &count) in (1..).zip(&code.counts[1..]) {
            offset = offset << 1 | bits & 1;
            if offset < count {
                return self.take(len).map(|_| code.symbols[(index + offset) as usize].into());
            }
            bits >>= 1;
            offset -= count;
            index += count;
        }
        bail!(Damaged, "the deflate data has an invalid code")
    }
}

pub struct BitWriter<'a> {
    output: &'a mut [u8],
    /// The number of bits written so far.
    pub position: u64,
    /// The bits of the last byte, while that is not full.
    partial: u32,
}

impl<'a> BitWriter<'a> {
    pub fn new(output: &'a mut [u8]) -> Self {
        Self { output, position: 0, partial: 0 }
    }

    /// Appends the low `count` bits of `value`, at most 16. The next few bytes become zeros.
    #[inline]
    pub fn put(&mut self, value: u32, count: u32) -> Result<()> {
        let start = (self.position / 8) as usize;
        let used = (self.position % 8) as u32;
        let bits = self.partial | (value & ((1 << count) - 1)) << used;
        self.position += u64::from(count);
        self.partial = bits >> ((used + count) / 8 * 8);
        match self.output.get_mut(start..start + size_of::<u32>()) {
            Some(bytes) => bytes.copy_from_slice(&bits.to_le_bytes()),
            None => self.put_at_end(start, bits)?,
        }
        Ok(())
    }

    /// Appends whole bytes. The position must be at the start of one.
    pub fn put_bytes(&mut self, bytes: &[u8]) -> Result<()> {
        let rest = self.output.get_mut((self.position / 8) as usize..).unwrap_or_default();
        rest.get_mut(..bytes.len()).ok_or_else(too_long)?.copy_from_slice(bytes);
        self.position += 8 * bytes.len() as u64;
        Ok(())
    }

    fn put_at_end(&mut self, start: usize, bits: u32) -> Result<()> {
        if self.position > 8 * self.output.len() as u64 {
            return Err(too_long());
        }
        let rest = &mut self.output[start..];
        rest.copy_from_slice(&bits.to_le_bytes()[..rest.len()]);
        Ok(())
    }

    #[inline]
    pub fn symbol(&mut self, code: &Code, symbol: usize) -> Result<()> {
        match code.words.get(symbol) {
            Some(&(word, len @ 1..)) => self.put(word.into(), len.into()),
            _ => bail!(Damaged, "the block's table has no code for symbol {symbol}"),
        }
    }
}

fn too_long() -> Error {
    error!(Damaged, "the result is longer than its blocks")
}

/// Codes of up to this many bits are decoded by one look at a table.
const SHORT_WORD: u8 = 9;

/// The canonical Huffman code with given lengths.
pub struct Code {
    /// How many symbols have each length.
    counts: [u32; 16],
    /// The symbols that have a code, sorted by its length and then by their value.
    symbols: Vec<u16>,
    /// For each symbol, its bits in the order written, and their number.
    words: Vec<(u16, u8)>,
    /// For each value of the next bits, the symbol of the short code that they start with, and its
    /// length. That is 0 if there is none.
    short_words: [(u16, u8); 1 << SHORT_WORD],
}

impl Code {
    /// Builds the code from the length of each symbol, which is at most 15, or 0 if it is unused.
    pub fn new(lengths: &[u8]) -> Result<Self> {
        let mut symbols: Vec<u16> =
            (0..).zip(lengths).filter(|(_, len)| **len > 0).map(|(symbol, _)| symbol).collect();
        symbols.sort_by_key(|&symbol| lengths[usize::from(symbol)]);
        let mut counts = [0; 16];
        let mut words = vec![(0, 0); lengths.len()];
        let mut short_words = [(0, 0); 1 << SHORT_WORD];
        let mut next = 0_u32;
        let mut previous = 0;
        for &symbol in &symbols {
            let len = lengths[usize::from(symbol)];
            next <<= len - previous;
            ensure!(next >> len == 0, Damaged, "a deflate table has too many codes");
            let word = (next as u16).reverse_bits() >> (16 - len);
            words[usize::from(symbol)] = (word, len);
            if len <= SHORT_WORD {
                // Bits are read from the low end, so all that have these low bits start with it.
                for entry in short_words[usize::from(word)..].iter_mut().step_by(1 << len) {
                    *entry = (symbol, len);
                }
            }
            counts[usize::from(len)] += 1;
            next += 1;
            previous = len;
        }
        Ok(Self { counts, symbols, words, short_words })
    }
}

/// The types of a block.
pub const STORED: u32 = 0;
pub const FIXED: u32 = 1;
pub const DYNAMIC: u32 = 2;

pub const END_OF_BLOCK: usize = 256;
/// The order in which a block gives the lengths of its code-length code.
pub const LENGTH_ORDER: [usize; 19] =
    [16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15];

/// The two codes of a block.
pub struct Codes {
    /// This has the lengths of matches and the end of the block too.
    pub literals: Code,
    pub distances: Code,
}

impl Codes {
    /// The codes that RFC 1951 fixes in section 3.2.6.
    pub fn fixed() -> Result<Self> {
        let literals = Code::new(&[&[8; 144][..], &[9; 112], &[7; 24], &[8; 8]].concat())?;
        Ok(Self { literals, distances: Code::new(&[5; 30])? })
    }

    /// Builds the codes that a block defines. `next` gives the code-length symbols, each with the
    /// value of its extra bits. Symbol 16 repeats the last length, and 17 and 18 are runs of zeros.
    pub fn dynamic(
        literals: usize,
        distances: usize,
        mut next: impl FnMut() -> Result<(usize, u32)>,
    ) -> Result<Self> {
        let mut lengths = Vec::new();
        while lengths.len() < literals + distances {
            let (len, count) = match next()? {
                (16, extra) => match lengths.last() {
                    Some(&last) => (last, 3 + extra),
                    None => bail!(Damaged, "a deflate table starts with a repeat"),
                },
                (17, extra) => (0, 3 + extra),
                (18, extra) => (0, 11 + extra),
                (len, _) => (len as u8, 1),
            };
            lengths.resize(lengths.len() + count as usize, len);
        }
        ensure!(lengths.len() == literals + distances, Damaged, "a deflate table is too long");
        let (literals, distances) = lengths.split_at(literals);
        Ok(Self { literals: Code::new(literals)?, distances: Code::new(distances)? })
    }
}

/// The number of extra bits of a code-length symbol, and the puffed byte that stands for the symbol
/// when those bits are 0.
pub fn length_symbol(symbol: usize) -> (u32, u32) {
    match symbol {
        16 => (2, 16),
        17 => (3, 20),
        18 => (7, 28),
        _ => (0, symbol as u32),
    }
}

/// The number of extra bits and the least value of the length or distance code `index`.
///
/// These codes split each power of two into `1 << shift` steps. The shift is 2 for lengths, which
/// count from 3, and 1 for distances, which count from 1.
pub fn range_of(index: u32, shift: u32) -> (u32, u32) {
    match (index >> shift).checked_sub(1) {
        Some(extra) => (extra, (1 << shift | index & ((1 << shift) - 1)) << extra),
        None => (0, index),
    }
}

/// The inverse of [`range_of`]: the code whose range has `value`.
pub fn index_of(value: u32, shift: u32) -> u32 {
    let extra = value.max(1).ilog2().saturating_sub(shift);
    (extra << shift) + (value >> extra)
}
