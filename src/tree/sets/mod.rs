//! Files that only make sense together. These alone are told by name.

pub mod names;

use std::{collections::HashSet, sync::Arc};

use names::{Family, OP_LIST, Part, Role};

use super::{
    blob::{Blob, Expect, Place},
    derive::{Folder, without_compression_suffix},
};
use crate::{
    error::{Context, Error, Result},
    format::{
        block_ota,
        files::{DirEntry, Kind},
        registry,
        sparse::{self, set::Member},
    },
    source::{ExtentMap, Src},
};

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

type Parts<'a> = &'a [(Part, &'a DirEntry)];

impl Sets {
    pub fn find(folder: &Folder) -> Result<Self> {
        let files = folder.listing.entries.iter().filter(|entry| entry.kind == Kind::File);
        let mut parts: Vec<_> =
            files.filter_map(|entry| Some((names::parse(&entry.name)?, entry))).collect();
        parts.sort_by(|a, b| a.0.cmp(&b.0));
        let mut sets = Self::default();
        for parts in parts.chunk_by(|a, b| (&a.0.image, a.0.family) == (&b.0.image, b.0.family)) {
            let (first, entry) = &parts[0];
            let place =
                Place { expect: Expect::Anything, ..folder.place_of(&first.image, entry.inode)? };
            let (blob, pieces) = match first.family {
                Family::Numbered
                    if !parts.iter().take(2).any(|part| sparse_layer(folder, part.1).is_ok()) =>
                {
                    continue;
                }
                Family::Chunks | Family::Numbered => {
                    (sparse_set(place, numbered(parts), true), numbered(parts))
                }
                Family::BlockOta => block_set(place, parts),
            };
            sets.sets.push(Set {
                name: first.image.clone(),
                blob,
                gap: pieces.into_iter().find_map(Result::err),
            });
            sets.members.extend(parts.iter().map(|(_, entry)| entry.name.clone()));
        }
        Ok(sets)
    }

    /// The one set that `--join` makes of `inputs`.
    pub fn joined(folder: &Folder, inputs: Vec<DirEntry>) -> Result<Self> {
        let first = inputs.first().ok_or_else(|| error!(InvalidInput, "--join needs files"))?;
        let name = names::parse(&first.name).map_or_else(|| first.name.to_vec(), |part| part.image);
        let place = Place { expect: Expect::Anything, ..folder.place_of(&name, first.inode)? };
        let members = inputs.iter().map(|entry| entry.name.clone()).collect();
        let blob = sparse_set(place, inputs.into_iter().map(Ok).collect(), false);
        Ok(Self { sets: vec![Set { name, blob, gap: None }], members })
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
fn numbered(parts: Parts) -> Vec<Result<DirEntry>> {
    // Vendors count from 0 or from 1.
    let (mut pieces, mut expected) = (Vec::new(), 1);
    // The same piece may be there both compressed and not.
    for (Part { number, stem, .. }, entry) in
        parts.chunk_by(|a, b| a.0.number == b.0.number).map(|same| &same[0])
    {
        let number = u64::from(number.unwrap_or(0));
        match number.saturating_sub(expected) {
            0 => {}
            1 => pieces.push(Err(error!(Truncated, "the piece {stem}{expected} is missing"))),
            _ => pieces.push(Err(error!(
                Truncated,
                "the pieces {stem}{expected} to {stem}{} are missing",
                number - 1
            ))),
        }
        pieces.push(Ok((*entry).clone()));
        expected = number + 1;
    }
    pieces
}

/// The first sparse layer of a file, under any compression or signing header.
fn sparse_layer(folder: &Folder, entry: &DirEntry) -> Result<Arc<Blob>> {
    let mut blob = folder.blob(&entry.name, entry.inode)?;
    while !blob.format()?.is_some_and(|format| format.is(&registry::SPARSE)) {
        blob = blob.inner()?.ok_or_else(|| error!(Damaged, "it is not a sparse image"))?;
    }
    Ok(blob)
}

fn sparse_set(place: Place, pieces: Vec<Result<DirEntry>>, split: bool) -> Arc<Blob> {
    Blob::set(&registry::SPARSE_SET, place, move |place| {
        let folder = place.folder()?;
        let expand = |entry: &DirEntry| -> Result<Src> {
            let image = sparse_layer(&folder, entry)?.inner()?;
            Ok(image.ok_or_else(|| error!(Damaged, "it is not a sparse image"))?.source.clone())
        };
        let member = |piece: &Result<DirEntry>| match piece {
            Ok(entry) => {
                let name = String::from_utf8_lossy(&entry.name).into_owned();
                Member { image: expand(entry).at(|| &name), name }
            }
            Err(gap) => Member { name: String::new(), image: Err(gap.clone()) },
        };
        sparse::set::open(pieces.iter().map(member).collect(), split, &place.shared.env)
    })
}

/// The bytes of a file, decoded if its name has a compression suffix.
fn contents(folder: &Folder, entry: &DirEntry) -> Result<Src> {
    if without_compression_suffix(&entry.name).is_none() {
        return folder.volume.data(entry.inode);
    }
    let blob = folder.blob(&entry.name, entry.inode)?;
    Ok(blob.inner_ready()?.unwrap_or(blob).source.clone())
}

/// The set, and the pieces of its data.
fn block_set(place: Place, parts: Parts) -> (Arc<Blob>, Vec<Result<DirEntry>>) {
    let image = &parts[0].0.image;
    let partition =
        String::from_utf8_lossy(image.strip_suffix(b".img").unwrap_or(image)).into_owned();
    let with_role =
        |role| parts.iter().filter(|(part, _)| part.role == role).cloned().collect::<Vec<_>>();
    let list = with_role(Role::List).first().map(|(_, entry)| (*entry).clone());
    // Plain data beside the Brotli file is somebody's unpacked copy, and has random access.
    let is_brotli = with_role(Role::Data).is_empty();
    let data_parts = with_role(if is_brotli { Role::BrotliData } else { Role::Data });
    let pieces = numbered(&data_parts);
    let first = data_parts
        .first()
        .filter(|(part, _)| part.number.unwrap_or(0) == 0)
        .map(|(_, entry)| (*entry).clone());
    let for_recipe = pieces.clone();
    let blob = Blob::set(&registry::BLOCK_OTA, place, move |place| {
        let (folder, env) = (place.folder()?, &place.shared.env);
        let list =
            list.as_ref().ok_or_else(|| error!(Damaged, "{partition}.transfer.list is missing"))?;
        // The pieces after a gap cannot be placed, so salvage keeps those before it.
        let usable = for_recipe.iter().take_while(|piece| piece.is_ok() || !env.salvage);
        let data = usable
            .map(|piece| contents(&folder, &piece.clone()?))
            .collect::<Result<Vec<_>>>()
            .and_then(|sources| match &sources[..] {
                [] => Err(error!(Damaged, "{partition}.new.dat is missing")),
                [only] => Ok(only.clone()),
                _ => ExtentMap::concat("pieces", sources),
            });
        let op_list = folder
            .listing
            .find(OP_LIST)
            .filter(|entry| entry.kind == Kind::File)
            .and_then(|entry| contents(&folder, entry).ok());
        block_ota::open(
            &block_ota::Files {
                partition: partition.clone(),
                list: contents(&folder, list)?,
                data,
                first_piece: first.as_ref().and_then(|entry| contents(&folder, entry).ok()),
                is_brotli,
                op_list,
            },
            env,
        )
    });
    (blob, pieces)
}
