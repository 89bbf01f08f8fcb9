//! The one byte-budgeted store of decoded data.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use lru::LruCache;

use super::{
    records::Pages,
    reservation::{MemoryPool, Reservation},
    wait::Monitor,
    workers::{Workers, cores},
};
use crate::{
    error::Result,
    limits::{KIB, MAX_UNIT, MIB},
    progress::check_cancelled,
    sync::Mutex,
};

/// Below this, the layers of one nested read would evict each other's units.
const SMALLEST_BUDGET: u64 = 8 * MIB;
/// What an entry costs besides its bytes.
const ENTRY_OVERHEAD: u64 = 192;
/// How many half-read oversized units are held, and their total size.
const OVERSIZED_COUNT: usize = 4;
const OVERSIZED_BYTES: u64 = 2 * MAX_UNIT;
/// Evicted buffers of these sizes are kept for the next decode, which then touches no new page.
const SPARE_SIZES: std::ops::RangeInclusive<u64> = 64 * KIB..=4 * MIB;
const SPARE_COUNT: usize = 3;
/// So many requests of 2 MiB fill a link of 1 Gbit/s at a distance of 50 ms, with some to spare.
const FETCHERS: usize = 6;

/// An owner from [`Cache::new_owner`], and a unit of that owner.
pub type Key = (u64, u64);

/// The decoded bytes of one unit.
pub struct Data {
    bytes: Vec<u8>,
    /// How many bytes have been copied out, which tells when an oversized unit is done with.
    served: AtomicU64,
}

impl Data {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Copies from `offset`, and returns how many bytes there were.
    pub fn copy_to(&self, offset: u64, buffer: &mut [u8]) -> usize {
        let rest = self.bytes.get(offset as usize..).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        self.served.fetch_add(count as u64, Relaxed);
        count
    }

    fn is_used_up(&self) -> bool {
        self.served.load(Relaxed) >= self.bytes.len() as u64
    }
}

type Outcome = Result<Arc<Data>>;

/// A decode under way, as those see it who wait for the same unit.
#[derive(Default)]
struct Flight {
    has_ended: bool,
    /// Waiters get it from here, since the cache may have evicted it before they wake, and keeps no
    /// failure that may pass. Without one, the decoder has given up, and a waiter takes over.
    outcome: Option<Outcome>,
}

/// An LRU of decoded units, in which two readers of one unit share one decode.
///
/// No lock is held while decoding, because nested layers re-enter the cache.
pub struct Cache {
    budget: u64,
    owners: AtomicU64,
    /// The memory of the decodes that are under way. Entries are evicted to make up for what they
    /// take.
    decodes: Arc<MemoryPool>,
    state: Mutex<State>,
    /// These are few and of a fixed number, so they stand outside the budget.
    pub(super) record_pages: Pages,
    pub workers: Arc<Workers>,
    /// These wait on the network and not on a core.
    pub fetchers: Arc<Workers>,
}

struct State {
    entries: LruCache<Key, Outcome>,
    bytes: u64,
    /// Units over half the budget, oldest first. One stays until it has been read through,
    /// whatever the budget, or a sequential reader would decode it again for every read.
    oversized: Vec<(Key, Arc<Data>)>,
    /// What has been fetched ahead and not been read yet. In `entries`, the units that are decoded
    /// from the blocks before it would push it out. The oldest go once they take half the budget.
    unread: LruCache<Key, Arc<Data>>,
    unread_bytes: u64,
    /// Bytes of the budget that decoder states occupy.
    lent: u64,
    flights: HashMap<Key, Arc<Monitor<Flight>>>,
    spare: Vec<Vec<u8>>,
}

/// The answer of [`Cache::lookup`].
pub enum Lookup<'a> {
    Hit(Outcome),
    Miss(Claim<'a>),
}

/// The duty to decode a unit. Other readers of the unit wait until it is filled or dropped.
pub struct Claim<'a> {
    cache: &'a Cache,
    key: Key,
    flight: Arc<Monitor<Flight>>,
}

impl Cache {
    pub fn new(budget: u64) -> Arc<Self> {
        let state = State {
            entries: LruCache::unbounded(),
            bytes: 0,
            oversized: Vec::new(),
            unread: LruCache::unbounded(),
            unread_bytes: 0,
            lent: 0,
            flights: HashMap::new(),
            spare: Vec::new(),
        };
        let budget = budget.max(SMALLEST_BUDGET);
        // Decodes may take half the budget. The addition lets a small cache still run a few at once.
        let decodes = MemoryPool::new(budget / 2 + SMALLEST_BUDGET);
        Arc::new(Self {
            budget,
            decodes,
            owners: AtomicU64::new(0),
            state: Mutex::new(state),
            record_pages: Pages::default(),
            workers: Workers::new("ahead", cores()),
            fetchers: Workers::new("fetch", FETCHERS),
        })
    }

    pub fn budget(&self) -> u64 {
        self.budget
    }

    /// A number that keeps one source's keys apart from all others.
    pub fn new_owner(&self) -> u64 {
        self.owners.fetch_add(1, Relaxed)
    }

    /// Whether a unit of `len` bytes is too large to share the budget with others.
    pub fn is_oversized(&self, len: u64) -> bool {
        len > self.budget / 2
    }

    /// Gives `bytes` of the budget to memory that is held elsewhere.
    pub fn set_lent(&self, bytes: u64) {
        self.state.lock().lent = bytes;
    }

    /// Takes `bytes` of the budget for a decode, after waiting for others to end if need be.
    pub fn reserve(&self, bytes: u64) -> Reservation {
        let reservation = self.decodes.reserve(bytes);
        self.trim(&mut self.state.lock());
        reservation
    }

    /// Takes `bytes` of the budget only if they are free. Work ahead of a reader uses this, as it
    /// is dropped rather than made to wait.
    pub fn try_reserve(&self, bytes: u64) -> Option<Reservation> {
        let reservation = self.decodes.try_reserve(bytes)?;
        self.trim(&mut self.state.lock());
        Some(reservation)
    }

    /// Returns the unit, after waiting for whoever is decoding it. If it is neither here nor under
    /// way, the caller gets the duty to decode it.
    pub fn lookup(&self, key: Key) -> Lookup<'_> {
        loop {
            let mut state = self.state.lock();
            if let Some(outcome) = state.get(key) {
                return Lookup::Hit(outcome);
            }
            let Some(flight) = state.flights.get(&key).cloned() else {
                return Lookup::Miss(self.claim(&mut state, key));
            };
            drop(state);
            match flight.wait_until(|flight| flight.has_ended).map(|ended| ended.outcome.clone()) {
                Ok(Some(outcome)) => return Lookup::Hit(outcome),
                Ok(None) => {}
                Err(cancelled) => return Lookup::Hit(Err(cancelled)),
            }
        }
    }

    /// The unit, from `decode` unless it is here or under way.
    pub fn get_or_decode(&self, key: Key, decode: impl FnOnce() -> Result<Vec<u8>>) -> Outcome {
        match self.lookup(key) {
            Lookup::Hit(outcome) => outcome,
            Lookup::Miss(claim) => claim.fill(decode()),
        }
    }

    /// Takes on the duty to decode a unit, unless it is here or under way. This never waits.
    pub fn try_claim(&self, key: Key) -> Option<Claim<'_>> {
        let mut state = self.state.lock();
        if state.unread.contains(&key)
            || state.get(key).is_some()
            || state.flights.contains_key(&key)
        {
            return None;
        }
        Some(self.claim(&mut state, key))
    }

    /// The unit, if it is here.
    pub fn get(&self, key: Key) -> Option<Arc<Data>> {
        self.state.lock().get(key)?.ok()
    }

    /// Drops a unit that is done with.
    pub fn evict(&self, key: Key) {
        let mut state = self.state.lock();
        if let Some(outcome) = state.entries.pop(&key) {
            state.release(outcome);
        }
    }

    /// Waits until nobody is decoding the unit.
    pub fn wait_for(&self, key: Key) -> Result<()> {
        let flight = self.state.lock().flights.get(&key).cloned();
        if let Some(flight) = flight {
            drop(flight.wait_until(|flight| flight.has_ended)?);
        }
        Ok(())
    }

    /// A buffer of `len` bytes to decode into. It may hold old data.
    pub fn buffer(&self, len: usize) -> Vec<u8> {
        if len as u64 >= *SPARE_SIZES.start() {
            let mut state = self.state.lock();
            if self.is_oversized(len as u64) {
                // The memory is freed before it is taken, so that two such units are not held at once.
                state.oversized.retain(|(_, data)| !data.is_used_up());
                self.trim(&mut state);
            } else if let Some(at) = state.spare.iter().position(|spare| spare.len() == len) {
                return state.spare.swap_remove(at);
            }
        }
        vec![0; len]
    }

    fn claim(&self, state: &mut State, key: Key) -> Claim<'_> {
        let flight = Arc::new(Monitor::default());
        state.flights.insert(key, flight.clone());
        Claim { cache: self, key, flight }
    }

    fn insert(&self, key: Key, outcome: Outcome) {
        let mut state = self.state.lock();
        match outcome {
            Ok(data) if self.is_oversized(data.bytes.len() as u64) => {
                state.oversized.push((key, data));
                while state.oversized.len() > OVERSIZED_COUNT
                    || state.oversized_bytes() > OVERSIZED_BYTES
                {
                    state.oversized.remove(0);
                }
            }
            Err(error) if !error.is_lasting() => {}
            // Damage is kept like data, or each read of a damaged unit would decode it again.
            outcome => {
                state.bytes += weight(&outcome);
                if let Some(old) = state.entries.put(key, outcome) {
                    state.bytes -= weight(&old);
                }
            }
        }
        self.trim(&mut state);
    }

    /// Evicts until the entries fit beside everything else.
    fn trim(&self, state: &mut State) {
        let others =
            state.lent + state.unread_bytes + state.oversized_bytes() + self.decodes.reserved();
        let free = self.budget.saturating_sub(others).max(SMALLEST_BUDGET);
        // The newest entry always stays, since its reader is about to come back for more of it.
        while state.bytes > free && state.entries.len() > 1 {
            let Some((_, outcome)) = state.entries.pop_lru() else { break };
            state.release(outcome);
        }
    }
}

fn weight(outcome: &Outcome) -> u64 {
    ENTRY_OVERHEAD + outcome.as_ref().map_or(ENTRY_OVERHEAD, |data| data.bytes.capacity() as u64)
}

impl State {
    /// Accounts for an entry that has been taken out, and keeps its buffer if that is worth it.
    fn release(&mut self, outcome: Outcome) {
        self.bytes -= weight(&outcome);
        // A buffer that a reader still copies from is freed by that reader.
        if let Some(data) = outcome.ok().and_then(Arc::into_inner)
            && SPARE_SIZES.contains(&(data.bytes.len() as u64))
        {
            if self.spare.len() == SPARE_COUNT {
                self.spare.remove(0);
            }
            self.spare.push(data.bytes);
        }
    }

    fn get(&mut self, key: Key) -> Option<Outcome> {
        if let Some(at) = self.oversized.iter().position(|(other, _)| *other == key) {
            self.oversized[at..].rotate_left(1);
            return self.oversized.last().map(|(_, data)| Ok(data.clone()));
        }
        if let Some(data) = self.unread.pop(&key) {
            self.unread_bytes -= data.bytes.len() as u64;
            let outcome = Ok(data);
            self.bytes += weight(&outcome);
            self.entries.put(key, outcome);
        }
        self.entries.get(&key).cloned()
    }

    fn oversized_bytes(&self) -> u64 {
        self.oversized.iter().map(|(_, data)| data.bytes.len() as u64).sum()
    }
}

impl Claim<'_> {
    /// Stores bytes that no reader has asked for yet. Whoever waits for them finds them on waking.
    pub fn fill_unread(self, bytes: Vec<u8>) {
        let mut state = self.cache.state.lock();
        state.unread_bytes += bytes.len() as u64;
        state.unread.put(self.key, Arc::new(Data { bytes, served: AtomicU64::new(0) }));
        while state.unread_bytes > self.cache.budget / 2
            && let Some((_, oldest)) = state.unread.pop_lru()
        {
            state.unread_bytes -= oldest.bytes.len() as u64;
        }
        self.cache.trim(&mut state);
    }

    /// Stores the outcome of the decode and hands it to everyone who waits.
    pub fn fill(self, decoded: Result<Vec<u8>>) -> Outcome {
        // The other readers of this unit have not been cancelled, so one of them decodes it anew.
        if decoded.is_err() {
            check_cancelled()?;
        }
        let outcome = decoded.map(|bytes| Arc::new(Data { bytes, served: AtomicU64::new(0) }));
        self.cache.insert(self.key, outcome.clone());
        self.flight.lock().outcome = Some(outcome.clone());
        outcome
    }
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.cache.state.lock().flights.remove(&self.key);
        self.flight.update(|flight| flight.has_ended = true);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(cache: &Cache, unit: u64, len: u64, decodes: &AtomicU64) -> Arc<Data> {
        match cache.lookup((0, unit)) {
            Lookup::Hit(outcome) => outcome.unwrap(),
            Lookup::Miss(claim) => {
                decodes.fetch_add(1, Relaxed);
                claim.fill(Ok(cache.buffer(len as usize))).unwrap()
            }
        }
    }

    #[test]
    fn readers_of_one_unit_share_one_decode() {
        let cache = Cache::new(0);
        let decodes = AtomicU64::new(0);
        std::thread::scope(|scope| {
            for _ in 0..16 {
                scope.spawn(|| load(&cache, 7, MIB, &decodes));
            }
        });
        assert_eq!(decodes.into_inner(), 1);
    }

    #[test]
    fn the_budget_holds() {
        let cache = Cache::new(10 * MIB);
        let decodes = AtomicU64::new(0);
        for unit in 0..40 {
            load(&cache, unit, MIB, &decodes);
            assert!(cache.state.lock().bytes <= 10 * MIB);
        }
        assert!(cache.get((0, 39)).is_some() && cache.get((0, 0)).is_none());
    }

    #[test]
    fn a_decode_under_way_counts_against_the_budget() {
        let cache = Cache::new(40 * MIB);
        for unit in 0..40 {
            load(&cache, unit, MIB, &AtomicU64::new(0));
        }
        let _reservation = cache.reserve(15 * MIB);
        assert!(cache.state.lock().bytes <= 25 * MIB);
    }

    #[test]
    fn an_oversized_unit_stays_until_it_is_read_through() {
        let cache = Cache::new(0);
        let decodes = AtomicU64::new(0);
        let large = load(&cache, 100, 20 * MIB, &decodes);
        for unit in 0..20 {
            load(&cache, unit, MIB, &decodes);
        }
        load(&cache, 101, 20 * MIB, &decodes);
        assert!(cache.get((0, 100)).is_some());
        large.copy_to(0, &mut vec![0; 20 << 20]);
        load(&cache, 102, 20 * MIB, &decodes);
        assert!(cache.get((0, 100)).is_none());
    }

    #[test]
    fn an_abandoned_decode_passes_to_the_next_reader() {
        let cache = Cache::new(0);
        drop(cache.try_claim((0, 0)).unwrap());
        assert!(matches!(cache.lookup((0, 0)), Lookup::Miss(_)));
    }
}
