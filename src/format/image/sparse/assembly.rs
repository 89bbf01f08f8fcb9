//! Puts the pieces of a split sparse image together.

use std::{ops::Range, sync::Arc};

use serde::Serialize;

use super::piece::{self, Fit, SparsePiece};
use crate::{
    error::{Context, Error, Result},
    format::{
        Details, Env, Opened, PlainReport, details,
        image::completeness::{self, Gap, GapChecked, Neighbours, Shares},
        set::{self, File, Image},
    },
    limits::{self, MAX_PIECES},
    source::{Holes, Origin, Overlay, ReadAhead, Source, Span, Src},
};

/// A reader must have come this far in order, as a part of the distance that is looked ahead.
const PART_READ_FIRST: u64 = 8;

/// One position in the row of pieces.
#[derive(Clone)]
pub enum SetEntry {
    Piece(Arc<SparsePiece>),
    /// The numbers skip here. That matters only if the shares leave a gap for a piece.
    Skipped(String),
    /// A piece that is known to belong here cannot be had. Only `--salvage` goes on without it.
    Lost(Error),
}

impl From<Result<Arc<SparsePiece>>> for SetEntry {
    fn from(piece: Result<Arc<SparsePiece>>) -> Self {
        match piece {
            Ok(piece) => Self::Piece(piece),
            Err(cause) => Self::Lost(cause),
        }
    }
}

/// What the order of the entries means.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// Two pieces in a row have none between them.
    Counted,
    /// The pieces are of one image, and no more is known.
    Uncounted,
    /// The user gave the files. They may have any size, as for simg2img.
    Joined,
}

/// What a set says of itself besides its pieces.
#[derive(Clone, Default)]
pub struct Remarks {
    /// Further fields for the report.
    pub info: Option<Details>,
    pub warnings: Vec<String>,
}

#[derive(Serialize)]
struct Info<'a> {
    image_size: u64,
    members: Vec<&'a str>,
    #[serde(flatten)]
    remarks: Option<Details>,
}

/// The image that `entries` make. Where shares overlap, the later piece wins.
pub fn open(
    mut entries: Vec<SetEntry>,
    order: Order,
    mut remarks: Remarks,
    env: &Arc<Env>,
) -> Result<Opened> {
    limits::check("the number of pieces", entries.len() as u64, MAX_PIECES)?;
    let mut pieces = Vec::new();
    let mut lost = Vec::new();
    for entry in &mut entries {
        if let SetEntry::Piece(piece) = entry
            && let Err(damage) = piece.file.prepare()
        {
            *entry = SetEntry::Lost(damage.at(&piece.name));
        }
        match entry {
            SetEntry::Piece(piece) => pieces.push(piece.clone()),
            SetEntry::Lost(cause) => lost.push(cause.clone()),
            SetEntry::Skipped(_) => {}
        }
    }
    let can_go_on = env.salvage && !pieces.is_empty();
    if let Some(cause) = lost.iter().find(|cause| !can_go_on || !cause.is_lasting()) {
        return Err(cause.clone());
    }
    if order != Order::Joined {
        check_sizes(&pieces)?;
    }

    let assembly = Arc::new(Assembly::new(entries, &pieces, lost.first().cloned(), order, env)?);
    let warnings = &mut remarks.warnings;
    warnings.extend(lost.iter().map(|cause| format!("{cause}; its share of the image gives EIO")));
    if !env.assume_complete {
        warnings.extend(assembly.suspicions()?);
    }
    let members = pieces.iter().map(|piece| piece.name.as_str()).collect();
    let info = details(&Info { image_size: assembly.len, members, remarks: remarks.info })?;
    let image = GapChecked::new(assembly, env);
    let checked = image.clone();
    let report = PlainReport {
        info,
        warnings: remarks.warnings,
        damage: lost.first().map(ToString::to_string),
        image_check: Some(Box::new(move || checked.clone().check())),
        ..PlainReport::default()
    };
    Ok(Opened::bytes(image, Arc::new(report)))
}

/// The image of pieces that their names or a descriptor list. No head is read until it is opened.
pub fn listed(
    name: Vec<u8>,
    first_member: &[u8],
    files: Vec<Result<File>>,
    env: &Arc<Env>,
    remarks: Remarks,
) -> Image {
    let is_broken = files.iter().any(Result::is_err);
    let env = env.clone();
    let paths = set::paths(files.iter().flatten());
    let image =
        Image::new(name, first_member, paths, move || open_listed(&files, remarks.clone(), &env));
    Image { is_broken, ..image }
}

/// The image of `files`, which are all of its pieces in order, or why one cannot be had.
pub fn open_listed(files: &[Result<File>], remarks: Remarks, env: &Arc<Env>) -> Result<Opened> {
    let mut entries = Vec::new();
    for file in files {
        entries.push(file.clone().and_then(|file| SparsePiece::new(&file, env)).into());
    }
    open(entries, Order::Counted, remarks, env)
}

fn check_sizes(pieces: &[Arc<SparsePiece>]) -> Result<()> {
    for [one, other] in pieces.array_windows() {
        ensure!(
            one.image_len() == other.image_len(),
            Damaged,
            "{} expands to {} bytes but {} to {}, so they are not pieces of one image \
             (--join overlays them all the same)",
            one.name,
            one.image_len(),
            other.name,
            other.image_len()
        );
    }
    Ok(())
}

struct Assembly {
    /// The pieces that write anything, each with its first byte, in that order.
    by_start: Vec<(u64, Arc<SparsePiece>)>,
    /// What is known of the gap before each of those, and after the last.
    neighbours: Vec<Neighbours>,
    /// All the pieces laid over each other, if their shares may reach into each other. Without it,
    /// a read asks only the piece whose share it lies in.
    overlay: Option<Src>,
    /// Whether the files look like pieces, rather than like patches to each other.
    is_split: bool,
    len: u64,
    hole_fill: u8,
    read_ahead: ReadAhead,
    /// How far ahead a piece may start, and how much of it is decoded. The cache must hold both.
    reach: u64,
}

impl Assembly {
    /// `lost` is why the first of the lost entries cannot be had.
    fn new(
        entries: Vec<SetEntry>,
        pieces: &[Arc<SparsePiece>],
        lost: Option<Error>,
        order: Order,
        env: &Env,
    ) -> Result<Self> {
        let by_start = piece::by_start(pieces);
        let is_apart = check_sizes(pieces).is_ok() && piece::fit(pieces)? == Fit::Apart;
        // What the user joins may overlap anywhere, which a look at the heads cannot rule out.
        let overlay = if is_apart && order != Order::Joined {
            None
        } else {
            let layers = pieces.iter().map(|piece| piece.file.clone() as Src).collect();
            let overlay = Overlay::new("sparse", layers, env.hole_fill)?;
            Some(match lost.clone() {
                Some(cause) => overlay.with_lost(cause, Vec::new()).source(),
                None => overlay.source(),
            })
        };
        let ascends = pieces.iter().filter_map(|piece| piece.start()).is_sorted();
        let neighbours = if is_apart && ascends {
            neighbours(entries, order)
        } else {
            vec![lost.map_or(Neighbours::Unknown, Neighbours::Lost); by_start.len() + 1]
        };
        let reach = env.decoding.cache.budget() / 3;
        Ok(Self {
            is_split: order != Order::Joined || (is_apart && by_start.len() > 1),
            len: pieces.last().map_or(0, |piece| piece.image_len()),
            hole_fill: env.hole_fill,
            read_ahead: ReadAhead::far_ahead(reach, reach / PART_READ_FIRST),
            reach,
            by_start,
            neighbours,
            overlay,
        })
    }

    fn start(&self) -> u64 {
        self.by_start.first().map_or(self.len, |(start, _)| *start)
    }

    /// How many of the shares start at or before `offset`.
    fn shares_up_to(&self, offset: u64) -> usize {
        self.by_start.partition_point(|(start, _)| *start <= offset)
    }

    /// The gap before the first share, unless that may be the image's own unwritten start.
    fn first_gap(&self) -> Option<Gap> {
        match &self.neighbours[0] {
            Neighbours::Lost(_) if self.start() > 0 => {
                Some(Gap { range: 0..self.start(), neighbours: self.neighbours[0].clone() })
            }
            _ if self.is_split && !self.by_start.is_empty() => {
                completeness::before_first_share(self.start())
            }
            _ => None,
        }
    }

    /// The missing pieces that show without reading the image.
    fn suspicions(&self) -> Result<Vec<String>> {
        let is_cheap = self.by_start.iter().all(|(_, piece)| piece.file.eager);
        let gaps = if is_cheap { self.gaps()? } else { self.first_gap().into_iter().collect() };
        let mut warnings = Vec::new();
        for Gap { range, neighbours } in gaps {
            if let Neighbours::Apart(reason) = neighbours {
                warnings.push(completeness::seems_missing(&range, &reason).to_string());
            }
        }
        Ok(warnings)
    }

    /// The shares of the piece at `index`. Fails if they turn out to reach into the next piece's.
    fn shares_of(&self, index: usize) -> Result<Vec<Range<u64>>> {
        let (start, piece) = &self.by_start[index];
        let shares = piece.file.shares().at(|| &piece.name)?;
        let limit = self.by_start.get(index + 1).map_or(self.len, |(start, _)| *start);
        let stays_inside = shares.iter().all(|share| *start <= share.start && share.end <= limit);
        ensure!(
            self.overlay.is_some() || stays_inside,
            Damaged,
            "{} writes into the share of another piece, so they are not pieces of one image \
             (--join overlays them all the same)",
            piece.name
        );
        Ok(shares)
    }
}

/// What `entries` say of the gap before each piece that writes anything, and after the last.
fn neighbours(entries: Vec<SetEntry>, order: Order) -> Vec<Neighbours> {
    let unbroken = match order {
        Order::Counted => Neighbours::Consecutive,
        Order::Uncounted | Order::Joined => Neighbours::Unknown,
    };
    let mut all = Vec::new();
    let mut pending = None;
    for entry in entries {
        match entry {
            SetEntry::Piece(piece) if piece.start().is_none() => {}
            SetEntry::Piece(_) => all.push(pending.take().unwrap_or_else(|| unbroken.clone())),
            SetEntry::Skipped(reason) => _ = pending.get_or_insert(Neighbours::Apart(reason)),
            SetEntry::Lost(cause) => pending = Some(Neighbours::Lost(cause)),
        }
    }
    let is_split = order == Order::Counted || all.len() > 1;
    all.push(pending.unwrap_or(if is_split { Neighbours::Open } else { Neighbours::Unknown }));
    all
}

impl Source for Assembly {
    fn layer(&self) -> &str {
        "sparse"
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.len)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        if let Some(overlay) = &self.overlay {
            return overlay.span_at(offset);
        }
        let next = self.shares_up_to(offset);
        let mut limit = self.by_start.get(next).map_or(self.len, |(start, _)| *start);
        let Some(index) = next.checked_sub(1) else {
            return Ok(crate::source::rest(limit, offset, || Origin::Hole(self.hole_fill)));
        };
        let piece = &self.by_start[index].1;
        // Only the end of a piece shows whether it overlaps the next. A read of its last block has
        // come that far anyway, so that is the read to fail.
        if limit < self.len && !piece.file.eager {
            let last_block = limit.saturating_sub(piece.geometry().0.into());
            if offset < last_block {
                limit = last_block;
            } else {
                self.shares_of(index)?;
            }
        }
        let span = piece.file.span_at(offset).at(|| &piece.name)?;
        Ok(span.map(|span| Span { len: span.len.min(limit - offset), ..span }))
    }

    fn slow_seek(&self) -> bool {
        self.by_start.iter().any(|(_, piece)| piece.file.slow_seek())
    }

    fn holes(&self) -> Holes {
        let files = self.by_start.iter().map(|(_, piece)| &piece.file);
        if files.clone().all(|file| file.eager) {
            return Holes::Indexed;
        }
        let stored = files.map(|file| file.source.known_len().unwrap_or(u64::MAX));
        Holes::Unindexed { data: stored.fold(0, u64::saturating_add) }
    }
}

impl Shares for Assembly {
    /// Has the next pieces decoded while a sequential reader is still in an earlier one. Each piece
    /// in a zip is a stream of its own, so they can take a core each.
    fn note_read(&self, offset: u64, len: usize) {
        let Some(range) = self.read_ahead.observe(offset, len) else { return };
        let first = self.by_start.partition_point(|(start, _)| *start < range.start);
        for (_, piece) in self.by_start[first..].iter().take_while(|(start, _)| *start < range.end)
        {
            piece.file.source.prefetch(self.reach);
        }
    }

    fn is_within_share(&self, offset: u64) -> Result<bool> {
        let started = &self.by_start[..self.shares_up_to(offset)];
        if started.is_empty() {
            return Ok(self.first_gap().is_none());
        }
        let asked = if self.overlay.is_some() { started.len() } else { 1 };
        for (_, piece) in started.iter().rev().take(asked) {
            if piece.file.is_within_share(offset)? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn gaps(&self) -> Result<Vec<Gap>> {
        let mut shares = Vec::new();
        for index in 0..self.by_start.len() {
            shares.extend(self.shares_of(index)?);
        }
        let mut gaps = Vec::from_iter(self.first_gap());
        for range in completeness::uncovered(shares, self.start(), self.len) {
            let neighbours = self.neighbours[self.shares_up_to(range.start)].clone();
            gaps.push(Gap { range, neighbours });
        }
        Ok(gaps)
    }
}
