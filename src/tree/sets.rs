//! The sets of one folder of the tree, as the formats in the registry find them.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::{blob::Blob, derive::Folder, volume::Volume};
use crate::{
    error::Result,
    format::{
        Format, Recognition,
        files::Kind,
        names::is_macos_metadata,
        registry,
        set::{self, File, Found, Rename},
    },
};

static JOINED_ONLY: &[&Format] = &[&registry::JOINED];

/// An image that a set gives.
pub struct Set {
    /// `NAME.img`.
    pub name: Vec<u8>,
    pub blob: Arc<Blob>,
    /// See [`set::Image`] for these two.
    pub is_broken: bool,
    pub is_alternative: bool,
}

#[derive(Default)]
pub struct Sets {
    /// Sorted by name.
    pub sets: Vec<Set>,
    members: HashSet<Vec<u8>>,
    renames: HashMap<Vec<u8>, Rename>,
}

impl Sets {
    pub fn find(folder: &Folder) -> Result<Self> {
        let mut sets = Self::default();
        if !folder.volume.role().may_hold_sets() {
            return Ok(sets);
        }
        let shared = &folder.volume.place.shared;
        let is_inputs =
            folder.volume.format.is_none() && folder.inode == folder.volume.files.root();
        let files = folder.listing.entries.iter().filter(|entry| entry.kind == Kind::File);
        let mut names: Vec<_> =
            files.map(|entry| &*entry.name).filter(|name| !is_macos_metadata(name)).collect();
        let view = set::Folder {
            names: &[],
            is_listed: true,
            named: if is_inputs { &shared.named_inputs } else { &[] },
            lookup: &|path| lookup(&folder.volume, folder.inode, path),
            env: &shared.env,
        };
        let is_joined = is_inputs && shared.options.join;
        for &format in if is_joined { JOINED_ONLY } else { shared.env.formats } {
            if let Recognition::Set { find, .. } = format.recognition {
                sets.add(folder, format, find(&set::Folder { names: &names, ..view })?)?;
                names.retain(|name| !sets.has_member(name));
            }
        }
        sets.sets.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(sets)
    }

    fn add(&mut self, folder: &Folder, format: &'static Format, found: Found) -> Result<()> {
        for image in found.images {
            let member = folder.listing.find(&image.first_member);
            let inode = member.map_or(folder.inode, |member| member.inode);
            let place = folder.place_of(&image.name, inode)?;
            self.sets.push(Set {
                name: image.name,
                blob: Blob::set(format, place, image.open),
                is_broken: image.is_broken,
                is_alternative: image.is_alternative,
            });
        }
        self.members.extend(found.members);
        self.renames.extend(found.renames);
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.sets.is_empty()
    }

    /// A member alone would read as an image with zeros for its fellows' shares, so nothing is
    /// derived from it.
    pub fn has_member(&self, name: &[u8]) -> bool {
        self.members.contains(name)
    }

    /// What tells whether the file `name` is another partition than its name says.
    pub fn rename(&self, name: &[u8]) -> Option<Rename> {
        self.renames.get(name).cloned()
    }

    pub fn named<'a>(&'a self, name: &[u8]) -> impl Iterator<Item = &'a Set> {
        let first = self.sets.partition_point(|set| *set.name < *name);
        self.sets[first..].iter().take_while(move |set| set.name == name)
    }
}

/// The stored file at `path` from the folder `inode`.
fn lookup(volume: &Volume, mut inode: u64, path: &[u8]) -> Result<Option<File>> {
    let mut kind = Kind::Directory;
    for name in path.split(|&byte| byte == b'/') {
        let next = match name {
            _ if kind != Kind::Directory => None,
            b".." => volume.files.parent(inode).map(|parent| (parent, Kind::Directory)),
            _ => volume.listing(inode)?.find(name).map(|entry| (entry.inode, entry.kind)),
        };
        let Some(next) = next else { return Ok(None) };
        (inode, kind) = next;
    }
    let files = volume.files.clone();
    Ok((kind == Kind::File).then(|| File::new(path, move || files.data(inode))))
}
