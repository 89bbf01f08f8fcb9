//! A file, folder or link in the tree. Making one opens nothing; using it does.

use std::{sync::Arc, time::SystemTime};

use super::{
    blob::{Blob, Place},
    by_name::{self, ByName},
    derive::{Derived, Folder, View},
    shared::BY_NAME,
    volume::Volume,
};
use crate::{
    error::Result,
    format::{
        Role,
        files::{DirEntry, Kind, Listing, Stat, Xattr},
    },
    limits::{self, MAX_FOLDER_DEPTH, MAX_LINK},
    source::{Src, holes},
};

#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    name: Box<[u8]>,
    parent: Option<Node>,
    what: What,
}

pub(super) enum What {
    Stored {
        volume: Arc<Volume>,
        inode: u64,
        kind: Kind,
    },
    Derived(Derived),
    ByName(Arc<ByName>),
    /// A link in `by-name/`.
    Link {
        target: Node,
        index: u64,
    },
}

/// What `stat` would say of an entry.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Metadata {
    /// A number that is unique in the tree, but shared by hard links.
    pub inode: u64,
    /// The type of the entry.
    pub kind: Kind,
    /// The low twelve bits of the mode.
    pub permissions: u16,
    /// The length in bytes.
    pub size: u64,
    /// About how many bytes are not holes.
    pub allocated: u64,
    /// The number of hard links.
    pub links: u32,
    /// The owner: as stored in a file system, or else the current user.
    pub uid: u32,
    /// The group, likewise.
    pub gid: u32,
    /// The major and minor number of a device node.
    pub device: (u32, u32),
    /// When the contents last changed.
    pub modified: SystemTime,
    /// When the contents were last read, if the container records that.
    pub accessed: SystemTime,
    /// When the inode last changed, if the container records that.
    pub changed: SystemTime,
}

impl Node {
    pub(super) fn root(what: What) -> Self {
        Self(Arc::new(Inner { name: Box::default(), parent: None, what }))
    }

    fn child(&self, name: &[u8], what: What) -> Self {
        Self(Arc::new(Inner { name: name.into(), parent: Some(self.clone()), what }))
    }

    pub(super) fn what(&self) -> &What {
        &self.0.what
    }

    pub(super) fn place(&self) -> &Place {
        match self.what() {
            What::Stored { volume, .. } => &volume.place,
            What::Derived(derived) => &derived.blob.place,
            What::ByName(_) | What::Link { .. } => {
                self.parent().expect("the root is a container").place()
            }
        }
    }

    pub fn name(&self) -> &[u8] {
        &self.0.name
    }

    pub fn parent(&self) -> Option<&Self> {
        self.0.parent.as_ref()
    }

    /// This node, its parent and so on up to the root.
    pub fn ancestors(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |node| node.parent())
    }

    pub fn number(&self) -> u64 {
        match self.what() {
            What::Stored { volume, inode, .. } => volume.number(*inode),
            What::Derived(derived) => derived.blob.number() + derived.view as u64,
            What::ByName(_) => BY_NAME,
            What::Link { index, .. } => BY_NAME + 1 + index,
        }
    }

    pub fn kind(&self) -> Kind {
        match self.what() {
            What::Stored { kind, .. } => *kind,
            What::Derived(derived) => derived.kind(),
            What::ByName(_) => Kind::Directory,
            What::Link { .. } => Kind::Symlink,
        }
    }

    /// Whether a container holds this node, as opposed to fwmount adding it.
    pub fn is_stored(&self) -> bool {
        matches!(self.what(), What::Stored { .. })
    }

    /// Whether [`Node::metadata`] may have to index or decode something.
    pub fn metadata_is_slow(&self) -> bool {
        match self.what() {
            What::Stored { volume, inode, .. } => volume.files.stat_is_slow(*inode),
            What::Derived(_) => true,
            What::ByName(_) | What::Link { .. } => false,
        }
    }

    pub fn metadata(&self) -> Result<Metadata> {
        let stat = match self.what() {
            What::Stored { volume, inode, kind } => {
                let stat = volume.files.stat(*inode)?;
                ensure!(
                    stat.kind == *kind,
                    Damaged,
                    "inode {inode} is a {:?}, but is listed as a {kind:?}",
                    stat.kind
                );
                limits::check("the size of a file", stat.size, i64::MAX as u64)?;
                stat
            }
            // One link means "not counted", so `find` looks for subfolders itself.
            What::Derived(Derived { view: View::Contents, .. }) | What::ByName(_) => {
                let stored =
                    self.file_system()?.map(|volume| volume.files.stat(volume.files.root()));
                stored
                    .and_then(Result::ok)
                    .filter(|stat| stat.kind == Kind::Directory)
                    .unwrap_or(Stat::plain(Kind::Directory, 0))
            }
            What::Link { .. } => Stat::plain(Kind::Symlink, self.link_target()?.len() as u64),
            What::Derived(_) => {
                let source = self.source()?;
                let size = source.len()?;
                Stat {
                    allocated: holes::data_bytes(&*source, size),
                    ..Stat::plain(Kind::File, size)
                }
            }
        };
        let (uid, gid) = stat.owner.unwrap_or(self.place().shared.owner);
        let times = stat.times.unwrap_or(self.place().times);
        Ok(Metadata {
            inode: self.number(),
            kind: stat.kind,
            permissions: stat.permissions,
            size: stat.size,
            allocated: stat.allocated,
            links: stat.links,
            uid,
            gid,
            device: stat.device,
            modified: times.modified,
            accessed: times.accessed,
            changed: times.changed,
        })
    }

    /// The file system that this is the root of, if it opens. Other containers are left closed.
    fn file_system(&self) -> Result<Option<Arc<Volume>>> {
        let What::Derived(Derived { blob, view: View::Contents }) = self.what() else {
            return Ok(None);
        };
        match blob
            .container()?
            .filter(|format| format.role == Role::FileSystem)
            .map(|_| blob.volume())
        {
            Some(Err(error)) if error.is_lasting() => Ok(None),
            other => other.transpose(),
        }
    }

    /// Whether the owner in the metadata comes from the input.
    pub fn has_stored_owner(&self) -> bool {
        match self.what() {
            What::Stored { volume, inode, .. } => {
                volume.files.stat(*inode).is_ok_and(|stat| stat.owner.is_some())
            }
            _ => matches!(self.file_system(), Ok(Some(_))),
        }
    }

    pub fn is_by_name(&self) -> bool {
        matches!(self.what(), What::ByName(_))
    }

    pub fn xattrs(&self) -> Result<Vec<Xattr>> {
        match self.what() {
            What::Stored { volume, inode, .. } => volume.files.xattrs(*inode),
            _ => self
                .file_system()?
                .map_or(Ok(Vec::new()), |volume| volume.files.xattrs(volume.files.root())),
        }
    }

    /// The bytes of a file.
    pub fn source(&self) -> Result<Src> {
        match self.what() {
            What::Stored { volume, inode, kind: Kind::File } => volume.data(*inode),
            _ => Ok(self.blob()?.source.clone()),
        }
    }

    /// The bytes of a file, with the layers under them.
    pub(super) fn blob(&self) -> Result<Arc<Blob>> {
        match self.what() {
            What::Stored { inode, kind: Kind::File, .. } => {
                self.parent().unwrap_or(self).folder()?.blob(self.name(), *inode)
            }
            What::Derived(Derived { blob, view: View::Raw }) => blob.raw(),
            What::Derived(Derived { blob, view: View::Decoded }) => {
                Ok(blob.inner_ready()?.unwrap_or(blob.clone()))
            }
            _ if self.kind() == Kind::Directory => bail!(InvalidInput, "it is a folder"),
            _ => bail!(InvalidInput, "it is not a regular file"),
        }
    }

    pub fn link_target(&self) -> Result<Vec<u8>> {
        match self.what() {
            What::Stored { volume, inode, kind: Kind::Symlink } => {
                let target = volume.files.data(*inode)?.read_all("a link's target", MAX_LINK)?;
                ensure!(
                    !target.is_empty() && !target.contains(&0),
                    Damaged,
                    "the link's target is empty or has a NUL"
                );
                Ok(target)
            }
            What::Link { target, .. } => Ok([b"../", &target.path()[..]].concat()),
            _ => bail!(InvalidInput, "it is not a symbolic link"),
        }
    }

    pub(super) fn folder(&self) -> Result<Folder> {
        match self.what() {
            What::Stored { volume, inode, kind: Kind::Directory } => {
                Folder::open(volume.clone(), *inode)
            }
            What::Derived(Derived { blob, view: View::Contents }) => {
                let volume = blob.volume()?;
                let root = volume.files.root();
                Folder::open(volume, root)
            }
            _ => bail!(InvalidInput, "it is not a folder"),
        }
    }

    /// The entry `name` of this folder, stored or derived.
    pub fn lookup(&self, name: &[u8]) -> Result<Option<Self>> {
        if let What::ByName(by_name) = self.what() {
            return Ok(by_name.entry(name)?.map(|what| self.child(name, what)));
        }
        let folder = self.folder()?;
        if self.by_name_in(&folder).is_some_and(|own| own == name) {
            return Ok(Some(self.child(name, What::ByName(Arc::new(ByName::new(self))))));
        }
        if let Some(entry) = folder.listing.find(name) {
            if entry.kind == Kind::Directory {
                self.check_descent(&folder.volume, entry.inode)?;
            }
            let what = What::Stored {
                volume: folder.volume.clone(),
                inode: entry.inode,
                kind: entry.kind,
            };
            return Ok(Some(self.child(name, what)));
        }
        match (folder.derived(name)?, &folder.listing.damage) {
            (Some(derived), _) => Ok(Some(self.child(name, What::Derived(derived)))),
            (None, Some(damage)) => Err(damage.clone()),
            (None, None) => Ok(None),
        }
    }

    /// The name that `by-name/` has in this folder, if it is here.
    fn by_name_in(&self, folder: &Folder) -> Option<Vec<u8>> {
        if self.parent().is_some() || !folder.volume.role().holds_partitions() {
            return None;
        }
        let numbered =
            (1..).map(|number| [by_name::FOLDER_NAME, format!("~{number}").as_bytes()].concat());
        std::iter::once(by_name::FOLDER_NAME.to_vec())
            .chain(numbered)
            .find(|name| folder.listing.find(name).is_none())
    }

    /// Refuses a folder that contains itself, or lies too deep.
    fn check_descent(&self, volume: &Volume, inode: u64) -> Result<()> {
        let within = || self.ancestors().take_while(|node| node.is_stored());
        let cycle = inode == volume.files.root()
            || within().any(|node| node.number() == volume.number(inode));
        ensure!(!cycle, Damaged, "folder inode {inode} contains itself");
        limits::check("the depth of folders", within().count() as u64, MAX_FOLDER_DEPTH as u64)
    }

    /// The names that a listing of this folder shows. Their inode numbers mean nothing.
    pub fn entries(&self) -> Result<Arc<Listing>> {
        let listings = &self.place().shared.listings;
        let entry = |name: Vec<u8>, kind| DirEntry { name: name.into(), inode: 0, kind };
        if let What::ByName(by_name) = self.what() {
            return listings.get((self.number(), true), || {
                let entries = by_name.entries()?;
                Ok(Arc::new(Listing { entries, damage: None }))
            });
        }
        let folder = self.folder()?;
        if !folder.volume.role().lists_derived() {
            return Ok(folder.listing);
        }
        listings.get((self.number(), true), || {
            let mut entries: Vec<_> = self
                .by_name_in(&folder)
                .map(|name| entry(name, Kind::Directory))
                .into_iter()
                .collect();
            entries.extend(folder.all_derived()?);
            entries.extend_from_slice(&folder.listing.entries);
            entries.sort_by(|a, b| a.name.cmp(&b.name));
            entries.dedup_by(|a, b| a.name == b.name);
            Ok(Arc::new(Listing { entries, damage: folder.listing.damage.clone() }))
        })
    }
}

impl Drop for Inner {
    /// Frees a long chain of parents in a loop, where recursion could overflow the stack.
    fn drop(&mut self) {
        let mut next = self.parent.take();
        while let Some(mut parent) = next.and_then(|node| Arc::into_inner(node.0)) {
            next = parent.parent.take();
        }
    }
}
