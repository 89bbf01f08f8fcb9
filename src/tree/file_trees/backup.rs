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

pub type Piece<'a> = (Backup<'a>, &'a Arc<Item>);

/// The archives of each partition, in their order. Fails for a gap, and for two backups.
pub fn find(items: &[Arc<Item>]) -> Result<BTreeMap<&str, Vec<Piece<'_>>>> {
    let mut partitions: BTreeMap<_, Vec<Piece>> = BTreeMap::new();
    for item in items.iter().filter(|item| !item.place.is_below_folder_of_phone()) {
        if let Some(backup) = Backup::of(item.place.name()) {
            partitions.entry(backup.partition()).or_default().push((backup, item));
        }
    }
    for (name, pieces) in &mut partitions {
        pieces.sort_by_key(|(backup, _)| backup.number);
        let mut previous = None;
        for (Backup { number, .. }, item) in pieces {
            let label = item.place.label();
            ensure!(
                previous != Some(*number),
                InvalidInput,
                "the input holds two builds: {label} is a second backup of {name}; give fwmount one build at a time"
            );
            let starts_thread = number.is_multiple_of(PIECES_PER_THREAD);
            ensure!(
                starts_thread || previous == Some(*number - 1),
                Truncated,
                "the piece before {label} is missing"
            );
            previous = Some(*number);
        }
    }
    Ok(partitions)
}

/// All that the `pieces` of one partition hold, as one tree.
pub fn open(pieces: &[Piece]) -> Result<FileTree> {
    let mut builder = Builder::new(Clash::Replace);
    for (backup, item) in pieces {
        let add = top_of(item, backup.mount_point).and_then(|top| add_all(&mut builder, top));
        add.at(|| item.place.label())?;
    }
    tree_of(builder.finish(None)?, &pieces[0].1.place.top, Storage::Backup)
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
        listing.damage.clone().map_or(Ok(()), Err)?;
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
