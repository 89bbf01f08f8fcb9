//! EROFS, the compressed read-only file system of current phones.

mod clusters;
mod compressed;
mod folder;
mod index;
mod inode;
mod superblock;
mod xattr;

use std::sync::Arc;

use inode::{Inode, Layout};
use superblock::{Compatible, Incompatible, RawSuperblock};

use crate::{
    error::{Context, Result},
    format::{
        Details, Footprint, Opened, Report, Request,
        check::{Check, Verifier},
        details,
        files::{FileSystem, INODE_BITS, Kind, Listing, Stat, Xattr},
        unix::{self, FolderReader},
    },
    limits::{self, MAX_EXTENTS},
    source::{Cache, Fields, Mapping, Memo, Records, Src, holes},
};

const LAYER: &str = "erofs";

struct Erofs {
    image: Src,
    /// The inodes of the image, and what follows each.
    records: Records,
    cache: Arc<Cache>,
    raw: RawSuperblock,
    block_size: u64,
    packed: Memo<Src>,
    prefixes: Memo<Vec<xattr::Prefix>>,
}

pub fn probe(head: &[u8]) -> bool {
    head.has(superblock::OFFSET as usize, &superblock::MAGIC.to_le_bytes())
}

pub fn open(request: &Request) -> Result<Opened> {
    let raw = RawSuperblock::read(request.source).at(|| "erofs superblock at byte 0x400")?;
    let fs = Arc::new(Erofs {
        image: request.source.clone(),
        records: Records::new(request.source, &request.env.decoding.cache),
        cache: request.env.decoding.cache.clone(),
        block_size: raw.block_size(),
        packed: Memo::default(),
        prefixes: Memo::default(),
        raw,
    });
    Ok(Opened::files(fs.clone(), fs))
}

impl Erofs {
    fn size(&self) -> u64 {
        u64::from(self.raw.blocks.get()) * self.block_size
    }

    /// Fails unless the range lies inside the file system. What follows that is not file data.
    fn require(&self, offset: u64, len: u64) -> Result<()> {
        let inside = offset.saturating_add(len) <= self.size();
        let is_one_device = self.raw.extra_devices == 0;
        ensure!(inside || is_one_device, Unsupported, "its data is on another device");
        ensure!(inside, Damaged, "its data at byte {offset:#x} lies outside the file system");
        Ok(())
    }

    /// Fails unless an index of `entries` is within the limit, and fits at `offset`.
    fn require_index(&self, offset: u64, entries: u64, entry_size: u64) -> Result<()> {
        limits::check("the number of its clusters", entries, MAX_EXTENTS / 2)?;
        self.require(offset, entries * entry_size)
    }

    fn mapping_at(&self, block: u32, len: u64) -> Result<Mapping> {
        let offset = u64::from(block) * self.block_size;
        self.require(offset, len).map(|()| Mapping::raw(offset))
    }

    /// Runs `work` on an inode, and names that in any failure.
    fn with_inode<T>(&self, nid: u64, work: impl FnOnce(Inode) -> Result<T>) -> Result<T> {
        ensure!(nid >> INODE_BITS == 0, Damaged, "erofs inode {nid} lies outside the file system");
        let offset = u64::from(self.raw.meta_blkaddr.get()) * self.block_size + inode::SLOT * nid;
        Inode::read(self, offset)
            .and_then(work)
            .at(|| format!("erofs inode {nid} at byte {offset:#x}"))
    }

    fn contents(&self, inode: &Inode, packed: impl Fn() -> Result<Src>) -> Result<Src> {
        match inode.layout {
            Layout::Plain | Layout::Inline => inode.map_flat(self),
            Layout::Chunked => inode.map_chunks(self),
            Layout::FullIndex | Layout::CompactIndex => compressed::map(self, inode, packed),
        }
    }

    fn has_packed_inode(&self) -> bool {
        self.raw.incompatible().contains(Incompatible::FRAGMENTS) && self.raw.packed_nid != 0
    }

    /// The contents of the packed inode, a hidden file that holds the tails of other files.
    fn packed(&self) -> Result<Src> {
        ensure!(
            self.has_packed_inode(),
            Damaged,
            "it has a fragment, but the image has no packed inode"
        );
        let packed = self.packed.get(|| {
            self.with_inode(self.raw.packed_nid.get(), |inode| {
                self.contents(&inode, || bail!(Damaged, "the packed inode refers to itself"))
            })
        });
        packed.cloned()
    }

    fn prefixes(&self) -> Result<&Vec<xattr::Prefix>> {
        self.prefixes.get(|| {
            let is_packed = self.has_packed_inode()
                && !self.raw.compatible().contains(Compatible::PLAIN_XATTR_PFX);
            let source = if is_packed { self.packed()? } else { self.image.clone() };
            let start = 4 * u64::from(self.raw.xattr_prefix_start.get());
            xattr::read_prefixes(&source, start, self.raw.xattr_prefix_count)
        })
    }
}

impl FileSystem for Erofs {
    fn root(&self) -> u64 {
        self.raw.root_nid.get().into()
    }

    fn stat(&self, nid: u64) -> Result<Stat> {
        self.with_inode(nid, |inode| {
            let mut allocated = inode.stat.size;
            if inode.layout == Layout::Chunked
                && let Ok(chunks) = inode.map_chunks(self)
            {
                allocated = holes::data_bytes(&*chunks, inode.stat.size);
            }
            Ok(Stat { allocated, ..inode.stat })
        })
    }

    fn list(&self, nid: u64) -> Result<Arc<Listing>> {
        self.with_inode(nid, |inode| {
            ensure!(inode.stat.kind == Kind::Directory, Damaged, "it is not a folder");
            let mut reader = FolderReader::new(self, nid);
            let data = self.contents(&inode, || self.packed())?;
            reader.parse_blocks(&data, self.block_size, folder::read_entries)?;
            Ok(reader.finish())
        })
    }

    fn data(&self, nid: u64) -> Result<Src> {
        self.with_inode(nid, |inode| self.contents(&inode, || self.packed()))
    }

    /// mkfs.erofs writes inodes in the order of their data, and often right beside it.
    fn stored_position(&self, nid: u64) -> Option<u64> {
        Some(nid)
    }

    fn xattrs(&self, nid: u64) -> Result<Vec<Xattr>> {
        self.with_inode(nid, |inode| xattr::read(self, &inode))
    }
}

impl Report for Erofs {
    fn info(&self) -> Result<Details> {
        details(&self.raw.info())
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        vec![Check::new("superblock-checksum", "", 0, move || {
            self.raw.checksum_holds(&self.image).map(unix::judge_superblock)
        })]
    }

    fn footprint(&self) -> Footprint {
        Footprint { size: self.size(), ..Footprint::default() }
    }

    fn damage(&self) -> Option<String> {
        unix::shortfall(&self.image, self.size())
    }

    fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if matches!(self.raw.checksum_holds(&self.image), Ok(Some(false))) {
            warnings.push(
                "the erofs superblock, or an inode in the same block, fails its checksum".into(),
            );
        }
        warnings.extend(self.damage());
        warnings
    }
}
