//! ext2, ext3 and ext4.

mod blocks;
mod inode;
mod superblock;

use std::sync::Arc;

use inode::{BLOCK_AREA, Inode, XATTR_MAGIC, attributes};
use serde_json::Value;
use superblock::Superblock;

use crate::{
    error::{Context, Result},
    format::{
        Footprint, Opened, Report, Request,
        check::{Check, Verifier},
        files::{FileSystem, Kind, Listing, Stat, Xattr},
        unix::{self, FolderReader},
    },
    limits::{self, MAX_XATTRS},
    source::{Fields, Src},
};

const ROOT: u64 = 2;
const MAGIC: [u8; 2] = [0x53, 0xef];
const MAGIC_OFFSET: usize = 0x38;

struct Ext4 {
    image: Src,
    superblock: Superblock,
}

/// The magic has only two bytes, so the block size and the revision must be plausible too.
pub fn probe(head: &[u8]) -> bool {
    let at_most = |offset: usize, most| head.le32(1024 + offset).is_ok_and(|value| value <= most);
    head.has(1024 + MAGIC_OFFSET, &MAGIC) && at_most(0x18, 6) && at_most(0x4c, 1)
}

pub fn open(request: &Request) -> Result<Opened> {
    let raw = request.source.read_vec(superblock::OFFSET, 1024);
    let superblock =
        raw.and_then(|raw| Superblock::parse(&raw)).at(|| "ext4 superblock at byte 0x400")?;
    let fs = Arc::new(Ext4 { image: request.source.clone(), superblock });
    Ok(Opened::files(fs.clone(), fs))
}

/// A block of entries ends with a false entry that holds its checksum.
fn fails_checksum(seed: u32, block: &[u8]) -> bool {
    let (entries, tail) = block.split_at(block.len().saturating_sub(12));
    !is_index(block)
        && tail.starts_with(&[0, 0, 0, 0, 12, 0, 0, 0xde])
        && !tail.ends_with(&unix::crc32c(seed, entries).to_le_bytes())
}

/// Whether a block of a hashed folder is part of its index, which hides behind one entry that
/// fills the block: `..` in the root, and an unused one in a node. Such a block may still end with
/// the checksum from when it held names.
fn is_index(block: &[u8]) -> bool {
    let fills_block = |entry: usize| {
        let len = block.le16(entry + 4).map_or(0, usize::from);
        entry + len == block.len() || (matches!(len, 0 | 0xffff) && block.len() == 65536)
    };
    let is_root = block.has(4, &[12, 0, 1]) && block.has(8, b".") && fills_block(12);
    is_root || (block.has(0, &[0; 4]) && fills_block(0))
}

impl Ext4 {
    fn block(&self, block: u64) -> Result<Vec<u8>> {
        self.image.read_vec(self.superblock.offset_of(block, 1)?, self.superblock.block_size)
    }

    fn locate(&self, number: u64) -> Result<u64> {
        let superblock = &self.superblock;
        ensure!(
            (1..=superblock.inodes).contains(&number),
            Damaged,
            "there are only {} inodes",
            superblock.inodes
        );
        let (group, index) = (
            (number - 1) / superblock.inodes_per_group,
            (number - 1) % superblock.inodes_per_group,
        );
        let descriptor = self
            .image
            .read_vec(superblock.descriptor_offset(group)?, superblock.descriptor_size.min(64))?;
        let table =
            u64::from(descriptor.le32(0x8)?) | u64::from(descriptor.le32(0x28).unwrap_or(0)) << 32;
        Ok(superblock.offset_of(table, 1)? + index * superblock.inode_size)
    }

    /// Runs `work` on an inode, and names that in any failure.
    fn with_inode<T>(&self, number: u64, work: impl FnOnce(Inode) -> Result<T>) -> Result<T> {
        let offset = self.locate(number).at(|| format!("ext4 inode {number}"))?;
        let raw = self.image.read_vec(offset, self.superblock.inode_size);
        let inode = raw.and_then(|raw| Inode::parse(&self.superblock, number as u32, offset, raw));
        inode.and_then(work).at(|| format!("ext4 inode {number} at byte {offset:#x}"))
    }

    fn contents(&self, inode: &Inode) -> Result<Src> {
        ensure!(!inode.is_encrypted(), Unsupported, "it is encrypted");
        blocks::map(self, inode)
    }

    /// The index blocks of a hashed folder look like empty entries, so they need no case of their own.
    fn read_entries(&self, reader: &mut FolderReader, mut block: &[u8]) -> Result<()> {
        while !block.is_empty() {
            let (number, name_len) = (block.le32(0)?, usize::from(block.byte(6)?));
            let len = match block.le16(4)? {
                0 | 0xffff if self.superblock.block_size == 65536 => 65536,
                len => usize::from(len),
            };
            let sound = len >= 8 + name_len && len <= block.len() && len.is_multiple_of(4);
            ensure!(sound, Damaged, "an entry has the impossible length {len}");
            if number != 0 {
                let code = if self.superblock.has_file_types() { block[7] } else { 0 };
                reader.add(&block[8..8 + name_len], number.into(), code)?;
            }
            block = &block[len..];
        }
        Ok(())
    }

    fn read_attributes(&self, area: &[u8], start: usize, found: &mut Vec<Xattr>) -> Result<()> {
        let mut bytes = 0;
        for attribute in attributes(area, start)? {
            bytes += attribute.value.len() as u64;
            limits::check("the size of the attributes", bytes, MAX_XATTRS)?;
            let value = match attribute.inode {
                0 => area[attribute.value].to_vec(),
                holder => self.data(holder.into())?.read_vec(0, attribute.value.len() as u64)?,
            };
            found.extend(unix::xattr(attribute.index, attribute.name, &value));
        }
        Ok(())
    }
}

impl FileSystem for Ext4 {
    fn root(&self) -> u64 {
        ROOT
    }

    fn stat(&self, number: u64) -> Result<Stat> {
        self.with_inode(number, |inode| Ok(inode.stat))
    }

    fn list(&self, number: u64) -> Result<Arc<Listing>> {
        self.with_inode(number, |inode| {
            ensure!(inode.stat.kind == Kind::Directory, Damaged, "it is not a folder");
            let (data, mut reader) = (self.contents(&inode)?, FolderReader::new(self, number));
            if inode.is_inline() {
                // The parent's number comes first, in the place of `.` and `..`.
                for range in [BLOCK_AREA.start + 4..BLOCK_AREA.end, inode.inline_rest()?] {
                    reader.parse(range.start as u64, |reader| {
                        self.read_entries(reader, &inode.raw[range])
                    })?;
                }
            } else {
                reader.parse_blocks(&data, self.superblock.block_size, |reader, block| {
                    // Nothing tells which entry is wrong, and one bad entry must not cost the others.
                    if inode.checksum_seed.is_some_and(|seed| fails_checksum(seed, block)) {
                        log::warn!("ext4 folder inode {number} fails its checksum: a name in it may be wrong, or lead to the wrong file");
                    }
                    self.read_entries(reader, block)
                })?;
            }
            Ok(reader.finish())
        })
    }

    fn data(&self, number: u64) -> Result<Src> {
        self.with_inode(number, |inode| self.contents(&inode))
    }

    fn xattrs(&self, number: u64) -> Result<Vec<Xattr>> {
        self.with_inode(number, |inode| {
            let mut found = Vec::new();
            self.read_attributes(inode.xattr_area().1, 0, &mut found)?;
            if let block @ 1.. = inode.xattr_block()? {
                let area = self.block(block)?;
                ensure!(
                    area.starts_with(&XATTR_MAGIC),
                    Damaged,
                    "its attribute block {block} has no magic"
                );
                self.read_attributes(&area, 32, &mut found)?;
            }
            Ok(found)
        })
    }
}

impl Report for Ext4 {
    fn info(&self) -> Result<Value> {
        Ok(self.superblock.info.clone())
    }

    fn damage(&self) -> Option<String> {
        unix::shortfall(&self.image, self.superblock.blocks * self.superblock.block_size)
    }

    fn footprint(&self) -> Footprint {
        let backups = self.superblock.backup_offsets();
        // e2image leaves all backups out, so only one that is there speaks for the others.
        let first = backups.first().and_then(|&offset| self.image.read_vec(offset, 1024).ok());
        let has_backups = first.is_some_and(|raw| raw.has(MAGIC_OFFSET, &MAGIC));
        let backups = backups.into_iter().filter(|_| has_backups);
        Footprint {
            size: self.superblock.blocks * self.superblock.block_size,
            landmarks: backups.map(|offset| (offset, "a copy of its superblock")).collect(),
            ..Footprint::default()
        }
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        vec![Check::done(
            "superblock-checksum",
            "",
            unix::judge_superblock(self.superblock.checksum_holds),
        )]
    }

    fn warnings(&self) -> Vec<String> {
        let journal = "the ext4 journal has not been replayed, so the latest changes are missing or half made";
        let checksum = (self.superblock.checksum_holds == Some(false))
            .then(|| "the ext4 superblock fails its checksum".into());
        [self.superblock.needs_recovery().then(|| journal.into()), checksum, self.damage()]
            .into_iter()
            .flatten()
            .collect()
    }
}
