//! The names that partitions have in `by-name/`.
//!
//! A name that 0.1.0 gave to a partition keeps its meaning. So the names by that release's rules,
//! the *first rules*, are given out first, and one that a better name has replaced still answers
//! to a lookup.

use std::collections::{HashMap, HashSet};

use crate::{format::partition_names::is_usable, tree::options::Slot};

/// `name` without `_a` or `_b`, and that slot.
pub fn split_slot(name: &[u8]) -> (&[u8], Option<Slot>) {
    let split =
        |suffix: &[u8], slot| Some((name.strip_suffix(suffix).filter(is_usable)?, Some(slot)));
    split(b"_a", Slot::A).or_else(|| split(b"_b", Slot::B)).unwrap_or((name, None))
}

/// `stem` without `_a` or `_b`, if `stems` lacks the other slot.
pub fn without_lone_slot(stem: &[u8], stems: &HashSet<&[u8]>) -> Vec<u8> {
    let (plain, slot) = split_slot(stem);
    let twin = [plain, if slot == Some(Slot::A) { b"_b" } else { b"_a" }].concat();
    if stems.contains(&twin[..]) { stem } else { plain }.to_vec()
}

/// What one file would like to be called.
pub struct NameRequest<'a> {
    /// `None` if it is no partition.
    pub name: Option<&'a [u8]>,
    /// The same, by the first rules.
    pub first_name: Option<&'a [u8]>,
}

impl NameRequest<'_> {
    /// Whether it asks for the name that the first rules give it.
    fn is_established(&self) -> bool {
        self.name == self.first_name
    }
}

/// What one partition is called.
#[derive(Clone)]
pub struct Names {
    pub name: Vec<u8>,
    /// `system` for `system_a`, where both slots have data and that one is chosen.
    pub plain: Option<Vec<u8>>,
    /// The name by the first rules, where that differs. It is not listed.
    pub former: Option<Vec<u8>>,
}

/// Hands out `name`, `name~1`, `name~2` and so on.
#[derive(Default)]
struct Numbering<'a> {
    /// Names that somebody asks for as they are, and so no number may produce.
    reserved: HashSet<&'a [u8]>,
    given: HashSet<Vec<u8>>,
    next: HashMap<&'a [u8], u64>,
}

impl<'a> Numbering<'a> {
    fn take(&mut self, wanted: &'a [u8]) -> Vec<u8> {
        let number = self.next.entry(wanted).or_default();
        let mut name = wanted.to_vec();
        while self.given.contains(&name) || (name != wanted && self.reserved.contains(&name[..])) {
            *number += 1;
            name = [wanted, format!("~{number}").as_bytes()].concat();
        }
        self.given.insert(name.clone());
        name
    }
}

/// The names for `requests`, which are in the order of the search. The first of a name keeps it.
pub fn assign(requests: &[NameRequest], slot: Slot) -> Vec<Option<Names>> {
    let reserved = requests.iter().filter_map(|request| request.first_name).collect();
    let mut numbering = Numbering { reserved, ..Numbering::default() };
    let first_names: Vec<_> =
        requests.iter().map(|request| Some(numbering.take(request.first_name?))).collect();

    // A file that turns out to be something else gives its name up, if another asks for it.
    let requested: HashSet<_> = requests.iter().filter_map(|request| request.name).collect();
    for (request, first_name) in requests.iter().zip(&first_names) {
        if let Some(first_name) = first_name
            && !request.is_established()
            && requested.contains(&first_name[..])
        {
            numbering.given.remove(first_name);
        }
    }

    // Files whose names both rules agree on are served before the others.
    let mut names = vec![None; requests.len()];
    let mut order: Vec<_> = (0..requests.len()).collect();
    order.sort_by_key(|&index| !requests[index].is_established());
    for index in order {
        let request = &requests[index];
        let Some(wanted) = request.name else { continue };
        let first_name = first_names[index].clone();
        let name = match &first_name {
            Some(name) if request.is_established() && numbering.given.contains(wanted) => {
                name.clone()
            }
            _ => numbering.take(wanted),
        };
        let former = first_name.filter(|former| *former != name);
        names[index] = Some(Names { name, plain: None, former });
    }

    // A partition of the chosen slot also gets its plain name, where that is free.
    for names in names.iter_mut().flatten() {
        let (plain, own_slot) = split_slot(&names.name);
        if own_slot == Some(slot) && numbering.given.insert(plain.to_vec()) {
            names.plain = Some(plain.to_vec());
        }
    }
    names
}
