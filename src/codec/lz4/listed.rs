//! Raw LZ4 blocks whose places and sizes a container lists.

use std::sync::Arc;

use super::decode_block;
use crate::{
    error::{Context, Result},
    limits::{self, MAX_ENTRIES, MAX_UNIT, MIB},
    source::{Cache, Decode, Mapping, Slicing, Src, Unit, Units},
    sync::RwLock,
};

#[derive(Clone, Copy)]
struct Block {
    offset: u64,
    stored_len: u32,
    len: u32,
}

/// Blocks may be added while earlier ones are read.
pub struct ListedBlocks {
    source: Src,
    blocks: RwLock<Vec<Block>>,
}

impl ListedBlocks {
    /// An empty list of blocks in `source`, and the units that its pieces refer to.
    pub fn new(source: &Src, cache: &Arc<Cache>) -> (Arc<Self>, Arc<Units>) {
        let listed = Arc::new(Self { source: source.clone(), blocks: RwLock::default() });
        (listed.clone(), Units::new(cache, listed, MIB))
    }

    /// Adds the block at `offset` that decodes to `len` bytes, and returns the piece for those.
    pub fn add(&self, offset: u64, stored_len: u64, len: u64) -> Result<Mapping> {
        limits::check("the size of an lz4 block", len.max(stored_len), MAX_UNIT)?;
        let mut blocks = self.blocks.write();
        limits::check("the number of lz4 blocks", blocks.len() as u64 + 1, MAX_ENTRIES)?;
        blocks.push(Block { offset, stored_len: stored_len as u32, len: len as u32 });
        Ok(Mapping::Encoded { unit: blocks.len() as u32 - 1, offset: 0 })
    }

    fn block(&self, index: u64) -> Block {
        self.blocks.read()[index as usize]
    }
}

impl Decode for ListedBlocks {
    fn len(&self, index: u64) -> Result<u64> {
        Ok(self.block(index).len.into())
    }

    fn describe(&self, index: u64) -> Result<Unit> {
        let block = self.block(index);
        let stored = self.source.slice("lz4", block.offset, block.stored_len.into());
        Ok(Unit { codec: "lz4", stored: Some(stored), base: None })
    }

    fn working_memory(&self, index: u64) -> Result<u64> {
        Ok(self.block(index).stored_len.into())
    }

    fn decode(&self, index: u64, output: &mut [u8]) -> Result<()> {
        let Block { offset, stored_len, .. } = self.block(index);
        let stored = self.source.read_vec(offset, stored_len.into());
        stored
            .and_then(|stored| decode_block(&stored, output))
            .at(|| format!("lz4 block at byte {offset:#x}"))
    }
}
