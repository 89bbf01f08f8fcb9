//! Walks the code items of a DEX file, and the instructions in them.

use std::ops::RangeInclusive;

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use super::tables::{Extent, ITEM_ALIGN};
use crate::{
    error::Result,
    source::{Fields, varint},
};

pub type Opcodes = &'static [RangeInclusive<u8>];

/// Instructions are measured in units of this many bytes.
pub const UNIT: usize = 2;
const TRY_ITEM_SIZE: usize = 8;

/// The opcodes of the instructions of each length in units.
#[rustfmt::skip]
const LENGTHS: [(u8, Opcodes); 5] = [
    (1, &[
        0x00..=0x01, 0x04..=0x04, 0x07..=0x07, 0x0a..=0x12, 0x1d..=0x1e, 0x21..=0x21, 0x27..=0x28,
        0x7b..=0x8f, 0xb0..=0xcf,
    ]),
    (2, &[
        0x02..=0x02, 0x05..=0x05, 0x08..=0x08, 0x13..=0x13, 0x15..=0x16, 0x19..=0x1a, 0x1c..=0x1c,
        0x1f..=0x20, 0x22..=0x23, 0x29..=0x29, 0x2d..=0x3d, 0x44..=0x6d, 0x90..=0xaf, 0xd0..=0xe2,
        0xfe..=0xff,
    ]),
    (3, &[
        0x03..=0x03, 0x06..=0x06, 0x09..=0x09, 0x14..=0x14, 0x17..=0x17, 0x1b..=0x1b, 0x24..=0x26,
        0x2a..=0x2c, 0x6e..=0x72, 0x74..=0x78, 0xfc..=0xfd,
    ]),
    (4, &[0xfa..=0xfb]),
    (5, &[0x18..=0x18]),
];

/// The length in units of the instruction with each opcode, or 0 if there is none.
fn units_by_opcode() -> [u8; 256] {
    let mut units = [0; 256];
    for (len, opcodes) in LENGTHS {
        for opcode in opcodes.iter().cloned().flatten() {
            units[usize::from(opcode)] = len;
        }
    }
    units
}

/// `fill-array-data`, `packed-switch` and `sparse-switch` point to data after the instructions.
const WITH_PAYLOAD: [u8; 3] = [0x26, 0x2b, 0x2c];

#[derive(FromBytes)]
#[repr(C)]
struct RawCodeItem {
    _registers_size: U16,
    _ins_size: U16,
    _outs_size: U16,
    tries_size: U16,
    _debug_info_off: U32,
    insns_size: U32,
}

/// Hands the opcode and the offset of every instruction to `visit`, in order.
pub fn for_each_instruction(
    image: &[u8],
    code_items: Extent,
    mut visit: impl FnMut(u8, u32),
) -> Result<()> {
    let units = units_by_opcode();
    let mut end = code_items.offset as usize;
    for _ in 0..code_items.count {
        let start = end.next_multiple_of(ITEM_ALIGN);
        let item: RawCodeItem = image.record(start)?;
        let first = start + size_of::<RawCodeItem>();
        let instructions =
            image.range(first, (item.insns_size.get() as usize).saturating_mul(UNIT))?;
        walk(instructions, &units, |opcode, position| visit(opcode, (first + position) as u32));
        end = first + instructions.len();
        if item.tries_size != 0 {
            let tries = usize::from(item.tries_size.get()) * TRY_ITEM_SIZE;
            let mut rest = image.tail(end.next_multiple_of(ITEM_ALIGN) + tries)?;
            skip_handlers(&mut rest).ok_or_else(|| {
                error!(Damaged, "the handlers of the code item at byte {start:#x} are malformed")
            })?;
            end = image.len() - rest.len();
        }
    }
    Ok(())
}

/// Steps through one method. Like the generator, it gives up at whatever it does not understand.
#[inline]
fn walk(instructions: &[u8], units: &[u8; 256], mut visit: impl FnMut(u8, usize)) {
    let mut first_payload = instructions.len();
    let mut position = 0;
    while position < first_payload {
        let rest = &instructions[position..];
        let opcode = rest[0];
        let len = usize::from(units[usize::from(opcode)]) * UNIT;
        if len == 0 || len > rest.len() {
            return;
        }
        if WITH_PAYLOAD.contains(&opcode) {
            // A negative distance turns into one that is too large.
            let distance = rest.le32(UNIT).map_or(0, |units| (units as usize).saturating_mul(UNIT));
            if !(len..rest.len()).contains(&distance) {
                return;
            }
            first_payload = first_payload.min(position + distance);
        }
        visit(opcode, position);
        position += len;
    }
}

/// Each handler is a signed count of pairs of a type and an address. If that is not positive, one
/// more address follows, for every other type.
fn skip_handlers(rest: &mut &[u8]) -> Option<()> {
    for _ in 0..varint(rest)? {
        let count = signed_varint(rest)?;
        for _ in 0..count.unsigned_abs().checked_mul(2)? + u64::from(count <= 0) {
            varint(rest)?;
        }
    }
    Some(())
}

fn signed_varint(rest: &mut &[u8]) -> Option<i64> {
    let len_before = rest.len();
    let value = varint(rest)?;
    let spare_bits = 64_usize.checked_sub(7 * (len_before - rest.len()))?;
    Some(((value << spare_bits) as i64) >> spare_bits)
}
