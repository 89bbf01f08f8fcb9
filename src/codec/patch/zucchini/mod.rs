//! Applies Zucchini patches, which copy ranges of an executable and then correct the references
//! in them.
//!
//! A patch does not say where the references are. Exactly those that its generator found must be
//! found again, false ones included, or every later correction goes to the wrong place.

mod dex;
mod element;
mod elf;
mod executable;
mod layout;
mod offset_map;
mod order;

use layout::Patch;
pub use order::TieOrder;

use super::Patcher;
use crate::{
    codec::{Codec, engine},
    error::{Context, Result},
    limits::{self, CHECKSUMS, KIB, MAX_PUFFED},
    source::Reservation,
};

/// A patch is worth having only if it is smaller than its result, so these leave much to spare.
const PATCH_BYTES_PER_BYTE: u64 = 4;
const PATCH_OVERHEAD: u64 = 64 * KIB;

/// Patches `old` into `output`, which it fills. `packed` is the Brotli stream around the patch.
pub fn apply(patcher: &Patcher, old: &[u8], packed: &[u8], output: &mut [u8]) -> Result<()> {
    let (patch, _reservations) = unpack(patcher, packed, output.len()).at(|| "zucchini patch")?;
    apply_unpacked(patcher, old, &patch, output).at(|| "zucchini patch")
}

/// Decodes the Brotli stream, which does not state its length.
fn unpack(
    patcher: &Patcher,
    mut packed: &[u8],
    new_len: usize,
) -> Result<(Vec<u8>, Vec<Reservation>)> {
    let limit = (new_len as u64 * PATCH_BYTES_PER_BYTE + PATCH_OVERHEAD).min(MAX_PUFFED);
    let mut engine = engine::start(Codec::Brotli)?;
    let mut patch = Vec::new();
    let mut reservations = Vec::new();
    let mut len = 0;
    loop {
        if len == patch.len() {
            let growth = len.max(4 * packed.len()).clamp(1, limit as usize + 1 - len);
            reservations.push(patcher.reserve(growth));
            patch.reserve_exact(growth);
            patch.resize(len + growth, 0);
        }
        let step = engine.step(packed, &mut patch[len..]).at(|| "brotli stream")?;
        packed = &packed[step.consumed..];
        len += step.produced;
        limits::check("its unpacked size", len as u64, limit)?;
        if step.ended {
            patch.truncate(len);
            return Ok((patch, reservations));
        }
        ensure!(step.consumed + step.produced > 0, Damaged, "its brotli stream ends early");
    }
}

pub fn apply_unpacked(
    patcher: &Patcher,
    old: &[u8],
    patch: &[u8],
    output: &mut [u8],
) -> Result<()> {
    let patch = Patch::parse(patch, old.len(), output.len())?;
    check_crc("source", old, patch.old_crc)?;
    let first = *patcher.last_order.lock();
    let mut has_ties = false;
    let Err(failure) = apply_elements(patcher, &patch, old, output, first, &mut has_ties) else {
        return Ok(());
    };
    if !has_ties {
        return Err(failure);
    }
    // The patch does not say how its generator ordered ties, so only the result can tell.
    apply_elements(patcher, &patch, old, output, first.other(), &mut has_ties)
        .map_err(|_| failure.hint("the other known order of ties fails too"))?;
    *patcher.last_order.lock() = first.other();
    Ok(())
}

fn apply_elements(
    patcher: &Patcher,
    patch: &Patch,
    old: &[u8],
    output: &mut [u8],
    order: TieOrder,
    has_ties: &mut bool,
) -> Result<()> {
    for (index, element) in patch.elements.iter().enumerate() {
        let old = &old[element.old.clone()];
        let new = &mut output[element.new.clone()];
        element::apply(patcher, element, old, new, order, has_ties)
            .at(|| format!("element {index}"))?;
    }
    check_crc("result", output, patch.new_crc)
}

fn check_crc(what: &str, bytes: &[u8], declared: u32) -> Result<()> {
    let found = crc32fast::hash(bytes);
    let matches = found == declared || !CHECKSUMS;
    ensure!(matches, Damaged, "the CRC-32 of the {what} is {found:08x}, not {declared:08x}");
    Ok(())
}
