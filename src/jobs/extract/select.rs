//! Chooses what an extraction writes, and under which names.

use std::{
    cmp::Reverse,
    collections::{HashMap, HashSet},
};

use crate::{
    error::{Context, ErrorKind, Result},
    format::files::Kind,
    jobs::read::{carriers, read_through},
    tree::{Node, Tree},
};

/// What a failure to find all partitions is reported under.
const ALL_PARTITIONS: &[u8] = b"by-name";

/// Something to write into the target folder.
pub struct Item {
    /// An empty name stands for the contents of the folder `node`.
    pub name: Vec<u8>,
    pub node: Result<Node>,
}

/// The items for `paths`. With none, they are the partitions, or else the stored entries.
pub fn items(tree: &Tree, paths: &[&[u8]]) -> Result<Vec<Item>> {
    let mut items = Vec::new();
    if paths.is_empty() {
        items = partitions(tree)?;
        if items.iter().all(|item| item.name == ALL_PARTITIONS) {
            items.push(Item { name: Vec::new(), node: Ok(tree.contents()?) });
        }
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
            String::from_utf8_lossy(&item.name)
        );
    }
    Ok(items)
}

/// The partitions, largest first so that the cores finish together.
fn partitions(tree: &Tree) -> Result<Vec<Item>> {
    let partitions = tree.view.partitions()?;
    let mut items = Vec::new();
    for partition in partitions.list.iter().filter(|partition| !partition.file.is_split_further()) {
        let item =
            |name: &[u8]| Item { name: [name, b".img"].concat(), node: partition.file.image() };
        items.extend(partition.listed_names().map(item));
    }
    fail_those_in_damaged_carriers(&mut items);
    items.sort_by_cached_key(|item| {
        Reverse(item.node.as_ref().ok().and_then(|node| node.source().ok()?.known_len()))
    });
    match partitions.failure.clone() {
        Some(failure) if failure.kind() != ErrorKind::Unsupported => {
            items.push(Item { name: ALL_PARTITIONS.into(), node: Err(failure) })
        }
        // An encrypted note beside the images is no reason to fail.
        Some(failure) if !items.is_empty() => log::warn!("partitions may be missing: {failure}"),
        _ => {}
    }
    Ok(items)
}

/// Checks each of the items' [`carriers`] once.
fn fail_those_in_damaged_carriers(items: &mut [Item]) {
    let mut outcomes = HashMap::new();
    for item in items {
        for carrier in item.node.as_ref().map_or(Vec::new(), carriers) {
            let check = || read_through(&carrier, |_| Ok(())).at(|| carrier.label());
            // What survives of a cut-off member is still worth having under --salvage.
            if let Err(error) = outcomes.entry(carrier.number()).or_insert_with(check)
                && error.kind() == ErrorKind::Damaged
            {
                item.node = Err(error.clone());
            }
        }
    }
}

fn at_path(tree: &Tree, path: &[u8]) -> Result<Vec<Item>> {
    let link = tree.view.resolve(path, false)?;
    let node = match tree.view.resolve(path, true) {
        // A stored link that leads nowhere within the tree is extracted as the link that it is.
        Err(error) if error.kind() == ErrorKind::NotFound => link.clone(),
        followed => followed?,
    };
    if node.is_by_name() {
        return partitions(tree);
    }
    let name = match path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty()) {
        Some(b"." | b"..") | None if node.kind() == Kind::Directory => &[],
        name => name.unwrap_or(link.name()),
    };
    Ok(vec![Item { name: name.to_vec(), node: Ok(node) }])
}
