//! LZ4 frames and the legacy format, read block by block.

mod block;
pub mod compress;
mod index;
mod linked;
mod listed;
mod walk;

use std::{
    hash::Hasher,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

pub use block::{decode_block, decode_block_start};
use index::{Blocks, Lz4Indexer};
use linked::Linked;
pub use listed::ListedBlocks;
use twox_hash::XxHash32;
use walk::{Flags, Found, Walk};

use super::{Decoding, saved::LayerIndex};
use crate::{
    error::{Context, Error, Result},
    limits::{self, KIB, MAX_NESTING},
    source::{
        Extents, Growing, Holes, Identity, LongMutex, Memo, ReadAhead, Slicing, Source, Span, Src,
        Units, Window, read_spans,
    },
};

pub(super) const FRAME_MAGIC: u32 = 0x184d_2204;
const LEGACY_MAGIC: u32 = 0x184c_2102;
/// The flags of a frame whose data is guarded by a checksum of either kind.
pub(super) const ANY_CHECKSUM: u8 = Flags::BLOCK_CHECKSUM.union(Flags::CONTENT_CHECKSUM).bits();

/// The content checksum is computed in one pass, behind a sequential reader. The kernel reorders
/// requests, so a read this far past the hashed part still continues the pass.
const PASS_SLACK: u64 = 512 * KIB;

pub(super) fn open(stored: &Src, decoding: &Arc<Decoding>, salvage: bool) -> Result<Src> {
    open_after(0, stored, decoding, salvage)
}

/// Opens the linked frames at the start of `stored`, and whatever frames follow them.
/// `changes` counts how often the file has changed to linked frames before.
fn open_linked(changes: u32, stored: &Src, decoding: &Arc<Decoding>, salvage: bool) -> Result<Src> {
    let what = "the number of changes between linked and legacy lz4 frames";
    limits::check(what, changes.into(), MAX_NESTING.into())?;
    let for_rest = decoding.clone();
    let open_rest = move |rest: &Src| open_after(changes + 1, rest, &for_rest, salvage);
    Ok(Linked::open(stored, decoding, Box::new(open_rest)))
}

fn open_after(changes: u32, stored: &Src, decoding: &Arc<Decoding>, salvage: bool) -> Result<Src> {
    let first = match Walk::default().next(stored, &mut Window::new(stored)).at(|| "lz4 frame")? {
        Found::Linked(_) => return open_linked(changes, stored, decoding, salvage),
        Found::Block(block) => Some(block.frame),
        Found::End => None,
    };
    let blocks = Arc::new(Blocks { stored: stored.clone(), list: Default::default() });
    let units = Units::new(
        &decoding.cache,
        blocks.clone(),
        first.map_or(0, |frame| frame.block_max.into()),
    );
    let mut extents = Extents::default();
    extents.set_units(units.clone());
    let (identity, saved) = decoding.layer_index(stored, "lz4 blocks").unzip();
    let decoding = decoding.clone();
    let open_linked = move |linked: &Src| open_linked(changes, linked, &decoding, salvage);
    Ok(Arc::new(Lz4 {
        index: Growing::new(
            extents,
            Lz4Indexer::new(&blocks, saved.clone(), Box::new(open_linked)),
        ),
        blocks,
        units,
        identity,
        saved,
        salvage,
        walked: Memo::default(),
        pass: LongMutex::default(),
        hashed: AtomicU64::new(0),
        failure: OnceLock::new(),
    }))
}

struct Lz4 {
    index: Growing<Lz4Indexer>,
    blocks: Arc<Blocks>,
    units: Arc<Units>,
    identity: Option<Identity>,
    saved: Option<Arc<LayerIndex>>,
    salvage: bool,
    walked: Memo<()>,
    /// The next block to hash for the content checksum, and the hash so far.
    pass: LongMutex<(usize, XxHash32)>,
    hashed: AtomicU64,
    failure: OnceLock<Error>,
}

impl Lz4 {
    /// Follows a reader that goes from front to back, and checks each frame as it is completed.
    fn continue_pass(&self, offset: u64, end: u64) -> Result<()> {
        let hashed = self.hashed.load(Relaxed);
        let continues = end > hashed && offset <= hashed + PASS_SLACK;
        if !continues {
            return Ok(());
        }
        let (next, hasher) = &mut *self.pass.lock()?;
        while self.hashed.load(Relaxed) < end {
            let Some((block, len)) = self.blocks.list.read().get(*next).copied() else { break };
            if block.frame.content_checksum {
                hasher.write(self.units.get(*next as u64)?.bytes());
            }
            if block.last || block.frame.legacy {
                let found = std::mem::take(hasher).finish_32();
                if let Some(declared) = block.content_checksum.filter(|&declared| declared != found)
                {
                    let _ = self.failure.set(error!(
                        Damaged,
                        "the checksum of the lz4 frame is {found:08x}, not {declared:08x}"
                    ));
                    if let Some(saved) = &self.saved {
                        saved.discard();
                    }
                }
            }
            *next += 1;
            self.hashed.fetch_add(len.into(), Relaxed);
        }
        Ok(())
    }
}

impl Source for Lz4 {
    fn layer(&self) -> &str {
        "lz4"
    }

    fn known_len(&self) -> Option<u64> {
        self.index.known_len()
    }

    fn len(&self) -> Result<u64> {
        self.index.complete().map(|()| self.index.indexed())
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        self.index.span_at(offset)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let count = read_spans(self, offset, buffer)?;
        self.continue_pass(offset, offset + count as u64)?;
        self.failure.get().map_or(Ok(count), |failure| Err(failure.clone()))
    }

    fn read_header_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let Some(saved) = &self.saved else { return self.read_at(offset, buffer) };
        saved.read_header(offset, buffer, |buffer| self.read_at(offset, buffer))
    }

    fn identity(&self) -> Option<Identity> {
        self.identity.clone()
    }

    fn holes(&self) -> Holes {
        Holes::None
    }

    fn prepare(&self) -> Result<()> {
        let stored = &self.blocks.stored;
        if self.salvage || stored.slow_seek() {
            return Ok(());
        }
        let walked = self.walked.get(|| {
            let mut walk = Walk::default();
            let mut window = Window::new(stored);
            loop {
                let position = walk.position;
                let found = walk.next(stored, &mut window);
                if !matches!(
                    found.at(|| format!("lz4 block at byte {position:#x}"))?,
                    Found::Block(_)
                ) {
                    return Ok(());
                }
            }
        });
        walked.copied()
    }

    fn read_ahead(&self) -> Option<&ReadAhead> {
        self.units.read_ahead()
    }

    fn remainder(&self) -> Result<Option<Src>> {
        self.index.complete()?;
        match self.index.inspect(|indexer| (indexer.linked.clone(), indexer.walk.position)) {
            (Some(linked), _) => linked.remainder(),
            (None, end) => Ok(Some(self.blocks.stored.slice_from("remainder", end))),
        }
    }
}
