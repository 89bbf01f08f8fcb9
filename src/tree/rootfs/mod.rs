//! The tree as the phone sees it: the partitions at their mount points, and the APEXes open.

mod apex;
mod one_build;

use std::{collections::BTreeSet, sync::Arc};

use apex::Modules;
pub use one_build::refuse_two_builds;

use super::{
    inventory::{Item, Search, split_slot},
    layers::Container,
    node::{Backing, Graft, Grafts, Node},
};
use crate::{
    error::{Context, Error, Result},
    format::{
        Role,
        android::mounts::{self, APEX, SYSTEM},
        archive::{Archive, Body, Entry},
        files::{Kind, Stat},
        layers,
        registry::MOUNT_POINTS,
    },
    source::{Memo, Memory, holes::all_zeros},
};

/// The root of the view of the partitions below `top`.
pub fn open(top: &Node) -> Result<Node> {
    let search = Search::new(top);
    let system = match file_system(&search, SYSTEM.as_bytes())? {
        Some(system) => Some(system),
        None => unnamed_system(&search)?,
    };
    let (root, system) = match system {
        Some(system) if is_root(&system)? => (system, None),
        system => (older_root(top, &search, system.as_deref())?, system),
    };
    let partitions = Partitions { search, root: root.clone(), system, apex: Memo::default() };
    Ok(Node::rootfs(Graft { backing: top_of(&root), grafts: Some(Arc::new(partitions)) }))
}

fn top_of(container: &Arc<Container>) -> Backing {
    Backing::Stored {
        container: container.clone(),
        inode: container.files.root(),
        kind: Kind::Directory,
    }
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

/// The files of the partition `name`, if it has a file system.
fn file_system(search: &Search, name: &[u8]) -> Result<Option<Arc<Container>>> {
    let Some(file) = search.find(name)? else { return Ok(None) };
    let open = || has_files(&file, name)?.then(|| container_of(&file)).transpose();
    open().at(|| format!("partition {}", String::from_utf8_lossy(name)))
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

/// A lone system image may have any name, as generic ones do.
fn unnamed_system(search: &Search) -> Result<Option<Arc<Container>>> {
    let [only] = &search.all()?.partitions[..] else { return Ok(None) };
    if mounts::must_have_files(&only.name) {
        return Ok(None);
    }
    let Some(files) = file_system(search, &only.name)? else { return Ok(None) };
    is_root(&files)?.then(|| files.again()).transpose()
}

/// The ramdisk, or where there is none, the links that it would have had.
fn older_root(top: &Node, search: &Search, system: Option<&Container>) -> Result<Arc<Container>> {
    let Some(system) = system else { return made_up_folder(top, Vec::new()) };
    let (partition, path) = mounts::RAMDISK.split_once('/').unwrap_or_default();
    let ramdisk = || {
        let (_, sections) = search.find(partition.as_bytes()).ok()??.contents().ok()??;
        let container = sections.resolve_quietly(path.as_bytes()).ok()??.folder().ok()?.container;
        kind_at_top(&container, mounts::INIT).ok()?.map(|_| container)
    };
    if let Some(ramdisk) = ramdisk() {
        return Ok(ramdisk);
    }
    let mut links = Vec::new();
    for name in mounts::MAY_LIE_IN_SYSTEM {
        if kind_at_top(system, name)? == Some(Kind::Directory) {
            let target = Body::Source(Memory::source(format!("/{SYSTEM}/{name}")));
            links.push((name.into(), Entry::new(Stat::plain(Kind::Symlink, 0), target)));
        }
    }
    made_up_folder(top, links)
}

fn made_up_folder(near: &Node, entries: Vec<(String, Entry)>) -> Result<Arc<Container>> {
    Container::new(Archive::of(entries)?, Some(&MOUNT_POINTS), near.location().clone())
}

/// What is mounted in the root.
struct Partitions {
    search: Search,
    root: Arc<Container>,
    /// The system partition, unless that is the root.
    system: Option<Arc<Container>>,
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
                    None if apex::has_any(root) => top_of(&made_up_folder(root, Vec::new())?),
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
            false => match file_system(&self.search, name) {
                // Damage that may hide some partition must not cost the root its own files.
                Err(error)
                    if error.is_lasting()
                        && !mounts::must_have_files(name)
                        && self.search.find(name).is_err() =>
                {
                    None
                }
                found => found?,
            },
        };
        Ok(files.map(|files| top_of(&files).into()))
    }

    fn names(&self, root: &Node) -> Result<(Vec<Vec<u8>>, Option<Error>)> {
        let inventory = self.search.all()?;
        let mut names = BTreeSet::new();
        names.extend(self.system.iter().map(|_| SYSTEM.as_bytes()));
        names.extend(self.apex(root)?.map(|_| APEX.as_bytes()));
        for partition in &inventory.partitions {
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
        Ok((names.into_iter().map(<[u8]>::to_vec).collect(), inventory.failure.clone()))
    }
}
