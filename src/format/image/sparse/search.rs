//! Tells which sparse files of a folder are pieces of one image.
//!
//! Names only suggest candidates: files that differ in a number, and perhaps in a hash. Those are
//! pieces if they have one block size and block count, and their shares do not overlap.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use bstr::ByteSlice;

use super::{
    assembly::{self, Order, Remarks, SetEntry, listed},
    flashed,
    names::{self, Family, NameStyle, Numbered},
    piece::{self, Fit, SparsePiece},
};
use crate::{
    error::{Result, Tolerance},
    format::{
        image::completeness::HEADERS,
        set::{self, FolderView, Found, Image},
    },
};

/// Numbers up to this count pieces even if no two follow each other, as when only 1 and 3 are left.
const SMALL_NUMBER: u64 = 9;

pub fn find(folder: &FolderView) -> Result<Found> {
    let mut families: BTreeMap<Family, Vec<Numbered>> = BTreeMap::new();
    for numbered in folder.names.iter().flat_map(|name| names::numbers_in(name)) {
        families.entry(numbered.family()).or_default().push(numbered);
    }
    // A name with several numbers is in several families. The likeliest family comes first.
    let mut families: Vec<_> = families.into_values().collect();
    families.sort_by_key(|family| {
        let is_declared = family[0].style() == NameStyle::SparseChunk;
        (!is_declared, std::cmp::Reverse(family.len()), family[0].after.len())
    });
    let found = flashed::find(folder)?;
    let claimed = found.members.iter().cloned().collect();
    let mut finder = SetFinder { folder, pieces: HashMap::new(), claimed, found };
    for family in &mut families {
        family.retain(|name| !finder.claimed.contains(name.file));
        family.sort_by_key(|name| (name.number, name.file));
        finder.add_family(family)?;
    }
    for family in &families {
        finder.add_lone_pieces(family)?;
    }
    Ok(finder.found)
}

/// A file with a number that has turned out to be sparse.
type Candidate<'a> = (Numbered<'a>, Arc<SparsePiece>);

/// Whether `name` is one of `candidates`, or a copy of one.
fn is_among(name: &Numbered, candidates: &[Candidate]) -> bool {
    candidates.iter().any(|(other, _)| other.is_copy_of(name))
}

struct SetFinder<'a> {
    folder: &'a FolderView<'a>,
    /// The files whose heads have been read, with `None` for each that is not sparse.
    pieces: HashMap<Vec<u8>, Option<Arc<SparsePiece>>>,
    claimed: HashSet<Vec<u8>>,
    found: Found,
}

impl SetFinder<'_> {
    fn piece(&mut self, name: &[u8]) -> Result<Option<Arc<SparsePiece>>> {
        if let Some(known) = self.pieces.get(name) {
            return Ok(known.clone());
        }
        let file = self.folder.listed_file(name)?;
        let piece = SparsePiece::new(&file, self.folder.env).map(Some).or_if_damaged(None)?;
        self.pieces.insert(name.to_vec(), piece.clone());
        Ok(piece)
    }

    /// Whether the file has been looked at, and is not sparse or is damaged.
    fn is_unreadable(&self, name: &Numbered) -> bool {
        matches!(self.pieces.get(name.file), Some(None))
    }

    fn claim(&mut self, name: &[u8]) {
        if self.claimed.insert(name.to_vec()) {
            self.found.members.push(name.to_vec());
        }
    }

    /// Whether any of `family` may be sparse. Only three heads are read, so that a folder of a
    /// thousand numbered photographs costs little.
    fn sample(&mut self, family: &[Numbered]) -> Result<bool> {
        for name in family.iter().take(2).chain(family.last()) {
            if self.piece(name.file)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Adds the sets among `family`, which is sorted by number.
    fn add_family(&mut self, family: &[Numbered]) -> Result<()> {
        let Some(first) = family.first() else { return Ok(()) };
        if first.style() == NameStyle::SparseChunk {
            return self.add_declared(family);
        }
        let may_be_set = family.len() > 1 || self.folder.has(&first.image_name());
        if !may_be_set || !self.sample(family)? {
            return Ok(());
        }
        let mut by_geometry: BTreeMap<_, Vec<Candidate>> = BTreeMap::new();
        for name in family {
            if let Some(piece) = self.piece(name.file)? {
                let candidates = by_geometry.entry(piece.geometry()).or_default();
                if !candidates.iter().any(|(other, _)| other.is_copy_of(name)) {
                    candidates.push((*name, piece));
                }
            }
        }
        for candidates in by_geometry.into_values() {
            if candidates.array_windows().any(|[(one, _), (next, _)]| one.number == next.number) {
                self.add_alternatives(family, candidates)?;
            } else {
                self.add_if_apart(family, &candidates)?;
            }
        }
        Ok(())
    }

    /// Adds a set whose names say that it is one. A number that it lacks is a missing piece.
    fn add_declared(&mut self, family: &[Numbered]) -> Result<()> {
        let mut files = Vec::new();
        // Vendors count from 0 or from 1.
        let mut expected = 1;
        for copies in family.chunk_by(|a, b| a.number == b.number) {
            let name = &copies[0];
            let missing =
                set::missing_pieces(expected..name.number, |number| name.describe(number));
            files.extend(missing.map(Err));
            files.push(Ok(self.folder.listed_file(name.file)?));
            expected = name.number + 1;
        }
        family.iter().for_each(|name| self.claim(name.file));
        let (first, env) = (family[0], self.folder.env);
        let image = listed(first.image_name(), first.file, files, env, Remarks::default());
        self.found.images.push(image);
        Ok(())
    }

    /// Adds `candidates` as a set if their shares do not overlap.
    fn add_if_apart(&mut self, family: &[Numbered], candidates: &[Candidate]) -> Result<()> {
        let (first, _) = candidates[0];
        let unnumbered = self.unnumbered_piece(candidates)?;
        let numbered = candidates.iter().map(|(_, piece)| piece.clone());
        let pieces: Vec<_> = unnumbered.clone().into_iter().chain(numbered).collect();
        if piece::by_start(&pieces).len() < 2 || piece::fit(&pieces)? == Fit::Overlapping {
            return Ok(());
        }
        if first.style() == NameStyle::AfterImg && unnumbered.is_none() {
            let members =
                family.iter().filter(|name| is_among(name, candidates) || self.is_unreadable(name));
            return self.add_declared(&members.copied().collect::<Vec<_>>());
        }

        let numbers: Vec<_> = candidates.iter().map(|(name, _)| name.number).collect();
        let last = numbers[numbers.len() - 1];
        let counts = last <= SMALL_NUMBER || numbers.array_windows().any(|[a, b]| a + 1 == *b);
        let mut entries: Vec<_> = unnumbered.clone().map(SetEntry::Piece).into_iter().collect();
        let mut expected = first.number;
        for (name, piece) in candidates {
            if counts && name.number > expected {
                let skipped = name.describe(expected);
                entries.push(SetEntry::Skipped(format!("the piece {skipped} would write")));
            }
            entries.push(SetEntry::Piece(piece.clone()));
            expected = name.number + 1;
        }
        let next = family.iter().find(|name| name.number == expected && self.is_unreadable(name));
        if let Some(next) = next {
            let name = next.file.as_bstr();
            entries
                .push(SetEntry::Skipped(format!("{name} would write if it were a sparse image")));
        }

        for name in family.iter().filter(|name| is_among(name, candidates)) {
            self.claim(name.file);
        }
        if unnumbered.is_some() {
            self.claim(&first.image_name());
        }
        let order = if counts { Order::Counted } else { Order::Uncounted };
        let image = self.add_image(&first, entries, order);
        // What looks like a hash is part of the name if all the pieces have the same.
        if candidates
            .iter()
            .all(|(name, _)| name.before == first.before && name.after == first.after)
        {
            image.name = first.image_name_with_hashes();
        }
        Ok(())
    }

    /// `NAME.img` itself, if it is the first piece that `candidates` lack.
    fn unnumbered_piece(&mut self, candidates: &[Candidate]) -> Result<Option<Arc<SparsePiece>>> {
        let (first, first_piece) = &candidates[0];
        let name = first.image_name();
        let starts_late = first_piece.start().is_some_and(|start| start >= HEADERS);
        if !starts_late || !self.folder.has(&name) || self.claimed.contains(&name) {
            return Ok(None);
        }
        let Some(piece) = self.piece(&name)? else { return Ok(None) };
        let comes_first = piece.geometry() == first_piece.geometry()
            && piece.start().is_some_and(|start| start < HEADERS)
            && piece::fit(&[piece.clone(), first_piece.clone()])? == Fit::Apart;
        Ok(comes_first.then_some(piece))
    }

    /// Deals with `candidates` among which a number comes twice.
    fn add_alternatives(&mut self, family: &[Numbered], candidates: Vec<Candidate>) -> Result<()> {
        // What looked like a hash may be a date or a build, and tell whole sets apart.
        let mut by_name: BTreeMap<_, Vec<Candidate>> = BTreeMap::new();
        for (name, piece) in &candidates {
            by_name.entry((name.before, name.after)).or_default().push((*name, piece.clone()));
        }
        if by_name.len() > 1 && by_name.values().all(|set| set.len() > 1) {
            return by_name.values().try_for_each(|set| self.add_if_apart(family, set));
        }
        // Files that all write the headers may be whole images, which need no set.
        if !candidates.iter().any(|(_, piece)| piece.start() >= Some(HEADERS)) {
            return Ok(());
        }
        let twins =
            candidates.array_windows().find(|[(one, _), (next, _)]| one.number == next.number);
        let Some([(name, one), (_, other)]) = twins else { return Ok(()) };
        let ambiguous = error!(
            Damaged,
            "the set is ambiguous: {} and {} are both piece {}, and nothing says which belongs to \
             the image (name the right pieces in order, with --join)",
            one.name,
            other.name,
            name.number
        );
        candidates.iter().for_each(|(name, _)| self.claim(name.file));
        let files = candidates.iter().map(|(name, _)| name.file.to_vec()).collect();
        let image = Image::new(name.image_name(), name.file, files, move || Err(ambiguous.clone()));
        self.found.images.push(Image { is_broken: true, ..image });
        Ok(())
    }

    /// Makes a set of a single piece out of each file in `family` that is a later piece without the
    /// others. A lone `NAME.img.N` becomes such a set too.
    fn add_lone_pieces(&mut self, family: &[Numbered]) -> Result<()> {
        let Some(first) = family.first() else { return Ok(()) };
        let is_free = family.iter().any(|name| !self.claimed.contains(name.file));
        if !is_free || !first.suggests_piece() || !self.sample(family)? {
            return Ok(());
        }
        for name in family {
            let Some(piece) = self.piece(name.file)? else { continue };
            let is_later_piece = name.number > 0 && piece.start() >= Some(HEADERS);
            let is_only_download = name.style() == NameStyle::AfterImg && family.len() == 1;
            if self.claimed.contains(name.file) || (!is_later_piece && !is_only_download) {
                continue;
            }
            let is_second_download = !is_later_piece && self.folder.has(&name.image_name());
            if !is_second_download {
                self.claim(name.file);
            }
            self.add_image(name, vec![SetEntry::Piece(piece)], Order::Uncounted).is_alternative =
                is_second_download;
        }
        Ok(())
    }

    fn add_image(&mut self, first: &Numbered, entries: Vec<SetEntry>, order: Order) -> &mut Image {
        let env = self.folder.env.clone();
        let mut files = Vec::new();
        for entry in &entries {
            if let SetEntry::Piece(piece) = entry {
                files.push(piece.path.clone());
            }
        }
        self.found.images.push_mut(Image::new(first.image_name(), first.file, files, move || {
            assembly::open(entries.clone(), order, Remarks::default(), &env)
        }))
    }
}
