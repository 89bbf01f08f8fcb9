//! ext2, ext3 and ext4.

mod blocks;
mod folder;
mod inode;
mod superblock;
mod xattr;

use std::sync::{Arc, OnceLock};

use inode::Inode;
use superblock::Superblock;
pub use superblock::{OFFSET as SUPERBLOCK_OFFSET, size_in_superblock};

use crate::{
    error::{Context, Error, Result},
    format::{
        Details, Footprint, Opened, Report, Request,
        check::{Check, Verifier},
        details,
        files::{FileSystem, Listing, Stat, Xattr},
        unix,
    },
    source::{Records, Src},
};

const ROOT: u64 = 2;

struct Ext4 {
    image: Src,
    /// The group descriptors and inodes of the image.
    records: Records,
    superblock: Superblock,
    /// The first folder that was read although it failed its checksum.
    bad_folder: OnceLock<u64>,
}

pub fn probe(head: &[u8]) -> bool {
    head.get(superblock::OFFSET as usize..).is_some_and(superblock::is_plausible)
}

pub fn open(request: &Request) -> Result<Opened> {
    let raw = request.source.read_vec(superblock::OFFSET, superblock::SIZE);
    let superblock =
        raw.and_then(|raw| Superblock::parse(&raw)).at(|| "ext4 superblock at byte 0x400")?;
    let records = Records::new(request.source, &request.env.decoding.cache);
    let image = request.source.clone();
    let fs = Arc::new(Ext4 { image, records, superblock, bad_folder: OnceLock::new() });
    Ok(Opened::files(fs.clone(), fs))
}

/// Joins a number that is stored in two fields, as those are that outgrew the 32 bits of ext2.
fn join(low: u32, high: u32) -> u64 {
    u64::from(low) | u64::from(high) << 32
}

impl Ext4 {
    fn block(&self, block: u64) -> Result<Vec<u8>> {
        self.image.read_vec(self.superblock.offset_of(block, 1)?, self.superblock.block_size)
    }

    /// Runs `work` on an inode, and names that in any failure.
    fn with_inode<T>(&self, number: u64, work: impl FnOnce(Inode) -> Result<T>) -> Result<T> {
        let offset = self
            .superblock
            .inode_offset(&self.records, number)
            .at(|| format!("ext4 inode {number}"))?;
        let raw = self.records.read(offset, self.superblock.inode_size);
        let inode = raw.and_then(|raw| Inode::parse(&self.superblock, number as u32, offset, raw));
        inode.and_then(work).at(|| format!("ext4 inode {number} at byte {offset:#x}"))
    }

    fn contents(&self, inode: &Inode) -> Result<Src> {
        ensure!(!inode.is_encrypted(), Unsupported, "it is encrypted");
        blocks::map(self, inode)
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
        self.with_inode(number, |inode| folder::list(self, number, &inode))
    }

    fn tolerated_damage(&self) -> Option<Error> {
        let number = self.bad_folder.get()?;
        Some(error!(Damaged, "ext4 folder inode {number} fails its checksum"))
    }

    fn data(&self, number: u64) -> Result<Src> {
        self.with_inode(number, |inode| self.contents(&inode))
    }

    fn stored_position(&self, number: u64) -> Option<u64> {
        self.with_inode(number, |inode| blocks::first_block(&inode)).ok()
    }

    fn xattrs(&self, number: u64) -> Result<Vec<Xattr>> {
        self.with_inode(number, |inode| xattr::read(self, &inode))
    }
}

impl Report for Ext4 {
    fn info(&self) -> Result<Details> {
        details(&self.superblock.info)
    }

    fn damage(&self) -> Option<String> {
        unix::shortfall(&self.image, self.superblock.blocks * self.superblock.block_size)
    }

    fn footprint(&self) -> Footprint {
        let mut backups = self.superblock.backup_offsets();
        // e2image leaves all backups out, so they are expected only if the first one is there.
        let first =
            backups.first().and_then(|&offset| self.image.read_vec(offset, superblock::SIZE).ok());
        if !first.is_some_and(|raw| superblock::has_magic(&raw)) {
            backups.clear();
        }
        Footprint {
            size: self.superblock.blocks * self.superblock.block_size,
            landmarks: backups.iter().map(|&offset| (offset, "a copy of its superblock")).collect(),
            ..Footprint::default()
        }
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        let verdict = unix::judge_superblock(self.superblock.checksum_holds);
        vec![Check::done("superblock-checksum", "", verdict)]
    }

    fn warnings(&self) -> Vec<String> {
        let journal = "the ext4 journal has not been replayed, so the latest changes are missing or half made";
        let mut warnings = Vec::new();
        if self.superblock.needs_recovery() {
            warnings.push(journal.into());
        }
        if self.superblock.checksum_holds == Some(false) {
            warnings.push("the ext4 superblock fails its checksum".into());
        }
        warnings.extend(self.damage());
        warnings
    }
}
