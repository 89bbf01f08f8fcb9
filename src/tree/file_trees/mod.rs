//! Partitions that are stored as files: in a dump folder, a file-based ROM or a recovery's backup.
//!
//! They have no image, and so are not in `by-name/`. Where a partition has an image too, that counts.

mod backup;

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use super::{
    inventory::{Inventory, Item},
    layers::Container,
    node::{Backing, Node},
};
use crate::{
    error::{Context, Error, Result},
    format::{
        android::{
            file_trees::{self, Backup},
            mounts, stated,
        },
        files::{FileSystem, Kind},
        packaging,
        registry::FILE_TREE,
        subtree::Subtree,
    },
};

const SYSTEM: &[u8] = mounts::SYSTEM.as_bytes();

#[derive(Default)]
pub struct FileTrees {
    pub partitions: BTreeMap<Vec<u8>, FileTree>,
    /// The partitions whose backups cannot be read, and why.
    pub unreadable: BTreeMap<Vec<u8>, Error>,
    /// The folder whose subfolders are the partitions, unless each has an archive of its own.
    pub folder: Option<PhoneFolder>,
    /// The first damage outside the partitions that may hide others.
    pub failure: Option<Error>,
    /// The addresses of the items that are files of the partitions, or the archives of a backup.
    held: HashSet<usize>,
}

#[derive(Clone)]
pub struct FileTree {
    pub top: Node,
    pub storage: Storage,
}

/// What holds the files, which decides how much of a file system survives.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Storage {
    /// A recovery's own archive, which has every entry with its mode.
    Backup,
    /// An archive in this format, or with `None` a folder on this machine.
    Copy { format: Option<&'static str>, has_links: bool },
}

pub struct PhoneFolder {
    node: Node,
    storage: Storage,
    /// Whether it is the phone's root, with the other partitions in it.
    pub is_root: bool,
    /// Whether it is a package that a recovery installs, and not a dump.
    pub is_installable: bool,
}

fn address(item: &Arc<Item>) -> usize {
    Arc::as_ptr(item).addr()
}

fn is_backup(item: &Item) -> bool {
    Backup::of(item.place.name()).is_some()
}

fn tree_of(files: Arc<dyn FileSystem>, near: &Node, storage: Storage) -> Result<FileTree> {
    let container = Container::new(files, Some(&FILE_TREE), near.location().clone())?;
    Ok(FileTree { top: Node::root(Backing::top_of(&container), None), storage })
}

fn tree_of_folder(folder: &Node, storage: Storage) -> Result<FileTree> {
    let (container, top) = folder.folder_place()?;
    tree_of(Arc::new(Subtree { whole: container.files.clone(), top }), folder, storage)
}

impl FileTrees {
    pub fn of(inventory: &Inventory) -> Result<Self> {
        let items = &inventory.items[..];
        let has_system_image = inventory.partitions.iter().any(|image| {
            image.usual_name() == SYSTEM && !image.item.place.is_below_folder_of_phone()
        });
        let folder = phone_folder(items, has_system_image)?;
        // What the owner of a phone has downloaded or backed up is not its build.
        let is_of_build = |item: &Item| folder.is_none() || !item.place.is_below_folder_of_phone();
        let images = inventory.partitions.iter().filter(|it| is_of_build(&it.item));
        let mut taken: HashSet<_> = images.map(|partition| partition.usual_name()).collect();

        let mut trees = Self::default();
        for (name, archives) in backup::find(items.iter().filter(|item| is_of_build(item))) {
            if !taken.insert(name.as_bytes()) {
                continue;
            }
            match backup::open(&archives) {
                Ok(tree) => {
                    trees.partitions.insert(name.into(), tree);
                    trees.held.extend(archives.iter().map(|(_, item)| address(item)));
                }
                Err(cause) if cause.is_lasting() => _ = trees.unreadable.insert(name.into(), cause),
                Err(error) => return Err(error),
            }
        }
        if let Some(folder) = folder {
            let folder = PhoneFolder::new(folder, items, taken.contains(SYSTEM))?;
            trees.add_folders(folder, items, &taken)?;
        }
        trees.failure = inventory.failure_among(|item| !trees.holds(item) && !is_backup(item));
        Ok(trees)
    }

    /// Whether `item` is part of one of the partitions, or lies in a file that is.
    pub fn holds(&self, item: &Arc<Item>) -> bool {
        let mut outwards = std::iter::once(item).chain(item.holders());
        outwards.any(|item| self.held.contains(&address(item)))
    }

    /// Takes the subfolder `name` for a partition too, if there is one.
    pub fn adopt(&mut self, name: &[u8], inventory: &Inventory) -> Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        let Some(subfolder) = folder.node.lookup(name)? else { return Ok(()) };
        if subfolder.is_stored() && subfolder.kind() == Kind::Directory {
            self.partitions.insert(name.into(), tree_of_folder(&subfolder, folder.storage)?);
            self.held.extend(below(&inventory.items, &subfolder).map(address));
        }
        Ok(())
    }

    fn add_folders(
        &mut self,
        folder: PhoneFolder,
        items: &[Arc<Item>],
        taken: &HashSet<&[u8]>,
    ) -> Result<()> {
        for entry in &folder.node.stored_entries()?.entries {
            if entry.kind != Kind::Directory || taken.contains(&*entry.name) {
                continue;
            }
            let subfolder = folder.node.resolve(&entry.name, false)?;
            if mounts::is_folder_of_partition(&entry.name) || own_properties(&subfolder)?.is_some()
            {
                // In a copy of the root, the system partition is the root itself.
                let is_root = folder.is_root && *entry.name == *SYSTEM;
                let top = if is_root { &folder.node } else { &subfolder };
                self.partitions.insert(entry.name.to_vec(), tree_of_folder(top, folder.storage)?);
                self.held.extend(below(items, top).map(address));
            }
        }
        self.folder = Some(folder);
        Ok(())
    }
}

impl PhoneFolder {
    fn new(node: Node, items: &[Arc<Item>], has_other_system: bool) -> Result<Self> {
        let listing = node.stored_entries()?;
        let is_installable =
            listing.entries.iter().any(|entry| packaging::is_meta_folder(&entry.name));
        let has_signs =
            mounts::SIGNS_OF_A_ROOT.iter().any(|sign| listing.find(sign.as_bytes()).is_some());
        let has_system =
            !has_other_system && node.resolve_quietly(file_trees::SIGNS[0].as_bytes())?.is_some();
        let storage = Storage::Copy {
            format: node.folder()?.container.format_name(),
            has_links: below(items, &node).any(|item| item.is_link()),
        };
        let is_root = has_signs && has_system && !is_installable;
        Ok(Self { node, storage, is_root, is_installable })
    }
}

/// The file in which the partition whose top is `folder` states its own properties, and its path.
pub fn own_properties(folder: &Node) -> Result<Option<(&'static str, Node)>> {
    for path in stated::OWN_PROPERTIES {
        if let Some(file) = folder.resolve_quietly(path.as_bytes())? {
            return Ok(Some((path, file)));
        }
    }
    Ok(None)
}

/// The items in and below `folder`.
fn below<'a>(
    items: &'a [Arc<Item>],
    folder: &Node,
) -> impl Iterator<Item = &'a Arc<Item>> + use<'a> {
    let mut prefix = folder.path();
    if !prefix.is_empty() {
        prefix.push(b'/');
    }
    items.iter().filter(move |item| item.place.tree_path().starts_with(&prefix))
}

/// The shallowest folder that holds a phone's partitions. Fails if there is another beside it.
fn phone_folder(items: &[Arc<Item>], has_system_image: bool) -> Result<Option<Node>> {
    let mut first: Option<Node> = None;
    for item in items {
        let Some(path) = file_trees::folder_shown_by(&item.place.path) else { continue };
        // A block OTA has a `system/` too, with a copy of `build.prop` in it.
        let is_beside_image = has_system_image && item.place.path[path.len()..].starts_with(SYSTEM);
        if is_beside_image || item.place.holder.as_deref().is_some_and(is_backup) {
            continue;
        }
        let folder = item.place.top.resolve(path, false).at(|| item.place.label())?;
        let chosen = first.get_or_insert_with(|| folder.clone());
        ensure!(
            folder.ancestors().any(|above| above.number() == chosen.number()),
            InvalidInput,
            "the input holds two builds: {} and {} both have a phone's files; give fwmount one build at a time",
            chosen.label(),
            folder.label()
        );
    }
    Ok(first)
}
