//! The entries of a folder: the stored ones, the derived ones, and at the root `by-name/`.

use std::{any::Any, sync::Arc};

use super::{Backing, Node};
use crate::{
    error::Result,
    format::{
        files::{DirEntry, Kind, Listing},
        names::numbered,
    },
    limits::{self, MAX_FOLDER_DEPTH},
    tree::{
        derived::{Derivation, DerivedNames},
        layers::{Container, Folder, Layer, ListingKey},
    },
};

/// A folder that no container stores, and whose entries lead to nodes elsewhere in the tree.
pub trait AddedFolder: Any + Send + Sync {
    fn lookup(&self, name: &[u8]) -> Result<Option<Backing>>;

    /// Every entry, sorted by name.
    fn entries(&self) -> Result<Vec<DirEntry>>;
}

/// A stored folder in another place than its own, with any further folders that are put into it.
pub struct Graft {
    pub backing: Backing,
    pub grafts: Option<Arc<dyn Grafts>>,
}

impl From<Backing> for Graft {
    fn from(backing: Backing) -> Self {
        Self { backing, grafts: None }
    }
}

/// The folders that are put into one `folder`, as mounts are.
pub trait Grafts: Send + Sync {
    fn lookup(&self, folder: &Node, name: &[u8]) -> Result<Option<Graft>>;

    /// Their names and kinds in any order, and why there may be more.
    fn names(&self, folder: &Node) -> Result<Listing>;
}

/// How the root comes by an [`AddedFolder`].
pub struct RootAddition {
    /// If a stored entry has this name, the added folder gets a number.
    pub name: &'static [u8],
    /// Whether a root that shows this stored folder gets one.
    pub applies_to: fn(&Folder) -> bool,
    /// Makes the folder for a root.
    pub open: fn(&Node) -> Arc<dyn AddedFolder>,
}

impl Node {
    /// The entry `name` of this folder.
    pub fn lookup(&self, name: &[u8]) -> Result<Option<Self>> {
        if let Some(grafts) = &self.0.grafts
            && let Some(graft) = grafts.lookup(self, name)?
        {
            return Ok(Some(self.child(name, graft)));
        }
        Ok(self.backing_of(name)?.map(|backing| self.child(name, backing.into())))
    }

    /// The name under which this folder shows `derivation` of `layer`, whose own name is `name`.
    pub fn derived_name(
        &self,
        name: &[u8],
        layer: &Arc<Layer>,
        derivation: Derivation,
    ) -> Result<Option<Vec<u8>>> {
        Ok(DerivedNames::of(&self.folder_so_far()?).name_of(name, layer, derivation))
    }

    /// The folder that this root has besides its stored and derived names, if it has one.
    pub fn added_folder(&self) -> Result<Option<Self>> {
        match self.addition_to(&self.folder_so_far()?) {
            Some((name, _)) => self.lookup(&name),
            None => Ok(None),
        }
    }

    /// The added folder of this root, which is made once.
    pub fn open_addition(&self, addition: &RootAddition) -> &Arc<dyn AddedFolder> {
        // The folder holds nodes, and each of those its root. If that were this root, which holds
        // the folder, none of them would ever be freed. So the folder gets a copy.
        self.0
            .added
            .get_or_init(|| (addition.open)(&Self::root(self.backing().clone(), self.0.addition)))
    }

    /// The entries of this folder without the derived ones. `by-name/` has only its own.
    pub fn stored_entries(&self) -> Result<Arc<Listing>> {
        if self.is_by_name() {
            return self.entries();
        }
        let own = self.folder()?.listing;
        let Some(grafts) = &self.0.grafts else { return Ok(own) };
        let Listing { mut entries, damage } = grafts.names(self)?;
        entries.extend_from_slice(&own.entries);
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        entries.dedup_by(|a, b| a.name == b.name);
        Ok(Arc::new(Listing { entries, damage: own.damage.clone().or(damage) }))
    }

    /// Like [`Node::folder`], but it does not index the rest of a container that grows on demand.
    pub fn folder_so_far(&self) -> Result<Folder> {
        let (container, inode) = self.folder_place()?;
        match container.files.list_so_far(inode) {
            Some(listing) => Ok(Folder { container, inode, listing, is_partial: true }),
            None => Folder::open(container, inode),
        }
    }

    fn backing_of(&self, name: &[u8]) -> Result<Option<Backing>> {
        if let Backing::Added(added) = self.backing() {
            return added.lookup(name);
        }
        loop {
            let folder = self.folder_so_far()?;
            let found = self.backing_in(&folder, name);
            if !folder.is_partial || matches!(found, Ok(Some(_))) {
                return found;
            }
            folder.container.files.index_more()?;
        }
    }

    fn backing_in(&self, folder: &Folder, name: &[u8]) -> Result<Option<Backing>> {
        if let Some((added_name, addition)) = self.addition_to(folder)
            && added_name == name
        {
            return Ok(Some(Backing::Added(self.open_addition(addition).clone())));
        }
        if let Some(&DirEntry { inode, kind, .. }) = folder.listing.find(name) {
            if kind == Kind::Directory {
                self.check_descent(&folder.container, inode)?;
            }
            return Ok(Some(Backing::Stored { container: folder.container.clone(), inode, kind }));
        }
        match DerivedNames::of(folder).lookup(name)? {
            Some(derived) => Ok(Some(Backing::Derived(derived))),
            // The name may be in the part of a damaged folder that cannot be read.
            None => folder.listing.damage.clone().map_or(Ok(None), Err),
        }
    }

    /// The folder that this node has besides those in `folder`, and its name.
    fn addition_to(&self, folder: &Folder) -> Option<(Vec<u8>, &'static RootAddition)> {
        let addition = self.0.addition.filter(|addition| (addition.applies_to)(folder))?;
        let mut names = std::iter::once(addition.name.to_vec()).chain(numbered(addition.name));
        Some((names.find(|name| folder.listing.find(name).is_none())?, addition))
    }

    /// Refuses a folder that contains itself, or lies too deep.
    fn check_descent(&self, container: &Container, inode: u64) -> Result<()> {
        let mut is_cycle = inode == container.files.root();
        let mut depth = 0;
        for ancestor in self.ancestors().take_while(|node| node.is_stored()) {
            is_cycle |= ancestor.number() == container.number(inode);
            depth += 1;
        }
        ensure!(!is_cycle, Damaged, "folder inode {inode} contains itself");
        limits::check("the depth of folders", depth, MAX_FOLDER_DEPTH as u64)
    }

    /// The names that a listing of this folder shows. Their inode numbers mean nothing.
    pub fn entries(&self) -> Result<Arc<Listing>> {
        let listings = &self.tree().listings;
        let key = ListingKey::WithDerived(self.number());
        if let Backing::Added(added) = self.backing() {
            return listings
                .get(key, || Ok(Arc::new(Listing { entries: added.entries()?, damage: None })));
        }
        if self.0.grafts.is_some() {
            return listings.get(key, || self.stored_entries());
        }
        let folder = self.folder()?;
        if folder.container.role().shows_files_as_stored() {
            return Ok(folder.listing);
        }
        listings.get(key, || self.list_with_derived(&folder))
    }

    fn list_with_derived(&self, folder: &Folder) -> Result<Arc<Listing>> {
        let mut entries = Vec::new();
        if let Some((name, _)) = self.addition_to(folder) {
            entries.push(DirEntry { name: name.into(), inode: 0, kind: Kind::Directory });
        }
        entries.extend(DerivedNames::of(folder).list()?);
        entries.extend_from_slice(&folder.listing.entries);
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        entries.dedup_by(|a, b| a.name == b.name);
        Ok(Arc::new(Listing { entries, damage: folder.listing.damage.clone() }))
    }
}
