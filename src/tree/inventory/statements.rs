//! What the lists, the sets and the table of one package say of its files.
//!
//! A list may name files in other folders, so all lists of a package are read before any file is
//! named. Every path here is from the top of the package.

use std::collections::{HashMap, HashSet, VecDeque};

use super::{
    item::Claim,
    naming::{split_slot, without_lone_slot},
};
use crate::{
    error::{Error, Result, Tolerance},
    format::{files::Kind, names::is_macos_metadata, partition_names::ParsedName},
    tree::{
        layers::{Folder, SetImage},
        options::Slot,
        paths::last_name,
    },
};

/// What the lists say of one file.
pub struct Flashed {
    /// The path of the first list that names it. It is empty if only the kind of package does.
    pub list: Vec<u8>,
    pub stems: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct Statements {
    pub flashed: HashMap<Vec<u8>, Flashed>,
    pub packaging: HashSet<Vec<u8>>,
    pub unread: HashMap<Vec<u8>, Error>,
    /// The files of the images that lists describe, each with whether it is all of its image.
    pub in_images: HashMap<Vec<u8>, bool>,
    /// The partitions that each of those files is already, without their slot suffixes.
    served: HashSet<(Vec<u8>, Vec<u8>)>,
    /// Every partition that is stated and has a file, with any slot suffix.
    stems: HashSet<Vec<u8>>,
    /// The same without slot suffixes.
    plain_names: HashSet<Vec<u8>>,
    /// The file that keeps the name of a partition, where lists disagree.
    owners: HashMap<Vec<u8>, Vec<u8>>,
    /// Each file of `flashed` with each of its partitions.
    pairs: HashSet<(Vec<u8>, Vec<u8>)>,
    /// The pieces that a list in a folder above them has joined.
    joined_above: HashSet<Vec<u8>>,
    is_slot_b_chosen: bool,
}

/// The path of `relative`, which counts from the folder at `prefix` and may start with `../`.
pub fn path_from(prefix: &[u8], relative: &[u8]) -> Vec<u8> {
    let Some(rest) = relative.strip_prefix(b"../") else { return [prefix, relative].concat() };
    let folder = prefix.strip_suffix(b"/").unwrap_or(prefix);
    [&folder[..folder.len() - last_name(folder).len()], rest].concat()
}

impl Statements {
    /// Only the folders that have a list are looked at closely, and the top.
    pub fn of_package(top: Folder, slot: Slot) -> Result<Self> {
        let mut statements = Self { is_slot_b_chosen: slot == Slot::B, ..Self::default() };
        let mut folders = VecDeque::from([(top, Vec::new())]);
        while let Some((folder, prefix)) = folders.pop_front() {
            if prefix.is_empty() || folder.has_list() {
                // The search meets the damage again when it comes to the folder.
                statements.add_folder(&folder, &prefix).or_if_damaged(())?;
            }
            for entry in &folder.listing.entries {
                if entry.kind == Kind::Directory && !is_macos_metadata(&entry.name) {
                    let path = [&prefix, &entry.name[..], b"/"].concat();
                    folders.push_back((folder.subfolder(entry)?, path));
                }
            }
        }
        statements.drop_what_images_serve();
        Ok(statements)
    }

    fn add_folder(&mut self, folder: &Folder, prefix: &[u8]) -> Result<()> {
        let sets = folder.sets()?;
        for flash in &sets.flashes {
            let path = path_from(prefix, &flash.path);
            let Some(stem) = &flash.partition else {
                self.packaging.insert(path);
                continue;
            };
            // A partition with no suffix is in slot a, so that a `NAME_b` beside it keeps its own.
            if split_slot(stem).1.is_none() {
                self.stems.insert([stem, &b"_a"[..]].concat());
            }
            if flash.file.is_some() {
                let list =
                    if flash.list.is_empty() { Vec::new() } else { path_from(prefix, &flash.list) };
                self.add_flash(path, stem, list);
            }
        }
        for image in sets.images.iter().filter(|image| image.list.is_some()) {
            self.add_image(image, prefix);
        }
        self.packaging.extend(sets.packaging.iter().map(|path| path_from(prefix, path)));
        for (name, cause) in &sets.unread {
            self.unread.insert(path_from(prefix, name), cause.clone());
        }
        Ok(())
    }

    fn add_stem(&mut self, stem: &[u8]) {
        self.stems.insert(stem.to_vec());
        self.plain_names.insert(split_slot(stem).0.to_vec());
    }

    fn add_flash(&mut self, path: Vec<u8>, stem: &[u8], list: Vec<u8>) {
        self.add_stem(stem);
        let owner = self.owners.entry(stem.to_vec()).or_insert_with(|| path.clone());
        if is_named_after(&path, stem) && !is_named_after(owner, stem) {
            *owner = path.clone();
        }
        if self.pairs.insert((path.clone(), stem.to_vec())) {
            let flashed = self.flashed.entry(path).or_insert(Flashed { list, stems: Vec::new() });
            flashed.stems.push(stem.to_vec());
        }
    }

    fn add_image(&mut self, image: &SetImage, prefix: &[u8]) {
        if image.is_alternative {
            return;
        }
        let stem = ParsedName::of(&image.name).stem;
        self.add_stem(&stem);
        for file in &image.files {
            let path = path_from(prefix, file);
            self.served.insert((path.clone(), split_slot(&stem).0.to_vec()));
            if file.contains(&b'/') {
                self.joined_above.insert(path.clone());
            }
            self.in_images.insert(path, image.files.len() == 1);
        }
    }

    /// A package may have both a script and a list that gives images, which mostly say the same.
    fn drop_what_images_serve(&mut self) {
        for (path, flashed) in &mut self.flashed {
            flashed
                .stems
                .retain(|stem| !self.served.contains(&(path.clone(), split_slot(stem).0.to_vec())));
        }
        self.flashed.retain(|_, flashed| !flashed.stems.is_empty());
    }

    /// Whether a list has made its own image of the pieces that their names join into `image`.
    pub fn has_taken(&self, image: &SetImage, prefix: &[u8]) -> bool {
        let is_taken = |file: &Vec<u8>| self.joined_above.contains(&path_from(prefix, file));
        image.list.is_none() && !image.files.is_empty() && image.files.iter().all(is_taken)
    }

    /// Whether a list has a file for the partition `name`.
    pub fn has_partition(&self, name: &[u8]) -> bool {
        self.plain_names.contains(split_slot(name).0)
    }

    /// The claim of an image that a list describes.
    pub fn claim_of_image(&self, stem: &[u8]) -> Claim {
        // A partition with no suffix is in slot a, and must leave the plain name to the chosen slot.
        let name = if self.is_slot_b_chosen && self.stems.contains(&[stem, b"_b"].concat()) {
            [stem, b"_a"].concat()
        } else {
            without_lone_slot(stem, &self.stems)
        };
        Claim { name, stem: stem.to_vec(), is_firm: true }
    }

    /// The claims of the file at `path`, which is flashed to `stems` and is called `own_stem`.
    pub fn claims(&self, path: &[u8], own_stem: &[u8], stems: &[Vec<u8>]) -> Vec<Claim> {
        let stated: HashSet<_> = stems.iter().map(|stem| split_slot(stem)).collect();
        let mut claims: Vec<Claim> = Vec::new();
        let mut given = HashSet::new();
        for stem in stems {
            let (plain, slot) = split_slot(stem);
            let has_both_slots = stated.contains(&(plain, Some(Slot::A)))
                && stated.contains(&(plain, Some(Slot::B)));
            let is_firm = self.owners.get(stem).is_some_and(|owner| owner == path);
            // A `boot.img` that goes to both slots is still just `boot`.
            let claim = if has_both_slots && own_stem == plain {
                Claim { name: plain.to_vec(), stem: plain.to_vec(), is_firm }
            } else if has_both_slots && slot.is_none() {
                continue;
            } else {
                Claim { is_firm, ..self.claim_of_image(stem) }
            };
            if given.insert(claim.name.clone()) {
                claims.push(claim);
            }
        }
        claims
    }
}

fn is_named_after(path: &[u8], stem: &[u8]) -> bool {
    split_slot(&ParsedName::of(last_name(path)).stem).0 == split_slot(stem).0
}
