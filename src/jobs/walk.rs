//! Goes through a folder and everything below it.

use std::{collections::HashSet, sync::Arc};

use crate::{
    error::Result,
    format::files::{Kind, Listing},
    limits::{self, MAX_REPEATED_FOLDERS},
    progress::check_cancelled,
    tree::{Node, join},
};

/// Visits entries in name order, each folder right before its contents.
pub struct Walk {
    stack: Vec<Level>,
    with_derived: bool,
    /// The folders entered. A damaged image can reach one by countless paths.
    entered: HashSet<u64>,
    follow: Follow,
    /// How often links have led into a folder again.
    repeats: u64,
}

/// What a walk gives for a symbolic link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Follow {
    /// The link.
    Never,
    /// What it leads to, unless that is nothing.
    Links,
}

impl Follow {
    /// What a walk gives for the entry `name` of `folder`.
    fn entry(self, folder: &Node, name: &[u8]) -> Result<Node> {
        let Some(node) = folder.lookup(name)? else { bail!(NotFound, "it is gone") };
        if self == Self::Never || node.kind() != Kind::Symlink {
            return Ok(node);
        }
        Ok(folder.resolve_quietly(node.name())?.unwrap_or(node))
    }
}

struct Level {
    folder: Node,
    path: Vec<u8>,
    listing: Result<Arc<Listing>>,
    next: usize,
}

/// An entry, or the reason why it or the rest of a folder cannot be had.
pub struct Visit {
    /// From the folder that the walk began in.
    pub path: Vec<u8>,
    pub node: Result<Node>,
}

impl Walk {
    /// Starts with the entries of `folder`. Without `with_derived`, only stored ones are visited.
    pub fn new(folder: &Node, with_derived: bool) -> Self {
        let mut walk = Self {
            stack: Vec::new(),
            with_derived,
            entered: HashSet::new(),
            follow: Follow::Never,
            repeats: 0,
        };
        walk.enter(folder, Vec::new());
        walk
    }

    pub fn following(self, follow: Follow) -> Self {
        Self { follow, ..self }
    }

    /// Makes the walk go on inside `node`, which it has just given, if that is a folder.
    pub fn enter(&mut self, node: &Node, path: Vec<u8>) {
        if node.kind() == Kind::Directory {
            let listing = match self.admit(node) {
                Ok(()) if self.with_derived => node.entries(),
                Ok(()) => node.stored_entries(),
                Err(error) => Err(error),
            };
            self.stack.push(Level { folder: node.clone(), path, listing, next: 0 });
        }
    }

    /// Links may lead into a folder again, but not into one that the walk is in.
    fn admit(&mut self, folder: &Node) -> Result<()> {
        let is_first = self.entered.insert(folder.number());
        if is_first || self.follow == Follow::Never {
            ensure!(is_first, Damaged, "the folder also appears elsewhere in the file system");
            return Ok(());
        }
        let is_loop = self.stack.iter().any(|level| level.folder.number() == folder.number());
        ensure!(!is_loop, InvalidInput, "the link leads back to a folder that it is in");
        self.repeats += 1;
        limits::check("the number of folders that links repeat", self.repeats, MAX_REPEATED_FOLDERS)
    }
}

impl Iterator for Walk {
    type Item = Visit;

    fn next(&mut self) -> Option<Visit> {
        loop {
            let level = self.stack.last_mut()?;
            if let Err(cancelled) = check_cancelled() {
                let path = level.path.clone();
                self.stack.clear();
                return Some(Visit { path, node: Err(cancelled) });
            }
            if let Ok(listing) = &level.listing
                && let Some(entry) = listing.entries.get(level.next)
            {
                level.next += 1;
                let node = self.follow.entry(&level.folder, &entry.name);
                return Some(Visit { path: join(&level.path, &entry.name), node });
            }
            // What is wrong with a folder comes after those of its entries that could be read.
            let Level { path, listing, .. } = self.stack.pop()?;
            let damage = match listing {
                Ok(listing) => listing.damage.clone(),
                Err(error) => Some(error),
            };
            if let Some(error) = damage {
                return Some(Visit { path, node: Err(error) });
            }
        }
    }
}
