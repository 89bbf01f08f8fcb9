//! Makes the items of one package, folder by folder.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
};

use bstr::ByteSlice;

use super::{
    item::{Claim, Item, Place, Standing, Statement},
    naming::without_lone_slot,
    statements::{Statements, path_from},
};
use crate::{
    error::Result,
    format::{
        Role,
        android::mounts,
        files::{DirEntry, Kind},
        layers,
        names::is_macos_metadata,
        packaging,
        partition_names::ParsedName,
    },
    tree::{
        layers::{Folder, ImageOrigin, SetImage, Sets},
        node::Node,
    },
};

/// Packaging lies beside a list, or else near the top, as in `BUILD/images/`.
const DEEPEST_PACKAGING: usize = 2;

pub struct Package {
    top: Node,
    holder: Option<Arc<Item>>,
    role: Role,
    statements: Statements,
    /// The files that the package's own table calls partitions, by inode, each with the name that
    /// it is stored under if that is shown too.
    stated: HashMap<u64, Option<Vec<u8>>>,
    /// The folders whose files have not been given yet, shallowest first. Each has its path, which
    /// is empty or ends in a slash.
    folders: VecDeque<(Node, Vec<u8>)>,
}

/// One folder of a package while its items are made.
struct Listed<'a> {
    node: &'a Node,
    prefix: &'a [u8],
    folder: &'a Folder,
    sets: &'a Sets,
    has_list: bool,
    /// The names of the files that an image of this folder is made of, each with whether it is all.
    in_images: HashMap<&'a [u8], bool>,
    /// The partitions that the names of its files and images suggest.
    stems: HashSet<Vec<u8>>,
}

impl Package {
    /// `top` is the top folder of the package that the file `holder` is.
    pub fn open(top: &Node, holder: Option<&Arc<Item>>) -> Result<Self> {
        let folder = top.folder()?;
        let role = folder.container.role();
        let mut stated = HashMap::new();
        for partition in folder.container.files.stated_partitions() {
            let stored = folder.files().find(|entry| Some(entry.inode) == partition.stored_as);
            stated.insert(partition.inode, stored.map(|entry| entry.name.to_vec()));
        }
        let mut statements = Statements::of_package(folder, top.tree().options.slot)?;
        statements.in_images.extend(stated.values().flatten().map(|name| (name.clone(), true)));
        let folders = [(top.clone(), Vec::new())].into();
        Ok(Self { top: top.clone(), holder: holder.cloned(), role, statements, stated, folders })
    }

    /// The items of the next folder, until there is none.
    pub fn next_folder(&mut self) -> Result<Option<Vec<Item>>> {
        let Some((node, prefix)) = self.folders.front().cloned() else { return Ok(None) };
        let items = self.items_in(&node, &prefix)?;
        let mut below = Vec::new();
        for entry in node.folder()?.listing.entries.iter().filter(|it| it.kind == Kind::Directory) {
            let path = [&prefix, &entry.name[..], b"/"].concat();
            below.extend(node.lookup(&entry.name)?.map(|node| (node, path)));
        }
        self.folders.pop_front();
        self.folders.extend(below);
        Ok(Some(items))
    }

    /// The images of the sets in the folder `node`, and then its files.
    pub fn items_in(&self, node: &Node, prefix: &[u8]) -> Result<Vec<Item>> {
        let folder = node.folder()?;
        let is_from_macos = prefix.split(|&byte| byte == b'/').any(is_macos_metadata);
        let (sets, damage) = match folder.sets() {
            Ok(_) if is_from_macos => (Arc::default(), None),
            Ok(sets) => (sets, None),
            Err(cause) if cause.is_lasting() => (Arc::default(), Some(cause)),
            Err(error) => return Err(error),
        };
        let images: Vec<_> = sets
            .images
            .iter()
            .filter(|image| !image.is_alternative && !self.statements.has_taken(image, prefix))
            .collect();
        let mut listed = Listed {
            node,
            prefix,
            folder: &folder,
            sets: &sets,
            has_list: folder.has_list(),
            in_images: HashMap::new(),
            stems: images.iter().map(|image| ParsedName::of(&image.name).stem).collect(),
        };
        for image in &images {
            listed
                .in_images
                .extend(image.files.iter().map(|file| (&file[..], image.files.len() == 1)));
        }
        for entry in folder.files().filter(|entry| !sets.has_member(&entry.name)) {
            if may_have_data(&folder, entry) {
                listed.stems.insert(ParsedName::of(&entry.name).stem);
            }
        }

        let mut items: Vec<_> =
            images.iter().map(|image| self.item_of_image(&listed, image)).collect();
        for entry in folder.listing.entries.iter().filter(|entry| entry.kind != Kind::Directory) {
            let mut item = self.unnamed_item(&listed, &entry.name);
            item.standing = match &damage {
                _ if is_from_macos => Standing::Inert,
                // Without its sets, a piece in this folder could pass for a whole image.
                Some(cause) => Standing::Unread(cause.clone()),
                None => self.standing_of(&listed, entry, &item),
            };
            item.files.extend(self.stated.get(&entry.inode).cloned().flatten());
            item.rename = sets.rename(&entry.name);
            items.push(item);
        }
        Ok(items)
    }

    fn unnamed_item(&self, listed: &Listed, name: &[u8]) -> Item {
        let place = Place {
            top: self.top.clone(),
            holder: self.holder.clone(),
            folder: listed.node.clone(),
            path: [listed.prefix, name].concat(),
        };
        let parsed_name = ParsedName::of(name);
        let own_name = without_lone_slot(&parsed_name.stem, &listed.stems);
        Item::new(place, parsed_name, own_name)
    }

    fn item_of_image(&self, listed: &Listed, image: &SetImage) -> Item {
        let mut item = self.unnamed_item(listed, &image.name);
        item.set = Some(image.layer.clone());
        item.files = image.files.iter().map(|file| path_from(listed.prefix, file)).collect();
        let flashed_piece =
            item.files.iter().find(|path| self.statements.flashed.contains_key(*path));
        let statement = if let Some(list) = &image.list {
            Statement {
                by: Some(self.label_of(&path_from(listed.prefix, list))),
                claims: vec![self.statements.claim_of_image(&item.parsed_name.stem)],
                ..by_own_name(&item, ImageOrigin::Flashed)
            }
        } else if let Some(statement) = flashed_piece.and_then(|path| self.by_list(path, &item)) {
            statement
        } else {
            let mut statement = by_own_name(&item, ImageOrigin::Flashed);
            statement.claims[0].is_firm = !self.statements.has_partition(&item.own_name);
            statement
        };
        item.standing = Standing::Named(statement);
        item
    }

    fn standing_of(&self, listed: &Listed, entry: &DirEntry, item: &Item) -> Standing {
        let path = &item.place.path;
        let is_member = listed.sets.has_member(&entry.name);
        let in_image = listed.in_images.get(&*entry.name).or(self.statements.in_images.get(path));
        if entry.kind != Kind::File || is_macos_metadata(&entry.name) {
            return Standing::Inert;
        }
        if let Some(cause) = self.statements.unread.get(path) {
            return Standing::Unread(cause.clone());
        }
        let has_data = may_have_data(listed.folder, entry);
        if self.role.is_partition_table() {
            let mut statement = self.by_table(item, ImageOrigin::Table);
            if !has_data {
                statement.claims.clear();
            }
            return Standing::Named(statement);
        }
        if has_data && !is_member {
            if self.stated.contains_key(&entry.inode) {
                return Standing::Named(self.by_table(item, ImageOrigin::Flashed));
            }
            let is_named_by_set =
                in_image.is_some() && !self.statements.in_images.contains_key(path);
            if !is_named_by_set && let Some(statement) = self.by_list(path, item) {
                return Standing::Named(statement);
            }
        }
        if let Some(&is_whole) = in_image {
            return Standing::InSet { is_whole: is_whole && !is_member };
        }
        if self.is_packaging(listed, item) {
            return Standing::Packaging;
        }
        if is_member {
            return Standing::InSet { is_whole: false };
        }
        if !has_data {
            return Standing::Inert;
        }
        Standing::Unnamed { is_contested: self.statements.has_partition(&item.own_name) }
    }

    fn is_packaging(&self, listed: &Listed, item: &Item) -> bool {
        let place = &item.place;
        if self.statements.packaging.contains(&place.path) {
            return true;
        }
        // What lies in `system/` is part of the build, whatever it is called.
        let folders = listed.prefix.split(|&byte| byte == b'/').take_while(|name| !name.is_empty());
        if folders.clone().any(mounts::is_folder_of_phone) {
            return false;
        }
        let depth = folders.take_while(|name| !packaging::is_meta_folder(name)).count();
        if depth > DEEPEST_PACKAGING && !listed.has_list {
            return false;
        }
        packaging::is_packaging(&place.path)
            || layers::is_list_name(place.name(), &self.top.tree().env)
    }

    fn by_table(&self, item: &Item, origin: ImageOrigin) -> Statement {
        Statement { by: Some(self.label_of(b"")), ..by_own_name(item, origin) }
    }

    /// What the lists say of the file at `path`, which is `item` or a piece of it.
    fn by_list(&self, path: &[u8], item: &Item) -> Option<Statement> {
        let flashed = self.statements.flashed.get(path)?;
        // A rule that goes by the names of files knows less of a set than the set does.
        if flashed.list.is_empty() && item.is_set() {
            return None;
        }
        Some(Statement {
            by: Some(self.label_of(&flashed.list)),
            origin: ImageOrigin::Flashed,
            is_literal: !flashed.list.is_empty(),
            claims: self.statements.claims(path, &item.parsed_name.stem, &flashed.stems),
            stems: flashed.stems.clone(),
        })
    }

    /// The path in the tree of the file at `path`. An empty one stands for the package itself.
    fn label_of(&self, path: &[u8]) -> String {
        let path = path.to_str_lossy();
        match &self.holder {
            Some(holder) if path.is_empty() => holder.place.label(),
            Some(_) => format!("{}/{path}", self.top.label()),
            None if path.is_empty() => self.top.location().name.to_str_lossy().into(),
            None => path.into(),
        }
    }
}

/// That `item` is the partition that its name says.
pub fn by_own_name(item: &Item, origin: ImageOrigin) -> Statement {
    let stem = item.parsed_name.stem.clone();
    let claim = Claim { name: item.own_name.clone(), stem: stem.clone(), is_firm: true };
    Statement { by: None, origin, is_literal: false, claims: vec![claim], stems: vec![stem] }
}

pub fn may_have_data(folder: &Folder, entry: &DirEntry) -> bool {
    let files = &folder.container.files;
    files.stat_is_slow(entry.inode) || files.stat(entry.inode).map_or(true, |stat| stat.size > 0)
}
