//! The references of an ELF file: relocations, the pointers that they name, and branches.

mod arm;
mod sections;
mod x86;

use std::ops::Range;

use sections::{Section, Sections};

use super::executable::{Executable, Group, Reference, field_at, load, store};
use crate::error::Result;

const RELOCATION_POOL: u8 = 0;
const POINTER_POOL: u8 = 1;
const BRANCH_POOL: u8 = 2;

pub struct Machine {
    /// What a patch calls it.
    pub exe_type: [u8; 4],
    /// The size of an address.
    width: u32,
    /// The number of its RELATIVE type of relocation.
    relative: u64,
    find_branches: fn(&Code) -> Vec<Group<ReferenceType>>,
}

pub const MACHINES: [Machine; 4] = [
    Machine { exe_type: *b"Ex86", width: 4, relative: 8, find_branches: x86::find::<false> },
    Machine { exe_type: *b"Ex64", width: 8, relative: 8, find_branches: x86::find::<true> },
    Machine { exe_type: *b"EA32", width: 4, relative: 23, find_branches: arm::find_in_32_bit },
    Machine { exe_type: *b"EA64", width: 8, relative: 1027, find_branches: arm::find_in_64_bit },
];

#[derive(Clone, Copy)]
pub enum ReferenceType {
    /// The `r_offset` of a RELATIVE relocation.
    Relocation,
    /// The address that is stored where such a relocation applies.
    Pointer,
    /// A displacement of four bytes in x86 code.
    Rel32,
    Arm(arm::Branch),
}

pub struct Elf {
    machine: &'static Machine,
    sections: Sections,
}

/// What is searched for branches.
struct Code<'a> {
    image: &'a [u8],
    sections: &'a Sections,
    pointers: &'a [Reference],
    pointer_width: u32,
}

impl Code<'_> {
    fn bytes(&self, offsets: Range<u32>) -> &[u8] {
        &self.image[offsets.start as usize..offsets.end as usize]
    }

    /// The ranges of `section` between its pointers. No instruction crosses the end of one.
    fn between_pointers(&self, section: &Section) -> impl Iterator<Item = Range<u32>> {
        let Range { mut start, end } = section.offsets();
        let width = self.pointer_width;
        let first = self.pointers.partition_point(|pointer| pointer.location + width <= start);
        let locations = self.pointers[first..].iter().map(|pointer| pointer.location);
        let cuts = locations.take_while(move |&location| location < end).chain([end]);
        cuts.map(move |cut| std::mem::replace(&mut start, cut + width)..cut)
            .filter(|range| !range.is_empty())
    }
}

impl Elf {
    pub fn parse(machine: &'static Machine, image: &[u8]) -> Result<Self> {
        Ok(Self { machine, sections: Sections::parse(image, machine.width)? })
    }

    fn word_at(&self, image: &[u8], offset: u32) -> Option<u64> {
        image.get(offset as usize..)?.get(..self.machine.width as usize).map(load)
    }

    fn relocations(&self, image: &[u8]) -> Vec<Reference> {
        let mut relocations = Vec::new();
        for table in &self.sections.relocations {
            let entries = table.offsets.clone().step_by(table.entry_size as usize);
            relocations.extend(entries.filter_map(|location| self.relocation_at(image, location)));
        }
        relocations
    }

    /// The entry at `location`, if it is RELATIVE and applies to bytes that the file stores.
    fn relocation_at(&self, image: &[u8], location: u32) -> Option<Reference> {
        let type_mask = if self.machine.width == 8 { 0xffff_ffff } else { 0xff };
        let r_offset = self.word_at(image, location)?;
        let r_info = self.word_at(image, location + self.machine.width)?;
        let target = self.sections.offset_of(r_offset)?;
        let is_stored = (target + self.machine.width) as usize <= image.len();
        let is_relative = r_info & type_mask == self.machine.relative;
        if is_relative && is_stored { Some(Reference { location, target }) } else { None }
    }

    fn pointers(&self, image: &[u8], relocations: &[Reference]) -> Vec<Reference> {
        let mut pointers = Vec::new();
        for &Reference { target: location, .. } in relocations {
            if let Some(address) = self.word_at(image, location)
                && let Some(target) = self.sections.offset_of(address)
            {
                pointers.push(Reference { location, target });
            }
        }
        pointers.sort_unstable_by_key(|pointer| pointer.location);
        pointers.dedup_by(|next, kept| next.location - kept.location < self.machine.width);
        pointers
    }
}

impl Executable for Elf {
    type ReferenceType = ReferenceType;

    fn references(&self, image: &[u8]) -> Result<Vec<Group<ReferenceType>>> {
        let relocations = self.relocations(image);
        let pointers = self.pointers(image, &relocations);
        let branches = (self.machine.find_branches)(&Code {
            image,
            sections: &self.sections,
            pointers: &pointers,
            pointer_width: self.machine.width,
        });
        let mut groups = vec![
            Group::new(ReferenceType::Relocation, RELOCATION_POOL, relocations),
            Group::new(ReferenceType::Pointer, POINTER_POOL, pointers),
        ];
        groups.extend(branches);
        Ok(groups)
    }

    /// The generator steps through a gap between two tables of relocations as if the first went on.
    /// If no whole entry of that size fits the range, it does not get to the second table.
    fn overlooks(&self, reference_type: ReferenceType, range: Range<u32>) -> bool {
        let ReferenceType::Relocation = reference_type else { return false };
        let Some(first) = self.sections.relocations_before(range.start) else { return false };
        let end = match self.sections.relocations_before(range.end) {
            Some(last) if range.end < last.offsets.end => last.round_up(range.end),
            _ => range.end,
        };
        first.round_up(range.start) + first.entry_size > end
    }

    #[inline]
    fn write(
        &self,
        reference_type: ReferenceType,
        Reference { location, target }: Reference,
        image: &mut [u8],
    ) -> Result<()> {
        let Some(target) = self.sections.address_of(target) else { return Ok(()) };
        match (reference_type, self.sections.address_of(location)) {
            (ReferenceType::Relocation | ReferenceType::Pointer, _) => {
                store(field_at(image, location, self.machine.width as usize)?, target.into())
            }
            (ReferenceType::Rel32, Some(address)) => {
                x86::write(field_at(image, location, x86::DISPLACEMENT)?, address, target)
            }
            (ReferenceType::Arm(branch), Some(address)) => {
                branch.write(field_at(image, location, branch.size())?, address, target)
            }
            (_, None) => {}
        }
        Ok(())
    }
}
