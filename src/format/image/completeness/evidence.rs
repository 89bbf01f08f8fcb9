//! Asks the contents of an image whether anything belongs in its gaps.
//!
//! The image is opened as whatever it is, with its gaps as holes, and its partitions and files are
//! followed down to their places. No format needs code of its own for that.
//!
//! A table, an inode or a compressed cluster in a gap settles it, since those are never all zeros.
//! A file's plain data may be, and some writers leave zeros out, so that needs more: see [`Tally`].

use std::{
    collections::HashSet,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use super::{Finding, Gap, Neighbours, seems_missing};
use crate::{
    error::{Error, Result},
    format::{
        Clues, Content, Env, Footprint, Format, Role,
        files::{FileSystem, Kind},
        layers,
    },
    limits::{KIB, MAX_EVIDENCE, MAX_NESTING, MIB},
    source::{Origin, Slicing, Source, Span, Src, holes::all_zeros},
};

const SECTOR: u64 = 512;
const BLOCK: u64 = 4 * KIB;
/// More files than this in the gaps are not all filled with zeros.
const MOST_ZERO_FILLED_FILES: usize = 8;
/// Data that ends in this many zeros right before a gap may well go on with zeros.
const ZERO_PADDING: u64 = 32;
/// How far into a file system stored blocks are searched for one that is all zeros.
const ZERO_SEARCH: u64 = 4 * MIB;

/// The finding for each of the `gaps` of `image`.
pub(super) fn judge(image: &Src, gaps: &[Gap], env: &Arc<Env>) -> Result<Vec<Finding>> {
    let from_neighbours = |gap: &Gap| match &gap.neighbours {
        Neighbours::Lost(cause) => Finding::Missing(cause.clone()),
        _ if env.assume_complete => Finding::Unknown,
        Neighbours::Apart(reason) => Finding::Missing(seems_missing(&gap.range, reason)),
        Neighbours::Consecutive | Neighbours::Open | Neighbours::Unknown => Finding::Unused,
    };
    let findings = gaps.iter().map(from_neighbours).collect();
    if env.assume_complete {
        return Ok(findings);
    }
    let watched = Arc::new(Watched {
        image: image.clone(),
        gaps: gaps.iter().map(|gap| gap.range.clone()).collect(),
        reads_of_gaps: AtomicU64::new(0),
    });
    let mut inquiry = Inquiry { watched: watched.clone(), gaps, findings, env, steps: 0 };
    inquiry.examine(&(watched as Src), None, 0)?;
    Ok(inquiry.findings)
}

/// The image, counting the reads that reach into a gap.
struct Watched {
    image: Src,
    gaps: Vec<Range<u64>>,
    reads_of_gaps: AtomicU64,
}

impl Watched {
    /// The indexes of the gaps that `range` reaches into.
    fn gaps_in(&self, range: &Range<u64>) -> Range<usize> {
        let first = self.gaps.partition_point(|gap| gap.end <= range.start);
        first..self.gaps.partition_point(|gap| gap.start < range.end).max(first)
    }

    /// The index of the gap that holds all of `range`.
    fn gap_around(&self, range: &Range<u64>) -> Option<usize> {
        let holds = |gap: &Range<u64>| gap.start <= range.start && range.end <= gap.end;
        self.gaps_in(range).find(|&index| holds(&self.gaps[index]))
    }
}

impl Source for Watched {
    fn layer(&self) -> &str {
        self.image.layer()
    }

    fn known_len(&self) -> Option<u64> {
        self.image.known_len()
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        self.image.span_at(offset)
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        if !self.gaps_in(&(offset..offset.saturating_add(buffer.len() as u64))).is_empty() {
            self.reads_of_gaps.fetch_add(1, Relaxed);
        }
        self.image.read_at(offset, buffer)
    }

    fn slow_seek(&self) -> bool {
        self.image.slow_seek()
    }
}

/// A range of the image that a partition or file is stored in.
struct Place {
    range: Range<u64>,
    is_compressed: bool,
}

/// Why the examination of a partition or file ends early.
enum Stop {
    /// Something belongs in a gap. The text completes "where ...".
    Evidence(String),
    /// It is damaged, unsupported or too large, and says nothing about the gaps.
    Inconclusive,
    /// The system or the network failed.
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        if error.is_lasting() { Self::Inconclusive } else { Self::Failed(error) }
    }
}

type Step<T> = std::result::Result<T, Stop>;

/// The files of one file system that have plain data in a gap. That is evidence if the gap cuts a
/// file off in the middle of its data, if the files are many, if the writer stores zeros, or if the
/// gap follows a piece and a file's size is not one that a file of zeros would have.
#[derive(Default)]
struct Tally {
    /// Where each enters a gap. Files that share their blocks count once.
    entries: HashSet<u64>,
    first_name: Option<String>,
}

struct Inquiry<'a> {
    watched: Arc<Watched>,
    gaps: &'a [Gap],
    findings: Vec<Finding>,
    env: &'a Arc<Env>,
    steps: u64,
}

impl Inquiry<'_> {
    /// Judges the gaps in `volume`: the whole image or a partition of it. `required` names a
    /// partition that cannot be blank.
    fn examine(&mut self, volume: &Src, required: Option<&str>, depth: u32) -> Result<()> {
        let gaps = match self.gaps_under(volume) {
            Ok(gaps) => gaps,
            Err(Stop::Failed(error)) => return Err(error),
            Err(_) => (0..self.gaps.len()).collect(),
        };
        if gaps.is_empty() {
            return Ok(());
        }
        match self.look_inside(volume, required, depth) {
            Ok(()) => {}
            Err(Stop::Failed(error)) => return Err(error),
            Err(Stop::Inconclusive) => self.doubt(&gaps),
            // What the missing piece hides may have led into the other gaps too.
            Err(Stop::Evidence(reason)) => {
                for index in gaps {
                    if !matches!(self.findings[index], Finding::Missing(_)) {
                        let cause = seems_missing(&self.gaps[index].range, &reason);
                        self.findings[index] = Finding::Missing(cause);
                    }
                }
            }
        }
        Ok(())
    }

    fn doubt(&mut self, gaps: &[usize]) {
        for &index in gaps {
            if matches!(self.findings[index], Finding::Unused) {
                self.findings[index] = Finding::Unknown;
            }
        }
    }

    fn look_inside(&mut self, volume: &Src, required: Option<&str>, depth: u32) -> Step<()> {
        if let Some(gap) = self.gap_at(volume, 0, BLOCK)? {
            if let Some(name) = required {
                return Err(Stop::Evidence(format!("the partition {name} lies")));
            }
            if matches!(self.findings[gap], Finding::Missing(_)) {
                return Err(Stop::Evidence("an image whose start is missing may go on".into()));
            }
        }
        let format = layers::detect(volume, &layers::head(volume)?, &Clues::default(), self.env)?;
        // An archive may end in zeros that its reader asks for, and a list of device trees is
        // searched from end to end, so neither proves anything.
        let is_image = |format: &Format| match format.role {
            Role::Encoding | Role::Disk | Role::FileSystem => true,
            Role::Sections => format.member_format.is_none(),
            _ => false,
        };
        let format = format.filter(|format| is_image(format) && depth < MAX_NESTING);
        let format = format.ok_or(Stop::Inconclusive)?;
        let tables = || format!("the {} image has its tables", format.name);
        let opened = self.attempt(tables, || layers::open_alone(format, volume, self.env))?;
        let files = match opened.content {
            Content::Bytes(inner) => return Ok(self.examine(&inner, None, depth + 1)?),
            Content::Files(files) => files,
            Content::Nothing => return Err(Stop::Inconclusive),
        };
        let footprint = opened.report.footprint();
        for (offset, what) in &footprint.landmarks {
            if self.gap_at(volume, *offset, 1)?.is_some() {
                return Err(Stop::Evidence(format!("the {} image has {what}", format.name)));
            }
        }
        let unaccounted = self.gaps_under(&volume.slice_from("gap", footprint.size))?;
        self.doubt(&unaccounted);
        match format.role {
            Role::Disk => self.examine_partitions(&*files, &footprint, depth),
            _ => self.examine_files(volume, &*files),
        }
    }

    fn examine_partitions(
        &mut self,
        table: &dyn FileSystem,
        footprint: &Footprint,
        depth: u32,
    ) -> Step<()> {
        let listing = table.list(table.root())?;
        let partitions = listing.entries.iter().map(|entry| {
            let name = String::from_utf8_lossy(&entry.name).into_owned();
            (footprint.may_be_blank.contains(&name), name, entry.inode)
        });
        // Those that may be blank come last, when it is known which gaps lack a piece.
        let mut partitions: Vec<_> = partitions.collect();
        partitions.sort();
        for (may_be_blank, name, inode) in partitions {
            let required = (!may_be_blank).then(|| name.trim_end_matches(".img"));
            self.examine(&table.data(inode)?, required, depth + 1)?;
        }
        Ok(())
    }

    fn examine_files(&mut self, volume: &Src, files: &dyn FileSystem) -> Step<()> {
        let mut tally = Tally::default();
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
                Err(Stop::Inconclusive) => outcome = Err(Stop::Inconclusive),
                other => other?,
            }
        }
        match tally.first_name {
            None => outcome,
            Some(name) if self.stores_zeros(volume)? => Err(has_data(&name)),
            Some(_) => Err(Stop::Inconclusive),
        }
    }

    fn entries_of(
        &self,
        files: &dyn FileSystem,
        inode: u64,
        name: &str,
    ) -> Step<Vec<(u64, Kind, String)>> {
        let list = || {
            let listing = files.list(inode)?;
            listing.damage.clone().map_or(Ok(listing), Err)
        };
        let listing = self.attempt(|| format!("the folder {name} has its entries"), list)?;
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
        tally: &mut Tally,
    ) -> Step<()> {
        let open = || {
            files.xattrs(inode)?;
            let has_data = matches!(files.stat(inode)?.kind, Kind::File | Kind::Symlink);
            has_data.then(|| files.data(inode)).transpose()
        };
        let Some(data) = self.attempt(|| format!("the file {name} has its inode"), open)? else {
            return Ok(());
        };
        // Files of zeros are made to reserve space, and so in whole sectors.
        let has_odd_size = !data.len()?.is_multiple_of(SECTOR);
        let mut entry = None;
        for Place { range, is_compressed } in self.places(&data)? {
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

    /// Whether `gap` starts in the middle of the data at `range`, with no next piece to vouch for it.
    fn cuts_off(&self, gap: &Gap, range: &Range<u64>) -> Result<bool> {
        let before = gap.range.start.saturating_sub(ZERO_PADDING);
        if before < range.start || matches!(gap.neighbours, Neighbours::Consecutive) {
            return Ok(false);
        }
        let is_stored = self.watched.span_at(before)?;
        let is_stored = is_stored.is_some_and(|span| !matches!(span.origin, Origin::Hole(_)));
        Ok(is_stored && !all_zeros(&self.watched.image.read_vec(before, ZERO_PADDING)?))
    }

    /// Whether the writer of `volume` stored zeros as data, and left nothing out between.
    fn stores_zeros(&mut self, volume: &Src) -> Step<bool> {
        let image = self.watched.image.clone();
        let mut has_zeros = false;
        let mut searched = 0;
        for Place { mut range, .. } in self.places(volume)? {
            while let Some(span) = image.span_at(range.start)?.filter(|_| !range.is_empty()) {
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

    /// Runs `work`. If that reads a gap and then fails, it needed what belongs there.
    fn attempt<T>(
        &self,
        reason: impl FnOnce() -> String,
        work: impl FnOnce() -> Result<T>,
    ) -> Step<T> {
        let reads_before = self.watched.reads_of_gaps.load(Relaxed);
        work().map_err(|error| match self.watched.reads_of_gaps.load(Relaxed) {
            reads if reads > reads_before && error.is_lasting() => Stop::Evidence(reason()),
            _ => error.into(),
        })
    }

    fn count_step(&mut self) -> Step<()> {
        self.steps += 1;
        if self.steps <= MAX_EVIDENCE { Ok(()) } else { Err(Stop::Inconclusive) }
    }

    /// The gap that holds all `len` bytes at `offset` in `volume`.
    fn gap_at(&mut self, volume: &Src, offset: u64, len: u64) -> Step<Option<usize>> {
        let len = len.min(volume.len()?.saturating_sub(offset));
        Ok(match &self.places(&volume.slice("gap", offset, len))?[..] {
            [only] => self.watched.gap_around(&only.range),
            _ => None,
        })
    }

    /// The gaps that `source` reaches into.
    fn gaps_under(&mut self, source: &Src) -> Step<Vec<usize>> {
        let places = self.places(source)?;
        let gaps: HashSet<_> =
            places.iter().flat_map(|place| self.watched.gaps_in(&place.range)).collect();
        Ok(gaps.into_iter().collect())
    }

    /// Where in the image the bytes of `source` are stored.
    fn places(&mut self, source: &Src) -> Step<Vec<Place>> {
        let mut places = Vec::new();
        self.add_places(source, 0..source.len()?, false, &mut places)?;
        Ok(places)
    }

    fn add_places(
        &mut self,
        source: &Src,
        mut range: Range<u64>,
        is_compressed: bool,
        places: &mut Vec<Place>,
    ) -> Step<()> {
        if std::ptr::addr_eq(Arc::as_ptr(source), Arc::as_ptr(&self.watched)) {
            places.extend((!range.is_empty()).then_some(Place { range, is_compressed }));
            return Ok(());
        }
        while !range.is_empty() {
            self.count_step()?;
            let Some(span) = source.span_at(range.start)? else { break };
            let len = span.len.min(range.end - range.start);
            match span.origin {
                Origin::Raw { source, offset } => {
                    let lower = offset..offset.saturating_add(len);
                    self.add_places(&source, lower, is_compressed, places)?;
                }
                Origin::Encoded { units, index, .. } => {
                    if let Some(stored) = units.describe(index)?.stored {
                        self.add_places(&stored, 0..stored.len()?, true, places)?;
                    }
                }
                _ => {}
            }
            range.start += len;
        }
        Ok(())
    }
}

fn has_data(name: &str) -> Stop {
    Stop::Evidence(format!("the file {name} has data"))
}
