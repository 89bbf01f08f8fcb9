//! A partition that a recovery has saved as one or more archives.

use std::{collections::BTreeMap, sync::Arc};

use super::{FileTree, Storage, tree_of};
use crate::{
    error::{Context, Result},
    format::{
        android::file_trees::{Backup, PIECES_PER_THREAD},
        archive::{Body, Builder, Clash, Entry},
        files::Kind,
    },
    tree::{inventory::Item, node::Node},
};

/// One archive of a backup: what its name says, and the file.
pub type BackupFile<'a> = (Backup<'a>, &'a Arc<Item>);

/// The archives of each partition, in their order.
pub fn find<'a>(
    items: impl Iterator<Item = &'a Arc<Item>>,
) -> BTreeMap<&'a str, Vec<BackupFile<'a>>> {
    let mut partitions: BTreeMap<_, Vec<BackupFile>> = BTreeMap::new();
    for item in items {
        if let Some(backup) = Backup::of(item.place.name()) {
            partitions.entry(backup.partition()).or_default().push((backup, item));
        }
    }
    for archives in partitions.values_mut() {
        archives.sort_by_key(|(backup, _)| backup.number);
    }
    partitions
}

fn check_numbers(archives: &[BackupFile]) -> Result<()> {
    let mut previous = None;
    for &(Backup { number, .. }, item) in archives {
        let label = item.place.label();
        ensure!(
            previous != Some(number),
            InvalidInput,
            "the input holds two builds: {label} is a second backup of its partition"
        );
        let is_next = match previous {
            Some(previous) => number == previous + 1 || number.is_multiple_of(PIECES_PER_THREAD),
            None => number == 0,
        };
        ensure!(is_next, Truncated, "a piece before {label} is missing");
        previous = Some(number);
    }
    Ok(())
}

/// All that the `archives` of one partition hold, as one tree.
pub fn open(archives: &[BackupFile]) -> Result<FileTree> {
    check_numbers(archives)?;
    let first = &archives[0].1.place;
    if first.holder.is_none() && first.top.tree().has_lone_input && first.name().ends_with(b"0") {
        log::warn!("{} may be one of several pieces; name their folder to get all", first.label());
    }
    let mut builder = Builder::new(Clash::Replace);
    for (backup, item) in archives {
        let top = top_of(item, backup.mount_point).at(|| item.place.label())?;
        add_all(&mut builder, top).at(|| item.place.label())?;
    }
    tree_of(builder.finish(None)?, &first.top, Storage::Backup)
}

/// The paths in some archives start with the mount point.
fn top_of(item: &Item, mount_point: &str) -> Result<Node> {
    let Some((_, top)) = item.contents()? else {
        bail!(Unsupported, "it is no archive that fwmount reads; the backup may be encrypted");
    };
    match &top.stored_entries()?.entries[..] {
        [only] if only.kind == Kind::Directory && *only.name == *mount_point.as_bytes() => {
            top.resolve(&only.name, false)
        }
        _ => Ok(top),
    }
}

fn add_all(builder: &mut Builder, top: Node) -> Result<()> {
    let (container, top) = top.folder_place()?;
    let files = &container.files;
    let mut folders = vec![(Vec::new(), top)];
    while let Some((prefix, folder)) = folders.pop() {
        let listing = files.list(folder)?;
        if let Some(damage) = &listing.damage {
            return Err(damage.clone());
        }
        for entry in &listing.entries {
            let path = [&prefix, &entry.name[..]].concat();
            let mut body = Body::None;
            if entry.kind == Kind::Directory {
                folders.push(([&path[..], b"/"].concat(), entry.inode));
            } else {
                body = Body::Source(files.data(entry.inode)?);
            }
            builder.add(path, Entry::new(files.stat(entry.inode)?, body))?;
        }
    }
    Ok(())
}
