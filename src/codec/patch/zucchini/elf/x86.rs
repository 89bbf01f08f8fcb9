//! Displacements in x86 and x86-64 code. They are guessed from the bytes before them, at every byte.

use super::{BRANCH_POOL, Code, Group, Reference, ReferenceType, load, store};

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

pub(super) fn find_in_32_bit(code: &Code) -> Vec<Group<ReferenceType>> {
    find(code, false)
}

pub(super) fn find_in_64_bit(code: &Code) -> Vec<Group<ReferenceType>> {
    find(code, true)
}

fn find(code: &Code, is_64_bit: bool) -> Vec<Group<ReferenceType>> {
    let mut references = Vec::new();
    for section in &code.sections.code {
        let reference_at = |rest: &[u8], offset: u32| {
            let opcode = opcode(rest[0], rest[1], is_64_bit)?;
            let displacement = load(rest.get(opcode.len..opcode.len + DISPLACEMENT)?) as u32;
            let location = offset + opcode.len as u32;
            let address =
                (section.address_of(location) + DISPLACEMENT as u32).wrapping_add(displacement);
            let target = match opcode.reaches_data {
                true => code.sections.offset_of(address.into())?,
                false => section.offset_of(address)?,
            };
            Some(Reference { location, target })
        };
        for stretch in code.stretches(section) {
            let mut offset = stretch.start;
            while offset + (DISPLACEMENT as u32) < stretch.end {
                match reference_at(code.bytes(offset..stretch.end), offset) {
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

/// Makes the displacement in `field`, which is at `address`, lead to `target`.
pub fn write(field: &mut [u8], address: u32, target: u32) {
    store(field, target.wrapping_sub(address + DISPLACEMENT as u32).into());
}
