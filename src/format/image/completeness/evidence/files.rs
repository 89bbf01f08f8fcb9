//! Walks a file system in search of a folder or a file that reaches into a gap.

use std::{collections::HashSet, ops::Range, sync::Arc};

use super::{BLOCK, Examined, Gap, Inquiry, Neighbours, Stop, places::StoredRange};
use crate::{
    error::Result,
    format::files::{FileSystem, Kind, Listing},
    limits::MIB,
    source::{Origin, Source, Src, holes::all_zeros},
};

const SECTOR: u64 = 512;
/// If more files than this have data in the gaps, they are not believed to be all zeros.
const MOST_ZERO_FILLED_FILES: usize = 8;
/// Data that ends in this many zeros right before a gap may well go on with zeros.
const ZERO_PADDING: u64 = 32;
/// How far into a file system stored blocks are searched for one that is all zeros.
const ZERO_SEARCH: u64 = 4 * MIB;

/// The files of one file system that have plain data in a gap. That is evidence if the gap cuts a
/// file off in the middle of its data, if the files are many, if the writer stores zeros, or if the
/// gap follows a piece and a file's size is not one that a file of zeros would have.
#[derive(Default)]
struct FilesInGaps {
    /// The offset at which each file enters a gap. Files that share their blocks count once.
    entries: HashSet<u64>,
    first_name: Option<String>,
}

impl Inquiry<'_> {
    pub(super) fn examine_files(&mut self, volume: &Src, files: &dyn FileSystem) -> Examined<()> {
        let mut tally = FilesInGaps::default();
        let mut pending = vec![(files.root(), Kind::Directory, String::from("/"))];
        let mut seen = HashSet::from([files.root()]);
        let mut outcome = Ok(());
        while let Some((inode, kind, name)) = pending.pop() {
            self.count_step()?;
            let examined = match kind {
                Kind::Directory => self.entries_of(files, inode, &name).map(|entries| {
                    pending.extend(entries.into_iter().filter(|entry| seen.insert(entry.0)));
                }),
                _ => self.examine_file(files, inode, &name, &mut tally),
            };
            match examined {
                // One damaged file must not hide the evidence that a later one gives.
                Err(Stop::Inconclusive) => outcome = Err(Stop::Inconclusive),
                other => other?,
            }
        }
        match tally.first_name {
            None => outcome,
            // A writer that stores zeros would have stored these files, even if they were zeros.
            Some(name) if self.stores_zeros(volume)? => Err(has_data(&name)),
            Some(_) => Err(Stop::Inconclusive),
        }
    }

    fn entries_of(
        &self,
        files: &dyn FileSystem,
        inode: u64,
        name: &str,
    ) -> Examined<Vec<(u64, Kind, String)>> {
        let listing = self.attempt(
            || format!("the folder {name} has its entries"),
            || whole_listing(files, inode),
        )?;
        let entries = listing.entries.iter();
        Ok(entries
            .map(|entry| (entry.inode, entry.kind, entry.name.escape_ascii().to_string()))
            .collect())
    }

    fn examine_file(
        &mut self,
        files: &dyn FileSystem,
        inode: u64,
        name: &str,
        tally: &mut FilesInGaps,
    ) -> Examined<()> {
        let data =
            self.attempt(|| format!("the file {name} has its inode"), || data_of(files, inode))?;
        let Some(data) = data else { return Ok(()) };
        // Files of zeros are made to reserve space, and so in whole sectors.
        let has_odd_size = !data.len()?.is_multiple_of(SECTOR);
        let mut entry = None;
        for StoredRange { range, is_compressed } in self.places(&data)? {
            // Compressed data is never all zeros.
            if is_compressed && self.watched.gap_around(&range).is_some() {
                return Err(has_data(name));
            }
            for index in self.watched.gaps_in(&range) {
                let is_open = matches!(self.gaps[index].neighbours, Neighbours::Open);
                if (is_open && has_odd_size) || self.cuts_off(&self.gaps[index], &range)? {
                    return Err(has_data(name));
                }
                entry.get_or_insert(range.start.max(self.gaps[index].range.start));
            }
        }
        if let Some(entry) = entry {
            tally.entries.insert(entry);
            tally.first_name.get_or_insert_with(|| name.into());
        }
        if tally.entries.len() > MOST_ZERO_FILLED_FILES { Err(has_data(name)) } else { Ok(()) }
    }

    /// Whether `gap` starts in the middle of the data at `range`, with no next piece to vouch for
    /// it.
    fn cuts_off(&self, gap: &Gap, range: &Range<u64>) -> Result<bool> {
        let before = gap.range.start.saturating_sub(ZERO_PADDING);
        if before < range.start || matches!(gap.neighbours, Neighbours::Consecutive) {
            return Ok(false);
        }
        let span = self.watched.span_at(before)?;
        let is_stored = span.is_some_and(|span| !matches!(span.origin, Origin::Hole(_)));
        Ok(is_stored && !all_zeros(&self.watched.image.read_vec(before, ZERO_PADDING)?))
    }

    /// Whether the writer of `volume` stored zeros as data, and left nothing out between.
    fn stores_zeros(&mut self, volume: &Src) -> Examined<bool> {
        let image = self.watched.image.clone();
        let mut has_zeros = false;
        let mut searched = 0;
        for StoredRange { mut range, .. } in self.places(volume)? {
            while let Some(span) = image.span_at(range.start)?
                && !range.is_empty()
            {
                self.count_step()?;
                let len = span.len.min(range.end - range.start);
                let here = range.start..range.start + len;
                match span.origin {
                    Origin::Hole(_) if self.watched.gap_around(&here).is_none() => {
                        return Ok(false);
                    }
                    Origin::Fill(pattern) => has_zeros |= pattern == [0; 4],
                    Origin::Raw { .. } if !has_zeros && searched < ZERO_SEARCH => {
                        let bytes = image.read_vec(range.start, len.min(ZERO_SEARCH))?;
                        has_zeros = bytes.chunks_exact(BLOCK as usize).any(all_zeros);
                        searched += len;
                    }
                    _ => {}
                }
                range.start += len;
            }
        }
        Ok(has_zeros)
    }
}

/// A folder's entries, unless any of them is damaged.
fn whole_listing(files: &dyn FileSystem, inode: u64) -> Result<Arc<Listing>> {
    let listing = files.list(inode)?;
    listing.damage.clone().map_or(Ok(listing), Err)
}

/// The contents of a file or link. Its attributes are read too, since they may lie in a gap.
fn data_of(files: &dyn FileSystem, inode: u64) -> Result<Option<Src>> {
    files.xattrs(inode)?;
    match files.stat(inode)?.kind {
        Kind::File | Kind::Symlink => files.data(inode).map(Some),
        _ => Ok(None),
    }
}

fn has_data(name: &str) -> Stop {
    Stop::Evidence(format!("the file {name} has data"))
}
