//! A small cache for what is cheap to make again.

use std::hash::Hash;

use lru::LruCache;

use crate::{error::Result, progress::check_cancelled, sync::Mutex};

/// So many values are kept whatever they weigh, or a path through huge folders would list them
/// again and again.
const FEWEST: usize = 8;

/// The values last used, up to a total weight, so that memory does not grow with a walk.
pub struct Recent<K, V> {
    max_weight: usize,
    weigh: fn(&V) -> usize,
    kept: Mutex<Kept<K, V>>,
}

struct Kept<K, V> {
    values: LruCache<K, V>,
    weight: usize,
}

impl<K: Hash + Eq, V: Clone> Recent<K, V> {
    pub fn new(max_weight: usize, weigh: fn(&V) -> usize) -> Self {
        let kept = Kept { values: LruCache::unbounded(), weight: 0 };
        Self { max_weight, weigh, kept: Mutex::new(kept) }
    }

    /// The value for `key`. No lock is held while `make` runs, so two threads may both make it.
    pub fn get(&self, key: K, make: impl FnOnce() -> Result<V>) -> Result<V> {
        if let Some(value) = self.kept.lock().values.get(&key) {
            return Ok(value.clone());
        }
        let value = make()?;
        check_cancelled()?;
        let mut kept = self.kept.lock();
        if let Some(made_first) = kept.values.get(&key) {
            return Ok(made_first.clone());
        }
        kept.weight += (self.weigh)(&value);
        kept.values.put(key, value.clone());
        while kept.weight > self.max_weight && kept.values.len() > FEWEST {
            kept.weight -= kept.values.pop_lru().map_or(0, |(_, old)| (self.weigh)(&old));
        }
        Ok(value)
    }
}
