//! The tree as the phone sees it: the partitions at their mount points, and the APEXes open.

mod apex;
mod made_up;
mod older_root;
mod one_build;

use std::{collections::BTreeSet, sync::Arc};

use bstr::ByteSlice;

use apex::Modules;
pub use one_build::refuse_two_builds;

use super::{
    file_trees::FileTrees,
    inventory::{Item, Search, split_slot},
    layers::Container,
    node::{Backing, Graft, Grafts, Node},
};
use crate::{
    error::{Context, Error, Result},
    format::{
        Role,
        android::mounts::{self, APEX, SYSTEM},
        files::{Kind, Listing},
        layers,
    },
    source::{Memo, holes::all_zeros},
};

/// The root of the view of the partitions below `top`, which `finder` looks through.
pub fn open(top: &Node, finder: &Arc<PartitionFinder>) -> Result<Node> {
    let system = match finder.files_of(SYSTEM.as_bytes())? {
        Some(system) => Some(system),
        None => finder.unnamed_system()?,
    };
    assemble(top, finder, system)
}

/// The same view, with `system` as the files of the system partition.
pub fn assemble(
    top: &Node,
    finder: &Arc<PartitionFinder>,
    system: Option<Arc<Container>>,
) -> Result<Node> {
    let mut links = made_up::Links::new();
    let (root, system) = match system {
        Some(system) if is_root(&system)? => (system, None),
        Some(system) => {
            let root = match older_root::ramdisk(&finder.search) {
                Some(ramdisk) => ramdisk,
                None => made_up::empty_folder(top)?,
            };
            links = older_root::links(&root, &system)?;
            (root, Some(system))
        }
        None => (made_up::empty_folder(top)?, None),
    };
    let backing = Backing::top_of(&root);
    let links = made_up::folder_of_links(top, links)?;
    let mounts = Mounts { finder: finder.clone(), root, system, links, apex: Memo::default() };
    Ok(Node::rootfs(Graft { backing, grafts: Some(Arc::new(mounts)) }))
}

/// Whether the system partition whose top folder this is has the phone's root.
pub fn is_root_folder(system: &Node) -> Result<bool> {
    is_root(&system.folder()?.container)
}

/// The entry `name` at the top of `container`.
fn entry_at_top(container: &Arc<Container>, name: &[u8]) -> Result<Option<Backing>> {
    let listing = container.listing(container.files.root())?;
    let Some(entry) = listing.find(name) else { return Ok(None) };
    Ok(Some(Backing::Stored { container: container.clone(), inode: entry.inode, kind: entry.kind }))
}

/// The kind of the entry `name` at the top of `container`.
fn kind_at_top(container: &Container, name: &str) -> Result<Option<Kind>> {
    Ok(container.listing(container.files.root())?.find(name.as_bytes()).map(|entry| entry.kind))
}

/// Whether a system partition is the root, as it is from Android 9 or 10 on.
fn is_root(system: &Container) -> Result<bool> {
    Ok(kind_at_top(system, SYSTEM)? == Some(Kind::Directory)
        && kind_at_top(system, mounts::BUILD_PROP)?.is_none())
}

/// Finds the files of partitions, in images or else as they lie in a package.
pub struct PartitionFinder {
    search: Arc<Search>,
    trees: Memo<FileTrees>,
}

impl PartitionFinder {
    pub fn new(top: &Node) -> Self {
        Self { search: top.search().clone(), trees: Memo::default() }
    }

    /// This takes the whole search, which finding an image does not.
    pub fn trees(&self) -> Result<&FileTrees> {
        self.trees.get(|| FileTrees::of(&*self.search.all()?))
    }

    /// The files of the partition `name`, if it has any.
    fn files_of(&self, name: &[u8]) -> Result<Option<Arc<Container>>> {
        let image = self.search.find(name);
        // An image among a phone's own files may be one that its owner has downloaded.
        let is_sure = matches!(&image, Ok(Some(file)) if !file.place.is_below_folder_of_phone());
        if !is_sure {
            let trees = self.trees()?;
            if let Some(tree) = trees.partitions.get(name) {
                return Ok(Some(tree.top.folder()?.container));
            }
            if let Some(cause) = trees.unreadable.get(name) {
                return Err(cause.clone());
            }
            let has_no_image = match &image {
                Ok(file) => file.as_ref().is_none_or(|file| trees.holds(file)),
                Err(error) => {
                    error.is_lasting() && !trees.partitions.is_empty() && trees.failure.is_none()
                }
            };
            if has_no_image {
                return Ok(None);
            }
        }
        let Some(file) = image? else { return Ok(None) };
        let files = match has_files(&file, name) {
            Ok(true) => container_of(&file).map(Some),
            Ok(false) => Ok(None),
            Err(error) => Err(error),
        };
        files.at(|| format!("partition {}", name.as_bstr()))
    }

    /// A lone system image may have any name, as generic ones do.
    fn unnamed_system(&self) -> Result<Option<Arc<Container>>> {
        let [only] = &self.search.all()?.partitions[..] else { return Ok(None) };
        if mounts::must_have_files(&only.name) {
            return Ok(None);
        }
        let Some(files) = self.files_of(&only.name)? else { return Ok(None) };
        if is_root(&files)? { Ok(Some(files.again()?)) } else { Ok(None) }
    }
}

fn container_of(file: &Item) -> Result<Arc<Container>> {
    let Some((_, top)) = file.contents()? else { bail!(NotFound, "it has no files") };
    Ok(top.folder()?.container)
}

/// Fails for a partition that should have files and cannot be read, which must not pass for empty.
fn has_files(file: &Item, name: &[u8]) -> Result<bool> {
    match file.contents() {
        Ok(Some((Role::FileSystem, _))) => Ok(true),
        Err(error) if !error.is_lasting() => Err(error),
        _ if !mounts::must_have_files(name) => Ok(false),
        contents => {
            let head = layers::head(&file.image()?.source()?)?;
            contents?;
            ensure!(all_zeros(&head), Unsupported, "it has no file system that fwmount reads");
            Ok(false)
        }
    }
}

/// What is mounted in the root.
struct Mounts {
    finder: Arc<PartitionFinder>,
    root: Arc<Container>,
    /// The system partition, unless that is the root.
    system: Option<Arc<Container>>,
    /// The links that init makes in the root.
    links: Arc<Container>,
    apex: Memo<Option<(Backing, Arc<Modules>)>>,
}

impl Mounts {
    fn may_be_mounted(name: &[u8]) -> bool {
        name != SYSTEM.as_bytes()
            && split_slot(name).1.is_none()
            && mounts::is_mounted_by_name(name)
    }

    /// `/apex` is the root's own folder if it has one.
    fn apex(&self, root: &Node) -> Result<Option<Graft>> {
        let found = self.apex.get(|| {
            let backing = match entry_at_top(&self.root, APEX.as_bytes())? {
                Some(own @ Backing::Stored { kind: Kind::Directory, .. }) => own,
                _ if apex::has_any(root) => Backing::top_of(&made_up::empty_folder(root)?),
                _ => return Ok(None),
            };
            Ok(Some((backing, Arc::default())))
        })?;
        let Some((backing, modules)) = found.clone() else { return Ok(None) };
        Ok(Some(Graft { backing, grafts: Some(modules) }))
    }

    /// The files of the partition that is mounted at `/name`.
    fn mounted_at(&self, name: &[u8]) -> Result<Option<Arc<Container>>> {
        if name == SYSTEM.as_bytes() {
            return Ok(self.system.clone());
        }
        if !Self::may_be_mounted(name) {
            return Ok(None);
        }
        let files = self.finder.files_of(name);
        // Damage that may hide some partition must not cost the root its own files.
        if files.as_ref().is_err_and(Error::is_lasting)
            && !mounts::must_have_files(name)
            && self.finder.search.find(name).is_err()
        {
            return Ok(None);
        }
        files
    }

    fn is_root_partition(&self, file: &Item) -> bool {
        container_of(file).is_ok_and(|own| Arc::ptr_eq(&own.files, &self.root.files))
    }
}

impl Grafts for Mounts {
    fn lookup(&self, root: &Node, name: &[u8]) -> Result<Option<Graft>> {
        if name == APEX.as_bytes() {
            return self.apex(root);
        }
        if let Some(files) = self.mounted_at(name)? {
            return Ok(Some(Backing::top_of(&files).into()));
        }
        Ok(entry_at_top(&self.links, name)?.map(Graft::from))
    }

    fn names(&self, root: &Node) -> Result<Listing> {
        let inventory = self.finder.search.all()?;
        let trees = self.finder.trees()?;
        let stored_as_files = trees.partitions.keys().chain(trees.unreadable.keys());
        let mut names: BTreeSet<_> = stored_as_files.map(Vec::as_slice).collect();
        names.retain(|name| Self::may_be_mounted(name));
        if self.system.is_some() {
            names.insert(SYSTEM.as_bytes());
        }
        if self.apex(root)?.is_some() {
            names.insert(APEX.as_bytes());
        }
        for partition in inventory.partitions.iter().filter(|it| !trees.holds(&it.item)) {
            let file = &partition.item;
            for name in partition.listed_names().filter(|name| Self::may_be_mounted(name)) {
                // One that fails is listed, so that whoever goes into it hears why.
                if has_files(file, name).unwrap_or(true) && !self.is_root_partition(file) {
                    names.insert(name);
                }
            }
        }
        let links = self.links.listing(self.links.files.root())?;
        let mut entries: Vec<_> = names.iter().copied().map(made_up::mount_point).collect();
        entries.extend(links.entries.iter().filter(|link| !names.contains(&*link.name)).cloned());
        Ok(Listing { entries, damage: trees.failure.clone() })
    }
}
