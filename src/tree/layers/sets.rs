//! The sets of one folder, as the formats in the registry find them.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::{Container, Folder, Layer};
use crate::{
    error::Result,
    format::{
        Format, Recognition,
        files::Kind,
        names::{has_number, is_macos_metadata},
        registry,
        set::{self, File, Found, Rename},
    },
};

/// With `--join`, no other set is looked for among the inputs.
static JOINED_ONLY: &[&Format] = &[&registry::JOINED];

/// An image that a set gives. [`set::Image`] explains the fields.
pub struct SetImage {
    pub name: Vec<u8>,
    pub layer: Arc<Layer>,
    pub is_broken: bool,
    pub is_alternative: bool,
}

#[derive(Default)]
pub struct Sets {
    /// Sorted by name.
    pub images: Vec<SetImage>,
    members: HashSet<Vec<u8>>,
    renames: HashMap<Vec<u8>, Rename>,
}

impl Sets {
    /// Asks each set format in turn. The files that one claims are hidden from the later ones.
    pub(super) fn find(folder: &Folder) -> Result<Self> {
        let mut sets = Self::default();
        let container = &folder.container;
        if !container.role().may_hold_sets() {
            return Ok(sets);
        }
        let tree = container.tree();
        let is_top_of_inputs = container.is_inputs() && folder.inode == container.files.root();
        let formats = match is_top_of_inputs && tree.options.join {
            true => JOINED_ONLY,
            false => tree.env.formats,
        };
        let names = folder.files().map(|entry| &*entry.name);
        let mut unclaimed: Vec<_> = names.filter(|name| !is_macos_metadata(name)).collect();
        for &format in formats {
            let Recognition::Set { find, .. } = format.recognition else { continue };
            let found = find(&set::Folder {
                names: &unclaimed,
                is_listed: true,
                named: if is_top_of_inputs { &tree.named_inputs } else { &[] },
                lookup: &|path| stored_file(container, folder.inode, path),
                env: &tree.env,
            })?;
            sets.add(folder, format, found)?;
            unclaimed.retain(|name| !sets.has_member(name));
        }
        sets.images.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(sets)
    }

    /// No set can be put together before all of a folder is known. Until then, each file with a
    /// number in its name counts as a member, so that no piece passes for a whole image. So does
    /// `X` once there is an `X.1`.
    pub(super) fn in_partial(folder: &Folder) -> Self {
        let env = &folder.container.tree().env;
        let early_renames: Vec<_> =
            env.formats.iter().filter_map(|format| format.early_rename).collect();
        let mut sets = Self::default();
        for entry in folder.files() {
            if has_number(&entry.name) {
                sets.members.insert(entry.name.to_vec());
                sets.members.extend(entry.name.strip_suffix(b".1").map(<[u8]>::to_vec));
            }
            for early_rename in &early_renames {
                let files = folder.container.files.clone();
                let inode = entry.inode;
                let rename = early_rename(File::new(&entry.name, move || files.data(inode)), env);
                sets.renames.extend(rename.map(|rename| (entry.name.to_vec(), rename)));
            }
        }
        sets
    }

    fn add(&mut self, folder: &Folder, format: &'static Format, found: Found) -> Result<()> {
        for image in found.images {
            let member = folder.listing.find(&image.first_member);
            let inode = member.map_or(folder.inode, |member| member.inode);
            let location = folder.location_of(&image.name, inode)?;
            self.images.push(SetImage {
                name: image.name,
                layer: Layer::of_set(format, location, image.open),
                is_broken: image.is_broken,
                is_alternative: image.is_alternative,
            });
        }
        self.members.extend(found.members);
        self.renames.extend(found.renames);
        Ok(())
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

    /// The images called `name`.
    pub fn named<'a>(&'a self, name: &[u8]) -> impl Iterator<Item = &'a SetImage> {
        let first = self.images.partition_point(|image| *image.name < *name);
        self.images[first..].iter().take_while(move |image| image.name == name)
    }
}

/// The stored file at `path` from the folder `inode`. The path cannot leave the container.
fn stored_file(container: &Container, mut inode: u64, path: &[u8]) -> Result<Option<File>> {
    let mut kind = Kind::Directory;
    for name in path.split(|&byte| byte == b'/') {
        let next = match name {
            _ if kind != Kind::Directory => None,
            b".." => container.files.parent(inode).map(|parent| (parent, Kind::Directory)),
            _ => container.listing(inode)?.find(name).map(|entry| (entry.inode, entry.kind)),
        };
        let Some(next) = next else { return Ok(None) };
        (inode, kind) = next;
    }
    let files = container.files.clone();
    Ok((kind == Kind::File).then(|| File::new(path, move || files.data(inode))))
}
