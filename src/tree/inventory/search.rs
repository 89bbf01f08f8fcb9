//! Goes through the packages of an input, shallowest first.
//!
//! The search goes on only until it has the name that was asked for, so looking up one partition
//! opens no container that comes after it. The order is fixed, so a later listing agrees.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::{
    first_match::{LeadingMembers, keeping_own_name},
    item::{Appearance, Item, Searched, Standing},
    package::Package,
    whole::Inventory,
};
use crate::{
    error::{Context, Result, Tolerance},
    format::{
        Role, layers, packaging,
        partition_names::{is_application, is_whole_update},
    },
    limits::{self, MAX_PACKAGES},
    progress::check_cancelled,
    source::{LongMutex, Src},
    tree::{layers::ImageOrigin, node::Node, options::Slot},
};

pub struct Search {
    root: Node,
    state: LongMutex<State>,
    slot: Slot,
}

/// A package that is about to be gone through.
#[derive(Clone)]
struct Entrance {
    top: Node,
    holder: Option<Arc<Item>>,
}

/// How far the search has come.
#[derive(Default)]
struct State {
    next: Option<Entrance>,
    /// The package whose folders are being added.
    current: Option<Package>,
    /// The paths in it of the files that have been added ahead of their folders.
    leading: HashSet<Vec<u8>>,
    items: Vec<Arc<Item>>,
    /// How many of the items have been tried as packages.
    tried: usize,
    /// How many of those are packages.
    packages: u64,
    whole: Option<Arc<Inventory>>,
}

impl Search {
    pub fn new(root: &Node) -> Self {
        let state = LongMutex::new(State::at(root));
        Self { root: root.clone(), state, slot: root.tree().options.slot }
    }

    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> Result<T>) -> Result<T> {
        let mut state = self.state.lock()?;
        let was_whole = state.whole.is_some();
        let outcome = work(&mut state);
        // Some steps take a file that fails for no partition, so a cancelled search starts again.
        // The layers that it has opened stay open, which makes that cheap.
        if !was_whole && let Err(cancelled) = check_cancelled() {
            *state = State::at(&self.root);
            return Err(cancelled);
        }
        outcome
    }

    /// The partition that has `name`.
    pub fn find(&self, name: &[u8]) -> Result<Option<Arc<Item>>> {
        self.with_state(|state| match state.find_firm(name)? {
            Some(item) => Ok(Some(item)),
            None => state.finish(self.slot)?.find(name),
        })
    }

    /// The bytes of the partition `name` for an update that expects `size` of them. The update's
    /// hashes will tell if they are wrong, so a file of that name will do whatever it looks like.
    pub fn find_base(&self, name: &[u8], size: Option<u64>) -> Result<Option<Src>> {
        let found = self.find(name);
        let mut candidates: Vec<_> = found.iter().flatten().cloned().collect();
        for item in &self.state.lock()?.items {
            if item.own_name == name && item.parsed_name.hint.is_certain() {
                candidates.push(item.clone());
            }
        }
        if let Some(size) = size
            && let Some(bytes) = candidates.iter().find_map(|item| item.form_of_size(size))
        {
            return Ok(Some(bytes));
        }
        match (found, candidates.first()) {
            (Ok(Some(item)), _) => item.image()?.source().map(Some),
            (Err(error), _) if !error.is_lasting() => Err(error),
            (_, Some(item)) => item.as_decompressed()?.source().map(Some),
            (found, None) => found.map(|_| None),
        }
    }

    /// The items of every archive. The partitions of an update or a disk may not have been looked
    /// into, which would cost a read of each.
    pub fn items_of_archives(&self) -> Result<Vec<Arc<Item>>> {
        self.with_state(|state| {
            while state.next.is_some()
                || state.current.is_some()
                || state.items[state.tried..].iter().any(|item| is_likely_package(item))
            {
                state.step()?;
            }
            Ok(state.items.clone())
        })
    }

    pub fn all(&self) -> Result<Arc<Inventory>> {
        self.with_state(|state| state.finish(self.slot))
    }
}

impl State {
    fn at(root: &Node) -> Self {
        Self { next: Some(Entrance { top: root.clone(), holder: None }), ..Self::default() }
    }

    /// Goes on until an item is sure to be the partition `name`.
    fn find_firm(&mut self, name: &[u8]) -> Result<Option<Arc<Item>>> {
        let mut seen = 0;
        while self.whole.is_none() {
            if let Some(item) = first_with_firm_claim(&self.items[seen..], name)? {
                return Ok(Some(item));
            }
            seen = self.items.len();
            if let Some(entrance) = &self.next
                && let Some(item) = entrance.find_leading(name).or_if_damaged(None)?
            {
                return Ok(Some(item));
            }
            if !self.step()? {
                break;
            }
        }
        Ok(None)
    }

    /// Goes on to the end, and names what has been found.
    fn finish(&mut self, slot: Slot) -> Result<Arc<Inventory>> {
        if let Some(whole) = &self.whole {
            return Ok(whole.clone());
        }
        while self.step()? {}
        let whole = Inventory::new(self.items.clone(), slot)?;
        Ok(self.whole.insert(Arc::new(whole)).clone())
    }

    /// Looks one step further. Returns whether there was anything left to look at. A step that
    /// fails has changed nothing, so it can be taken again.
    fn step(&mut self) -> Result<bool> {
        check_cancelled()?;
        if let Some(entrance) = self.next.clone() {
            self.enter(&entrance)?;
            self.next = None;
        } else if let Some(package) = &mut self.current {
            match package.next_folder()? {
                Some(items) => {
                    let rest = items
                        .into_iter()
                        .filter(|item| item.is_set() || !self.leading.contains(&item.place.path));
                    self.items.extend(rest.map(Arc::new));
                }
                None => self.current = None,
            }
        } else if let Some(item) = self.items.get(self.tried).cloned() {
            self.next = self.entrance_to(&item)?;
            self.tried += 1;
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    /// A damaged package hides only its own files.
    fn enter(&mut self, entrance: &Entrance) -> Result<()> {
        let package = match entrance.open() {
            Ok(package) => package,
            Err(cause) if cause.is_lasting() && entrance.holder.is_some() => return Ok(()),
            Err(error) => return Err(error),
        };
        let mut items = Vec::new();
        let mut paths = HashSet::new();
        for item in entrance.leading_items(&package)? {
            paths.insert(item.place.path.clone());
            items.push(item.clone());
            items.extend(partitions_in(&item)?);
        }
        self.items.extend(items);
        self.leading = paths;
        self.current = Some(package);
        Ok(())
    }

    /// The way into `item`, if partitions may be among its files.
    fn entrance_to(&mut self, item: &Arc<Item>) -> Result<Option<Entrance>> {
        if item.opened.get().is_some() || !is_worth_opening(item) {
            return Ok(None);
        }
        let contents = contents_to_search(item).and_then(|contents| {
            let count = self.packages + u64::from(contents.is_some());
            limits::check("the number of packages searched for partitions", count, MAX_PACKAGES)?;
            self.packages = count;
            Ok(contents)
        });
        match contents {
            Ok(top) => Ok(top.map(|top| Entrance { top, holder: Some(item.clone()) })),
            Err(error) if !error.is_lasting() => Err(error.at(item.place.label())),
            Err(cause) => {
                if may_hide_partitions(item) {
                    item.opened.get_or_init(|| Err(cause));
                }
                Ok(None)
            }
        }
    }
}

impl Entrance {
    /// Records the outcome in the file that the package is.
    fn open(&self) -> Result<Package> {
        let package = Package::open(&self.top, self.holder.as_ref());
        match (&self.holder, &package) {
            (_, Err(error)) if !error.is_lasting() => return package.at(|| self.top.label()),
            (Some(holder), Err(cause)) => _ = holder.opened.set(Err(cause.clone())),
            (Some(holder), Ok(_)) => {
                let folder = self.top.folder()?;
                let has_files = !folder.listing.entries.is_empty();
                _ = holder.opened.set(Ok(Searched { role: folder.container.role(), has_files }));
            }
            (None, _) => {}
        }
        package
    }

    /// The partition `name` among the leading members of a package that is not indexed whole yet.
    fn find_leading(&self, name: &[u8]) -> Result<Option<Arc<Item>>> {
        let mut members = LeadingMembers::of(&self.top, self.holder.as_ref())?;
        while let Some(item) = members.next()? {
            let item = Arc::new(item);
            if item.own_name == name {
                return Ok(Some(item));
            }
            if let Some(partition) = first_with_firm_claim(&partitions_in(&item)?, name)? {
                return Ok(Some(partition));
            }
        }
        Ok(None)
    }

    /// The leading members as the whole of `package` sees them, except that each keeps its name.
    fn leading_items(&self, package: &Package) -> Result<Vec<Arc<Item>>> {
        let mut members = LeadingMembers::of(&self.top, self.holder.as_ref())?;
        let mut folders = HashSet::new();
        let mut by_path = HashMap::new();
        let mut items = Vec::new();
        while let Some(Item { place, .. }) = members.next()? {
            if folders.insert(place.folder.number()) {
                let prefix = &place.path[..place.path.len() - place.name().len()];
                let files = package
                    .items_in(&place.folder, prefix)?
                    .into_iter()
                    .filter(|item| !item.is_set());
                by_path.extend(files.map(|item| (item.place.path.clone(), item)));
            }
            items.extend(by_path.remove(&place.path).map(|item| Arc::new(keeping_own_name(item))));
        }
        Ok(items)
    }
}

fn first_with_firm_claim(items: &[Arc<Item>], name: &[u8]) -> Result<Option<Arc<Item>>> {
    for item in items {
        if item.claim_to(name)?.is_some_and(|claim| claim.is_firm) {
            return Ok(Some(item.clone()));
        }
    }
    Ok(None)
}

/// The partitions of `item`, if it is a table of them. Those of a leading member follow it at once.
fn partitions_in(item: &Arc<Item>) -> Result<Vec<Arc<Item>>> {
    let Some((Role::Disk, top)) = item.contents().or_if_damaged(None)? else {
        return Ok(Vec::new());
    };
    let entrance = Entrance { top, holder: Some(item.clone()) };
    let items = entrance.open().and_then(|mut table| table.next_folder()).or_if_damaged(None)?;
    Ok(items.into_iter().flatten().map(Arc::new).collect())
}

fn has_name_of_table(item: &Item) -> bool {
    let env = &item.place.top.tree().env;
    item.wanted_names().iter().any(|name| layers::may_be_partition_table(name, env))
        || layers::may_be_partition_table(item.place.name(), env)
}

fn is_likely_package(item: &Item) -> bool {
    item.origin() != ImageOrigin::Table || has_name_of_table(item)
}

fn is_worth_opening(item: &Item) -> bool {
    let holder = item.place.holder.as_ref();
    match &item.standing {
        // Reading the head of each partition could mean decoding all of a compressed disk, so there
        // only the name counts.
        Standing::Named(_) if holder.is_some_and(|holder| holder.is_split_further()) => {
            has_name_of_table(item)
        }
        Standing::Named(statement) => !statement.claims.is_empty(),
        Standing::Unnamed { .. } => !is_application(item.place.name()),
        Standing::Packaging => packaging::may_be_package(item.place.name()),
        Standing::InSet { .. } | Standing::Inert | Standing::Unread(_) => false,
    }
}

/// The top folder of `item`, if partitions may be in it.
fn contents_to_search(item: &Item) -> Result<Option<Node>> {
    let Some((role, top)) = item.contents()? else { return Ok(None) };
    if !role.holds_partitions() || item.appearance()? == Appearance::Template {
        return Ok(None);
    }
    // A partition may hold an archive of pictures, whose files are its own.
    let is_own_archive = item.is_listed()
        && !item.wanted_names().into_iter().any(is_whole_update)
        && role == Role::Package
        && item.appearance()? == Appearance::Package;
    Ok(if is_own_archive { None } else { Some(top) })
}

/// Whether others may lie in a file that cannot be read. An ordinary partition is listed itself,
/// and is not likely to hold any.
fn may_hide_partitions(item: &Item) -> bool {
    let is_partition = item.statement().is_some() || item.parsed_name.hint.is_certain();
    !is_partition || has_name_of_table(item)
}
