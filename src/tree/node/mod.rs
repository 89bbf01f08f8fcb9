//! A file, folder or link in the tree. Making one opens nothing; using it does.

mod link;
mod lookup;
mod metadata;
mod path;

use std::sync::{Arc, OnceLock};

pub use lookup::{AddedFolder, Graft, Grafts, RootAddition};
pub use metadata::Metadata;

use super::{
    derived::{Derivation, Derived},
    layers::{ADDED_FOLDER, Container, Folder, Layer, Location, TreeState},
};
use crate::{
    error::Result,
    format::{
        Role,
        files::{Checksum, Kind},
    },
    source::Src,
};

#[derive(Clone)]
pub struct Node(Arc<NodeData>);

struct NodeData {
    name: Box<[u8]>,
    parent: Option<Node>,
    backing: Backing,
    /// The folder that the root has besides its stored and derived names.
    addition: Option<&'static RootAddition>,
    /// That folder, once it has been used. It keeps what it has found out.
    added: OnceLock<Arc<dyn AddedFolder>>,
    /// Folders from other containers, which hide this folder's own entries of their names.
    grafts: Option<Arc<dyn Grafts>>,
    /// Whether this is in the phone's own view, where absolute links start at the root.
    is_in_rootfs: bool,
}

/// What a node stands for.
#[derive(Clone)]
pub enum Backing {
    Stored {
        container: Arc<Container>,
        inode: u64,
        kind: Kind,
    },
    Derived(Derived),
    /// The folder `by-name/`.
    Added(Arc<dyn AddedFolder>),
    /// A link in that folder.
    Link {
        target: Node,
    },
}

impl Backing {
    /// The folder of the files in `layer`.
    pub(super) fn contents_of(layer: Arc<Layer>) -> Self {
        Self::Derived(Derived { layer, derivation: Derivation::Contents })
    }

    pub(super) fn top_of(container: &Arc<Container>) -> Self {
        Self::Stored {
            container: container.clone(),
            inode: container.files.root(),
            kind: Kind::Directory,
        }
    }
}

impl NodeData {
    fn new(name: &[u8], parent: Option<Node>, Graft { backing, grafts }: Graft) -> Self {
        let is_in_rootfs = parent.as_ref().is_some_and(|parent| parent.0.is_in_rootfs);
        let added = OnceLock::new();
        Self { name: name.into(), parent, backing, addition: None, added, grafts, is_in_rootfs }
    }
}

impl Node {
    pub(super) fn root(backing: Backing, addition: Option<&'static RootAddition>) -> Self {
        let mut root = NodeData::new(b"", None, backing.into());
        root.addition = addition;
        Self(Arc::new(root))
    }

    /// The root of the phone's own view.
    pub(super) fn rootfs(graft: Graft) -> Self {
        let mut root = NodeData::new(b"", None, graft);
        root.is_in_rootfs = true;
        Self(Arc::new(root))
    }

    fn child(&self, name: &[u8], graft: Graft) -> Self {
        Self(Arc::new(NodeData::new(name, Some(self.clone()), graft)))
    }

    fn backing(&self) -> &Backing {
        &self.0.backing
    }

    pub(super) fn location(&self) -> &Location {
        match self.backing() {
            Backing::Stored { container, .. } => &container.location,
            Backing::Derived(derived) => &derived.layer.location,
            Backing::Added(_) | Backing::Link { .. } => {
                self.parent().expect("the root is a container").location()
            }
        }
    }

    pub fn tree(&self) -> &TreeState {
        &self.location().tree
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

    /// The inode number that users see. Only hard links share one.
    pub fn number(&self) -> u64 {
        match self.backing() {
            _ if self.is_rewritten_link() => self.number_by_place(),
            Backing::Stored { container, inode, .. } => container.number(*inode),
            Backing::Derived(derived) => derived.layer.first_number() + derived.derivation as u64,
            Backing::Added(_) => ADDED_FOLDER,
            Backing::Link { .. } => self.number_by_place(),
        }
    }

    pub fn kind(&self) -> Kind {
        match self.backing() {
            Backing::Stored { kind, .. } => *kind,
            Backing::Derived(derived) => derived.derivation.kind(),
            Backing::Added(_) => Kind::Directory,
            Backing::Link { .. } => Kind::Symlink,
        }
    }

    /// Whether a container holds this node, as opposed to fwmount adding it.
    pub fn is_stored(&self) -> bool {
        matches!(self.backing(), Backing::Stored { .. })
    }

    pub fn is_by_name(&self) -> bool {
        matches!(self.backing(), Backing::Added(_))
    }

    /// The bytes of a file.
    pub fn source(&self) -> Result<Src> {
        match self.backing() {
            Backing::Stored { container, inode, kind: Kind::File } => container.data(*inode),
            _ => Ok(self.layer()?.source.clone()),
        }
    }

    /// The layer that has the bytes of a file.
    pub fn layer(&self) -> Result<Arc<Layer>> {
        match self.backing() {
            Backing::Stored { inode, kind: Kind::File, .. } => {
                let (container, folder_inode) = self.parent().unwrap_or(self).folder_place()?;
                container.layer(folder_inode, self.name(), *inode)
            }
            Backing::Derived(Derived { layer, derivation: Derivation::Raw }) => layer.raw(),
            Backing::Derived(Derived { layer, derivation: Derivation::Decompressed }) => {
                Ok(layer.inner_ready()?.unwrap_or(layer.clone()))
            }
            Backing::Derived(Derived { layer, derivation: Derivation::Text }) => layer.text(),
            _ if self.kind() == Kind::Directory => bail!(InvalidInput, "it is a folder"),
            _ => bail!(InvalidInput, "it is not a regular file"),
        }
    }

    /// For `X.raw` and `X.d`, the outermost layer of `X`.
    pub fn derived_from(&self) -> Option<&Arc<Layer>> {
        match self.backing() {
            Backing::Derived(Derived {
                layer,
                derivation: Derivation::Raw | Derivation::Contents,
            }) => Some(layer),
            _ => None,
        }
    }

    /// A number that orders the entries of one container as their data is stored.
    pub fn stored_position(&self) -> Option<u64> {
        let Backing::Stored { container, inode, kind } = self.backing() else { return None };
        // An archive numbers its members in their order, and opening one may cost a request.
        if container.role() != Role::FileSystem {
            return if *kind == Kind::File { Some(*inode) } else { None };
        }
        match kind {
            Kind::File | Kind::Directory => container.files.stored_position(*inode),
            _ => None,
        }
    }

    /// What the container declares that a stored file adds up to.
    pub fn checksum(&self) -> Option<&Checksum> {
        match self.backing() {
            Backing::Stored { container, inode, .. } => container.files.checksum(*inode),
            _ => None,
        }
    }

    /// What the container declares of the file that a stored file is a difference from.
    pub fn base_checksum(&self) -> Option<&Checksum> {
        match self.backing() {
            Backing::Stored { container, inode, .. } => container.files.base_checksum(*inode),
            _ => None,
        }
    }

    /// The stored file that this node is derived from, if its container declares a checksum for it.
    pub fn checksummed_origin(&self) -> Option<Self> {
        let Backing::Derived(derived) = self.backing() else { return None };
        let location = &derived.layer.location;
        location.container().ok()?.files.checksum(location.inode)?;
        let folder = location.folder().ok()?;
        let entry = folder.listing.entries.iter().find(|entry| entry.inode == location.inode)?;
        self.parent()?.lookup(&entry.name).ok()?
    }

    /// The stored folder that this node shows.
    pub fn folder(&self) -> Result<Folder> {
        let (container, inode) = self.folder_place()?;
        Folder::open(container, inode)
    }

    pub(super) fn folder_place(&self) -> Result<(Arc<Container>, u64)> {
        match self.backing() {
            Backing::Stored { container, inode, kind: Kind::Directory } => {
                Ok((container.clone(), *inode))
            }
            Backing::Derived(Derived { layer, derivation: Derivation::Contents }) => {
                let container = layer.container()?;
                let root = container.files.root();
                Ok((container, root))
            }
            _ => bail!(InvalidInput, "it is not a folder"),
        }
    }
}

impl Drop for NodeData {
    /// Frees a long chain of parents in a loop, where recursion could overflow the stack.
    fn drop(&mut self) {
        let mut next = self.parent.take();
        while let Some(mut parent) = next.and_then(|node| Arc::into_inner(node.0)) {
            next = parent.parent.take();
        }
    }
}
