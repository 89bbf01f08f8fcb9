//! Displacements in x86 and x86-64 code. They are guessed from the bytes before them, at every byte.

use std::ops::Range;

use super::{BRANCH_POOL, Code, Group, Reference, ReferenceType, Section, load, store};

/// The size of a displacement, which counts from its own end.
pub const DISPLACEMENT: usize = 4;

/// What stands before a displacement.
#[derive(Clone, Copy)]
struct Opcode {
    len: usize,
    /// Whether its target may be in another section.
    reaches_data: bool,
}

const CALL_OR_JUMP: Opcode = Opcode { len: 1, reaches_data: false };
const CONDITIONAL_JUMP: Opcode = Opcode { len: 2, reaches_data: false };
/// An indirect call or jump, a `mov` or a `lea`, with an operand that is relative to RIP.
const RIP_RELATIVE: Opcode = Opcode { len: 2, reaches_data: true };

/// These bits of a ModR/M byte say that the operand is relative to RIP.
const MODRM_MASK: u8 = 0xc7;
const MODRM_RIP: u8 = 0x05;

#[inline]
fn opcode(first: u8, second: u8, is_64_bit: bool) -> Option<Opcode> {
    match (first, second) {
        (0xe8 | 0xe9, _) => Some(CALL_OR_JUMP),
        (0x0f, 0x80..=0x8f) => Some(CONDITIONAL_JUMP),
        (0xff, 0x15 | 0x25) if is_64_bit => Some(RIP_RELATIVE),
        (0x89 | 0x8b | 0x8d, modrm) if is_64_bit && modrm & MODRM_MASK == MODRM_RIP => {
            Some(RIP_RELATIVE)
        }
        _ => None,
    }
}

pub(super) fn find<const IS_64_BIT: bool>(code: &Code) -> Vec<Group<ReferenceType>> {
    let mut references = Vec::new();
    for section in &code.sections.code {
        for range in code.between_pointers(section) {
            let mut offset = range.start;
            while offset + (DISPLACEMENT as u32) < range.end {
                match reference_at(code, section, offset..range.end, IS_64_BIT) {
                    Some(reference) => {
                        references.push(reference);
                        offset = reference.location + DISPLACEMENT as u32;
                    }
                    None => offset += 1,
                }
            }
        }
    }
    vec![Group::new(ReferenceType::Rel32, BRANCH_POOL, references)]
}

/// The reference of the instruction that `range` starts with, if that looks as if it had one.
#[inline]
fn reference_at(
    code: &Code,
    section: &Section,
    range: Range<u32>,
    is_64_bit: bool,
) -> Option<Reference> {
    let bytes = code.bytes(range.clone());
    let opcode = opcode(bytes[0], bytes[1], is_64_bit)?;
    let displacement = load(bytes.get(opcode.len..opcode.len + DISPLACEMENT)?) as u32;
    let location = range.start + opcode.len as u32;
    let address = (section.address_of(location) + DISPLACEMENT as u32).wrapping_add(displacement);
    let target = if opcode.reaches_data {
        code.sections.offset_of(address.into())?
    } else {
        section.offset_of(address)?
    };
    Some(Reference { location, target })
}

/// Makes the displacement in `field`, which is at `address`, lead to `target`.
pub fn write(field: &mut [u8], address: u32, target: u32) {
    store(field, target.wrapping_sub(address + DISPLACEMENT as u32).into());
}
