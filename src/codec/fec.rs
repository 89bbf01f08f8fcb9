//! dm-verity's Reed-Solomon error correction, which updates leave to the device to compute.

use std::sync::Arc;

use crate::{
    error::Result,
    limits::{self, MAX_UNIT},
    source::{Cache, Decode, Src, Unit, Units, holes},
};

const BLOCK: usize = 4096;
/// The field polynomial 0x11D, without the top bit that a shift drops.
const POLYNOMIAL: u8 = 0x1d;

/// The parity over `data`, as one unit that is computed when first read.
pub fn source(data: Src, roots: u64, len: u64, cache: &Arc<Cache>) -> Result<Src> {
    ensure!((2..=24).contains(&roots), Damaged, "the FEC has {roots} roots, not 2 to 24");
    let needed = data.len()?.div_ceil(BLOCK as u64).div_ceil(255 - roots) * roots * BLOCK as u64;
    ensure!(len == needed, Damaged, "the FEC takes {needed} bytes, but has room for {len}");
    limits::check("the size of the FEC", len, MAX_UNIT)?;
    Units::single("fec", cache, Arc::new(Fec { data, roots: roots as usize, len }))
}

struct Fec {
    data: Src,
    roots: usize,
    len: u64,
}

/// The product in GF(256) with the polynomial 0x11D. It has no branches, so that loops over it
/// become vector code.
#[inline]
fn multiply(mut a: u8, b: u8) -> u8 {
    let mut product = 0;
    for bit in 0..8 {
        product ^= a & (b >> bit & 1).wrapping_neg();
        a = a << 1 ^ POLYNOMIAL & (a >> 7).wrapping_neg();
    }
    product
}

/// The coefficients of (x + 1)(x + 2)(x + 4)… with `roots` factors, highest first and without the
/// leading 1.
fn generator(roots: usize) -> Vec<u8> {
    let mut polynomial = vec![1];
    let mut root = 1;
    for _ in 0..roots {
        polynomial.push(0);
        for at in (1..polynomial.len()).rev() {
            polynomial[at] ^= multiply(polynomial[at - 1], root);
        }
        root = multiply(root, 2);
    }
    polynomial.split_off(1)
}

/// Feeds one symbol to each of the 4096 codewords of a round. `state` holds one plane of 4096
/// bytes for each parity symbol.
fn feed(state: &mut [u8], block: &[u8], generator: &[u8]) {
    let mut feedback = [0; BLOCK];
    feedback[..block.len()].copy_from_slice(block);
    feedback.iter_mut().zip(&*state).for_each(|(symbol, top)| *symbol ^= top);
    state.copy_within(BLOCK.., 0);
    let last = state.len() - BLOCK;
    state[last..].fill(0);
    for (plane, &coefficient) in state.chunks_mut(BLOCK).zip(generator) {
        plane
            .iter_mut()
            .zip(&feedback)
            .for_each(|(parity, &symbol)| *parity ^= multiply(coefficient, symbol));
    }
}

impl Decode for Fec {
    fn len(&self, _: u64) -> Result<u64> {
        Ok(self.len)
    }

    fn describe(&self, _: u64) -> Result<Unit> {
        Ok(Unit { codec: "fec", stored: None, base: Some(self.data.clone()) })
    }

    /// Reads the data once. The codewords are interleaved in rounds, and block `n` gives the next
    /// symbol to each codeword of the round `n % rounds`.
    fn decode(&self, _: u64, output: &mut [u8]) -> Result<()> {
        let generator = generator(self.roots);
        let round_len = self.roots * BLOCK;
        let rounds = output.len() / round_len;
        let mut fed = 0;
        output.fill(0);
        let mut add = |bytes: &[u8]| {
            for block in bytes.chunks(BLOCK) {
                feed(&mut output[fed % rounds * round_len..][..round_len], block, &generator);
                fed += 1;
            }
            Ok(())
        };
        let len = self.data.scan(&mut add)?.next_multiple_of(BLOCK as u64);
        holes::zeros((rounds * (255 - self.roots) * BLOCK) as u64 - len).try_for_each(add)?;
        // On disk, the parity symbols of one codeword stand together.
        for round in output.chunks_mut(round_len) {
            let planes = round.to_vec();
            round
                .iter_mut()
                .enumerate()
                .for_each(|(at, byte)| *byte = planes[at % self.roots * BLOCK + at / self.roots]);
        }
        Ok(())
    }
}
