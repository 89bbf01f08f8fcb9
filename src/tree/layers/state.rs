//! What all nodes of one tree have in common: options, numbering and small caches.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use super::recent::Recent;
use crate::{
    error::Result,
    format::{
        Env,
        files::{INODE_BITS, Listing},
    },
    limits,
    source::Src,
    tree::options::Options,
};

/// The memory that the listings which are kept may take.
const LISTING_BYTES: usize = 8 << 20;
/// The memory that an entry of a listing takes besides its name.
const ENTRY_BYTES: usize = 64;
const OPEN_FILES: usize = 128;
/// Nodes that no container stores are numbered from here.
const FIRST_DERIVED: u64 = 1 << 62;
/// The node number of `by-name/`.
pub const ADDED_FOLDER: u64 = FIRST_DERIVED + (1 << 61);

pub struct TreeState {
    pub env: Arc<Env>,
    pub options: Options,
    /// The names that the files on the command line have among the inputs, in their order.
    pub named_inputs: Vec<Vec<u8>>,
    /// Whether the input is one file and no more.
    pub has_lone_input: bool,
    /// The user and group that archive members belong to.
    pub owner: (u32, u32),
    pub listings: Recent<ListingKey, Arc<Listing>>,
    /// The bytes of stored files, by node number.
    pub sources: Recent<u64, Src>,
    next_container: AtomicU64,
    next_derived: AtomicU64,
}

/// One of the two listings of the folder with a node number.
#[derive(PartialEq, Eq, Hash)]
pub enum ListingKey {
    Stored(u64),
    WithDerived(u64),
}

fn weigh_listing(listing: &Arc<Listing>) -> usize {
    let names: usize = listing.entries.iter().map(|entry| entry.name.len()).sum();
    // Even an empty listing takes as much as a few entries.
    names + (listing.entries.len() + 16) * ENTRY_BYTES
}

impl TreeState {
    pub fn new(
        env: Arc<Env>,
        options: &Options,
        named_inputs: Vec<Vec<u8>>,
        has_lone_input: bool,
    ) -> Arc<Self> {
        Arc::new(Self {
            env,
            named_inputs,
            has_lone_input,
            options: options.clone(),
            owner: (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw()),
            listings: Recent::new(LISTING_BYTES, weigh_listing),
            sources: Recent::new(OPEN_FILES, |_| 1),
            next_container: AtomicU64::new(1),
            next_derived: AtomicU64::new(FIRST_DERIVED),
        })
    }

    /// The first of the node numbers for the inodes of a new container.
    pub fn container_numbers(&self) -> Result<u64> {
        let serial = self.next_container.fetch_add(1, Relaxed);
        limits::check("the number of open containers", serial, (FIRST_DERIVED >> INODE_BITS) - 1)?;
        Ok(serial << INODE_BITS)
    }

    /// The first of `count` unused node numbers.
    pub fn derived_numbers(&self, count: u64) -> u64 {
        self.next_derived.fetch_add(count, Relaxed)
    }
}
