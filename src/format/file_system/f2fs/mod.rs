//! F2FS, as of its last complete checkpoint.

mod blocks;
mod inode;
mod nodes;

use std::sync::Arc;

use inode::Inode;
use nodes::Nodes;
use serde_json::Value;

use crate::{
    error::{Context, Result},
    format::{
        Footprint, Opened, Report, Request,
        files::{FileSystem, Kind, Listing, Stat, Xattr},
        unix::{self, FolderReader},
    },
    source::{Cache, Fields, Src},
};

struct F2fs {
    nodes: Nodes,
    cache: Arc<Cache>,
}

pub fn probe(head: &[u8]) -> bool {
    head.has(1024, &nodes::MAGIC.to_le_bytes())
}

pub fn open(request: &Request) -> Result<Opened> {
    let fs = Arc::new(F2fs {
        nodes: Nodes::read(request.source)?,
        cache: request.env.decoding.cache.clone(),
    });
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

/// An area holds a bitmap, padding, then 11 bytes of entry and 8 of name for each of as many
/// slots as fit. A long name takes the slots after its own.
fn read_entries(reader: &mut FolderReader, area: &[u8]) -> Result<()> {
    let slots = area.len() * 8 / ((11 + 8) * 8 + 1);
    let (entries, names) = area[area.len() - (11 + 8) * slots..].split_at(11 * slots);
    let mut slot = 0;
    while slot < slots {
        let (entry, in_use) = (&entries[11 * slot..][..11], area[slot / 8] >> (slot % 8) & 1 != 0);
        let name_len = if in_use { usize::from(entry.le16(8)?) } else { 0 };
        if name_len > 0 {
            reader.add(names.range(8 * slot, name_len)?, entry.le32(4)?.into(), entry[10])?;
        }
        slot += name_len.div_ceil(8).max(1);
    }
    Ok(())
}

impl FileSystem for F2fs {
    fn root(&self) -> u64 {
        self.nodes.root.into()
    }

    fn stat(&self, number: u64) -> Result<Stat> {
        self.with_inode(number, |inode| Ok(inode.stat))
    }

    fn list(&self, number: u64) -> Result<Arc<Listing>> {
        self.with_inode(number, |inode| {
            ensure!(inode.stat.kind == Kind::Directory, Damaged, "it is not a folder");
            let mut reader = FolderReader::new(self, number);
            match inode.inline().filter(|_| !inode.is_encrypted()) {
                Some(inline) => {
                    reader.parse(0, |reader| read_entries(reader, &inode.raw[inline]))?
                }
                None => reader.parse_blocks(
                    &blocks::map(&self.nodes, &inode, &self.cache)?,
                    self.nodes.block_size,
                    read_entries,
                )?,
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
    fn info(&self) -> Result<Value> {
        Ok(self.nodes.info.clone())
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
        let unclean = (!self.nodes.was_unmounted).then(|| unclean.into());
        unclean.into_iter().chain(self.damage()).collect()
    }
}
