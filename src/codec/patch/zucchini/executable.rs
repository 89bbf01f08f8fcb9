//! What a format of executables must tell, for its references to be corrected.

use std::ops::Range;

use crate::error::Result;

/// A branch, pointer or index. Both fields are offsets in an element; the target may lie past it.
#[derive(Clone, Copy)]
pub struct Reference {
    pub location: u32,
    pub target: u32,
}

/// The references of one type.
pub struct Group<Type> {
    pub reference_type: Type,
    /// Types whose targets are of one kind share a pool.
    pub pool: u8,
    /// They ascend by location.
    pub references: Vec<Reference>,
    /// The ascending locations of invalid references. A listing ends at the first that it meets.
    pub stops: Vec<u32>,
}

impl<Type> Group<Type> {
    pub fn new(reference_type: Type, pool: u8, references: Vec<Reference>) -> Self {
        Self { reference_type, pool, references, stops: Vec::new() }
    }

    /// The references that the generator lists for `range`.
    pub fn within(&self, range: Range<u32>) -> impl Iterator<Item = &Reference> {
        let stop = self.stops.get(self.stops.partition_point(|&stop| stop < range.start));
        let end = stop.map_or(range.end, |&stop| stop.min(range.end));
        let first = self.references.partition_point(|reference| reference.location < range.start);
        self.references[first..].iter().take_while(move |reference| reference.location < end)
    }
}

/// The tables of one executable.
pub trait Executable {
    type ReferenceType: Copy;

    /// Finds the references of `image`, in groups that ascend by pool and then by type.
    fn references(&self, image: &[u8]) -> Result<Vec<Group<Self::ReferenceType>>>;

    /// Whether the generator lists nothing of this type for `range`, whatever is there.
    fn overlooks(&self, _reference_type: Self::ReferenceType, _range: Range<u32>) -> bool {
        false
    }

    /// Makes the reference at its location in `image` point to its target. Where that cannot be
    /// expressed, the bytes stay as they are.
    fn write(
        &self,
        reference_type: Self::ReferenceType,
        reference: Reference,
        image: &mut [u8],
    ) -> Result<()>;
}

/// The `width` bytes of the reference at `location`.
#[inline]
pub fn field_at(image: &mut [u8], location: u32, width: usize) -> Result<&mut [u8]> {
    let field = image.get_mut(location as usize..).and_then(|rest| rest.get_mut(..width));
    field.ok_or_else(|| error!(Damaged, "the reference at byte {location:#x} is cut off"))
}

/// The little-endian number in `field`, which has up to eight bytes.
#[inline]
pub fn load(field: &[u8]) -> u64 {
    field.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// Stores as many of the low bytes of `value` as `field` has.
#[inline]
pub fn store(field: &mut [u8], value: u64) {
    for (stored, byte) in field.iter_mut().zip(value.to_le_bytes()) {
        *stored = byte;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_invalid_reference_hides_later_ones_only_from_listings_that_meet_it() {
        let references = [0, 8, 12].map(|location| Reference { location, target: 0 });
        let group = Group { stops: vec![4], ..Group::new((), 0, references.into()) };
        let listed = |range| group.within(range).map(|found| found.location).collect::<Vec<_>>();
        assert_eq!(listed(0..16), [0]);
        assert_eq!(listed(8..16), [8, 12]);
    }
}
