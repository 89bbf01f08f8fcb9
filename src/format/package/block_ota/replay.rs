//! Runs the commands of a list over a map of the partition rather than over its data.
//!
//! The device works in place. Here each command takes a snapshot of where its blocks come from, so
//! later writes cannot disturb it, and a stash costs no data.

use std::{collections::HashMap, sync::Arc};

use super::{
    LAYER,
    list::{BLOCK, Buffer, Command, HashTreeCommand, Ranges, Transfer},
    transfer::{Patch, Patches, Step, Update},
};
use crate::{
    codec::{digest::Algorithm, hash_tree::HashTree},
    error::{Error, Result},
    limits::{
        self, MAX_TRANSFER_CHAIN, MAX_TRANSFER_RANGES, MAX_TRANSFER_SOURCE, MAX_TRANSFERS, MIB,
    },
    source::{Cache, Canvas, Extents, Guarded, Mapping, Src, Units},
};

/// The generator makes one command of each changed file, and most of those are smaller than this.
const TYPICAL_PATCH: u64 = MIB;

/// The numbers that every replay gives its first sources, and its one cause of loss.
const NEW_DATA: u32 = 0;
const OLD_IMAGE: u32 = 1;
const NO_BASE: Mapping = Mapping::Missing(0);

/// What the partition holds before the first command.
#[derive(Clone)]
pub enum Before {
    /// A full update does not care.
    Nothing,
    Old(Src),
    /// The update is incremental, but the earlier build is not given.
    Unknown(Error),
}

/// Some bytes, as the length and the origin of each run.
type Runs = Vec<(u64, Mapping)>;

/// Something that blocks come from.
struct BlockSource {
    bytes: Src,
    /// The longest chain of commands that it is made by.
    depth: u32,
}

pub struct Replay<'a> {
    update: Arc<Update>,
    cache: Arc<Cache>,
    before: Before,
    /// What the commands have written so far.
    pub written: Canvas,
    /// What a [`Mapping::Raw`] refers to.
    sources: Vec<BlockSource>,
    /// What a [`Mapping::Encoded`] refers to. The source is the patch as a later command reads it.
    patches: Vec<(Patch, BlockSource)>,
    stashes: HashMap<&'a str, Runs>,
    /// The transfers with a hash whose source is nothing but the old image.
    pub witnesses: Vec<Arc<Step>>,
    /// How many bytes of `new.dat` have been used.
    new_offset: u64,
    /// How many runs have been looked up, which bounds both the memory and the work.
    run_count: u64,
}

impl<'a> Replay<'a> {
    pub fn new(update: &Arc<Update>, cache: &Arc<Cache>, new_data: &Src, before: &Before) -> Self {
        let mut sources = vec![BlockSource { bytes: new_data.clone(), depth: 0 }];
        if let Before::Old(old) = before {
            sources.push(BlockSource { bytes: old.clone(), depth: 0 });
        }
        Self {
            update: update.clone(),
            cache: cache.clone(),
            before: before.clone(),
            written: Canvas::default(),
            sources,
            patches: Vec::new(),
            stashes: HashMap::new(),
            witnesses: Vec::new(),
            new_offset: 0,
            run_count: 0,
        }
    }

    pub fn run(&mut self, line: u64, command: Command<'a>) -> Result<()> {
        match command {
            Command::New(blocks) => {
                let mapping = Mapping::Raw { source: NEW_DATA, offset: self.new_offset };
                self.new_offset = self.new_offset.saturating_add(blocks.len());
                self.write(&blocks, mapping)
            }
            Command::Zero(blocks) => self.write(&blocks, Mapping::Fill([0; 4])),
            Command::Erase(blocks) => self.write(&blocks, Mapping::Hole),
            Command::ComputeHashTree(command) => self.compute_hash_tree(command),
            Command::Stash { id, blocks } => {
                let runs = self.read(&blocks)?;
                self.stashes.insert(id, runs);
                Ok(())
            }
            Command::Free { id } => {
                self.stashes.remove(id);
                Ok(())
            }
            Command::Transfer(transfer) => self.transfer(line, &transfer),
        }
    }

    /// Lays one run over `blocks`.
    fn write(&mut self, blocks: &Ranges, mapping: Mapping) -> Result<()> {
        scatter(&mut self.written, &[(blocks.len(), mapping)], blocks)
    }

    /// Where `blocks` come from now.
    fn read(&mut self, blocks: &Ranges) -> Result<Runs> {
        let unwritten = match self.before {
            Before::Nothing => Mapping::Hole,
            Before::Old(_) => Mapping::Raw { source: OLD_IMAGE, offset: 0 },
            Before::Unknown(_) => NO_BASE,
        };
        let mut runs = Runs::new();
        for &(offset, len) in &blocks.0 {
            let found = self.written.runs(offset, len, unwritten);
            self.count_runs(found.len())?;
            runs.extend(found);
        }
        Ok(runs)
    }

    fn count_runs(&mut self, count: usize) -> Result<()> {
        self.run_count += count as u64;
        let what = "the number of ranges that commands read";
        limits::check(what, self.run_count, MAX_TRANSFER_RANGES)
    }

    /// Where the source of a transfer comes from.
    fn assemble(&mut self, buffer: &Buffer) -> Result<Runs> {
        let mut canvas = Canvas::default();
        let mut placed = buffer.places.len();
        scatter(&mut canvas, &self.read(&buffer.blocks)?, &buffer.places)?;
        // Each further place may split a run.
        self.count_runs(buffer.places.0.len().saturating_sub(1))?;
        for (id, places) in &buffer.stashes {
            let stash = self.stashes.get(id);
            let stash = stash.ok_or_else(|| error!(Damaged, "there is no stash {id:.40}"))?;
            scatter(&mut canvas, stash, places)?;
            placed = placed.saturating_add(places.len());
            self.count_runs(stash.len() + places.0.len().saturating_sub(1))?;
        }
        let is_tiled = [placed, canvas.painted(), canvas.end()] == [buffer.len; 3];
        ensure!(is_tiled, Damaged, "its source does not name each of its blocks once");
        Ok(canvas.runs(0, buffer.len, Mapping::Hole))
    }

    /// The bytes of `runs`, as the source of one more command.
    fn join(&self, runs: &Runs) -> Result<BlockSource> {
        let mut extents = Extents::default();
        let mut depth = 0;
        for &(len, mapping) in runs {
            let (block_source, offset) = match mapping {
                Mapping::Raw { source, offset } => (&self.sources[source as usize], offset),
                Mapping::Encoded { unit, offset } => (&self.patches[unit as usize].1, offset),
                Mapping::Fill(_) | Mapping::Hole | Mapping::Missing(_) => {
                    extents.push(len, mapping)?;
                    continue;
                }
            };
            depth = depth.max(block_source.depth);
            let mapping = extents.add_source(block_source.bytes.clone(), offset);
            extents.push(len, mapping)?;
        }
        let chain = "the length of a chain of commands that read what others wrote";
        limits::check(chain, depth.into(), MAX_TRANSFER_CHAIN)?;
        let count = (self.sources.len() + self.patches.len()) as u64;
        limits::check("the number of commands that read blocks", count, MAX_TRANSFERS)?;
        Ok(BlockSource { bytes: extents.finish(LAYER), depth: depth + 1 })
    }

    fn add_source(&mut self, block_source: BlockSource) -> Mapping {
        self.sources.push(block_source);
        Mapping::Raw { source: self.sources.len() as u32 - 1, offset: 0 }
    }

    fn transfer(&mut self, line: u64, transfer: &Transfer) -> Result<()> {
        let runs = self.assemble(&transfer.source)?;
        let target_len = transfer.target.len();
        if transfer.patch.is_none() {
            let fits = transfer.source.len == target_len;
            ensure!(fits, Damaged, "its source and its target differ in length");
            if transfer.hashes.is_none() {
                return scatter(&mut self.written, &runs, &transfer.target);
            }
        }
        if runs.iter().any(|(_, mapping)| *mapping == NO_BASE) {
            return self.write(&transfer.target, NO_BASE);
        }
        let what = "the size of the source of a command";
        limits::check(what, transfer.source.len, MAX_TRANSFER_SOURCE)?;
        let BlockSource { bytes: source, depth } = self.join(&runs)?;
        let step =
            Arc::new(Step { update: self.update.clone(), line, source, hashes: transfer.hashes });
        if step.hashes.is_some()
            && runs.iter().all(|run| matches!(run.1, Mapping::Raw { source: OLD_IMAGE, .. }))
        {
            self.witnesses.push(step.clone());
        }
        let mapping = match transfer.patch {
            None => self.add_source(BlockSource {
                bytes: Guarded::source("move", target_len, step),
                depth,
            }),
            Some(range) => {
                let patch = Patch { step, range, target_len };
                // The generator lets no command read a patched block. Where one does, the patch is
                // a unit of its own too, as the units of the image cannot refer to themselves.
                let bytes =
                    Units::single(LAYER, &self.cache, Arc::new(Patches(vec![patch.clone()])))?;
                self.patches.push((patch, BlockSource { bytes, depth }));
                Mapping::Encoded { unit: self.patches.len() as u32 - 1, offset: 0 }
            }
        };
        self.write(&transfer.target, mapping)
    }

    fn compute_hash_tree(&mut self, command: HashTreeCommand) -> Result<()> {
        let [(_, len)] = command.tree.0[..] else { bail!(Damaged, "the tree is not one range") };
        let algorithm = Algorithm::named(command.algorithm)?;
        let runs = self.read(&command.data)?;
        if runs.iter().any(|(_, mapping)| *mapping == NO_BASE) {
            return self.write(&command.tree, NO_BASE);
        }
        let BlockSource { bytes: data, depth } = self.join(&runs)?;
        let tree =
            HashTree { data, algorithm, salt: command.salt, data_block: BLOCK, hash_block: BLOCK };
        let bytes = tree.into_source(len, Some(command.root_digest), &self.cache)?;
        let mapping = self.add_source(BlockSource { bytes, depth });
        self.write(&command.tree, mapping)
    }

    /// The image of `size` bytes, with `unwritten` in the blocks that no command writes.
    pub fn image(&self, size: u64, unwritten: &Before) -> Result<Src> {
        let mut extents = Extents::default();
        for block_source in &self.sources {
            extents.add_source(block_source.bytes.clone(), 0);
        }
        if !self.patches.is_empty() {
            let patches = Patches(self.patches.iter().map(|(patch, _)| patch.clone()).collect());
            extents.set_units(Units::new(&self.cache, Arc::new(patches), TYPICAL_PATCH));
        }
        let mut canvas = Canvas::default();
        match unwritten {
            Before::Nothing => {}
            Before::Old(old) => canvas.paint(0, old.len()?, extents.add_source(old.clone(), 0))?,
            Before::Unknown(cause) => canvas.paint(0, size, extents.add_cause(cause.clone()))?,
        }
        canvas.paint_over(&self.written)?;
        canvas.lay_out(&mut extents, size, Mapping::Hole)?;
        Ok(extents.finish(LAYER))
    }
}

/// Paints `runs` over `places`, both in order.
fn scatter(canvas: &mut Canvas, runs: &[(u64, Mapping)], places: &Ranges) -> Result<()> {
    let total = runs.iter().fold(0, |sum, (len, _)| len.saturating_add(sum));
    ensure!(total == places.len(), Damaged, "it has more blocks than places for them, or fewer");
    let mut places = places.0.iter().copied();
    let mut place = (0, 0);
    for &(mut len, mut mapping) in runs {
        while len > 0 {
            if place.1 == 0 {
                place = places.next().ok_or_else(|| error!(Damaged, "its ranges are too long"))?;
            }
            let (offset, len_left) = place;
            let count = len.min(len_left);
            canvas.paint(offset, count, mapping)?;
            place = (offset + count, len_left - count);
            mapping = mapping.advanced(count);
            len -= count;
        }
    }
    Ok(())
}
