//! A file on a web server, read by range requests and kept in the cache in blocks.

mod object;
mod request;
mod response;

use std::{
    ops::Range,
    sync::{
        Arc, Weak,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    },
    time::{SystemTime, UNIX_EPOCH},
};

use object::{BLOCK, Object};
use request::Client;

use super::{
    Cache, Data, Holes, Identity, Lookup, Memo, Origin, ReadAhead, Source, Span, Src,
    cache::Claim,
    clamp, rest,
    url::{Remote, redact},
};
use crate::{
    error::{Context, Result},
    limits::MIB,
};

/// The blocks in the largest request, and in each that is made ahead of a sequential reader.
const REQUEST_BLOCKS: u64 = 32;
/// The most blocks that are added to a request because it goes on where the last one ended.
const MOST_EXTRA_BLOCKS: u64 = 8;
/// Requests ahead wait on the network and not on a core, so they have threads of their own.
const AHEAD_THREADS: usize = 4;

struct HttpFile {
    this: Weak<Self>,
    name: String,
    url: String,
    identity: Memo<Identity>,
    object: Object,
    len: u64,
    cache: Arc<Cache>,
    owner: u64,
    read_ahead: ReadAhead,
    ahead: AtomicUsize,
    /// The block after the last request that a reader waited for, and the extra blocks in it.
    last: [AtomicU64; 2],
}

/// Fetches the first block, which also tells the size. Returns the file and its time.
pub fn open(url: &str, remote: &Remote, cache: &Arc<Cache>) -> Result<(Src, SystemTime)> {
    let name = redact(url);
    let object = Object::new(Client::new(url, remote)?);
    let head = object.fetch(0, BLOCK)?;
    let version =
        object.version.get().ok_or_else(|| error!(Io, "the server did not give the size"))?;
    if !version.validators.can_vouch() {
        log::warn!(
            "{name}: the server gives neither a strong ETag nor Last-Modified, so only a change of \
             size would be noticed"
        );
    }
    let modified = version.validators.modified.as_deref().and_then(response::parse_date);
    let len = version.len;
    let owner = cache.new_owner();
    cache.try_claim((owner, 0)).map(|claim| claim.fill(Ok(head)));
    let file = Arc::new_cyclic(|this| HttpFile {
        this: this.clone(),
        name,
        url: url.into(),
        identity: Memo::default(),
        object,
        len,
        cache: cache.clone(),
        owner,
        read_ahead: ReadAhead::new(cache, 4 * MIB),
        ahead: AtomicUsize::new(0),
        last: Default::default(),
    });
    Ok((file, modified.unwrap_or(UNIX_EPOCH)))
}

/// A request holds its answer until all of it has been copied into blocks.
fn fetch_memory(blocks: u64) -> u64 {
    blocks.min(REQUEST_BLOCKS) * BLOCK
}

impl HttpFile {
    /// Fetches the claimed first of `blocks`, and in the same request as many of the following as
    /// nobody has or is fetching.
    fn fetch(&self, first: Claim, blocks: Range<u64>) -> Result<Vec<Arc<Data>>> {
        let end = blocks.end.min(blocks.start + REQUEST_BLOCKS).min(self.len.div_ceil(BLOCK));
        let further =
            (blocks.start + 1..end).map_while(|block| self.cache.try_claim((self.owner, block)));
        let claims: Vec<_> = std::iter::once(first).chain(further).collect();
        let offset = blocks.start * BLOCK;
        let bytes = self
            .object
            .fetch(offset, claims.len() as u64 * BLOCK)
            .at(|| format!("{} at byte {offset:#x}", self.name))?;
        claims
            .into_iter()
            .zip(bytes.chunks(BLOCK as usize))
            .map(|(claim, block)| claim.fill(Ok(block.into())))
            .collect()
    }

    /// Returns the first of `blocks`, and any of the following that came with it.
    fn load(&self, blocks: Range<u64>) -> Result<Vec<Arc<Data>>> {
        let claim = match self.cache.lookup((self.owner, blocks.start)) {
            Lookup::Hit(outcome) => return Ok(vec![outcome?]),
            Lookup::Miss(claim) => claim,
        };
        let [end, extra] = &self.last;
        let follows = (0..=1).contains(&blocks.start.wrapping_sub(end.load(Relaxed)));
        let more = if follows { (2 * extra.load(Relaxed)).clamp(1, MOST_EXTRA_BLOCKS) } else { 0 };
        let _room = self.cache.reserve(fetch_memory(blocks.end + more - blocks.start));
        let loaded = self.fetch(claim, blocks.start..blocks.end + more)?;
        end.store(blocks.start + loaded.len() as u64, Relaxed);
        extra.store(more, Relaxed);
        Ok(loaded)
    }

    fn fetch_ahead(&self, range: Range<u64>) {
        let request = REQUEST_BLOCKS * BLOCK;
        for start in (range.start.div_ceil(request)..range.end.min(self.len).div_ceil(request))
            .map(|index| index * REQUEST_BLOCKS)
        {
            let Some(this) =
                self.this.upgrade().filter(|_| self.ahead.load(Relaxed) < AHEAD_THREADS)
            else {
                return;
            };
            self.ahead.fetch_add(1, Relaxed);
            let spawned = std::thread::Builder::new().name("fetch".into()).spawn(move || {
                if let Some(_room) = this.cache.try_reserve(fetch_memory(REQUEST_BLOCKS))
                    && let Some(claim) = this.cache.try_claim((this.owner, start))
                {
                    // The reader that needs these blocks tries again and reports the failure.
                    let _ = this.fetch(claim, start..start + REQUEST_BLOCKS);
                }
                this.ahead.fetch_sub(1, Relaxed);
            });
            if spawned.is_err() {
                self.ahead.fetch_sub(1, Relaxed);
            }
        }
    }
}

impl Source for HttpFile {
    fn layer(&self) -> &str {
        &self.name
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.len)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        Ok(rest(self.len, offset, || Origin::Input))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let count = clamp(self.len, offset, buffer.len());
        let mut done = 0;
        if let Some(range) = self.read_ahead.observe(offset, count) {
            self.fetch_ahead(range);
        }
        while done < count {
            let first = (offset + done as u64) / BLOCK;
            for block in self.load(first..(offset + count as u64).div_ceil(BLOCK))? {
                done += block.copy_to((offset + done as u64) % BLOCK, &mut buffer[done..count]);
            }
        }
        Ok(count)
    }

    fn identity(&self) -> Option<Identity> {
        let version = self.object.version.get()?.validators.strongest()?;
        self.identity.get(|| Identity::of_input(self, self.url.as_bytes(), version)).ok().cloned()
    }

    fn slow_seek(&self) -> bool {
        true
    }

    fn holes(&self) -> Holes {
        Holes::None
    }
}
