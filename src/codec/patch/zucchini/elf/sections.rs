//! The section headers of an ELF file, which are all that Zucchini reads of its structure.

use std::ops::Range;

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32, U64},
};

use crate::{codec::patch::zucchini::offset_map::OFFSET_BOUND, error::Result, source::Fields};

const MAGIC: &[u8] = b"\x7fELF";

const SHT_PROGBITS: u32 = 1;
const SHT_RELA: u32 = 4;
const SHT_NOBITS: u32 = 8;
const SHT_REL: u32 = 9;
const SHF_EXECINSTR: u64 = 0x4;
const SHF_TLS: u64 = 0x400;

/// `Word` has the size of an address: four bytes or eight.
#[derive(FromBytes)]
#[repr(C)]
struct RawHeader<Word> {
    _e_ident: [u8; 16],
    _e_type: U16,
    _e_machine: U16,
    _e_version: U32,
    _e_entry: Word,
    _e_phoff: Word,
    e_shoff: Word,
    _e_flags: U32,
    _e_ehsize: U16,
    _e_phentsize: U16,
    _e_phnum: U16,
    _e_shentsize: U16,
    e_shnum: U16,
    _e_shstrndx: U16,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawSection<Word> {
    _sh_name: U32,
    sh_type: U32,
    sh_flags: Word,
    sh_addr: Word,
    sh_offset: Word,
    sh_size: Word,
    _sh_link: U32,
    _sh_info: U32,
    _sh_addralign: Word,
    sh_entsize: Word,
}

#[derive(Clone, Copy)]
pub struct Section {
    pub address: u32,
    pub offset: u32,
    pub size: u32,
}

impl Section {
    pub fn offsets(&self) -> Range<u32> {
        self.offset..self.offset + self.size
    }

    #[inline]
    pub fn address_of(&self, offset: u32) -> u32 {
        offset - self.offset + self.address
    }

    /// The offset of `address`, if that is in this section.
    #[inline]
    pub fn offset_of(&self, address: u32) -> Option<u32> {
        let distance = address.wrapping_sub(self.address);
        if distance < self.size { Some(self.offset + distance) } else { None }
    }
}

/// A section of REL or RELA entries.
pub struct Relocations {
    pub offsets: Range<u32>,
    pub entry_size: u32,
}

impl Relocations {
    /// The start of the first entry from `offset` on, as if the table had no end.
    pub fn round_up(&self, offset: u32) -> u32 {
        self.offsets.start + (offset - self.offsets.start).next_multiple_of(self.entry_size)
    }
}

#[derive(Default)]
pub struct Sections {
    /// Both lists ascend by offset, and lie within the file.
    pub code: Vec<Section>,
    pub relocations: Vec<Relocations>,
    /// Both have every section with an address, those that overlap being joined.
    by_address: Vec<Section>,
    by_offset: Vec<Section>,
}

impl Sections {
    /// `width` is the size of an address.
    pub fn parse(image: &[u8], width: u32) -> Result<Self> {
        ensure!(image.starts_with(MAGIC), Damaged, "it has no ELF magic");
        let mut sections = match width {
            4 => Self::read::<U32>(image)?,
            _ => Self::read::<U64>(image)?,
        };
        sections.code.sort_by_key(|section| section.offset);
        sections.relocations.sort_by_key(|table| table.offsets.start);
        // Each byte is then scanned once, however many headers there are.
        let are_apart = sections.code.is_sorted_by(|a, b| a.offsets().end <= b.offset)
            && sections.relocations.is_sorted_by(|a, b| a.offsets.end <= b.offsets.start);
        ensure!(are_apart, Unsupported, "its sections of code or of relocations overlap");
        sections.by_offset = joined(sections.by_address.clone(), |section| section.offset)?;
        sections.by_address = joined(sections.by_address, |section| section.address)?;
        Ok(sections)
    }

    fn read<Word: FromBytes + Into<u64>>(image: &[u8]) -> Result<Self> {
        let header: RawHeader<Word> = image.record(0)?;
        let table = image.tail(usize::try_from(header.e_shoff.into()).unwrap_or(usize::MAX))?;
        let mut sections = Self::default();
        for index in 0..usize::from(header.e_shnum.get()) {
            let raw: RawSection<Word> = table.record(index * size_of::<RawSection<Word>>())?;
            let kind = raw.sh_type.get();
            let flags: u64 = raw.sh_flags.into();
            let address: u64 = raw.sh_addr.into();
            let offset: u64 = raw.sh_offset.into();
            let size: u64 = raw.sh_size.into();
            if size == 0 || address == 0 || (kind == SHT_NOBITS && flags & SHF_TLS != 0) {
                continue;
            }
            let bound = u64::from(OFFSET_BOUND);
            let offset_bound = if kind == SHT_NOBITS { bound } else { image.len() as u64 };
            let fits = address.saturating_add(size) <= bound
                && offset.saturating_add(size) <= offset_bound;
            ensure!(fits, Damaged, "section {index} lies outside it");
            let section =
                Section { address: address as u32, offset: offset as u32, size: size as u32 };
            sections.by_address.push(section);

            let entry_size: u64 = raw.sh_entsize.into();
            let word = size_of::<Word>() as u64;
            if kind == SHT_PROGBITS && flags & SHF_EXECINSTR != 0 {
                sections.code.push(section);
            } else if [(SHT_REL, 2 * word), (SHT_RELA, 3 * word)].contains(&(kind, entry_size)) {
                let entry_size = entry_size as u32;
                sections.relocations.push(Relocations { offsets: section.offsets(), entry_size });
            }
        }
        Ok(sections)
    }

    /// The offset of `address`. One in `.bss` has an offset too, which may be past the file.
    #[inline]
    pub fn offset_of(&self, address: u64) -> Option<u32> {
        let address = u32::try_from(address).ok()?;
        let count = self.by_address.partition_point(|section| section.address <= address);
        self.by_address[..count].last()?.offset_of(address)
    }

    #[inline]
    pub fn address_of(&self, offset: u32) -> Option<u32> {
        holding(&self.by_offset, offset).map(|section| section.address_of(offset))
    }

    /// The last table of relocations that starts at or before `offset`.
    pub fn relocations_before(&self, offset: u32) -> Option<&Relocations> {
        let count = self.relocations.partition_point(|table| table.offsets.start <= offset);
        self.relocations[..count].last()
    }

    pub fn is_code(&self, offset: u32) -> bool {
        holding(&self.code, offset).is_some()
    }
}

/// The one of `sections`, which ascend by offset, that `offset` is in.
#[inline]
fn holding(sections: &[Section], offset: u32) -> Option<&Section> {
    let count = sections.partition_point(|section| section.offset <= offset);
    sections[..count].last().filter(|section| offset < section.offsets().end)
}

/// Sorts `sections` by `start`, and joins those that touch and agree on every address.
fn joined(mut sections: Vec<Section>, start: fn(&Section) -> u32) -> Result<Vec<Section>> {
    sections.sort_by_key(start);
    let mut joined: Vec<Section> = Vec::new();
    for section in sections {
        if let Some(last) = joined.last_mut() {
            let distance = start(&section) - start(last);
            let agree = last.address.wrapping_sub(last.offset)
                == section.address.wrapping_sub(section.offset);
            if distance <= last.size && agree {
                last.size = last.size.max(distance + section.size);
                continue;
            }
            ensure!(distance >= last.size, Damaged, "its sections conflict");
        }
        joined.push(section);
    }
    Ok(joined)
}
