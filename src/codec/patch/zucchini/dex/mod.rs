//! The references of a DEX file: indexes into its tables, offsets of its items, and branches.

mod code;
mod reference_types;
mod tables;

use std::sync::LazyLock;

use code::UNIT;
use reference_types::{INVOKING_KINDS, Place, REFERENCE_TYPES, ReferenceType, Value};
use tables::{Directories, METHOD_HANDLES, Map};

use super::{
    executable::{Executable, Group, Reference, field_at, load, store},
    offset_map::OFFSET_BOUND,
};
use crate::{error::Result, source::Fields};

const NO_INDEX: u64 = 0xffff_ffff;
/// Where a method handle has the index of its field or method.
const HANDLE_MEMBER: u32 = 4;

/// For each opcode, the number of each type of reference that it has, and where in the instruction.
static OPERANDS: LazyLock<Vec<Vec<(usize, u32)>>> = LazyLock::new(|| {
    let mut operands = vec![Vec::new(); 256];
    for (number, reference_type) in REFERENCE_TYPES.iter().enumerate() {
        let Place::Operand(holders) = reference_type.place else { continue };
        for &(opcodes, distance) in holders {
            for opcode in opcodes.iter().cloned().flatten() {
                operands[usize::from(opcode)].push((number, distance));
            }
        }
    }
    operands
});

pub struct Dex {
    map: Map,
}

/// What the value at the place of a reference turns out to be.
enum Found {
    Target(u32),
    /// It is the value that stands for "none".
    Nothing,
    Invalid,
}

impl Dex {
    pub fn parse(image: &[u8]) -> Result<Self> {
        Ok(Self { map: Map::parse(image)? })
    }

    /// Follows the reference at `location`, all of which lies in `image`.
    #[inline]
    fn follow(&self, image: &[u8], reference_type: &ReferenceType, location: u32) -> Found {
        let width = reference_type.width;
        let value = load(&image[location as usize..][..width]);
        match reference_type.value {
            Value::Index(_) if value == NO_INDEX => Found::Nothing,
            Value::Index(table) => {
                let extent = self.map.table(table);
                let target = u64::from(extent.offset) + value * u64::from(table.item_size);
                if value < extent.count.into() {
                    Found::Target(target as u32)
                } else {
                    Found::Invalid
                }
            }
            Value::Offset if value == 0 => Found::Nothing,
            Value::Offset if value < image.len() as u64 => Found::Target(value as u32),
            Value::Offset => Found::Invalid,
            // The generator takes the operand to be one unit into the instruction, though that of
            // a short branch is not. It checks only the long ones.
            Value::Branch => {
                let target = i64::from(location) + (sign_extend(value, width) - 1) * UNIT as i64;
                let is_valid = width < 4 || (0..OFFSET_BOUND.into()).contains(&target);
                if is_valid { Found::Target(target as u32) } else { Found::Invalid }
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
        let (holders, distance) = match reference_type.place {
            Place::Item(table, distance) => (self.map.items(image, table)?, distance),
            Place::Entry(lists) => (self.map.entries(image, lists)?, 0),
            Place::Directory => (directories.starts.clone(), 0),
            Place::Note(notes, distance) => (directories.notes[notes as usize].clone(), distance),
            Place::Handle(_) => (self.map.items(image, METHOD_HANDLES)?, HANDLE_MEMBER),
            Place::Operand(_) => return Ok(()),
        };
        for holder in holders {
            let location = holder + distance;
            let mut found = self.follow(image, reference_type, location);
            if let Place::Handle(kinds) = &reference_type.place {
                let kind = image.le16(holder as usize)?;
                if !kinds.contains(&kind) {
                    found =
                        if kind > *INVOKING_KINDS.end() { Found::Invalid } else { Found::Nothing };
                }
            }
            match found {
                Found::Target(target) => group.references.push(Reference { location, target }),
                Found::Invalid => group.stops.push(location),
                Found::Nothing => {}
            }
        }
        Ok(())
    }
}

impl Executable for Dex {
    type ReferenceType = &'static ReferenceType;

    fn references(&self, image: &[u8]) -> Result<Vec<Group<Self::ReferenceType>>> {
        let empty_group = |of: &'static ReferenceType| Group::new(of, of.pool, Vec::new());
        let mut groups: Vec<_> = REFERENCE_TYPES.iter().map(empty_group).collect();
        let directories = self.map.directories(image)?;
        for group in &mut groups {
            self.list_in_data(image, &directories, group)?;
        }
        let operands = &*OPERANDS;
        code::for_each_instruction(image, self.map.code_items(), |opcode, start| {
            for &(number, distance) in &operands[usize::from(opcode)] {
                let group = &mut groups[number];
                let location = start + distance;
                // An invalid reference in an instruction is passed over, and ends no listing.
                if let Found::Target(target) = self.follow(image, group.reference_type, location) {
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
        let value = match reference_type.value {
            Value::Index(table) => {
                let extent = self.map.table(table);
                let index = target.wrapping_sub(extent.offset) / table.item_size;
                (index < extent.count).then_some(index.into())
            }
            Value::Offset => Some(target.into()),
            Value::Branch => {
                let units = (i64::from(target) - i64::from(location)) / UNIT as i64 + 1;
                (sign_extend(units as u64, width) == units).then_some(units as u64)
            }
        };
        if let Some(value) = value {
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
