//! Decoder states to resume from: deflate checkpoints, and decoders parked between reads.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
};

use super::decoder::Decoder;
use crate::{
    limits::{KIB, MIB},
    source::Cache,
    sync::Mutex,
};

/// What one checkpoint occupies.
const CHECKPOINT_BYTES: u64 = 48 * KIB;
/// States up to this size are held on top of the cache budget; the rest is taken out of it.
const ALLOWANCE: u64 = 12 * MIB;
/// How many decoders may wait for their reader's next read. Those that have checkpoints to fall
/// back on and those that would have to start over are counted apart.
const PARKED: usize = 16;
/// This many decoders without checkpoints stay however much memory they hold, because `diff` reads
/// two streams by turns.
const ALWAYS_PARKED: usize = 3;

/// A stream, and the unit of it that a decoder would produce next.
type Position = (u64, u64);

/// The restart points of every stream of a mount, in bounded memory.
pub struct Restarts {
    cache: Arc<Cache>,
    most_checkpoints: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    checkpoints: BTreeMap<Position, Decoder>,
    /// The checkpoints by their rank, which is the number of trailing zeros of the unit number.
    /// Dropping the lowest rank first doubles the spacing evenly across all streams.
    ranks: BTreeSet<(u32, Position)>,
    /// The decoders that wait for their reader, oldest first. The first queue is for codecs without
    /// checkpoints, and the second for those with them.
    parked: [VecDeque<(Position, Decoder)>; 2],
}

impl Restarts {
    pub fn new(cache: &Arc<Cache>) -> Self {
        let most_checkpoints = ((ALLOWANCE + cache.budget() / 8) / CHECKPOINT_BYTES) as usize;
        Self { cache: cache.clone(), most_checkpoints, state: Mutex::default() }
    }

    /// The decoder of `stream` that is closest before `unit`, if there is one.
    pub fn take(&self, stream: u64, unit: u64, has_checkpoints: bool) -> Option<Decoder> {
        let state = &mut *self.state.lock();
        let wanted = (stream, 0)..=(stream, unit);
        let parked = &mut state.parked[usize::from(has_checkpoints)];
        let usable = parked.iter().enumerate().filter(|(_, (at, _))| wanted.contains(at));
        let nearest = usable.map(|(slot, (at, _))| (*at, slot)).max();
        // A parked decoder is simply taken, so it wins over a checkpoint at the same place.
        match (state.checkpoints.range(wanted).next_back(), nearest) {
            (Some((at, checkpoint)), _) if nearest.is_none_or(|(other, _)| other < *at) => {
                checkpoint.snapshot()
            }
            _ => parked.remove(nearest?.1).map(|(_, decoder)| decoder),
        }
    }

    /// Keeps a copy of `decoder`, unless all that fit have a higher rank.
    pub fn checkpoint(&self, position: Position, decoder: &Decoder) {
        let rank = position.1.trailing_zeros();
        let mut state = self.state.lock();
        let full = state.ranks.len() >= self.most_checkpoints;
        let outranked = full && state.ranks.first().is_some_and(|lowest| lowest.0 >= rank);
        if outranked || state.checkpoints.contains_key(&position) {
            return;
        }
        let Some(copy) = decoder.snapshot() else { return };
        if full && let Some((_, lowest)) = state.ranks.pop_first() {
            state.checkpoints.remove(&lowest);
        }
        state.checkpoints.insert(position, copy);
        state.ranks.insert((rank, position));
        self.account(&state);
    }

    /// Keeps `decoder` for a reader that goes on where it stopped.
    pub fn park(&self, position: Position, decoder: Decoder, has_checkpoints: bool) {
        let mut state = self.state.lock();
        let parked = &mut state.parked[usize::from(has_checkpoints)];
        parked.push_back((position, decoder));
        let most = ALLOWANCE + self.cache.budget() / 2;
        while parked.len() > PARKED || (parked.len() > ALWAYS_PARKED && weight(parked) > most) {
            parked.pop_front();
        }
        self.account(&state);
    }

    /// Drops all that is kept for `stream`.
    pub fn forget(&self, stream: u64) {
        let state = &mut *self.state.lock();
        while let Some((&at, _)) = state.checkpoints.range((stream, 0)..=(stream, u64::MAX)).next()
        {
            state.checkpoints.remove(&at);
            state.ranks.remove(&(at.1.trailing_zeros(), at));
        }
        for parked in &mut state.parked {
            parked.retain(|(at, _)| at.0 != stream);
        }
    }

    fn account(&self, state: &State) {
        let parked: u64 = state.parked.iter().map(weight).sum();
        let bytes = state.ranks.len() as u64 * CHECKPOINT_BYTES + parked;
        self.cache.set_lent(bytes.saturating_sub(ALLOWANCE));
    }
}

fn weight(parked: &VecDeque<(Position, Decoder)>) -> u64 {
    parked.iter().map(|(_, decoder)| decoder.memory()).sum()
}
