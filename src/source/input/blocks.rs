//! Reads a medium on which each request is expensive, in blocks that the cache keeps.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
        mpsc::{self, RecvTimeoutError},
    },
    thread,
};

use super::Medium;
use crate::{
    error::{Context, Result, catch_panic},
    limits::{KIB, MIB},
    progress::{CANCEL_PERIOD, Task, check_cancelled},
    source::{Cache, Data, Lookup, ReadAhead, cache::Claim},
};

/// Fetching less would save no time, as the round trip costs more.
pub const BLOCK: u64 = 64 * KIB;
/// The blocks in the largest request, and in each that is made ahead of a sequential reader.
const REQUEST_BLOCKS: u64 = 32;
/// The most blocks that are added to a request because it goes on where the last one ended.
const MOST_EXTRA_BLOCKS: u64 = 8;
/// Requests ahead wait on the network and not on a core, so they have threads of their own.
const AHEAD_THREADS: usize = 4;

pub struct Blocks {
    name: String,
    medium: Arc<dyn Medium>,
    cache: Arc<Cache>,
    owner: u64,
    read_ahead: ReadAhead,
    threads_ahead: AtomicUsize,
    /// The block after the last request that a reader waited for, and the extra blocks in it.
    last_end: AtomicU64,
    last_extra: AtomicU64,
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
            read_ahead: ReadAhead::new(cache, 4 * MIB),
            threads_ahead: AtomicUsize::new(0),
            last_end: AtomicU64::new(0),
            last_extra: AtomicU64::new(0),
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
        // A reader that goes on where the last request ended is given twice as much more each time.
        let follows = (0..=1).contains(&blocks.start.wrapping_sub(self.last_end.load(Relaxed)));
        let doubled = (2 * self.last_extra.load(Relaxed)).clamp(1, MOST_EXTRA_BLOCKS);
        let extra = if follows { doubled } else { 0 };
        let _reservation = self.cache.reserve(fetch_memory(blocks.end + extra - blocks.start));
        let loaded = self.fetch(claim, blocks.start..blocks.end + extra)?;
        self.last_end.store(blocks.start + loaded.len() as u64, Relaxed);
        self.last_extra.store(extra, Relaxed);
        Ok(loaded)
    }

    /// Fetches the claimed first of `blocks`, and in the same request as many of the following as
    /// nobody has or is fetching.
    fn fetch(&self, first: Claim, blocks: Range<u64>) -> Result<Vec<Arc<Data>>> {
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
        let bytes = unless_cancelled(move || medium.read_vec(offset, len))
            .at(|| format!("{} at byte {offset:#x}", self.name))?;
        let blocks = claims.into_iter().zip(bytes.chunks(BLOCK as usize));
        blocks.map(|(claim, block)| claim.fill(Ok(block.into()))).collect()
    }

    fn fetch_ahead(self: &Arc<Self>, range: Range<u64>) {
        let request_len = REQUEST_BLOCKS * BLOCK;
        let end = range.end.min(self.medium.size());
        for request in range.start.div_ceil(request_len)..end.div_ceil(request_len) {
            if self.threads_ahead.load(Relaxed) >= AHEAD_THREADS {
                return;
            }
            self.threads_ahead.fetch_add(1, Relaxed);
            let this = self.clone();
            let spawned = thread::Builder::new().name("fetch".into()).spawn(move || {
                this.fetch_if_free(request * REQUEST_BLOCKS);
                this.threads_ahead.fetch_sub(1, Relaxed);
            });
            if spawned.is_err() {
                self.threads_ahead.fetch_sub(1, Relaxed);
            }
        }
    }

    fn fetch_if_free(&self, first: u64) {
        if let Some(_reservation) = self.cache.try_reserve(fetch_memory(REQUEST_BLOCKS))
            && let Some(claim) = self.cache.try_claim((self.owner, first))
        {
            // The reader that needs these blocks tries again and reports the failure.
            let _ = self.fetch(claim, first..first + REQUEST_BLOCKS);
        }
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
