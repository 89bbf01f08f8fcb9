//! Branches in A32, Thumb and AArch64 code.

use std::ops::Range;

use super::{BRANCH_POOL, Code, Group, Reference, ReferenceType, Section};

/// A type of branch, by its instruction set and the bits of its displacement field.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Branch {
    A24,
    T8,
    T11,
    T20,
    T24,
    I14,
    I19,
    I26,
}

const AARCH32_TYPES: [Branch; 5] = [Branch::A24, Branch::T8, Branch::T11, Branch::T20, Branch::T24];
const AARCH64_TYPES: [Branch; 3] = [Branch::I14, Branch::I19, Branch::I26];

/// One way in which an instruction holds a displacement.
struct Encoding {
    branch: Branch,
    /// The instruction has `pattern` in the bits of `mask`.
    mask: u32,
    pattern: u32,
    /// If it has all of these bits as well, it is another instruction.
    unless_all: Option<u32>,
    /// The bits of the signed displacement, the most significant field first.
    fields: &'static [Range<u32>],
    /// The number of zeros that follow them.
    shift: u32,
    /// Bits of the instruction that are inverted if the displacement is not negative.
    inverted: u32,
    /// The displacement counts from this far after the start of the instruction.
    base: u32,
    /// The target is rounded down to a multiple of this.
    align: u32,
}

/// What the encodings of each instruction set have in common.
const AARCH64: Encoding = Encoding {
    branch: Branch::I26,
    mask: 0,
    pattern: 0,
    unless_all: None,
    fields: &[],
    shift: 2,
    inverted: 0,
    base: 0,
    align: 4,
};
const A32: Encoding = Encoding { branch: Branch::A24, base: 8, ..AARCH64 };
const THUMB: Encoding = Encoding { shift: 1, base: 4, align: 2, ..AARCH64 };
const THUMB_24: Encoding = Encoding {
    branch: Branch::T24,
    fields: &[26..27, 13..14, 11..12, 16..26, 0..11],
    inverted: 1 << 13 | 1 << 11,
    ..THUMB
};

#[allow(clippy::single_range_in_vec_init, reason = "a range is one field of bits")]
#[rustfmt::skip]
const AARCH64_ENCODINGS: [Encoding; 4] = [
    // B and BL.
    Encoding { branch: Branch::I26, mask: 0x7c00_0000, pattern: 0x1400_0000, fields: &[0..26], ..AARCH64 },
    // B.cond, and then CBZ and CBNZ.
    Encoding { branch: Branch::I19, mask: 0xff00_0010, pattern: 0x5400_0000, fields: &[5..24], ..AARCH64 },
    Encoding { branch: Branch::I19, mask: 0x7e00_0000, pattern: 0x3400_0000, fields: &[5..24], ..AARCH64 },
    // TBZ and TBNZ.
    Encoding { branch: Branch::I14, mask: 0x7e00_0000, pattern: 0x3600_0000, fields: &[5..19], ..AARCH64 },
];

#[allow(clippy::single_range_in_vec_init, reason = "a range is one field of bits")]
#[rustfmt::skip]
const A32_ENCODINGS: [Encoding; 2] = [
    // B and BL.
    Encoding { mask: 0x0e00_0000, pattern: 0x0a00_0000, unless_all: Some(0xf000_0000), fields: &[0..24], ..A32 },
    // BLX.
    Encoding { mask: 0xfe00_0000, pattern: 0xfa00_0000, fields: &[0..24, 24..25], shift: 1, align: 2, ..A32 },
];

#[allow(clippy::single_range_in_vec_init, reason = "a range is one field of bits")]
#[rustfmt::skip]
const NARROW_THUMB_ENCODINGS: [Encoding; 2] = [
    // B with a condition, and without.
    Encoding { branch: Branch::T8, mask: 0xf000, pattern: 0xd000, unless_all: Some(0x0f00), fields: &[0..8], ..THUMB },
    Encoding { branch: Branch::T11, mask: 0xf800, pattern: 0xe000, fields: &[0..11], ..THUMB },
];

/// The first halfword of these is the upper half of the instruction.
const WIDE_THUMB_ENCODINGS: [Encoding; 3] = [
    // B with a condition.
    Encoding {
        branch: Branch::T20,
        mask: 0xf800_d000,
        pattern: 0xf000_8000,
        unless_all: Some(0x03c0_0000),
        fields: &[26..27, 11..12, 13..14, 16..22, 0..11],
        ..THUMB
    },
    // B and BL, and then BLX.
    Encoding { mask: 0xf800_9000, pattern: 0xf000_9000, ..THUMB_24 },
    Encoding { mask: 0xf800_d001, pattern: 0xf000_c000, align: 4, ..THUMB_24 },
];

/// A Thumb halfword from this on starts an instruction of four bytes.
const FIRST_WIDE_THUMB: u16 = 0xe800;
/// Most A32 instructions have the condition "always" in their top four bits. A section is taken for
/// A32 if this many of 100 words do.
const ALWAYS: u8 = 0xe;
const A32_PERCENTAGE: usize = 40;

impl Encoding {
    #[inline]
    fn matches(&self, code: u32) -> bool {
        code & self.mask == self.pattern && self.unless_all.is_none_or(|bits| code & bits != bits)
    }

    /// The number of bits of an `i32` that the displacement leaves unused.
    #[inline]
    fn spare_bits(&self) -> u32 {
        32 - self.shift - self.fields.iter().map(|field| field.end - field.start).sum::<u32>()
    }

    /// Inverts the bits that this encoding stores inverted, or undoes that.
    #[inline]
    fn invert(&self, code: u32) -> u32 {
        let is_negative = code >> (self.fields[0].end - 1) & 1 == 1;
        if is_negative { code } else { code ^ self.inverted }
    }

    /// Where the instruction `code` at `address` branches to.
    #[inline]
    fn target(&self, code: u32, address: u32) -> u32 {
        let code = self.invert(code);
        let bits = self.fields.iter().fold(0, |bits, field| {
            bits << (field.end - field.start) | (code & mask_of(field)) >> field.start
        });
        let spare = self.spare_bits();
        let displacement = ((bits << self.shift << spare) as i32) >> spare;
        (address + self.base).wrapping_add_signed(displacement) & !(self.align - 1)
    }

    /// The instruction `code` at `address`, with `target` as its target if it reaches that.
    #[inline]
    fn with_target(&self, mut code: u32, address: u32, target: u32) -> Option<u32> {
        let distance = target.wrapping_sub(address + self.base);
        let displacement = (distance.wrapping_add(self.align - 1) & !(self.align - 1)) as i32;
        let spare = self.spare_bits();
        if !target.is_multiple_of(self.align) || displacement << spare >> spare != displacement {
            return None;
        }
        let mut bits = displacement as u32 >> self.shift;
        for field in self.fields.iter().rev() {
            code = code & !mask_of(field) | (bits << field.start) & mask_of(field);
            bits >>= field.end - field.start;
        }
        Some(self.invert(code))
    }
}

#[inline]
fn mask_of(field: &Range<u32>) -> u32 {
    (1 << field.end) - (1 << field.start)
}

/// An instruction set, with the instructions of Thumb told apart by their size.
#[derive(Clone, Copy)]
enum Form {
    AArch64,
    A32,
    NarrowThumb,
    WideThumb,
}

impl Form {
    #[inline]
    fn encodings(self) -> &'static [Encoding] {
        match self {
            Self::AArch64 => &AARCH64_ENCODINGS,
            Self::A32 => &A32_ENCODINGS,
            Self::NarrowThumb => &NARROW_THUMB_ENCODINGS,
            Self::WideThumb => &WIDE_THUMB_ENCODINGS,
        }
    }

    #[inline]
    fn size(self) -> usize {
        if matches!(self, Self::NarrowThumb) { 2 } else { 4 }
    }

    #[inline]
    fn align(self) -> u32 {
        if matches!(self, Self::AArch64 | Self::A32) { 4 } else { 2 }
    }

    /// The instruction at the start of `bytes`, if all of it is there.
    #[inline]
    fn load(self, bytes: &[u8]) -> Option<u32> {
        Some(match self {
            Self::NarrowThumb => u16::from_le_bytes(*bytes.first_chunk()?).into(),
            Self::WideThumb => u32::from_le_bytes(*bytes.first_chunk()?).rotate_left(16),
            Self::AArch64 | Self::A32 => u32::from_le_bytes(*bytes.first_chunk()?),
        })
    }

    #[inline]
    fn store(self, field: &mut [u8], code: u32) {
        let stored = if matches!(self, Self::WideThumb) { code.rotate_left(16) } else { code };
        super::store(field, stored.into());
    }

    /// The encoding of the instruction `code` at `address`, if it is a branch.
    #[inline]
    fn encoding_of(self, code: u32, address: u32) -> Option<&'static Encoding> {
        let encoding = self.encodings().iter().find(|encoding| encoding.matches(code))?;
        if address.is_multiple_of(self.align()) { Some(encoding) } else { None }
    }
}

impl Branch {
    fn form(self) -> Form {
        match self {
            Self::A24 => Form::A32,
            Self::T8 | Self::T11 => Form::NarrowThumb,
            Self::T20 | Self::T24 => Form::WideThumb,
            Self::I14 | Self::I19 | Self::I26 => Form::AArch64,
        }
    }

    pub fn size(self) -> usize {
        self.form().size()
    }

    /// Makes the instruction in `field`, which is at `address`, branch to `target`. The patch may
    /// have changed the instruction, from BL to BLX for one, so it is decoded afresh.
    pub fn write(self, field: &mut [u8], address: u32, target: u32) {
        let form = self.form();
        if let Some(code) = form.load(field)
            && let Some(encoding) = form.encoding_of(code, address)
            && encoding.branch == self
            && let Some(rewritten) = encoding.with_target(code, address, target)
        {
            form.store(field, rewritten);
        }
    }
}

/// Collects the branches of a file, by type.
struct Finder<'a> {
    code: &'a Code<'a>,
    found: [Vec<Reference>; AARCH32_TYPES.len() + AARCH64_TYPES.len()],
}

impl Finder<'_> {
    /// Walks the instructions of `section`. `form_at` tells the form of one from its first bytes.
    #[inline]
    fn scan(&mut self, section: &Section, align: u32, form_at: impl Fn(&[u8]) -> Form) {
        let code = self.code;
        for range in code.between_pointers(section) {
            let mut location = range.start.next_multiple_of(align);
            while location < range.end {
                let bytes = code.bytes(location..range.end);
                let form = form_at(bytes);
                let Some(instruction) = form.load(bytes) else { break };
                let address = section.address_of(location);
                if let Some(encoding) = form.encoding_of(instruction, address)
                    && let Some(target) =
                        self.code_at(section, encoding.target(instruction, address))
                {
                    self.found[encoding.branch as usize].push(Reference { location, target });
                }
                location += form.size() as u32;
            }
        }
    }

    /// The offset of `address` if it is in code, which is most often that of `section`.
    #[inline]
    fn code_at(&self, section: &Section, address: u32) -> Option<u32> {
        let sections = self.code.sections;
        section
            .offset_of(address)
            .or_else(|| sections.offset_of(address.into()).filter(|&at| sections.is_code(at)))
    }

    fn into_groups(mut self, types: &[Branch]) -> Vec<Group<ReferenceType>> {
        let mut groups = Vec::new();
        for &branch in types {
            let references = std::mem::take(&mut self.found[branch as usize]);
            groups.push(Group::new(ReferenceType::Arm(branch), BRANCH_POOL, references));
        }
        groups
    }
}

pub(super) fn find_in_64_bit(code: &Code) -> Vec<Group<ReferenceType>> {
    let mut finder = Finder { code, found: Default::default() };
    for section in &code.sections.code {
        finder.scan(section, Form::AArch64.align(), |_| Form::AArch64);
    }
    finder.into_groups(&AARCH64_TYPES)
}

pub(super) fn find_in_32_bit(code: &Code) -> Vec<Group<ReferenceType>> {
    let mut finder = Finder { code, found: Default::default() };
    for section in &code.sections.code {
        if is_thumb(section, code.bytes(section.offsets())) {
            finder.scan(section, Form::NarrowThumb.align(), thumb_form_at);
        } else {
            finder.scan(section, Form::A32.align(), |_| Form::A32);
        }
    }
    finder.into_groups(&AARCH32_TYPES)
}

#[inline]
fn thumb_form_at(bytes: &[u8]) -> Form {
    match Form::NarrowThumb.load(bytes) {
        Some(halfword) if halfword >= FIRST_WIDE_THUMB.into() => Form::WideThumb,
        _ => Form::NarrowThumb,
    }
}

/// The generator takes a whole section for one instruction set, even if it mixes the two.
fn is_thumb(section: &Section, bytes: &[u8]) -> bool {
    let (words, rest) = bytes.as_chunks::<4>();
    let unconditional = words.iter().filter(|[.., top]| top >> 4 == ALWAYS).count();
    !section.address.is_multiple_of(4)
        || !rest.is_empty()
        || 100 * unconditional < A32_PERCENTAGE * words.len()
}
