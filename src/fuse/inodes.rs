//! The nodes that the kernel knows, counted so that `forget` frees them.

use std::collections::{HashMap, hash_map::Entry};

use fuser::INodeNo;

use crate::{sync::RwLock, tree::Node};

/// FUSE fixes the number of the root.
pub fn number(node: &Node) -> INodeNo {
    if node.parent().is_none() { INodeNo::ROOT } else { INodeNo(node.number()) }
}

pub struct Inodes {
    root: Node,
    /// With the number of lookups that the kernel has not forgotten.
    known: RwLock<HashMap<u64, (Node, u64)>>,
}

impl Inodes {
    pub fn new(root: Node) -> Self {
        Self { root, known: RwLock::default() }
    }

    pub fn get(&self, number: INodeNo) -> Option<Node> {
        if number == INodeNo::ROOT {
            return Some(self.root.clone());
        }
        self.known.read().get(&number.0).map(|(node, _)| node.clone())
    }

    /// Counts one lookup of `node`.
    pub fn remember(&self, node: Node) {
        self.known.write().entry(node.number()).or_insert((node, 0)).1 += 1;
    }

    pub fn forget(&self, number: INodeNo, lookups: u64) {
        let mut known = self.known.write();
        if let Entry::Occupied(mut entry) = known.entry(number.0) {
            entry.get_mut().1 = entry.get().1.saturating_sub(lookups);
            if entry.get().1 == 0 {
                entry.remove();
            }
        }
        if known.len() < known.capacity() / 8 {
            known.shrink_to_fit();
        }
    }
}
