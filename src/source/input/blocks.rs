//! Reads a medium on which each request is expensive, in blocks that the cache keeps.

use std::{
    collections::HashSet,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
        mpsc::{self, RecvTimeoutError},
    },
    thread,
};

use super::Medium;
use crate::{
    error::{Context, Result, catch_panic},
    limits::{KIB, MIB},
    progress::{CANCEL_PERIOD, Task, check_cancelled},
    source::{Cache, Data, Lookup, Monitor, ReadAhead, cache::Claim},
    sync::Mutex,
};

/// Fetching less would save no time, as the round trip costs more.
pub const BLOCK: u64 = 64 * KIB;
/// The blocks in the largest request, and in each that is made ahead of a sequential reader.
const REQUEST_BLOCKS: u64 = 32;
/// The most blocks that are added to a request because it goes on where the last one ended.
const MOST_EXTRA_BLOCKS: u64 = 8;
/// What a round trip is worth: 50 ms at 400 Mbit/s.
const ROUND_TRIP: u64 = 2560 * KIB;
/// How far ahead of a reader blocks are fetched, if the cache allows.
const WINDOW: u64 = 16 * MIB;
/// Servers turn away a client that opens many more connections.
const MOST_REQUESTS: usize = 8;

pub struct Blocks {
    name: String,
    medium: Arc<dyn Medium>,
    cache: Arc<Cache>,
    owner: u64,
    read_ahead: ReadAhead,
    /// How many requests are under way.
    requests: Arc<Monitor<usize>>,
    /// The block after the last request that a reader waited for, and the extra blocks in it.
    last_end: AtomicU64,
    last_extra: AtomicU64,
    /// Every block that has ever been fetched.
    fetched: Mutex<HashSet<u64>>,
    /// Whether the last block that a reader waited for had been fetched before.
    is_reading_again: AtomicBool,
}

/// A request holds its answer until all of it has been copied into blocks.
fn fetch_memory(blocks: u64) -> u64 {
    blocks.min(REQUEST_BLOCKS) * BLOCK
}

impl Blocks {
    pub fn new(
        name: &str,
        medium: &Arc<dyn Medium>,
        cache: &Arc<Cache>,
        head: Option<Vec<u8>>,
    ) -> Arc<Self> {
        let owner = cache.new_owner();
        if let Some(head) = head
            && let Some(claim) = cache.try_claim((owner, 0))
        {
            let _ = claim.fill(Ok(head));
        }
        Arc::new(Self {
            name: name.into(),
            medium: medium.clone(),
            cache: cache.clone(),
            owner,
            read_ahead: ReadAhead::through_gaps(WINDOW.min(cache.budget() / 4), ROUND_TRIP),
            requests: Arc::default(),
            last_end: AtomicU64::new(0),
            last_extra: AtomicU64::new(0),
            fetched: Mutex::default(),
            is_reading_again: AtomicBool::new(false),
        })
    }

    pub fn read_exact_at(self: &Arc<Self>, offset: u64, buffer: &mut [u8]) -> Result<()> {
        if let Some(range) = self.read_ahead.observe(offset, buffer.len()) {
            self.fetch_ahead(range);
        }
        let end = (offset + buffer.len() as u64).div_ceil(BLOCK);
        let mut done = 0;
        while done < buffer.len() {
            for block in self.load((offset + done as u64) / BLOCK..end)? {
                done += block.copy_to((offset + done as u64) % BLOCK, &mut buffer[done..]);
            }
        }
        Ok(())
    }

    /// Returns the first of `blocks`, and any of the following that came with it.
    fn load(&self, blocks: Range<u64>) -> Result<Vec<Arc<Data>>> {
        let claim = match self.cache.lookup((self.owner, blocks.start)) {
            Lookup::Hit(outcome) => return Ok(vec![outcome?]),
            Lookup::Miss(claim) => claim,
        };
        self.is_reading_again.store(self.fetched.lock().contains(&blocks.start), Relaxed);
        // A reader that goes on where the last request ended is given twice as much more each time.
        let follows = (0..=1).contains(&blocks.start.wrapping_sub(self.last_end.load(Relaxed)));
        let doubled = (2 * self.last_extra.load(Relaxed)).clamp(1, MOST_EXTRA_BLOCKS);
        let extra = if follows { doubled } else { 0 };
        let _reservation = self.cache.reserve(fetch_memory(blocks.end + extra - blocks.start));
        let (claims, bytes) = self.fetch(claim, blocks.start..blocks.end + extra)?;
        let mut loaded = Vec::new();
        for (claim, block) in claims.into_iter().zip(bytes.chunks(BLOCK as usize)) {
            loaded.push(claim.fill(Ok(block.into()))?);
        }
        self.last_end.store(blocks.start + loaded.len() as u64, Relaxed);
        self.last_extra.store(extra, Relaxed);
        Ok(loaded)
    }

    /// Fetches the claimed first of `blocks`, and in the same request as many of the following as
    /// nobody has or is fetching.
    fn fetch<'a>(
        &'a self,
        first: Claim<'a>,
        blocks: Range<u64>,
    ) -> Result<(Vec<Claim<'a>>, Vec<u8>)> {
        let size = self.medium.size();
        let end = blocks.end.min(blocks.start + REQUEST_BLOCKS).min(size.div_ceil(BLOCK));
        let mut claims = vec![first];
        for block in blocks.start + 1..end {
            let Some(claim) = self.cache.try_claim((self.owner, block)) else { break };
            claims.push(claim);
        }
        let offset = blocks.start * BLOCK;
        let len = (claims.len() as u64 * BLOCK).min(size - offset);
        let medium = self.medium.clone();
        let permit = Permit::wait_for(&self.requests)?;
        let bytes = unless_cancelled(move || {
            let _permit = permit;
            medium.read_vec(offset, len)
        });
        let bytes = bytes.at(|| format!("{} at byte {offset:#x}", self.name))?;
        self.fetched.lock().extend((blocks.start..).take(claims.len()));
        Ok((claims, bytes))
    }

    /// Queues each request that starts in `range`, and the rest of the one that `range` starts in.
    fn fetch_ahead(self: &Arc<Self>, range: Range<u64>) {
        let mut first = range.start / BLOCK;
        while first * BLOCK < range.end.min(self.medium.size()) {
            let end = (first + 1).next_multiple_of(REQUEST_BLOCKS);
            let this = self.clone();
            self.cache.fetchers.spawn(move || this.fetch_if_free(first..end));
            first = end;
        }
    }

    /// Fetches those of `blocks` that nobody has or is fetching.
    fn fetch_if_free(&self, blocks: Range<u64>) {
        if !self.read_ahead.is_awaited(&(blocks.start * BLOCK..blocks.end * BLOCK)) {
            return;
        }
        let Some(_reservation) = self.cache.try_reserve(fetch_memory(REQUEST_BLOCKS)) else {
            return;
        };
        for block in blocks.start..blocks.end.min(self.medium.size().div_ceil(BLOCK)) {
            // At its end, one file runs into the next, which another thread may be done with.
            if self.fetched.lock().contains(&block) && !self.is_reading_again.load(Relaxed) {
                continue;
            }
            let Some(claim) = self.cache.try_claim((self.owner, block)) else { continue };
            // The reader that needs these blocks tries again and reports the failure.
            let Ok((claims, bytes)) = self.fetch(claim, block..blocks.end) else { return };
            for (claim, block) in claims.into_iter().zip(bytes.chunks(BLOCK as usize)) {
                claim.fill_unread(block.into());
            }
        }
    }
}

/// The right to make one request.
struct Permit(Arc<Monitor<usize>>);

impl Permit {
    fn wait_for(requests: &Arc<Monitor<usize>>) -> Result<Self> {
        *requests.wait_until(|&count| count < MOST_REQUESTS)? += 1;
        Ok(Self(requests.clone()))
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.update(|count| *count -= 1);
    }
}

/// Makes a request that may block for minutes. Nothing can interrupt it, so it runs on a thread of
/// its own, which is left behind if the task is cancelled.
pub fn unless_cancelled<T: Send + 'static>(
    request: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if !Task::with_current(|task| task.is_watched()) {
        return request();
    }
    let (sender, receiver) = mpsc::channel();
    thread::Builder::new().name("fetch".into()).spawn(move || {
        let _ = sender.send(catch_panic(request));
    })?;
    loop {
        match receiver.recv_timeout(CANCEL_PERIOD) {
            Ok(outcome) => return outcome,
            Err(RecvTimeoutError::Timeout) => check_cancelled()?,
            Err(RecvTimeoutError::Disconnected) => {
                bail!(Io, "the request has ended without an answer")
            }
        }
    }
}
