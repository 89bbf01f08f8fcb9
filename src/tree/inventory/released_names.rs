//! The names that earlier releases gave in `by-name/`. Those that are no longer given still answer
//! to a lookup, but are not listed.
//!
//! Those releases read no list but QFIL's, so here each file goes by its own name and head.

use std::{collections::HashMap, sync::Arc};

use super::{
    item::{Appearance, Item, Standing},
    naming::dump_folders,
};
use crate::{
    error::Result,
    format::{
        names::Numbering,
        partition_names::{Hint, without_compression},
    },
};

/// Whether those releases looked at `item` at all.
fn was_seen(item: &Item) -> bool {
    match &item.standing {
        Standing::Named(statement) => !statement.claims.is_empty(),
        Standing::InSet { is_whole } => *is_whole,
        Standing::Unnamed { .. } | Standing::Packaging => true,
        Standing::Inert | Standing::Unread(_) => false,
    }
}

pub fn of(items: &[Arc<Item>]) -> Result<HashMap<Vec<u8>, Arc<Item>>> {
    let items: Vec<_> = items.iter().filter(|item| was_seen(item)).collect();
    let mut numbering = Numbering::default();
    let mut names = HashMap::new();

    // The first release knew only the usual suffixes, and left any other name whole.
    for item in &items {
        let name = if item.parsed_name.hint == Hint::Image {
            &item.own_name
        } else if item.is_set() || item.appearance()? == Appearance::DiskImage {
            without_compression(item.place.name())
        } else {
            continue;
        };
        let name = numbering.free_name(name, |_| false);
        if item.parsed_name.hint != Hint::Image
            || item.statement().is_some()
            || item.seems_partition()?
        {
            names.insert(name, Arc::clone(item));
        }
    }

    // The second added dumps and backups.
    let dump_folders = dump_folders(items.iter().copied())?;
    for item in items.iter().filter(|item| item.parsed_name.hint != Hint::Image) {
        let is_dump = dump_folders.contains(&item.place.folder.number()) && item.may_be_dump()?;
        let has_name = names.get(&item.own_name).is_some_and(|holder| Arc::ptr_eq(holder, item));
        if !has_name && (is_dump || item.seems_partition()?) {
            names.insert(numbering.free_name(&item.own_name, |_| false), Arc::clone(item));
        }
    }
    Ok(names)
}
