//! The sources at the bottom of every stack: a local file, a file on a server, or a caller's reader.

mod blocks;
mod file;
mod reader;

use std::sync::Arc;

use blocks::Blocks;
#[cfg(feature = "http")]
pub use blocks::{BLOCK, unless_cancelled};
pub use file::LocalFile;
pub use reader::{ReadAt, Seeking};

use super::{Cache, Holes, Identity, Memo, Origin, Provenance, Source, Span, Src, clamp, rest};
use crate::{error::Result, progress::check_cancelled};

/// What holds the bytes of an input.
pub trait Medium: Send + Sync {
    fn size(&self) -> u64;

    /// Fills all of `buffer`. The range lies within the size.
    fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> Result<()>;

    /// The same, for a medium that has the bytes in a buffer of its own anyway.
    fn read_vec(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len as usize];
        self.read_exact_at(offset, &mut bytes)?;
        Ok(bytes)
    }

    /// Without this, no index can be saved for it.
    fn provenance(&self) -> Option<Provenance> {
        None
    }
}

pub struct InputSource {
    name: String,
    len: u64,
    medium: Arc<dyn Medium>,
    /// A medium on which each read is expensive is read through these.
    blocks: Option<Arc<Blocks>>,
    identity: Memo<Option<Identity>>,
}

impl InputSource {
    /// An input that is read wherever a parser asks, however little that is.
    pub fn direct(name: String, medium: Arc<dyn Medium>) -> Src {
        Arc::new(Self { name, len: medium.size(), medium, blocks: None, identity: Memo::default() })
    }

    /// An input that is read in large blocks, which `cache` keeps. `head` is the first block, if
    /// that has been read already.
    pub fn cached(
        name: String,
        medium: Arc<dyn Medium>,
        cache: &Arc<Cache>,
        head: Option<Vec<u8>>,
    ) -> Src {
        let blocks = Some(Blocks::new(&name, &medium, cache, head));
        Arc::new(Self { name, len: medium.size(), medium, blocks, identity: Memo::default() })
    }
}

impl Source for InputSource {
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
        check_cancelled()?;
        let count = clamp(self.len, offset, buffer.len());
        match &self.blocks {
            Some(blocks) => blocks.read_exact_at(offset, &mut buffer[..count])?,
            None => self.medium.read_exact_at(offset, &mut buffer[..count])?,
        }
        Ok(count)
    }

    fn identity(&self) -> Option<Identity> {
        let identity = self.identity.get(|| match self.medium.provenance() {
            Some(provenance) => Identity::of_input(self, provenance).map(Some),
            None => Ok(None),
        });
        identity.ok()?.clone()
    }

    fn slow_seek(&self) -> bool {
        self.blocks.is_some()
    }

    fn holes(&self) -> Holes {
        Holes::None
    }
}
