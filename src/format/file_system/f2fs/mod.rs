//! F2FS, as of its last complete checkpoint.

mod blocks;
mod checkpoint;
mod folder;
mod inode;
mod nodes;
mod raw_inode;
mod superblock;

use std::sync::Arc;

use folder::read_entries;
use inode::Inode;
use nodes::Nodes;
use serde::Serialize;

use crate::{
    error::{Context, Result},
    format::{
        Details, Footprint, Opened, Report, Request, details,
        files::{FileSystem, Kind, Listing, Stat, Xattr},
        unix::{self, FolderReader},
        utf16,
    },
    source::{Cache, Fields, Src},
};

struct F2fs {
    nodes: Nodes,
    cache: Arc<Cache>,
}

#[derive(Serialize)]
struct Info {
    label: String,
    uuid: String,
    block_size: u64,
    blocks: u64,
    inodes: u32,
    checkpoint: u64,
    features: Vec<String>,
}

pub fn probe(head: &[u8]) -> bool {
    head.has(superblock::OFFSET as usize, &superblock::MAGIC.to_le_bytes())
}

pub fn open(request: &Request) -> Result<Opened> {
    let cache = request.env.decoding.cache.clone();
    let fs = Arc::new(F2fs { nodes: Nodes::read(request.source)?, cache });
    Ok(Opened::files(fs.clone(), fs))
}

impl F2fs {
    /// Runs `work` on an inode, and names that in any failure.
    fn with_inode<T>(&self, number: u64, work: impl FnOnce(Inode) -> Result<T>) -> Result<T> {
        let inode =
            Inode::read(&self.nodes, number as u32).at(|| format!("f2fs inode {number}"))?;
        let offset = inode.offset;
        work(inode).at(|| format!("f2fs inode {number} at byte {offset:#x}"))
    }
}

impl FileSystem for F2fs {
    fn root(&self) -> u64 {
        self.nodes.superblock.root_ino.get().into()
    }

    fn stat(&self, number: u64) -> Result<Stat> {
        self.with_inode(number, |inode| Ok(inode.stat))
    }

    fn list(&self, number: u64) -> Result<Arc<Listing>> {
        self.with_inode(number, |inode| {
            ensure!(inode.stat.kind == Kind::Directory, Damaged, "it is not a folder");
            let mut reader = FolderReader::new(self, number);
            // An encrypted folder goes to `blocks::map` even if it is inline, and is refused there.
            if let Some(inline) = inode.inline()
                && !inode.is_encrypted()
            {
                reader.parse(0, |reader| read_entries(reader, &inode.bytes[inline]))?;
            } else {
                let data = blocks::map(&self.nodes, &inode, &self.cache)?;
                reader.parse_blocks(&data, self.nodes.block_size, read_entries)?;
            }
            Ok(reader.finish())
        })
    }

    fn data(&self, number: u64) -> Result<Src> {
        self.with_inode(number, |inode| blocks::map(&self.nodes, &inode, &self.cache))
    }

    fn xattrs(&self, number: u64) -> Result<Vec<Xattr>> {
        self.with_inode(number, |inode| inode.xattrs(&self.nodes))
    }
}

impl Report for F2fs {
    fn info(&self) -> Result<Details> {
        let nodes = &self.nodes;
        details(&Info {
            label: utf16(&nodes.superblock.volume_name),
            uuid: unix::uuid(&nodes.superblock.uuid),
            block_size: nodes.block_size,
            blocks: nodes.blocks,
            inodes: nodes.checkpoint.inodes,
            checkpoint: nodes.checkpoint.version,
            features: unix::feature_names(nodes.superblock.features()),
        })
    }

    fn footprint(&self) -> Footprint {
        Footprint { size: self.nodes.blocks * self.nodes.block_size, ..Footprint::default() }
    }

    fn damage(&self) -> Option<String> {
        unix::shortfall(&self.nodes.image, self.nodes.blocks * self.nodes.block_size)
    }

    fn warnings(&self) -> Vec<String> {
        let unclean =
            "the f2fs was not unmounted cleanly, so changes after its last checkpoint are missing";
        let mut warnings = Vec::new();
        if !self.nodes.checkpoint.was_unmounted {
            warnings.push(unclean.into());
        }
        warnings.extend(self.damage());
        warnings
    }
}
