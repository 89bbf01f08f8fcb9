//! An archive without a directory, which is indexed only as far as lookups need.

use std::sync::{Arc, OnceLock};

use super::{Archive, Builder, Entry, ROOT};
use crate::{
    error::Result,
    format::files::{FileSystem, Listing, Stat},
    limits::MIB,
    source::{LongMutex, Src},
    sync::RwLock,
};

/// Reads the members of an archive from the front.
pub trait Walker: Send {
    /// Reads one member, and has `add` run what adds it. Returns whether there may be more.
    fn step(&mut self, add: &AddTo) -> Result<bool>;

    /// The offset at which the next step reads.
    fn position(&self) -> u64;

    /// The stored path of the member at `index`, if that has been read.
    fn path(&self, index: usize) -> Option<&[u8]>;
}

/// Lends the builder. Those who look at it meanwhile wait, so nothing may be read during the loan.
pub type AddTo<'a> = dyn Fn(&mut dyn FnMut(&mut Builder) -> Result<()>) -> Result<()> + 'a;

pub struct GrowingArchive<W> {
    walker: LongMutex<W>,
    /// It is taken when the archive is finished.
    builder: RwLock<Option<Builder>>,
    /// The outcome of the walk, once that has ended.
    whole: OnceLock<Result<Arc<Archive>>>,
}

impl<W: Walker> GrowingArchive<W> {
    pub fn new(builder: Builder, walker: W) -> Arc<Self> {
        let builder = RwLock::new(Some(builder));
        Arc::new(Self { walker: LongMutex::new(walker), builder, whole: OnceLock::new() })
    }

    /// Indexes all of it.
    pub fn whole(&self) -> Result<Arc<Archive>> {
        loop {
            match self.whole.get() {
                Some(whole) => return whole.clone(),
                None => self.index_more()?,
            }
        }
    }

    /// What the walker has learned so far.
    pub fn inspect<T>(&self, look: impl FnOnce(&W) -> T) -> T {
        self.walker.inspect(look)
    }

    fn step(&self, walker: &mut W) -> Result<()> {
        let add = |add: &mut dyn FnMut(&mut Builder) -> Result<()>| {
            add(self.builder.write().as_mut().expect("the walk has not ended"))
        };
        match walker.step(&add) {
            Ok(true) => {}
            Ok(false) => {
                let mut builder = self.builder.write();
                let finished = builder.take().expect("the walk ends once").finish(None);
                self.whole.get_or_init(|| finished);
            }
            // The members before the damage stay, but there is no whole.
            Err(error) if error.is_lasting() => _ = self.whole.set(Err(error)),
            Err(error) => return Err(error),
        }
        Ok(())
    }

    fn with_entry<T>(&self, inode: u64, look: impl FnOnce(&Entry) -> Result<T>) -> Result<T> {
        if let Some(builder) = &*self.builder.read() {
            return look(&builder.entries[inode as usize]);
        }
        look(&self.whole()?.entries[inode as usize])
    }
}

impl<W: Walker> FileSystem for GrowingArchive<W> {
    fn root(&self) -> u64 {
        ROOT.into()
    }

    fn stat(&self, inode: u64) -> Result<Stat> {
        self.with_entry(inode, Entry::measured_stat)
    }

    fn list(&self, inode: u64) -> Result<Arc<Listing>> {
        self.whole()?.list(inode)
    }

    fn list_so_far(&self, inode: u64) -> Option<Arc<Listing>> {
        Some(self.builder.read().as_ref()?.listing_so_far(inode as u32))
    }

    /// Each round of a lookup takes a new listing, so this goes on while the next header is near.
    /// The rounds then grow geometrically, but none passes over a large member unasked.
    fn index_more(&self) -> Result<()> {
        let mut walker = self.walker.lock()?;
        if let Some(whole) = self.whole.get() {
            return whole.clone().map(drop);
        }
        let start = walker.position();
        let limit = start.saturating_add((start / 8).max(MIB));
        while self.whole.get().is_none() && walker.position() < limit {
            self.step(&mut walker)?;
        }
        Ok(())
    }

    fn path_in_stored_order(&self, index: usize) -> Result<Option<Vec<u8>>> {
        loop {
            let has_ended = self.whole.get().is_some();
            let path = self.walker.lock()?.path(index).map(<[u8]>::to_vec);
            if path.is_some() || has_ended {
                return Ok(path);
            }
            self.index_more()?;
        }
    }

    fn parent(&self, inode: u64) -> Option<u64> {
        self.whole().ok()?.parent(inode)
    }

    fn data(&self, inode: u64) -> Result<Src> {
        self.with_entry(inode, |entry| entry.source(None))
    }

    fn renamed(&self) -> &[(Vec<u8>, Vec<u8>)] {
        let _ = self.whole();
        self.whole.get().and_then(|whole| whole.as_ref().ok()).map_or(&[], |whole| whole.renamed())
    }
}
