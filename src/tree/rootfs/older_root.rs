//! The root of a phone whose system partition is mounted at /system.

use std::sync::Arc;

use super::{kind_at_top, made_up::Links};
use crate::{
    error::{Result, Tolerance},
    format::{android::mounts, files::Kind},
    limits::MIB,
    tree::{inventory::Search, layers::Container},
};

/// A ramdisk has a dozen scripts.
const MOST_SCRIPTS: usize = 100;

/// The boot ramdisk, if that is a root.
pub fn ramdisk(search: &Search) -> Option<Arc<Container>> {
    let (partition, path) = mounts::RAMDISK.split_once('/')?;
    let (_, sections) = search.find(partition.as_bytes()).ok()??.contents().ok()??;
    let container = sections.resolve_quietly(path.as_bytes()).ok()??.folder().ok()?.container;
    let has_init = kind_at_top(&container, mounts::INIT).ok()?.is_some();
    if has_init { Some(container) } else { None }
}

/// The links that init makes in `root`: those of its scripts, and those that every such phone has.
pub fn links(root: &Container, system: &Container) -> Result<Links> {
    let listing = root.listing(root.files.root())?;
    let files = listing.entries.iter().filter(|entry| entry.kind == Kind::File);
    let mut scripts: Vec<_> = files.filter(|entry| mounts::is_init_script(&entry.name)).collect();
    // init.rc has the shortest name, and runs first.
    scripts.sort_by_key(|entry| entry.name.len());
    let mut links = Links::new();
    for entry in scripts.into_iter().take(MOST_SCRIPTS) {
        let script = root.data(entry.inode).and_then(|data| data.read_all("a script", MIB));
        for (name, target) in mounts::links_at_root(&script.or_if_damaged(Vec::new())?) {
            links.entry(name).or_insert(target);
        }
    }
    for name in mounts::LINKED_INTO_SYSTEM {
        if kind_at_top(system, name)? == Some(Kind::Directory) {
            links.entry(name.into()).or_insert(format!("/{}/{name}", mounts::SYSTEM).into());
        }
    }
    links.retain(|name, _| listing.find(name).is_none());
    Ok(links)
}
