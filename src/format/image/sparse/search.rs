//! Tells which sparse files of a folder are pieces of one image.
//!
//! Names only suggest candidates: files that differ in a number, and perhaps in a hash. Those are
//! pieces if they have one block size and block count, and their shares do not overlap.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use super::{
    assembly::{self, Entry, Order, Remarks, listed},
    flashed,
    names::{self, Family, Numbered, Spelling},
    piece::{self, Fit, Piece},
};
use crate::{
    error::Result,
    format::{
        image::completeness::HEADERS,
        set::{self, Folder, Found, Image},
    },
};

/// Numbers up to this count pieces even if no two follow each other, as when only 1 and 3 are left.
const SMALL_NUMBER: u64 = 9;

pub fn find(folder: &Folder) -> Result<Found> {
    let mut families: BTreeMap<Family, Vec<Numbered>> = BTreeMap::new();
    for reading in folder.names.iter().flat_map(|name| names::readings(name)) {
        families.entry(reading.family()).or_default().push(reading);
    }
    // A name with several numbers is in several families. The likeliest reading comes first.
    let mut families: Vec<_> = families.into_values().collect();
    families.sort_by_key(|family| {
        let is_declared = family[0].spelling() == Spelling::SparseChunk;
        (!is_declared, std::cmp::Reverse(family.len()), family[0].after.len())
    });
    let mut search = Search::new(folder);
    search.found = flashed::find(folder)?;
    search.claimed.extend(search.found.members.iter().cloned());
    for family in &mut families {
        family.retain(|name| !search.claimed.contains(name.file));
        family.sort_by_key(|name| (name.number, name.file));
        search.add_family(family)?;
    }
    for family in &families {
        search.add_strays(family)?;
    }
    Ok(search.found)
}

/// A file with a number that has turned out to be sparse.
type Candidate<'a> = (Numbered<'a>, Arc<Piece>);

struct Search<'a> {
    folder: &'a Folder<'a>,
    /// The files whose heads have been read, with `None` for each that is not sparse.
    pieces: HashMap<Vec<u8>, Option<Arc<Piece>>>,
    claimed: HashSet<Vec<u8>>,
    found: Found,
}

impl<'a> Search<'a> {
    fn new(folder: &'a Folder<'a>) -> Self {
        Self { folder, pieces: HashMap::new(), claimed: HashSet::new(), found: Found::default() }
    }

    fn piece(&mut self, name: &[u8]) -> Result<Option<Arc<Piece>>> {
        if let Some(known) = self.pieces.get(name) {
            return Ok(known.clone());
        }
        let piece = match Piece::new(&self.folder.listed_file(name)?, self.folder.env) {
            Err(error) if !error.is_lasting() => return Err(error),
            outcome => outcome.ok(),
        };
        self.pieces.insert(name.to_vec(), piece.clone());
        Ok(piece)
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
        if first.spelling() == Spelling::SparseChunk {
            return self.add_declared(family);
        }
        let may_have_fellow = family.len() > 1 || self.folder.has(&first.image_name());
        if !may_have_fellow || !self.sample(family)? {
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
            if candidates.windows(2).any(|pair| pair[0].0.number == pair[1].0.number) {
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
        let image = listed(
            family[0].image_name(),
            family[0].file,
            files,
            self.folder.env,
            Remarks::default(),
        );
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
        let is_member =
            |name: &&Numbered| candidates.iter().any(|(other, _)| other.is_copy_of(name));
        let is_unreadable = |name: &&Numbered| matches!(self.pieces.get(name.file), Some(None));
        if first.spelling() == Spelling::AfterImg && unnumbered.is_none() {
            let members = family.iter().filter(|name| is_member(name) || is_unreadable(name));
            return self.add_declared(&members.copied().collect::<Vec<_>>());
        }

        let numbers: Vec<_> = candidates.iter().map(|(name, _)| name.number).collect();
        let last = numbers[numbers.len() - 1];
        let counts = last <= SMALL_NUMBER || numbers.windows(2).any(|pair| pair[0] + 1 == pair[1]);
        let mut entries: Vec<_> = unnumbered.clone().map(Entry::Piece).into_iter().collect();
        let mut expected = first.number;
        for (name, piece) in candidates {
            if counts && name.number > expected {
                entries.push(Entry::Skipped(format!(
                    "the piece {} would write",
                    name.describe(expected)
                )));
            }
            entries.push(Entry::Piece(piece.clone()));
            expected = name.number + 1;
        }
        if let Some(next) = family.iter().filter(is_unreadable).find(|name| name.number == expected)
        {
            let name = String::from_utf8_lossy(next.file);
            entries.push(Entry::Skipped(format!("{name} would write if it were a sparse image")));
        }

        family.iter().filter(is_member).for_each(|name| self.claim(name.file));
        if unnumbered.is_some() {
            self.claim(&first.image_name());
        }
        let image =
            self.add_image(&first, entries, if counts { Order::Counted } else { Order::Uncounted });
        if candidates
            .iter()
            .all(|(name, _)| (name.before, name.after) == (first.before, first.after))
        {
            image.name = first.image_name_with_hashes();
        }
        Ok(())
    }

    /// `NAME.img` itself, if it is the first piece that `candidates` lack.
    fn unnumbered_piece(&mut self, candidates: &[Candidate]) -> Result<Option<Arc<Piece>>> {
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
        for candidate in &candidates {
            by_name
                .entry((candidate.0.before, candidate.0.after))
                .or_default()
                .push(candidate.clone());
        }
        if by_name.len() > 1 && by_name.values().all(|set| set.len() > 1) {
            return by_name.values().try_for_each(|set| self.add_if_apart(family, set));
        }
        let pieces: Vec<_> = candidates.iter().map(|(_, piece)| piece.clone()).collect();
        let has_later_piece = pieces.iter().any(|piece| piece.start() >= Some(HEADERS));
        let twins = candidates.windows(2).find(|pair| pair[0].0.number == pair[1].0.number);
        let Some([(name, one), (_, other)]) = twins.filter(|_| has_later_piece) else {
            return Ok(());
        };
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

    /// Makes a set of a single piece out of each file in `family` that is a later piece without its
    /// fellows. A lone `NAME.img.N` becomes such a set too.
    fn add_strays(&mut self, family: &[Numbered]) -> Result<()> {
        let Some(first) = family.first() else { return Ok(()) };
        let is_free = family.iter().any(|name| !self.claimed.contains(name.file));
        if !is_free || !first.suggests_piece() || !self.sample(family)? {
            return Ok(());
        }
        for name in family {
            let Some(piece) = self.piece(name.file)?.filter(|_| !self.claimed.contains(name.file))
            else {
                continue;
            };
            let is_later_piece = name.number > 0 && piece.start() >= Some(HEADERS);
            let is_only_download = name.spelling() == Spelling::AfterImg && family.len() == 1;
            if !is_later_piece && !is_only_download {
                continue;
            }
            let is_second_download = !is_later_piece && self.folder.has(&name.image_name());
            if !is_second_download {
                self.claim(name.file);
            }
            self.add_image(name, vec![Entry::Piece(piece)], Order::Uncounted).is_alternative =
                is_second_download;
        }
        Ok(())
    }

    fn add_image(&mut self, first: &Numbered, entries: Vec<Entry>, order: Order) -> &mut Image {
        let env = self.folder.env.clone();
        let mut files = Vec::new();
        for entry in &entries {
            if let Entry::Piece(piece) = entry {
                files.push(piece.path.clone());
            }
        }
        let open = move || assembly::open(entries.clone(), order, Remarks::default(), &env);
        self.found.images.push_mut(Image::new(first.image_name(), first.file, files, open))
    }
}
