//! dm-verity hash trees, which updates leave to the device to compute.

use std::sync::Arc;

use super::digest::Algorithm;
use crate::{
    error::Result,
    limits::{self, MAX_UNIT},
    source::{Cache, Decode, Src, Unit, Units},
};

/// The tree over some data.
pub struct HashTree {
    pub data: Src,
    pub algorithm: Algorithm,
    pub salt: Vec<u8>,
    pub data_block: u64,
    pub hash_block: u64,
}

impl HashTree {
    /// The space for one digest, which is its length rounded up to a power of two.
    fn slot(&self) -> u64 {
        self.algorithm.len().next_power_of_two() as u64
    }

    /// The length of each level in bytes, lowest first. A single block of data has no levels.
    fn levels(&self) -> Result<Vec<u64>> {
        // Refusing small blocks also bounds what a long salt can cost for each byte of data.
        for size in [self.data_block, self.hash_block] {
            let is_usable = size.is_power_of_two() && (512..=1 << 16).contains(&size);
            ensure!(is_usable, Damaged, "the hash tree's block size is impossible");
        }
        limits::check("the length of the salt", self.salt.len() as u64, 256)?;
        let mut levels = Vec::new();
        let mut blocks = self.data.len()?.div_ceil(self.data_block);
        while blocks > 1 {
            blocks = (blocks * self.slot()).div_ceil(self.hash_block);
            levels.push(blocks * self.hash_block);
        }
        Ok(levels)
    }

    /// The length of the tree as stored.
    pub fn stored_len(&self) -> Result<u64> {
        Ok(self.levels()?.iter().sum())
    }

    /// Fills `tree`, top level first, and returns the root digest.
    pub fn build(&self, tree: &mut [u8]) -> Result<Vec<u8>> {
        let levels = self.levels()?;
        let slot = self.slot() as usize;
        let mut hasher = self.algorithm.hasher();
        let found = tree.len() as u64;
        let needed = levels.iter().sum::<u64>();
        ensure!(
            found == needed,
            Damaged,
            "the hash tree takes {needed} bytes, but has room for {found}"
        );
        let mut root = vec![0; self.algorithm.len()];
        let mut hash = |block: &[u8], size: u64, slot: &mut [u8]| {
            hasher.update(&self.salt);
            hasher.update(block);
            hasher.update(&vec![0; size as usize - block.len()]);
            let len = hasher.output_size();
            hasher.finalize_into_reset(&mut slot[..len]).expect("the slot has the digest's length");
        };
        tree.fill(0);
        let mut start = tree.len() - levels.first().map_or(0, |&len| len as usize);
        let mut slots =
            if levels.is_empty() { root.chunks_mut(slot) } else { tree[start..].chunks_mut(slot) };
        self.data.scan(|bytes| {
            let blocks = bytes.chunks(self.data_block as usize);
            blocks.zip(&mut slots).for_each(|(block, slot)| hash(block, self.data_block, slot));
            Ok(())
        })?;
        for pair in levels.windows(2) {
            let (above, below) = tree.split_at_mut(start);
            start -= pair[1] as usize;
            let blocks = below[..pair[0] as usize].chunks(self.hash_block as usize);
            blocks
                .zip(above[start..].chunks_mut(slot))
                .for_each(|(block, slot)| hash(block, self.hash_block, slot));
        }
        if !levels.is_empty() {
            hash(&tree[..self.hash_block as usize], self.hash_block, &mut root);
        }
        Ok(root)
    }

    /// The tree as one unit of `len` bytes, computed when first read. It must have the `root`, if
    /// given.
    pub fn into_source(self, len: u64, root: Option<Vec<u8>>, cache: &Arc<Cache>) -> Result<Src> {
        limits::check("the size of a hash tree", len, MAX_UNIT)?;
        Units::single("hash-tree", cache, Arc::new(Computed { tree: self, len, root }))
    }
}

struct Computed {
    tree: HashTree,
    len: u64,
    root: Option<Vec<u8>>,
}

impl Decode for Computed {
    fn len(&self, _: u64) -> Result<u64> {
        Ok(self.len)
    }

    fn describe(&self, _: u64) -> Result<Unit> {
        Ok(Unit { codec: "hash-tree", stored: None, base: Some(self.tree.data.clone()) })
    }

    fn decode(&self, _: u64, output: &mut [u8]) -> Result<()> {
        let root = self.tree.build(output)?;
        ensure!(
            self.root.as_ref().is_none_or(|declared| *declared == root),
            Damaged,
            "the data does not give the declared root hash"
        );
        Ok(())
    }
}
