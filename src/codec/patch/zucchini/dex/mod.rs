//! The references of a DEX file: indexes into its tables, offsets of its items, and branches.

mod code;
mod reference_types;
mod tables;

use code::UNIT;
use reference_types::{INVOKING_KINDS, REFERENCE_TYPES, ReferenceType, Site, Value};
pub use tables::Dex;
use tables::{Directories, METHOD_HANDLES};

use super::{
    executable::{Executable, Group, Reference, field_at, load, store},
    offset_map::OFFSET_BOUND,
};
use crate::{error::Result, source::Fields};

const NO_INDEX: u64 = 0xffff_ffff;
/// Where a method handle has the index of its field or method.
const HANDLE_MEMBER: u32 = 4;

/// For each opcode, the number of each type of reference that it has, and where in the instruction.
fn operands_by_opcode() -> Vec<Vec<(usize, u32)>> {
    let mut operands = vec![Vec::new(); 256];
    for (number, reference_type) in REFERENCE_TYPES.iter().enumerate() {
        let Site::Operand(instructions) = reference_type.site else { continue };
        for &(opcodes, distance) in instructions {
            for opcode in opcodes.iter().cloned().flatten() {
                operands[usize::from(opcode)].push((number, distance));
            }
        }
    }
    operands
}

/// What the value at the place of a reference turns out to be.
enum Resolved {
    Target(u32),
    /// It is the value that stands for "none".
    Nothing,
    Invalid,
}

impl Dex {
    /// Follows the reference at `location`, all of which lies in `image`.
    #[inline]
    fn follow(&self, image: &[u8], reference_type: &ReferenceType, location: u32) -> Resolved {
        let width = reference_type.width;
        let value = load(&image[location as usize..][..width]);
        match reference_type.value {
            Value::Index(_) if value == NO_INDEX => Resolved::Nothing,
            Value::Index(table) if value >= self.table(table).count.into() => Resolved::Invalid,
            Value::Index(table) => {
                let start = u64::from(self.table(table).offset);
                Resolved::Target((start + value * u64::from(table.item_size)) as u32)
            }
            Value::Offset if value == 0 => Resolved::Nothing,
            Value::Offset if value < image.len() as u64 => Resolved::Target(value as u32),
            Value::Offset => Resolved::Invalid,
            // The generator takes the operand to be one unit into the instruction, though that of
            // a short branch is not. It checks only the long ones.
            Value::Branch => {
                let target = i64::from(location) + (sign_extend(value, width) - 1) * UNIT as i64;
                let is_valid = width < 4 || (0..OFFSET_BOUND.into()).contains(&target);
                if is_valid { Resolved::Target(target as u32) } else { Resolved::Invalid }
            }
        }
    }

    /// Fills a group whose references are in tables or lists rather than in instructions.
    fn list_in_data(
        &self,
        image: &[u8],
        directories: &Directories,
        group: &mut Group<&ReferenceType>,
    ) -> Result<()> {
        let reference_type = group.reference_type;
        let (holders, distance) = match reference_type.site {
            Site::Item(table, distance) => (self.items(image, table)?, distance),
            Site::Entry(lists) => (self.entries(image, lists)?, 0),
            Site::Directory => (directories.starts.clone(), 0),
            Site::Annotation(list, distance) => {
                (directories.annotations[list as usize].clone(), distance)
            }
            Site::Handle(_) => (self.items(image, METHOD_HANDLES)?, HANDLE_MEMBER),
            Site::Operand(_) => return Ok(()),
        };
        for holder in holders {
            let location = holder + distance;
            let mut resolved = self.follow(image, reference_type, location);
            if let Site::Handle(kinds) = &reference_type.site {
                let kind = image.le16(holder as usize)?;
                if kind > *INVOKING_KINDS.end() {
                    resolved = Resolved::Invalid;
                } else if !kinds.contains(&kind) {
                    resolved = Resolved::Nothing;
                }
            }
            match resolved {
                Resolved::Target(target) => group.references.push(Reference { location, target }),
                Resolved::Invalid => group.stops.push(location),
                Resolved::Nothing => {}
            }
        }
        Ok(())
    }
}

impl Executable for Dex {
    type ReferenceType = &'static ReferenceType;

    fn references(&self, image: &[u8]) -> Result<Vec<Group<Self::ReferenceType>>> {
        let mut groups: Vec<_> =
            REFERENCE_TYPES.iter().map(|kind| Group::new(kind, kind.pool, Vec::new())).collect();
        let directories = self.directories(image)?;
        for group in &mut groups {
            self.list_in_data(image, &directories, group)?;
        }
        // This is not kept in a static, since a forked child could wait for ever on a half-made one.
        let operands = operands_by_opcode();
        code::for_each_instruction(image, self.code_items(), |opcode, start| {
            for &(number, distance) in &operands[usize::from(opcode)] {
                let group = &mut groups[number];
                let location = start + distance;
                // An invalid reference in an instruction is passed over, and ends no listing.
                if let Resolved::Target(target) = self.follow(image, group.reference_type, location)
                {
                    group.references.push(Reference { location, target });
                }
            }
        })?;
        Ok(groups)
    }

    #[inline]
    fn write(
        &self,
        reference_type: Self::ReferenceType,
        Reference { location, target }: Reference,
        image: &mut [u8],
    ) -> Result<()> {
        let width = reference_type.width;
        let (value, fits) = match reference_type.value {
            Value::Index(table) => {
                let extent = self.table(table);
                let index = target.wrapping_sub(extent.offset) / table.item_size;
                (index.into(), index < extent.count)
            }
            Value::Offset => (target.into(), true),
            Value::Branch => {
                let units = (i64::from(target) - i64::from(location)) / UNIT as i64 + 1;
                (units as u64, sign_extend(units as u64, width) == units)
            }
        };
        if fits {
            store(field_at(image, location, width)?, value);
        }
        Ok(())
    }
}

/// The low `width` bytes of `value`, as a signed number.
#[inline]
fn sign_extend(value: u64, width: usize) -> i64 {
    let spare_bits = 64 - 8 * width;
    ((value << spare_bits) as i64) >> spare_bits
}
