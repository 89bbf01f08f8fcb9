//! Files that only make sense together. These alone are told by name.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{Arc, Weak},
};

use super::{
    blob::{Blob, Expect, Place},
    derive::without_compression_suffix,
    volume::Volume,
};
use crate::{
    error::{Context, Error, Result},
    format::{
        files::{DirEntry, Kind, Listing},
        registry,
        sparse::{self, set::Member},
    },
    source::Src,
};

/// What a file's name makes it in a set.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    /// `NAME.img_sparsechunk.N`.
    Chunk(u32),
    /// `NAME.img.N`, if it is sparse.
    Numbered(u32),
}

impl Part {
    /// Parts of one family and one image name make a set.
    pub fn family(self) -> u8 {
        match self {
            Self::Chunk(_) => 0,
            Self::Numbered(_) => 1,
        }
    }
}

/// `name` less its final digits, and their value.
fn split_number(name: &[u8]) -> Option<(&[u8], u32)> {
    let (stem, digits) = name.split_at(name.iter().rposition(|byte| !byte.is_ascii_digit())? + 1);
    Some((stem, str::from_utf8(digits).ok()?.parse().ok()?))
}

/// The name of the image that the file `name` is a part of.
pub fn parse(name: &[u8]) -> Option<(Vec<u8>, Part)> {
    let name = without_compression_suffix(name).unwrap_or(name);
    let (stem, number) = split_number(name)?;
    let undotted = stem.strip_suffix(b".");
    match undotted.unwrap_or(stem).strip_suffix(b"_sparsechunk") {
        Some(image) => Some((image.to_vec(), Part::Chunk(number))),
        None => undotted
            .filter(|image| image.ends_with(b".img"))
            .map(|image| (image.to_vec(), Part::Numbered(number))),
    }
}

pub struct Set {
    /// `NAME.img`.
    pub name: Vec<u8>,
    pub blob: Arc<Blob>,
    /// The first piece that the numbers show to be missing.
    pub gap: Option<Error>,
}

/// The sets of one folder.
#[derive(Default)]
pub struct Sets {
    /// Sorted by name.
    pub sets: Vec<Set>,
    members: HashSet<Box<[u8]>>,
}

impl Sets {
    pub fn find(volume: &Arc<Volume>, listing: &Listing) -> Result<Self> {
        let mut groups: BTreeMap<_, Vec<(Part, DirEntry)>> = BTreeMap::new();
        for entry in listing.entries.iter().filter(|entry| entry.kind == Kind::File) {
            if let Some((name, part)) = parse(&entry.name) {
                groups.entry((name, part.family())).or_default().push((part, entry.clone()));
            }
        }
        let mut sets = Self::default();
        for ((name, _), mut parts) in groups {
            parts.sort_by_key(|(part, _)| *part);
            let first = &parts[0].1;
            let place = Place { expect: Expect::Anything, ..volume.place_of(&name, first.inode)? };
            let set = match parts[0].0 {
                Part::Numbered(_)
                    if !parts.iter().take(2).any(|part| is_sparse(volume, &part.1)) =>
                {
                    continue;
                }
                Part::Chunk(_) | Part::Numbered(_) => {
                    sparse_set(volume, name, place, numbered(&parts), true)
                }
            };
            sets.sets.push(set);
            sets.members.extend(parts.into_iter().map(|(_, entry)| entry.name));
        }
        Ok(sets)
    }

    /// The one set that `--join` makes of `inputs`.
    pub fn joined(volume: &Arc<Volume>, inputs: Vec<DirEntry>) -> Result<Self> {
        let first = inputs.first().ok_or_else(|| error!(InvalidInput, "--join needs files"))?;
        let name = parse(&first.name).map_or_else(|| first.name.to_vec(), |(name, _)| name);
        let place = Place { expect: Expect::Anything, ..volume.place_of(&name, first.inode)? };
        let members = inputs.iter().map(|entry| entry.name.clone()).collect();
        let set = sparse_set(volume, name, place, inputs.into_iter().map(Ok).collect(), false);
        Ok(Self { sets: vec![set], members })
    }

    pub fn is_empty(&self) -> bool {
        self.sets.is_empty()
    }

    /// A member alone would read as an image with zeros for its fellows' shares, so nothing is
    /// derived from it.
    pub fn has_member(&self, name: &[u8]) -> bool {
        self.members.contains(name)
    }

    pub fn named<'a>(&'a self, name: &[u8]) -> impl Iterator<Item = &'a Set> {
        let first = self.sets.partition_point(|set| *set.name < *name);
        self.sets[first..].iter().take_while(move |set| set.name == name)
    }
}

/// The pieces in order, with an error in the place of each run of missing numbers.
fn numbered(parts: &[(Part, DirEntry)]) -> Vec<Result<DirEntry>> {
    let (mut pieces, mut previous) = (Vec::new(), None);
    for (part, entry) in parts {
        let (Part::Chunk(number) | Part::Numbered(number)) = *part;
        // The same piece may be there both compressed and not.
        if previous == Some(number) {
            continue;
        }
        // Vendors count from 0 or from 1.
        let expected = previous.map_or(1, |previous: u32| previous + 1);
        if number > expected {
            let name = without_compression_suffix(&entry.name).unwrap_or(&entry.name);
            let stem = String::from_utf8_lossy(split_number(name).map_or(name, |(stem, _)| stem));
            pieces.push(Err(match number - expected {
                1 => error!(Truncated, "the piece {stem}{expected} is missing"),
                _ => error!(
                    Truncated,
                    "the pieces {stem}{expected} to {stem}{} are missing",
                    number - 1
                ),
            }));
        }
        pieces.push(Ok(entry.clone()));
        previous = Some(number);
    }
    pieces
}

/// The first sparse layer of a file, under any compression or signing header.
fn sparse_layer(volume: &Volume, entry: &DirEntry) -> Result<Arc<Blob>> {
    let mut blob = volume.blob(&entry.name, entry.inode)?;
    while !blob.format()?.is_some_and(|format| format.is(&registry::SPARSE)) {
        blob = blob.inner()?.ok_or_else(|| error!(Damaged, "it is not a sparse image"))?;
    }
    Ok(blob)
}

fn is_sparse(volume: &Volume, entry: &DirEntry) -> bool {
    sparse_layer(volume, entry).is_ok()
}

/// A recipe holds its volume weakly, because the volume holds the recipe.
fn upgrade(volume: &Weak<Volume>) -> Result<Arc<Volume>> {
    volume.upgrade().ok_or_else(|| error!(Io, "the container has been closed"))
}

fn sparse_set(
    volume: &Arc<Volume>,
    name: Vec<u8>,
    place: Place,
    pieces: Vec<Result<DirEntry>>,
    split: bool,
) -> Set {
    let gap = pieces.iter().find_map(|piece| piece.as_ref().err().cloned());
    let (volume, env) = (Arc::downgrade(volume), place.shared.env.clone());
    let blob = Blob::set(&registry::SPARSE_SET, place, move || {
        let volume = upgrade(&volume)?;
        let expand = |entry: &DirEntry| -> Result<Src> {
            let image = sparse_layer(&volume, entry)?.inner()?;
            Ok(image.ok_or_else(|| error!(Damaged, "it is not a sparse image"))?.source.clone())
        };
        let member = |piece: &Result<DirEntry>| match piece {
            Ok(entry) => {
                let name = String::from_utf8_lossy(&entry.name).into_owned();
                Member { image: expand(entry).at(|| &name), name }
            }
            Err(gap) => Member { name: String::new(), image: Err(gap.clone()) },
        };
        sparse::set::open(pieces.iter().map(member).collect(), split, &env)
    });
    Set { name, blob, gap }
}
