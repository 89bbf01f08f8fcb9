//! The records and streams of a patch.

use std::ops::Range;

use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use crate::{
    error::{Context, Result},
    limits::{self, MAX_EQUIVALENCES, MAX_PATCH_PARTS},
    source::{Fields, varint},
};

const MAGIC: [u8; 4] = *b"Zucc";
/// Android's version of the patch, and of each type of element.
const VERSION: u16 = 1;
const NO_POOL: u8 = 255;

#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 4],
    major_version: U16,
    _minor_version: U16,
    old_size: U32,
    old_crc: U32,
    new_size: U32,
    new_crc: U32,
    element_count: U32,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawElementHeader {
    old: RawRange,
    new: RawRange,
    exe_type: [u8; 4],
    version: U16,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawRange {
    offset: U32,
    length: U32,
}

impl RawRange {
    fn get(&self) -> Range<usize> {
        let start = self.offset.get() as usize;
        start..start.saturating_add(self.length.get() as usize)
    }
}

pub struct Patch<'a> {
    pub old_crc: u32,
    pub new_crc: u32,
    /// They tile the new file, in order.
    pub elements: Vec<Element<'a>>,
}

/// How one executable, or one range of other data, is made. Every offset in its streams counts
/// from the start of `old` or of `new`.
pub struct Element<'a> {
    pub old: Range<usize>,
    pub new: Range<usize>,
    pub exe_type: [u8; 4],
    source_skips: Numbers<'a>,
    destination_skips: Numbers<'a>,
    lengths: Numbers<'a>,
    /// The bytes that no equivalence gives.
    pub extra_data: &'a [u8],
    /// Which of the copied bytes differ, and by how much.
    pub difference_skips: Numbers<'a>,
    pub differences: &'a [u8],
    pub reference_deltas: Numbers<'a>,
    /// For each pool that has any, the targets that only the new element has.
    extra_targets: Vec<(u8, Numbers<'a>)>,
}

/// A range that is copied from the old element to the new one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Equivalence {
    pub source: u32,
    pub destination: u32,
    pub len: u32,
}

impl Equivalence {
    pub fn source_end(&self) -> u32 {
        self.source + self.len
    }
}

/// A stream of numbers in LEB128.
#[derive(Clone, Copy, Default)]
pub struct Numbers<'a>(&'a [u8]);

impl Numbers<'_> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// How many numbers are left.
    pub fn count(&self) -> usize {
        self.0.iter().filter(|&&byte| byte < 0x80).count()
    }

    #[inline]
    pub fn unsigned(&mut self) -> Result<u32> {
        let value = varint(&mut self.0).and_then(|value| u32::try_from(value).ok());
        value.ok_or_else(|| error!(Damaged, "a stream of numbers ends early or is malformed"))
    }

    /// A number whose lowest bit is its sign.
    #[inline]
    pub fn signed(&mut self) -> Result<i64> {
        let value = i64::from(self.unsigned()?);
        Ok(if value % 2 == 0 { value / 2 } else { -(value + 1) / 2 })
    }

    /// The next of some ascending positions, which are stored as the gaps between them. `next` is
    /// the position that a gap of 0 stands for.
    #[inline]
    pub fn position(&mut self, next: &mut u64) -> Result<u32> {
        let position = *next + u64::from(self.unsigned()?);
        *next = position + 1;
        u32::try_from(position).map_err(|_| error!(Damaged, "a position is past 4 GiB"))
    }
}

/// What is left to parse of a patch.
struct Rest<'a>(&'a [u8]);

impl<'a> Rest<'a> {
    fn bytes(&mut self, len: usize) -> Result<&'a [u8]> {
        self.0.split_off(..len).ok_or_else(|| error!(Damaged, "the patch ends early"))
    }

    fn record<T: FromBytes>(&mut self) -> Result<T> {
        self.bytes(size_of::<T>())?.record(0)
    }

    fn buffer(&mut self) -> Result<&'a [u8]> {
        let len = self.record::<U32>()?.get();
        self.bytes(len as usize)
    }

    fn numbers(&mut self) -> Result<Numbers<'a>> {
        self.buffer().map(Numbers)
    }
}

impl<'a> Patch<'a> {
    /// Parses a patch that must be from `old_len` bytes to `new_len`.
    pub fn parse(bytes: &'a [u8], old_len: usize, new_len: usize) -> Result<Self> {
        let mut rest = Rest(bytes);
        let header: RawHeader = rest.record()?;
        ensure!(header.magic == MAGIC, Damaged, "it has no magic");
        let version = header.major_version.get();
        ensure!(version == VERSION, Unsupported, "it has version {version}, not {VERSION}");
        let old_size = header.old_size.get() as usize;
        let new_size = header.new_size.get() as usize;
        ensure!(
            old_size == old_len && new_size == new_len,
            Damaged,
            "it is from {old_size} bytes to {new_size}, not from {old_len} to {new_len}"
        );
        let count = header.element_count.get();
        limits::check("the number of its elements", count.into(), MAX_PATCH_PARTS)?;
        let mut elements = Vec::new();
        let mut covered = 0;
        for index in 0..count {
            let element = Element::parse(&mut rest).at(|| format!("element {index}"))?;
            let fits = element.old.end <= old_len && element.new.start == covered;
            ensure!(fits, Damaged, "element {index} is out of place");
            covered = element.new.end;
            elements.push(element);
        }
        ensure!(covered == new_len, Damaged, "its elements give {covered} bytes, not {new_len}");
        ensure!(rest.0.is_empty(), Damaged, "other data follows its last element");
        Ok(Self { old_crc: header.old_crc.get(), new_crc: header.new_crc.get(), elements })
    }
}

impl<'a> Element<'a> {
    fn parse(rest: &mut Rest<'a>) -> Result<Self> {
        let header: RawElementHeader = rest.record()?;
        let version = header.version.get();
        ensure!(version == VERSION, Unsupported, "it has version {version}, not {VERSION}");
        let mut element = Self {
            old: header.old.get(),
            new: header.new.get(),
            exe_type: header.exe_type,
            source_skips: rest.numbers()?,
            destination_skips: rest.numbers()?,
            lengths: rest.numbers()?,
            extra_data: rest.buffer()?,
            difference_skips: rest.numbers()?,
            differences: rest.buffer()?,
            reference_deltas: rest.numbers()?,
            extra_targets: Vec::new(),
        };
        ensure!(!element.old.is_empty() && !element.new.is_empty(), Damaged, "it is empty");
        for _ in 0..rest.record::<U32>()?.get() {
            let pool: u8 = rest.record()?;
            let is_repeated = element.extra_targets.iter().any(|(other, _)| *other == pool);
            ensure!(pool != NO_POOL && !is_repeated, Damaged, "pool {pool} is invalid or repeated");
            element.extra_targets.push((pool, rest.numbers()?));
        }
        Ok(element)
    }

    pub fn equivalence_count(&self) -> Result<usize> {
        let count = self.lengths.count();
        limits::check("the number of equivalences", count as u64, MAX_EQUIVALENCES)?;
        Ok(count)
    }

    /// The equivalences in the order of the patch, which is that of their destinations. Each lies
    /// within both elements.
    pub fn equivalences(&self) -> Result<Vec<Equivalence>> {
        let mut source_skips = self.source_skips;
        let mut destination_skips = self.destination_skips;
        let mut lengths = self.lengths;
        let mut equivalences = Vec::with_capacity(self.equivalence_count()?);
        let mut source_end = 0;
        let mut destination_end = 0;
        while !lengths.is_empty() {
            let len = lengths.unsigned()?;
            let source = source_end + source_skips.signed()?;
            let destination = destination_end + i64::from(destination_skips.unsigned()?);
            source_end = source + i64::from(len);
            destination_end = destination + i64::from(len);
            let fits = source >= 0
                && source_end <= self.old.len() as i64
                && destination_end <= self.new.len() as i64;
            ensure!(fits, Damaged, "equivalence {} lies outside it", equivalences.len());
            equivalences.push(Equivalence {
                source: source as u32,
                destination: destination as u32,
                len,
            });
        }
        let is_even = source_skips.is_empty() && destination_skips.is_empty();
        ensure!(is_even, Damaged, "the streams of its equivalences differ in length");
        Ok(equivalences)
    }

    /// The extra targets of `pool`, as ascending positions.
    pub fn extra_targets(&self, pool: u8) -> Numbers<'a> {
        let listed = self.extra_targets.iter().find(|(other, _)| *other == pool);
        listed.map(|(_, targets)| *targets).unwrap_or_default()
    }
}
