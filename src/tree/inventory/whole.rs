//! The outcome of a whole search.

use std::{collections::HashMap, sync::Arc};

use super::{
    item::{Item, Standing},
    naming::{self, NamedPartition},
    released_names,
};
use crate::{
    error::{Error, ErrorKind, Result},
    format::partition_names::Hint,
    source::Memo,
    tree::options::Slot,
};

#[derive(Default)]
pub struct Inventory {
    /// Every file and every image of a set, in the order of the search.
    pub items: Vec<Arc<Item>>,
    /// In the same order. A file may be several.
    pub partitions: Vec<NamedPartition>,
    /// The first damage that may hide partitions.
    pub failure: Option<Error>,
    /// The names of the partitions, and those that they have on the device.
    by_name: HashMap<Vec<u8>, Arc<Item>>,
    aliases: Memo<HashMap<Vec<u8>, Arc<Item>>>,
}

impl Inventory {
    pub(super) fn new(items: Vec<Arc<Item>>, slot: Slot) -> Result<Self> {
        let partitions = naming::assign(&items, slot)?;
        let mut by_name = HashMap::new();
        for partition in &partitions {
            by_name.extend(
                partition.listed_names().map(|name| (name.to_vec(), partition.item.clone())),
            );
        }
        for item in items.iter().filter(|item| item.is_listed()) {
            for statement in item.statement().iter().filter(|it| !it.claims.is_empty()) {
                for stem in &statement.stems {
                    by_name.entry(stem.clone()).or_insert_with(|| item.clone());
                }
            }
        }
        let failure = items.iter().find_map(|item| hiding_damage(item));
        Ok(Self { items, partitions, failure, by_name, aliases: Memo::default() })
    }

    /// The same as `failure`, for only those items that `counts`.
    pub fn failure_among(&self, counts: impl Fn(&Arc<Item>) -> bool) -> Option<Error> {
        self.items.iter().filter(|item| counts(item)).find_map(|item| hiding_damage(item))
    }

    /// The partition that answers to `name`. Where some may be missing, none is an error.
    pub(super) fn find(&self, name: &[u8]) -> Result<Option<Arc<Item>>> {
        if let Some(item) = self.by_name.get(name) {
            return Ok(Some(item.clone()));
        }
        match self.aliases.get(|| released_names::of(&self.items))?.get(name) {
            Some(item) => Ok(Some(item.clone())),
            None => self.failure.clone().map_or(Ok(None), Err),
        }
    }

    /// The files that are named like a partition, but are not listed as that one. Another build or
    /// a hash may still show them to be it.
    pub fn lookalikes(&self) -> Result<Vec<(&[u8], &Arc<Item>)>> {
        let mut found = Vec::new();
        for item in self.items.iter().filter(|item| !self.by_name.contains_key(&item.own_name)) {
            let is_lookalike = match item.standing {
                Standing::Unnamed { .. } => item.may_be_dump()?,
                Standing::Named(_) | Standing::InSet { is_whole: true } => {
                    item.parsed_name.hint != Hint::None && item.renamed()?.is_none()
                }
                _ => false,
            };
            if is_lookalike {
                found.push((&item.own_name[..], item));
            }
        }
        Ok(found)
    }
}

fn hiding_damage(item: &Item) -> Option<Error> {
    let cause = match (&item.standing, item.opened.get()) {
        (_, Some(Err(cause))) => cause,
        (Standing::Unread(cause), _) if cause.kind() == ErrorKind::Limit => cause,
        _ => return None,
    };
    Some(cause.at(item.place.label()))
}
