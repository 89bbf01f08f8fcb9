//! Goes through a folder and everything below it.

use std::{collections::HashSet, sync::Arc};

use crate::{
    error::Result,
    format::files::{Kind, Listing},
    tree::Node,
};

/// Visits entries in name order, each folder right before its contents.
pub struct Walk {
    stack: Vec<Level>,
    with_derived: bool,
    /// The folders entered. A damaged image can reach one by countless paths.
    entered: HashSet<u64>,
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
        let mut walk = Self { stack: Vec::new(), with_derived, entered: HashSet::new() };
        walk.enter(folder, Vec::new());
        walk
    }

    /// Makes the walk go on inside `node`, which it has just given, if that is a folder.
    pub fn enter(&mut self, node: &Node, path: Vec<u8>) {
        if node.kind() == Kind::Directory {
            let listing = match self.entered.insert(node.number()) {
                true if self.with_derived => node.entries(),
                true => node.stored_entries(),
                false => {
                    Err(error!(Damaged, "the folder also appears elsewhere in the file system"))
                }
            };
            self.stack.push(Level { folder: node.clone(), path, listing, next: 0 });
        }
    }
}

/// `folder/name`, or just `name` if `folder` is empty.
pub fn join(folder: &[u8], name: &[u8]) -> Vec<u8> {
    let is_bare = folder.is_empty() || name.is_empty() || folder.ends_with(b"/");
    [folder, if is_bare { b"" } else { b"/" }, name].concat()
}

impl Iterator for Walk {
    type Item = Visit;

    fn next(&mut self) -> Option<Visit> {
        loop {
            let level = self.stack.last_mut()?;
            if let Some(entry) =
                level.listing.as_ref().ok().and_then(|listing| listing.entries.get(level.next))
            {
                level.next += 1;
                let node = level
                    .folder
                    .lookup(&entry.name)
                    .and_then(|node| node.ok_or_else(|| error!(NotFound, "it is gone")));
                return Some(Visit { path: join(&level.path, &entry.name), node });
            }
            let Level { path, listing, .. } = self.stack.pop()?;
            if let Some(error) = listing.map_or_else(Some, |listing| listing.damage.clone()) {
                return Some(Visit { path, node: Err(error) });
            }
        }
    }
}
