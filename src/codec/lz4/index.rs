//! Places each LZ4 block in the decoded stream, and decodes it as a unit.
//!
//! A block does not state its decoded length, and a writer that flushes leaves short blocks
//! anywhere. So each is measured, unless the frame's size proves that all are full.

use std::sync::Arc;

use twox_hash::XxHash32;

use super::{
    block::{decode_block, decoded_len},
    walk::{Block, Found, Walk},
};
use crate::{
    codec::saved::LayerIndex,
    error::{Context, Result},
    limits::{self, MAX_EXTENTS},
    source::{Decode, Extents, Fields, Indexer, Mapping, Slicing, Src, Unit, Window},
    sync::RwLock,
};

/// The blocks found so far, with their decoded lengths.
pub struct Blocks {
    pub stored: Src,
    pub list: RwLock<Vec<(Block, u32)>>,
}

/// Opens the rest of a file, from a linked frame on.
type OpenLinked = Box<dyn Fn(&Src) -> Result<Src> + Send>;

pub struct Lz4Indexer {
    blocks: Arc<Blocks>,
    saved: Option<Arc<LayerIndex>>,
    open_linked: OpenLinked,
    /// Everything from the first linked frame on, once the walk has come to one.
    pub linked: Option<Src>,
    window: Window,
    pub walk: Walk,
    placed: Placed,
}

/// How much of the current frame has been placed.
#[derive(Default)]
struct Placed {
    blocks: u64,
    decoded_len: u64,
}

impl Lz4Indexer {
    pub fn new(
        blocks: &Arc<Blocks>,
        saved: Option<Arc<LayerIndex>>,
        open_linked: OpenLinked,
    ) -> Self {
        Self {
            blocks: blocks.clone(),
            saved,
            open_linked,
            linked: None,
            window: Window::new(&blocks.stored),
            walk: Walk::default(),
            placed: Placed::default(),
        }
    }

    fn measure(&self, block: &Block) -> Result<u32> {
        if !block.compressed {
            return Ok(block.stored_len);
        }
        if let Some(saved) = &self.saved
            && let Some(len) = saved.block_size(block.offset)
            && len <= block.frame.block_max.into()
        {
            return Ok(len as u32);
        }
        let bytes = self.blocks.stored.read_vec(block.offset, block.stored_len.into())?;
        let len = decoded_len(&bytes).filter(|&len| len <= block.frame.block_max.into());
        let len = len.ok_or_else(|| error!(Damaged, "the data is corrupt"))?;
        if let Some(saved) = &self.saved {
            saved.set_block_size(block.offset, len);
        }
        Ok(len as u32)
    }

    /// Lists the rest of the frame from `first` on, and measures only its last block. That succeeds
    /// if the frame's size adds up with all other blocks full: none can be more than full, so none
    /// can be short.
    fn full_blocks(&mut self, first: Block, mut walk: Walk) -> Option<(Vec<(Block, u32)>, Walk)> {
        let most = first.frame.block_max;
        let size = first.frame.content_size?;
        let mut blocks = vec![(first, most)];
        while !blocks.last()?.0.last && (blocks.len() as u64) < MAX_EXTENTS / 4 {
            let Ok(Found::Block(block)) = walk.next(&self.blocks.stored, &mut self.window) else {
                return None;
            };
            blocks.push((block, most));
        }
        let last = blocks.last_mut()?;
        last.1 = self.measure(&last.0).ok()?;
        let total: u64 = blocks.iter().map(|block| u64::from(block.1)).sum();
        (self.placed.decoded_len + total == size).then_some((blocks, walk))
    }

    fn place(&mut self, block: Block, len: u32, extents: &RwLock<Extents>) -> Result<()> {
        self.placed.blocks += 1;
        self.placed.decoded_len += u64::from(len);
        if block.last || block.frame.legacy {
            let found = std::mem::take(&mut self.placed).decoded_len;
            let declared = block.frame.content_size.unwrap_or(found);
            ensure!(found == declared, Damaged, "the frame holds {found} bytes, not {declared}");
        }
        let mut list = self.blocks.list.write();
        limits::check("the number of lz4 blocks", list.len() as u64 + 1, MAX_EXTENTS / 4)?;
        list.push((block, len));
        extents
            .write()
            .push(len.into(), Mapping::Encoded { unit: list.len() as u32 - 1, offset: 0 })
    }

    fn advance(&mut self, extents: &RwLock<Extents>) -> Result<bool> {
        let stored = self.blocks.stored.clone();
        let mut walk = self.walk;
        let block = match walk.next(&stored, &mut self.window)? {
            Found::Block(block) => block,
            Found::End => return Ok(false),
            Found::Linked(start) => {
                let linked = (self.open_linked)(&stored.slice_from("lz4", start))?;
                let len = linked.len()?;
                let mut extents = extents.write();
                let piece = extents.add_source(linked.clone(), 0);
                self.linked = Some(linked);
                return extents.push(len, piece).map(|()| false);
            }
        };
        // The first block is enough for detection, so the walk waits for the second.
        let shortcut = self.placed.blocks == 1 && !stored.slow_seek();
        let full_blocks = if shortcut { self.full_blocks(block, walk) } else { None };
        let (blocks, walk) = match full_blocks {
            Some(rest) => rest,
            None => (vec![(block, self.measure(&block)?)], walk),
        };
        self.walk = walk;
        blocks.into_iter().try_for_each(|(block, len)| self.place(block, len, extents))?;
        Ok(true)
    }
}

impl Indexer for Lz4Indexer {
    fn step(&mut self, extents: &RwLock<Extents>) -> Result<bool> {
        let position = self.walk.position;
        self.advance(extents).at(|| format!("lz4 block at byte {position:#x}"))
    }
}

impl Decode for Blocks {
    fn len(&self, index: u64) -> Result<u64> {
        Ok(self.list.read()[index as usize].1.into())
    }

    fn describe(&self, index: u64) -> Result<Unit> {
        let (block, _) = self.list.read()[index as usize];
        let stored = Some(self.stored.slice("lz4", block.offset, block.stored_len.into()));
        Ok(Unit { codec: if block.compressed { "lz4" } else { "none" }, stored, base: None })
    }

    fn decode(&self, index: u64, output: &mut [u8]) -> Result<()> {
        let (block, _) = self.list.read()[index as usize];
        decode_stored(&self.stored, &block, output)
            .at(|| format!("block {index} at stored byte {:#x}", block.offset))
    }
}

fn decode_stored(stored: &Src, block: &Block, output: &mut [u8]) -> Result<()> {
    let checksum_len = if block.frame.block_checksums { 4 } else { 0 };
    let bytes = stored.read_vec(block.offset, u64::from(block.stored_len) + checksum_len)?;
    let (data, checksum) = bytes.split_at(block.stored_len as usize);
    let is_sound = checksum.is_empty() || checksum.le32(0)? == XxHash32::oneshot(0, data);
    ensure!(is_sound, Damaged, "it fails its checksum");
    if block.compressed {
        return decode_block(data, output);
    }
    ensure!(data.len() == output.len(), Damaged, "it is shorter than the frame's size needs");
    output.copy_from_slice(data);
    Ok(())
}
