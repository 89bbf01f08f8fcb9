//! What all nodes of one tree have in common: options, numbering and small caches.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use lru::LruCache;
use parking_lot::Mutex;

use super::Options;
use crate::{
    error::Result,
    format::{
        Env,
        files::{INODE_BITS, Listing},
    },
    limits,
    source::Src,
};

/// What the listings that are kept may take, and what an entry takes besides its name.
const LISTED_BYTES: usize = 8 << 20;
const ENTRY_BYTES: usize = 64;
const OPEN_FILES: usize = 128;
/// Nodes that no container stores are numbered from here.
const DERIVED: u64 = 1 << 62;
/// The number of `by-name/`. Those of its links follow.
pub const BY_NAME: u64 = DERIVED + (1 << 61);

pub struct Shared {
    pub env: Arc<Env>,
    pub options: Options,
    /// The names that the files on the command line have among the inputs, in their order.
    pub named_inputs: Vec<Vec<u8>>,
    /// The user and group that archive members belong to.
    pub owner: (u32, u32),
    /// By node number, and whether derived names are included.
    pub listings: Recent<(u64, bool), Arc<Listing>>,
    pub sources: Recent<u64, Src>,
    volumes: AtomicU64,
    derived: AtomicU64,
}

impl Shared {
    pub fn new(env: Arc<Env>, options: &Options, named_inputs: Vec<Vec<u8>>) -> Arc<Self> {
        Arc::new(Self {
            env,
            named_inputs,
            options: options.clone(),
            owner: (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw()),
            listings: Recent::new(LISTED_BYTES, |listing| {
                let names: usize = listing.entries.iter().map(|entry| entry.name.len()).sum();
                names + (listing.entries.len() + 16) * ENTRY_BYTES
            }),
            sources: Recent::new(OPEN_FILES, |_| 1),
            volumes: AtomicU64::new(1),
            derived: AtomicU64::new(DERIVED),
        })
    }

    /// The number that the inode numbers of a new container are added to.
    pub fn volume_base(&self) -> Result<u64> {
        let serial = self.volumes.fetch_add(1, Relaxed);
        limits::check("the number of open containers", serial, (DERIVED >> INODE_BITS) - 1)?;
        Ok(serial << INODE_BITS)
    }

    /// The first of `count` unused node numbers.
    pub fn derived_numbers(&self, count: u64) -> u64 {
        self.derived.fetch_add(count, Relaxed)
    }
}

/// The values last used, up to a total weight, so that memory does not grow with a walk.
pub struct Recent<K, V> {
    most: usize,
    weigh: fn(&V) -> usize,
    state: Mutex<(LruCache<K, V>, usize)>,
}

impl<K: std::hash::Hash + Eq, V: Clone> Recent<K, V> {
    /// Kept whatever they weigh: a path through huge folders must not list them again and again.
    const FEWEST: usize = 8;

    fn new(most: usize, weigh: fn(&V) -> usize) -> Self {
        Self { most, weigh, state: Mutex::new((LruCache::unbounded(), 0)) }
    }

    pub fn get(&self, key: K, make: impl FnOnce() -> Result<V>) -> Result<V> {
        if let Some(value) = self.state.lock().0.get(&key) {
            return Ok(value.clone());
        }
        let value = make()?;
        let (values, weight) = &mut *self.state.lock();
        if let Some(faster) = values.get(&key) {
            return Ok(faster.clone());
        }
        *weight += (self.weigh)(&value);
        values.put(key, value.clone());
        while *weight > self.most && values.len() > Self::FEWEST {
            *weight -= values.pop_lru().map_or(0, |(_, old)| (self.weigh)(&old));
        }
        Ok(value)
    }
}
