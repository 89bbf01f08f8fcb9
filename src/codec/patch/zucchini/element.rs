//! Makes one element of the new file.

use super::{
    dex::Dex,
    elf::{self, Elf},
    executable::{Executable, Group, Reference},
    layout::{Element, Equivalence},
    offset_map::OffsetMap,
    order::TieOrder,
};
use crate::{
    codec::patch::Patcher,
    error::{Context, Result},
};

/// The types of element that are not ELF.
const RAW: [u8; 4] = *b"NoOp";
const DEX: [u8; 4] = *b"DEX ";

/// Fills `new`. `has_ties` is set if another `order` might have given other bytes.
pub fn apply(
    patcher: &Patcher,
    element: &Element,
    old: &[u8],
    new: &mut [u8],
    order: TieOrder,
    has_ties: &mut bool,
) -> Result<()> {
    // The offset map is a second copy of the equivalences.
    let _reservation = patcher.reserve(2 * element.equivalence_count()? * size_of::<Equivalence>());
    let equivalences = element.equivalences()?;
    copy(&equivalences, element.extra_data, old, new)?;
    add_differences(element, &equivalences, new)?;
    if element.exe_type == RAW {
        ensure!(element.reference_deltas.is_empty(), Damaged, "raw data has reference deltas");
        return Ok(());
    }
    let map = OffsetMap::new(&equivalences, order, old.len() as u32, new.len() as u32)?;
    *has_ties |= map.has_ties;
    let corrector = Corrector { patcher, element, equivalences: &equivalences, map };
    if element.exe_type == DEX {
        return corrector.correct(Dex::parse, old, new);
    }
    let Some(machine) = elf::MACHINES.iter().find(|known| known.exe_type == element.exe_type)
    else {
        bail!(Unsupported, "its type `{}` is unknown", element.exe_type.escape_ascii());
    };
    corrector.correct(|image| Elf::parse(machine, image), old, new)
}

/// Copies the equivalences, and fills all between them from `extra_data`.
fn copy(
    equivalences: &[Equivalence],
    mut extra_data: &[u8],
    old: &[u8],
    new: &mut [u8],
) -> Result<()> {
    let copied: usize = equivalences.iter().map(|equivalence| equivalence.len as usize).sum();
    let needed = new.len() - copied;
    let found = extra_data.len();
    ensure!(found == needed, Damaged, "it has {found} bytes of extra data, but needs {needed}");
    let mut done = 0;
    for equivalence in equivalences {
        let start = equivalence.destination as usize;
        let (gap, rest) = extra_data.split_at(start - done);
        new[done..start].copy_from_slice(gap);
        extra_data = rest;
        done = start + equivalence.len as usize;
        new[start..done]
            .copy_from_slice(&old[equivalence.source as usize..equivalence.source_end() as usize]);
    }
    new[done..].copy_from_slice(extra_data);
    Ok(())
}

/// The position of a difference counts copied bytes only.
fn add_differences(
    element: &Element,
    mut equivalences: &[Equivalence],
    new: &mut [u8],
) -> Result<()> {
    let mut skips = element.difference_skips;
    let mut next = 0;
    let mut copied_before = 0;
    for &difference in element.differences {
        let position = skips.position(&mut next)?;
        let destination = loop {
            let Some((equivalence, rest)) = equivalences.split_first() else {
                bail!(Damaged, "a difference lies past the copied bytes");
            };
            if position - copied_before < equivalence.len {
                break equivalence.destination + (position - copied_before);
            }
            copied_before += equivalence.len;
            equivalences = rest;
        };
        let byte = &mut new[destination as usize];
        *byte = byte.wrapping_add(difference);
    }
    ensure!(skips.is_empty(), Damaged, "the streams of its differences differ in length");
    Ok(())
}

/// Rewrites the references that the equivalences have copied.
struct Corrector<'a> {
    patcher: &'a Patcher,
    element: &'a Element<'a>,
    /// They are in the order of the patch, and not trimmed.
    equivalences: &'a [Equivalence],
    map: OffsetMap,
}

impl Corrector<'_> {
    fn correct<E: Executable>(
        &self,
        parse: impl Fn(&[u8]) -> Result<E>,
        old: &[u8],
        new: &mut [u8],
    ) -> Result<()> {
        let old_tables = parse(old).at(|| "the old executable")?;
        let new_tables = parse(new).at(|| "the new executable")?;
        // References seldom take more memory than their file, and never over eight times as much.
        let _estimate = self.patcher.reserve(old.len());
        let groups = old_tables.references(old).at(|| "the old executable")?;
        let listed = groups.iter().map(|group| size_of_val(&group.references[..])).sum::<usize>();
        let _excess = self.patcher.reserve(listed.saturating_sub(old.len()));

        let mut deltas = self.element.reference_deltas;
        for pool in groups.chunk_by(|a, b| a.pool == b.pool) {
            let _reservation = self.patcher.reserve(self.most_targets(pool) * size_of::<u32>());
            let targets = self.targets(pool)?;
            for group in pool.iter().filter(|group| !group.references.is_empty()) {
                for equivalence in self.equivalences {
                    let copied = equivalence.source..equivalence.source_end();
                    if old_tables.overlooks(group.reference_type, copied.clone()) {
                        continue;
                    }
                    for old in group.within(copied) {
                        let expected = self.map.project_loosely(old.target);
                        let reference = Reference {
                            location: old.location - equivalence.source + equivalence.destination,
                            target: choose(&targets, expected, deltas.signed()?)?,
                        };
                        new_tables.write(group.reference_type, reference, new)?;
                    }
                }
            }
        }
        ensure!(deltas.is_empty(), Damaged, "it has more reference deltas than references");
        Ok(())
    }

    fn most_targets<Type>(&self, pool: &[Group<Type>]) -> usize {
        let old_targets: usize = pool.iter().map(|group| group.references.len()).sum();
        old_targets + self.element.extra_targets(pool[0].pool).count()
    }

    /// The sorted targets that a reference of `pool` may have in the new element.
    fn targets<Type>(&self, pool: &[Group<Type>]) -> Result<Vec<u32>> {
        let mut targets = Vec::with_capacity(self.most_targets(pool));
        let old = pool.iter().flat_map(|group| group.within(0..u32::MAX));
        targets.extend(old.filter_map(|reference| self.map.project(reference.target)));
        let mut extra = self.element.extra_targets(pool[0].pool);
        let mut next = 0;
        while !extra.is_empty() {
            targets.push(extra.position(&mut next)?);
        }
        targets.sort_unstable();
        targets.dedup();
        Ok(targets)
    }
}

/// The target that lies `delta` places from the one nearest to `expected`. Of two that are equally
/// near, the lower one counts.
#[inline]
fn choose(targets: &[u32], expected: u32, delta: i64) -> Result<u32> {
    let above = targets.partition_point(|&target| target < expected);
    let is_below_nearer = above > 0
        && targets.get(above).is_none_or(|&next| expected - targets[above - 1] <= next - expected);
    let nearest = above - usize::from(is_below_nearer);
    let chosen = usize::try_from(nearest as i64 + delta).ok().and_then(|index| targets.get(index));
    chosen.copied().ok_or_else(|| error!(Damaged, "a reference delta leads to no target"))
}
