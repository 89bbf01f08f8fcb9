//! The sets and the flash lists of one folder, as the formats in the registry find them.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::{Container, Folder, Layer};
use crate::{
    error::{Error, Result},
    format::{
        Format, Recognition, Role, Spelling,
        files::Kind,
        flash_list::{self, Flash, ListShare},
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
    pub files: Vec<Vec<u8>>,
    pub list: Option<Vec<u8>>,
    pub is_broken: bool,
    pub is_alternative: bool,
}

/// All that the formats have [found](Found) in one folder.
#[derive(Default)]
pub struct Sets {
    /// Sorted by name.
    pub images: Vec<SetImage>,
    pub flashes: Vec<Flash>,
    pub packaging: Vec<Vec<u8>>,
    pub unread: Vec<(Vec<u8>, Error)>,
    members: HashSet<Vec<u8>>,
    renames: HashMap<Vec<u8>, Rename>,
    shares: Vec<ListShare>,
}

impl Sets {
    /// Asks each format in turn. The files that a set claims are hidden from the later ones.
    pub(super) fn find(folder: &Folder) -> Result<Self> {
        let mut sets = Self::default();
        let container = &folder.container;
        if !container.role().may_hold_sets() {
            return Ok(sets);
        }
        let tree = container.tree();
        let is_top = folder.inode == container.files.root();
        let is_top_of_inputs = container.is_inputs() && is_top;
        let formats =
            if is_top_of_inputs && tree.options.join { JOINED_ONLY } else { tree.env.formats };
        let names = folder.files().map(|entry| &*entry.name);
        let mut unclaimed: Vec<_> = names.filter(|name| !is_macos_metadata(name)).collect();
        let mut flashes = flashes_from_above(folder)?;
        let list_names = |path: &[u8]| names_in(container, folder.inode, path);
        let spelling = Spelling::new(&list_names);
        let package = if is_top { container.format_name() } else { None };
        for &format in formats {
            let seen = set::FolderView {
                names: &unclaimed,
                is_listed: true,
                named: if is_top_of_inputs { &tree.named_inputs } else { &[] },
                lookup: &|path| stored_file(container, folder.inode, path),
                spelling: &spelling,
                flashes: &flashes,
                package: package.map(|format| (format, &*container.location.name)),
                env: &tree.env,
            };
            let found = match format.recognition {
                Recognition::Set { find, .. } => find(&seen)?,
                Recognition::FlashList { parse } => flash_list::find(format, parse, &seen)?,
                _ => continue,
            };
            flashes.extend_from_slice(&found.flashes);
            sets.add(folder, format, found)?;
            unclaimed.retain(|name| !sets.has_member(name));
        }
        sets.images.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(sets)
    }

    /// No set can be put together before all of a folder is known. Until then, each file with a
    /// number in its name counts as a member, so that no piece passes for a whole image. So does
    /// `X` once there is an `X.1`.
    pub(super) fn of_partial(folder: &Folder) -> Self {
        let mut members = HashSet::new();
        for entry in folder.files().filter(|entry| has_number(&entry.name)) {
            members.insert(entry.name.to_vec());
            members.extend(entry.name.strip_suffix(b".1").map(<[u8]>::to_vec));
        }
        Self { members, ..Self::default() }
    }

    fn add(&mut self, folder: &Folder, format: &'static Format, found: Found) -> Result<()> {
        for image in found.images {
            let member = folder.listing.find(&image.first_member);
            let inode = member.map_or(folder.inode, |member| member.inode);
            let location = folder.container.location_of(folder.inode, &image.name, inode)?;
            self.images.push(SetImage {
                name: image.name,
                layer: Layer::of_set(format, location, image.open),
                files: image.files,
                list: image.list,
                is_broken: image.is_broken,
                is_alternative: image.is_alternative,
            });
        }
        self.members.extend(found.members);
        self.renames.extend(found.renames);
        self.flashes.extend(found.flashes);
        self.packaging.extend(found.packaging);
        self.unread.extend(found.unread);
        self.shares.extend(found.shares);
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

/// What the lists in the folder above say of the files in `folder`, as a script does of `images/`.
fn flashes_from_above(folder: &Folder) -> Result<Vec<Flash>> {
    let container = &folder.container;
    let has_numbers = folder.files().any(|entry| has_number(&entry.name));
    if container.role() != Role::Package || !has_numbers {
        return Ok(Vec::new());
    }
    let Some(parent) = container.files.parent(folder.inode) else { return Ok(Vec::new()) };
    let parent = Folder::open(container.clone(), parent)?;
    if !parent.has_list() {
        return Ok(Vec::new());
    }
    let own_entry = parent.listing.entries.iter().find(|entry| entry.inode == folder.inode);
    let Some(own_entry) = own_entry else { return Ok(Vec::new()) };
    let prefix = [&own_entry.name[..], b"/"].concat();
    let mut flashes = Vec::new();
    for flash in &parent.sets()?.flashes {
        if let Some(path) = flash.path.strip_prefix(&prefix[..]) {
            let file = stored_file(container, folder.inode, path)?;
            flashes.push(Flash { path: path.to_vec(), file, ..flash.clone() });
        }
    }
    Ok(flashes)
}

/// The entry at `path` from the folder `inode`. The path cannot leave the container.
fn entry_at(container: &Container, mut inode: u64, path: &[u8]) -> Result<Option<(u64, Kind)>> {
    let mut kind = Kind::Directory;
    for name in path.split(|&byte| byte == b'/').filter(|name| !name.is_empty()) {
        let next = match name {
            _ if kind != Kind::Directory => None,
            b".." => container.files.parent(inode).map(|parent| (parent, Kind::Directory)),
            _ => container.listing(inode)?.find(name).map(|entry| (entry.inode, entry.kind)),
        };
        let Some(next) = next else { return Ok(None) };
        (inode, kind) = next;
    }
    Ok(Some((inode, kind)))
}

fn stored_file(container: &Container, folder: u64, path: &[u8]) -> Result<Option<File>> {
    let Some((inode, Kind::File)) = entry_at(container, folder, path)? else { return Ok(None) };
    let files = container.files.clone();
    Ok(Some(File::new(path, move || files.data(inode))))
}

fn names_in(container: &Container, folder: u64, path: &[u8]) -> Result<Vec<Vec<u8>>> {
    let Some((inode, Kind::Directory)) = entry_at(container, folder, path)? else {
        return Ok(Vec::new());
    };
    Ok(container.listing(inode)?.entries.iter().map(|entry| entry.name.to_vec()).collect())
}
