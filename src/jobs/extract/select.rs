//! Chooses what an extraction writes, and under which names.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
};

use bstr::ByteSlice;

use crate::{
    error::{Context, ErrorKind, Result},
    format::files::Kind,
    jobs::read::{carriers, read_through},
    tree::{Account, IMAGE_SUFFIX, Inventory, Node, Tree},
};

/// So many of the files that are left out are named.
const MOST_NAMED: usize = 8;

/// Something to write into the target folder.
pub struct Selected {
    /// An empty name stands for the contents of the folder `node`.
    pub name: Vec<u8>,
    pub node: Result<Node>,
}

/// The items for `paths`. With none, they are the partitions, or else the stored entries.
pub fn items(tree: &Tree, paths: &[&[u8]]) -> Result<Vec<Selected>> {
    let mut items = Vec::new();
    if paths.is_empty() {
        items = everything(tree)?;
    }
    for path in paths {
        items.extend(at_path(tree, path)?);
    }
    let mut names = HashSet::new();
    for item in items.iter().filter(|item| item.node.is_ok() && !item.name.is_empty()) {
        ensure!(
            names.insert(&item.name),
            InvalidInput,
            "two of the paths end in {}; extract them into different folders",
            item.name.to_str_lossy()
        );
    }
    Ok(items)
}

/// The partitions, or else the stored entries. With `--rootfs` it is the phone's own view.
fn everything(tree: &Tree) -> Result<Vec<Selected>> {
    let inventory = tree.inventory()?;
    let has_by_name = tree.view.added_folder()?.is_some();
    if has_by_name && !inventory.partitions.is_empty() {
        return partitions(&inventory);
    }
    let mut items: Vec<_> = inventory.accounts()?.iter().filter_map(failure).collect();
    items.push(Selected { name: Vec::new(), node: Ok(tree.contents()?) });
    Ok(items)
}

/// The partitions, largest first so that the cores finish together, and the unread files.
fn partitions(inventory: &Inventory) -> Result<Vec<Selected>> {
    let mut items = Vec::new();
    for partition in inventory.partitions.iter().filter(|it| !it.item.is_split_further()) {
        for name in partition.listed_names() {
            items.push(Selected {
                name: [name, IMAGE_SUFFIX].concat(),
                node: partition.item.image(),
            });
        }
    }
    fail_those_in_damaged_carriers(&mut items);
    items.sort_by_cached_key(|item| {
        Reverse(item.node.as_ref().ok().and_then(|node| node.source().ok()?.known_len()))
    });
    let accounts = inventory.accounts()?;
    for account in accounts.iter().filter(|account| account.cause.is_some()) {
        // A partition whose image does not open fails under its own name.
        let has_image = account.item.image().and_then(|image| image.source()).is_ok();
        if account.partitions.is_empty() || has_image {
            items.extend(failure(account));
        }
    }
    name_what_is_left_out(&accounts);
    Ok(items)
}

/// The failure that an unread file is.
fn failure(account: &Account) -> Option<Selected> {
    Some(Selected { name: account.item.place.tree_path(), node: Err(account.cause.clone()?) })
}

fn name_what_is_left_out(accounts: &[Account]) {
    let left_out: Vec<_> =
        accounts.iter().filter(|it| it.is_loose() && it.cause.is_none()).collect();
    if left_out.is_empty() {
        return;
    }
    let named: Vec<_> = left_out.iter().take(MOST_NAMED).map(|it| it.item.place.label()).collect();
    let rest = match left_out.len() - named.len() {
        0 => String::new(),
        count => format!(" and {count} more, which `fwmount info INPUT by-name` lists"),
    };
    log::warn!("left out, as no partition: {}{rest}", named.join(", "));
}

/// Checks each of the items' [`carriers`] once.
fn fail_those_in_damaged_carriers(items: &mut [Selected]) {
    let mut outcomes = HashMap::new();
    for item in items {
        for carrier in item.node.as_ref().map_or(Vec::new(), carriers) {
            let outcome = outcomes
                .entry(carrier.number())
                .or_insert_with(|| read_through(&carrier, |_| Ok(())).at(|| carrier.label()));
            // What survives of a cut-off member is still worth having under --salvage.
            if let Err(error) = outcome
                && error.kind() == ErrorKind::Damaged
            {
                item.node = Err(error.clone());
            }
        }
    }
}

fn at_path(tree: &Tree, path: &[u8]) -> Result<Vec<Selected>> {
    let path = &tree.locate(path, false)?;
    let link = tree.view.resolve(path, false)?;
    let node = match tree.view.resolve(path, true) {
        // A stored link that leads nowhere within the tree is extracted as the link that it is.
        Err(error) if error.kind() == ErrorKind::NotFound => link.clone(),
        followed => followed?,
    };
    if node.is_by_name() {
        return partitions(&*tree.view.inventory()?);
    }
    let name = match path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty()) {
        Some(b"." | b"..") | None if node.kind() == Kind::Directory => &[],
        name => name.unwrap_or(link.name()),
    };
    Ok(vec![Selected { name: name.to_vec(), node: Ok(node) }])
}
