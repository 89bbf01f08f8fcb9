//! What a running phone has in its tree, and no partition stores.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    error::Result,
    format::{
        archive::{Body, Builder, Clash, Entry},
        files::{DirEntry, Kind, Stat},
        registry::MOUNT_POINTS,
    },
    source::Memory,
    tree::{layers::Container, node::Node},
};

/// The target of each link, by its path.
pub type Links = BTreeMap<Vec<u8>, Vec<u8>>;

pub fn folder_of_links(near: &Node, links: Links) -> Result<Arc<Container>> {
    let mut builder = Builder::new(Clash::FirstWins);
    for (path, target) in links {
        let body = Body::Source(Memory::source(target));
        builder.add(path, Entry::new(Stat::plain(Kind::Symlink, 0), body))?;
    }
    Container::new(builder.finish(None)?, Some(&MOUNT_POINTS), near.location().clone())
}

pub fn empty_folder(near: &Node) -> Result<Arc<Container>> {
    folder_of_links(near, Links::new())
}

pub fn mount_point(name: &[u8]) -> DirEntry {
    DirEntry { name: name.into(), inode: 0, kind: Kind::Directory }
}
