//! The names that partitions have in `by-name/`.

use std::{collections::HashSet, sync::Arc};

use super::item::{Appearance, Claim, Item, Standing};
use crate::{
    error::Result,
    format::{
        names::Numbering,
        partition_names::{Hint, is_usable},
    },
    tree::{layers::ImageOrigin, options::Slot},
};

/// A partition, and what it is called in `by-name/` before the suffix.
pub struct NamedPartition {
    pub item: Arc<Item>,
    pub name: Vec<u8>,
    /// `system` for `system_a`, where both slots have data and that one is chosen.
    pub plain: Option<Vec<u8>>,
    /// What the device calls it, with any slot suffix.
    pub stem: Vec<u8>,
}

impl NamedPartition {
    /// Its name without a slot suffix, if it is listed under that too.
    pub fn usual_name(&self) -> &[u8] {
        self.plain.as_deref().unwrap_or(&self.name)
    }

    /// The names under which it is listed.
    pub fn listed_names(&self) -> impl Iterator<Item = &[u8]> {
        std::iter::once(&self.name[..]).chain(self.plain.as_deref())
    }

    /// A partition of the chosen slot also gets its plain name, where that is free.
    fn take_plain_name(&mut self, slot: Slot, numbering: &mut Numbering) {
        let (plain, own_slot) = split_slot(&self.name);
        if own_slot == Some(slot) && numbering.take(plain) {
            self.plain = Some(plain.to_vec());
        }
    }
}

/// `name` without `_a` or `_b`, and that slot.
pub fn split_slot(name: &[u8]) -> (&[u8], Option<Slot>) {
    for (suffix, slot) in [(b"_a", Slot::A), (b"_b", Slot::B)] {
        if let Some(plain) = name.strip_suffix(suffix).filter(is_usable) {
            return (plain, Some(slot));
        }
    }
    (name, None)
}

/// `stem` without `_a` or `_b`, if `stems` lacks the other slot.
pub fn without_lone_slot(stem: &[u8], stems: &HashSet<Vec<u8>>) -> Vec<u8> {
    let (plain, slot) = split_slot(stem);
    let twin = [plain, if slot == Some(Slot::A) { b"_b" } else { b"_a" }].concat();
    if stems.contains(&twin) { stem } else { plain }.to_vec()
}

/// The numbers of the folders in which one of `items` is named like a dump, and looks like a
/// partition or the table of a disk. The other such files there are then partitions too.
pub fn dump_folders<'a>(items: impl Iterator<Item = &'a Arc<Item>>) -> Result<HashSet<u64>> {
    let mut folders = HashSet::new();
    for item in items.filter(|item| item.parsed_name.hint == Hint::Dump) {
        if item.seems_partition()? || item.appearance()? == Appearance::Template {
            folders.insert(item.place.folder.number());
        }
    }
    Ok(folders)
}

/// The partitions among `items`, which are in the order of the search. The first firm claim to a
/// name gets it, or else the first of any kind. The others get `~1`, `~2` and so on.
pub fn assign(items: &[Arc<Item>], slot: Slot) -> Result<Vec<NamedPartition>> {
    let unnamed = items.iter().filter(|item| matches!(item.standing, Standing::Unnamed { .. }));
    let dump_folders = dump_folders(unnamed)?;
    let mut firm = Vec::new();
    let mut partitions = Vec::new();
    for item in items {
        let is_among_dumps = dump_folders.contains(&item.place.folder.number());
        for Claim { name, stem, is_firm } in item.claims(is_among_dumps)? {
            firm.push(is_firm);
            partitions.push(NamedPartition { item: item.clone(), name, plain: None, stem });
        }
    }
    // No number may produce a name that a file asks for as it is.
    let asked: HashSet<_> = partitions.iter().map(|partition| partition.name.clone()).collect();
    let mut numbering = Numbering::default();
    for is_firm_round in [true, false] {
        for (partition, _) in
            partitions.iter_mut().zip(&firm).filter(|(_, it)| **it == is_firm_round)
        {
            let wanted = &partition.name;
            partition.name =
                numbering.free_name(wanted, |name| name != wanted && asked.contains(name));
        }
        // A list's partition has its plain name before any file whose name is a guess.
        for (partition, &is_firm) in partitions.iter_mut().zip(&firm) {
            let is_from_list =
                partition.item.is_listed() && partition.item.origin() != ImageOrigin::Table;
            if !is_firm_round || (is_firm && is_from_list) {
                partition.take_plain_name(slot, &mut numbering);
            }
        }
    }
    Ok(partitions)
}
