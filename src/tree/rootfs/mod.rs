//! The tree as the phone sees it: the partitions at their mount points, and the APEXes open.

mod apex;
mod made_up;
mod older_root;
mod one_build;

use std::{collections::BTreeSet, sync::Arc};

use apex::Modules;
pub use one_build::refuse_two_builds;

use super::{
    file_trees::FileTrees,
    inventory::{Item, Search, split_slot},
    layers::Container,
    node::{Backing, Graft, Grafts, Node},
};
use crate::{
    error::{Context, Result},
    format::{
        Role,
        android::mounts::{self, APEX, SYSTEM},
        files::{DirEntry, Kind, Listing},
        layers,
    },
    source::{Memo, holes::all_zeros},
};

/// The root of the view of the partitions below `top`.
pub fn open(top: &Node) -> Result<Node> {
    let supply = Supply::new(top);
    let system = match supply.files_of(SYSTEM.as_bytes())? {
        Some(system) => Some(system),
        None => supply.unnamed_system()?,
    };
    assemble(top, supply, system)
}

/// The same view, as if there were no system partition.
pub fn open_without_system(top: &Node) -> Result<Node> {
    assemble(top, Supply::new(top), None)
}

fn assemble(top: &Node, supply: Supply, system: Option<Arc<Container>>) -> Result<Node> {
    let mut links = made_up::Links::new();
    let (root, system) = match system {
        Some(system) if is_root(&system)? => (system, None),
        Some(system) => {
            let root = older_root::ramdisk(&supply.search)
                .map_or_else(|| made_up::empty_folder(top), Ok)?;
            links = older_root::links(&root, &system)?;
            (root, Some(system))
        }
        None => (made_up::empty_folder(top)?, None),
    };
    let backing = Backing::top_of(&root);
    let links = made_up::folder_of_links(top, links)?;
    let partitions = Partitions { supply, root, system, links, apex: Memo::default() };
    Ok(Node::rootfs(Graft { backing, grafts: Some(Arc::new(partitions)) }))
}

/// Whether the system partition whose top folder this is has the phone's root.
pub fn is_root_folder(system: &Node) -> Result<bool> {
    is_root(&system.folder()?.container)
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
struct Supply {
    search: Search,
    trees: Memo<FileTrees>,
}

impl Supply {
    fn new(top: &Node) -> Self {
        Self { search: Search::new(top), trees: Memo::default() }
    }

    /// This takes the whole search, which finding an image does not.
    fn trees(&self) -> Result<&FileTrees> {
        self.trees.get(|| FileTrees::of(&*self.search.all()?))
    }

    /// The files of the partition `name`, if it has any.
    fn files_of(&self, name: &[u8]) -> Result<Option<Arc<Container>>> {
        let image = self.search.find(name);
        if !matches!(&image, Ok(Some(file)) if !file.place.is_below_folder_of_phone()) {
            let trees = self.trees()?;
            if let Some(tree) = trees.partitions.get(name) {
                return Ok(Some(tree.top.folder()?.container));
            }
            if let Some(cause) = trees.unreadable.get(name) {
                return Err(cause.clone());
            }
            let is_none = match &image {
                Ok(file) => file.as_ref().is_none_or(|file| trees.holds(file)),
                Err(error) => {
                    error.is_lasting() && !trees.partitions.is_empty() && trees.failure.is_none()
                }
            };
            if is_none {
                return Ok(None);
            }
        }
        let Some(file) = image? else { return Ok(None) };
        let open = || has_files(&file, name)?.then(|| container_of(&file)).transpose();
        open().at(|| format!("partition {}", String::from_utf8_lossy(name)))
    }

    /// A lone system image may have any name, as generic ones do.
    fn unnamed_system(&self) -> Result<Option<Arc<Container>>> {
        let [only] = &self.search.all()?.partitions[..] else { return Ok(None) };
        if mounts::must_have_files(&only.name) {
            return Ok(None);
        }
        let Some(files) = self.files_of(&only.name)? else { return Ok(None) };
        is_root(&files)?.then(|| files.again()).transpose()
    }
}

fn container_of(file: &Item) -> Result<Arc<Container>> {
    let contents = file.contents()?.ok_or_else(|| error!(NotFound, "it has no files"))?;
    Ok(contents.1.folder()?.container)
}

/// Fails for a partition that should have files and cannot be read, which must not pass for empty.
fn has_files(file: &Item, name: &[u8]) -> Result<bool> {
    let role = file.contents().map(|contents| contents.map(|(role, _)| role));
    match role {
        Ok(Some(Role::FileSystem)) => Ok(true),
        Err(error) if !error.is_lasting() => Err(error),
        _ if !mounts::must_have_files(name) => Ok(false),
        _ => {
            let head = layers::head(&file.image()?.source()?)?;
            role?;
            ensure!(all_zeros(&head), Unsupported, "it has no file system that fwmount reads");
            Ok(false)
        }
    }
}

/// What is mounted in the root.
struct Partitions {
    supply: Supply,
    root: Arc<Container>,
    /// The system partition, unless that is the root.
    system: Option<Arc<Container>>,
    /// The links that init makes in the root.
    links: Arc<Container>,
    apex: Memo<Option<(Backing, Arc<Modules>)>>,
}

impl Partitions {
    fn may_be_mounted(name: &[u8]) -> bool {
        name != SYSTEM.as_bytes()
            && split_slot(name).1.is_none()
            && mounts::is_mounted_by_name(name)
    }

    /// `/apex` is the root's own folder if it has one.
    fn apex(&self, root: &Node) -> Result<Option<Graft>> {
        let find = || {
            let listing = self.root.listing(self.root.files.root())?;
            let backing =
                match listing.find(APEX.as_bytes()).filter(|own| own.kind == Kind::Directory) {
                    Some(own) => Backing::Stored {
                        container: self.root.clone(),
                        inode: own.inode,
                        kind: own.kind,
                    },
                    None if apex::has_any(root) => Backing::top_of(&made_up::empty_folder(root)?),
                    None => return Ok(None),
                };
            Ok(Some((backing, Arc::default())))
        };
        let graft =
            |(backing, modules): (Backing, Arc<Modules>)| Graft { backing, grafts: Some(modules) };
        Ok(self.apex.get(find)?.clone().map(graft))
    }
}

impl Grafts for Partitions {
    fn lookup(&self, root: &Node, name: &[u8]) -> Result<Option<Graft>> {
        if name == APEX.as_bytes() {
            return self.apex(root);
        }
        let files = match name == SYSTEM.as_bytes() {
            true => self.system.clone(),
            false if !Self::may_be_mounted(name) => None,
            false => match self.supply.files_of(name) {
                // Damage that may hide some partition must not cost the root its own files.
                Err(error)
                    if error.is_lasting()
                        && !mounts::must_have_files(name)
                        && self.supply.search.find(name).is_err() =>
                {
                    None
                }
                found => found?,
            },
        };
        if let Some(files) = files {
            return Ok(Some(Backing::top_of(&files).into()));
        }
        let links = self.links.listing(self.links.files.root())?;
        let link = |&DirEntry { inode, kind, .. }| Backing::Stored {
            container: self.links.clone(),
            inode,
            kind,
        };
        Ok(links.find(name).map(|entry| link(entry).into()))
    }

    fn names(&self, root: &Node) -> Result<Listing> {
        let inventory = self.supply.search.all()?;
        let trees = self.supply.trees()?;
        let mut names = BTreeSet::new();
        names.extend(
            trees
                .partitions
                .keys()
                .chain(trees.unreadable.keys())
                .map(Vec::as_slice)
                .filter(|name| Self::may_be_mounted(name)),
        );
        names.extend(self.system.iter().map(|_| SYSTEM.as_bytes()));
        names.extend(self.apex(root)?.map(|_| APEX.as_bytes()));
        for partition in inventory.partitions.iter().filter(|it| !trees.holds(&it.item)) {
            let is_root = || {
                container_of(&partition.item)
                    .is_ok_and(|own| Arc::ptr_eq(&own.files, &self.root.files))
            };
            for name in partition.listed_names().filter(|name| Self::may_be_mounted(name)) {
                // One that fails is listed, so that whoever goes into it hears why.
                if has_files(&partition.item, name).unwrap_or(true) && !is_root() {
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
