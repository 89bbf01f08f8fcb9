//! The size, owner, mode, times and extended attributes of a node.

use std::{sync::Arc, time::SystemTime};

use super::{Backing, Node};
use crate::{
    error::{Result, Tolerance},
    format::{
        Role,
        files::{Kind, Stat, Xattr},
    },
    limits,
    source::holes,
    tree::{
        derived::{Derivation, Derived},
        layers::Container,
    },
};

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
    /// Whether [`Node::metadata`] may have to index or decode something.
    pub fn metadata_is_slow(&self) -> bool {
        match self.backing() {
            Backing::Stored { container, inode, .. } => container.files.stat_is_slow(*inode),
            Backing::Derived(_) => true,
            Backing::Added(_) | Backing::Link { .. } => false,
        }
    }

    pub fn metadata(&self) -> Result<Metadata> {
        let stat = self.stat()?;
        let (uid, gid) = stat.owner.unwrap_or(self.tree().owner);
        let times = stat.times.unwrap_or(self.location().times);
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

    fn stat(&self) -> Result<Stat> {
        Ok(match self.backing() {
            Backing::Stored { container, inode, kind } => {
                let stat = container.files.stat(*inode)?;
                ensure!(
                    stat.kind == *kind,
                    Damaged,
                    "inode {inode} is a {:?}, but is listed as a {kind:?}",
                    stat.kind
                );
                limits::check("the size of a file", stat.size, i64::MAX as u64)?;
                match self.0.grafts {
                    _ if self.is_rewritten_link() => {
                        let size =
                            self.link_target().map_or(stat.size, |target| target.len() as u64);
                        Stat { size, links: 1, ..stat }
                    }
                    // One link means that the subfolders are not counted.
                    Some(_) => Stat { links: 1, ..stat },
                    None => stat,
                }
            }
            Backing::Link { .. } => Stat::plain(Kind::Symlink, self.link_target()?.len() as u64),
            _ if self.kind() == Kind::Directory => {
                let root = self
                    .file_system()?
                    .and_then(|container| container.files.stat(container.files.root()).ok());
                // A plain folder has one link. That means "not counted", so `find` looks for
                // subfolders itself.
                root.filter(|stat| stat.kind == Kind::Directory)
                    .unwrap_or(Stat::plain(Kind::Directory, 0))
            }
            _ => {
                let source = self.source()?;
                let size = source.len()?;
                Stat {
                    allocated: holes::data_bytes(&*source, size),
                    ..Stat::plain(Kind::File, size)
                }
            }
        })
    }

    /// The file system that this is the root of, if it opens. Other containers are left closed.
    fn file_system(&self) -> Result<Option<Arc<Container>>> {
        let Backing::Derived(Derived { layer, derivation: Derivation::Contents }) = self.backing()
        else {
            return Ok(None);
        };
        if layer.container_role()? != Some(Role::FileSystem) {
            return Ok(None);
        }
        layer.container().map(Some).or_if_damaged(None)
    }

    /// Whether the owner in the metadata comes from the input.
    pub fn has_stored_owner(&self) -> bool {
        match self.backing() {
            Backing::Stored { container, inode, .. } => {
                container.files.stat(*inode).is_ok_and(|stat| stat.owner.is_some())
            }
            _ => matches!(self.file_system(), Ok(Some(_))),
        }
    }

    pub fn xattrs(&self) -> Result<Vec<Xattr>> {
        if let Backing::Stored { container, inode, .. } = self.backing() {
            return container.files.xattrs(*inode);
        }
        match self.file_system()? {
            Some(container) => container.files.xattrs(container.files.root()),
            None => Ok(Vec::new()),
        }
    }
}
