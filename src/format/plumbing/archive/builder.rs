//! Places the entries of an archive in folders, under names that are safe and distinct.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::{Archive, Body, Entry, Members, NameBudget, ROOT};
use crate::{
    error::Result,
    format::{
        files::{DirEntry, Kind, Listing, Stat, StatedPartition},
        names,
    },
    limits::{self, MAX_ENTRIES, MAX_LINK, MAX_LINKS_FOLLOWED},
};

/// Deeper paths are flattened, since one short name could otherwise ask for thousands of folders.
const DEEPEST: usize = 256;
/// What a folder counts for in the [`NameBudget`], as one short path can imply hundreds.
const FOLDER_BYTES: usize = 256;

/// Which of two entries with one path keeps it. A folder always does; the loser gets `~1`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Clash {
    FirstWins,
    LastWins,
    /// The last wins and the earlier one is gone, as when the kernel unpacks a ramdisk.
    Replace,
}

#[derive(Default)]
struct ArchiveFolder {
    parent: u32,
    name: Box<[u8]>,
    children: BTreeMap<Box<[u8]>, u32>,
}

/// An entry that lost a clash. It gets a numbered name once all the other names are known.
struct Loser {
    folder: u32,
    wanted_name: Vec<u8>,
    number: u32,
    stored_path: Vec<u8>,
}

pub struct Builder {
    pub name_budget: NameBudget,
    pub stated_partitions: Vec<StatedPartition>,
    clash: Clash,
    pub(super) entries: Vec<Entry>,
    folders: HashMap<u32, ArchiveFolder>,
    /// Entries with unsafe paths. They are placed last, so that they displace no proper name.
    postponed: Vec<(Vec<u8>, u32)>,
    /// The latest postponed entry with each stored path, unless it is a folder.
    postponed_paths: HashMap<Vec<u8>, u32>,
    losers: Vec<Loser>,
    /// The path as shown and the path as stored, for each entry where they differ.
    renamed: Vec<(Vec<u8>, Vec<u8>)>,
    names: u64,
}

fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|part| !matches!(*part, b"" | b"."))
}

fn folder_entry() -> Entry {
    Entry::new(Stat::plain(Kind::Directory, 0), Body::None)
}

impl Builder {
    pub fn new(clash: Clash) -> Self {
        Self {
            name_budget: NameBudget::default(),
            stated_partitions: Vec::new(),
            clash,
            entries: vec![folder_entry()],
            folders: HashMap::from([(ROOT, ArchiveFolder::default())]),
            postponed: Vec::new(),
            losers: Vec::new(),
            renamed: Vec::new(),
            postponed_paths: HashMap::new(),
            names: 0,
        }
    }

    /// Adds an entry, and any folders above it. Returns its number, for [`Builder::link`].
    pub fn add(&mut self, path: impl AsRef<[u8]>, entry: Entry) -> Result<u32> {
        self.entries.push(entry);
        let number = self.entries.len() as u32 - 1;
        self.link(path.as_ref(), number).map(|()| number)
    }

    /// Gives an entry a further path.
    pub fn link(&mut self, path: &[u8], number: u32) -> Result<()> {
        self.name_budget.add_member(path.len())?;
        let safe = !path.starts_with(b"/")
            && components(path).all(names::is_safe)
            && components(path).count() <= DEEPEST;
        self.count_name()?;
        if safe || self.clash == Clash::Replace {
            return self.place(path, number, safe, self.clash);
        }
        self.postponed.push((path.to_vec(), number));
        if self.entry(number).stat.kind != Kind::Directory {
            self.postponed_paths.insert(path.to_vec(), number);
        }
        Ok(())
    }

    /// The entry that now has `path`, unless it is a folder.
    pub fn find(&self, path: &[u8]) -> Option<u32> {
        if let Some(&number) = self.postponed_paths.get(path) {
            return Some(number);
        }
        let mut number = ROOT;
        for part in components(path) {
            number = *self.folders.get(&number)?.children.get(part)?;
        }
        Some(number).filter(|number| !self.folders.contains_key(number))
    }

    /// `path` with the symbolic links among its folders followed, as when it is unpacked at the
    /// root of a file system. If they lead to no folder, the path stays as it is.
    pub fn resolve_folders(&self, path: &[u8]) -> Result<Vec<u8>> {
        let mut pending: Vec<_> = components(path).map(<[u8]>::to_vec).collect();
        let Some(name) = pending.pop() else { return Ok(path.to_vec()) };
        pending.reverse();
        let mut folder = ROOT;
        let mut links = 0;
        while let Some(part) = pending.pop() {
            if part == b".." {
                folder = self.folders[&folder].parent;
                continue;
            }
            let Some(&child) = self.folders[&folder].children.get(&part[..]) else {
                return Ok(path.to_vec());
            };
            let entry = &self.entries[child as usize];
            match (entry.stat.kind, &entry.body) {
                (Kind::Directory, _) => folder = child,
                (Kind::Symlink, Body::Source(target)) if links < MAX_LINKS_FOLLOWED => {
                    links += 1;
                    let target = target.read_up_to(0, MAX_LINK as usize)?;
                    if target.starts_with(b"/") {
                        folder = ROOT;
                    }
                    pending.extend(components(&target).rev().map(<[u8]>::to_vec));
                }
                _ => return Ok(path.to_vec()),
            }
        }
        Ok(if links == 0 { path.to_vec() } else { self.path_of(folder, &name) })
    }

    /// The entries of a folder that have their names already.
    pub(super) fn listing_so_far(&self, folder: u32) -> Arc<Listing> {
        let children = self.folders.get(&folder).into_iter().flat_map(|folder| &folder.children);
        let entries = children.map(|(name, &child)| DirEntry {
            name: name.clone(),
            inode: child.into(),
            kind: self.entries[child as usize].stat.kind,
        });
        Arc::new(Listing { entries: entries.collect(), damage: None })
    }

    pub fn entry(&mut self, number: u32) -> &mut Entry {
        &mut self.entries[number as usize]
    }

    fn count_name(&mut self) -> Result<()> {
        self.names += 1;
        limits::check("the number of entries", self.names, MAX_ENTRIES)
    }

    fn folder(&mut self, number: u32) -> &mut ArchiveFolder {
        self.folders.entry(number).or_default()
    }

    fn path_of(&self, mut folder: u32, name: &[u8]) -> Vec<u8> {
        let mut parts = vec![name];
        while folder != ROOT {
            parts.push(&self.folders[&folder].name);
            folder = self.folders[&folder].parent;
        }
        parts.reverse();
        parts.join(&b'/')
    }

    fn place(&mut self, path: &[u8], number: u32, safe: bool, clash: Clash) -> Result<()> {
        let mut parts: Vec<_> = components(path).map(names::make_safe).collect();
        if parts.len() > DEEPEST {
            let rest = parts.split_off(DEEPEST - 1).join(&b'_');
            parts.push(names::make_safe(&rest));
        }
        let is_folder = self.entry(number).stat.kind == Kind::Directory;
        let name =
            if is_folder { None } else { Some(parts.pop().unwrap_or_else(|| b"_".to_vec())) };
        let mut folder = ROOT;
        for part in parts {
            folder = self.enter(folder, part)?;
        }
        let Some(name) = name else {
            // The entry describes a folder that now exists, so it replaces the one made for it.
            self.entries.swap(folder as usize, number as usize);
            return Ok(());
        };
        let holder = self.folder(folder).children.get(&name[..]).copied();
        let held_folder = holder.and_then(|holder| self.folders.get(&holder));
        let folder_stays =
            held_folder.is_some_and(|it| clash != Clash::Replace || !it.children.is_empty());
        if (holder.is_some() && clash == Clash::FirstWins) || folder_stays {
            self.losers.push(Loser {
                folder,
                wanted_name: name,
                number,
                stored_path: path.to_vec(),
            });
            return Ok(());
        }
        if !safe {
            let shown = self.path_of(folder, &name);
            self.renamed.push((shown, path.to_vec()));
        }
        self.take_name(folder, name, number, clash != Clash::Replace);
        Ok(())
    }

    /// The folder `name` in `parent`, made if need be.
    fn enter(&mut self, parent: u32, name: Vec<u8>) -> Result<u32> {
        let holder = self.folder(parent).children.get(&name[..]).copied();
        if let Some(folder) = holder.filter(|holder| self.folders.contains_key(holder)) {
            return Ok(folder);
        }
        self.count_name()?;
        self.name_budget.spend(FOLDER_BYTES)?;
        self.entries.push(folder_entry());
        let folder = self.entries.len() as u32 - 1;
        self.folders.insert(
            folder,
            ArchiveFolder { parent, name: name.clone().into(), ..ArchiveFolder::default() },
        );
        self.take_name(parent, name, folder, true);
        Ok(folder)
    }

    fn take_name(&mut self, folder: u32, name: Vec<u8>, number: u32, keep_loser: bool) {
        let parent = self.folder(folder);
        if let Some(loser) = parent.children.insert(name.clone().into(), number)
            && keep_loser
        {
            let stored_path = self.path_of(folder, &name);
            self.losers.push(Loser { folder, wanted_name: name, number: loser, stored_path });
        }
    }

    /// Gives the remaining entries their names, and counts the links. `members` opens every
    /// [`Body::Member`].
    pub fn finish(mut self, members: Option<Arc<dyn Members>>) -> Result<Arc<Archive>> {
        for (path, number) in std::mem::take(&mut self.postponed) {
            self.place(&path, number, false, Clash::FirstWins)?;
        }
        let mut numberings: HashMap<u32, names::Numbering> = HashMap::new();
        for Loser { folder, wanted_name, number, stored_path } in std::mem::take(&mut self.losers) {
            let taken = &self.folders[&folder].children;
            let name = numberings
                .entry(folder)
                .or_default()
                .free_name(&wanted_name, |name| taken.contains_key(name));
            self.renamed.push((self.path_of(folder, &name), stored_path));
            self.folder(folder).children.insert(name.into(), number);
        }
        let Self { mut entries, folders, renamed, stated_partitions, .. } = self;
        entries.shrink_to_fit();
        entries.iter_mut().for_each(|entry| entry.stat.links = 0);
        let mut listings = HashMap::new();
        let below_root = folders.iter().filter(|(number, _)| **number != ROOT);
        let parents = below_root.map(|(&number, folder)| (number, folder.parent)).collect();
        for (number, folder) in folders {
            // A folder is linked by its name, by its own `.` and by the `..` of each folder in it.
            entries[number as usize].stat.links += 2;
            let children = folder.children.into_iter().map(|(name, child)| {
                let kind = entries[child as usize].stat.kind;
                let linked = if kind == Kind::Directory { number } else { child };
                entries[linked as usize].stat.links += 1;
                DirEntry { name, inode: child.into(), kind }
            });
            listings.insert(
                number.into(),
                Arc::new(Listing { entries: children.collect(), damage: None }),
            );
        }
        Ok(Arc::new(Archive { entries, listings, parents, members, renamed, stated_partitions }))
    }
}

impl Archive {
    /// A single folder of `entries`.
    pub fn of(entries: impl IntoIterator<Item = (String, Entry)>) -> Result<Arc<Self>> {
        let mut builder = Builder::new(Clash::FirstWins);
        for (name, entry) in entries {
            let safe = names::make_safe(name.as_bytes());
            if safe != name.as_bytes() {
                builder.renamed.push((safe.clone(), name.into()));
            }
            builder.add(safe, entry)?;
        }
        builder.finish(None)
    }
}
