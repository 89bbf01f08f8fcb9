//! Serves the small records of a file system from the pages that were read last.

use std::{num::NonZeroUsize, sync::Arc};

use lru::LruCache;

use super::{Cache, Src, cache::Key};
use crate::{error::Result, sync::Mutex};

/// The usual block of a file system, so a page lies in one chunk or unit of whatever is below.
const PAGE: u64 = 4096;
const PAGES_KEPT: NonZeroUsize = NonZeroUsize::new(64).unwrap();

/// The pages, by owner and offset. All file systems of a tree share them, so that memory does not
/// grow with their number.
pub struct Pages(Mutex<LruCache<Key, Vec<u8>>>);

impl Default for Pages {
    fn default() -> Self {
        Self(Mutex::new(LruCache::new(PAGES_KEPT)))
    }
}

/// Reads inodes and the like. Those of one folder lie together, and each is read for its attributes
/// and again for its data, so most reads need not reach the source.
pub struct Records {
    source: Src,
    owner: u64,
    cache: Arc<Cache>,
}

impl Records {
    pub fn new(source: &Src, cache: &Arc<Cache>) -> Self {
        Self { source: source.clone(), owner: cache.new_owner(), cache: cache.clone() }
    }

    /// Gives exactly `len` bytes at `offset`. Damage elsewhere in their page does not cost them.
    pub fn read(&self, offset: u64, len: u64) -> Result<Vec<u8>> {
        let within = offset % PAGE;
        if len > PAGE - within {
            return self.source.read_vec(offset, len);
        }
        let start = offset - within;
        let record_in = |page: &[u8]| page[within as usize..][..len as usize].to_vec();
        let Pages(pages) = &self.cache.record_pages;
        if let Some(page) = pages.lock().get(&(self.owner, start)) {
            return Ok(record_in(page));
        }
        match self.source.read_vec(start, PAGE) {
            Ok(page) => {
                let record = record_in(&page);
                pages.lock().put((self.owner, start), page);
                Ok(record)
            }
            // The damage, or the end of the source, may lie beside the record.
            Err(error) if error.is_lasting() => self.source.read_vec(offset, len),
            Err(error) => Err(error),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::Memory;

    #[test]
    fn records_equal_plain_reads_across_pages_and_up_to_a_cut() {
        let bytes: Vec<u8> = (0..80 * PAGE + 100).map(|at| (at % 251) as u8).collect();
        let source = Memory::source(bytes);
        let records = Records::new(&source, &Cache::new(0));
        for offset in (0..81 * PAGE).step_by(61) {
            assert_eq!(records.read(offset, 32).ok(), source.read_vec(offset, 32).ok(), "{offset}");
        }
    }

    #[test]
    fn two_sources_never_share_a_page() {
        let cache = Cache::new(0);
        for byte in [1, 2] {
            let records = Records::new(&Memory::source(vec![byte; PAGE as usize]), &cache);
            assert_eq!(records.read(0, 1).unwrap(), [byte]);
        }
    }
}
