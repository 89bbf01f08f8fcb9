//! EROFS, the compressed read-only file system of current phones.

mod compressed;
mod index;
mod inode;
mod xattr;

use std::sync::Arc;

use inode::{Inode, Layout};
use serde_json::{Value, json};
use zerocopy::{
    FromBytes,
    little_endian::{U16, U32, U64},
};

use crate::{
    error::{Context, Result},
    format::{
        Footprint, Opened, Report, Request,
        check::{Check, Verifier},
        files::{FileSystem, INODE_BITS, Kind, Listing, Stat, Xattr},
        unix::{self, FolderReader, feature_names},
    },
    limits::{self, MAX_EXTENTS},
    source::{Cache, Fields, Memo, Piece, Src, holes, text, until_nul},
};

const LAYER: &str = "erofs";
const SUPERBLOCK: u64 = 1024;
const HAS_CHECKSUM: u32 = 0x1;
const PLAIN_PREFIXES: u32 = 0x10;
const ZERO_PADDING: u32 = 0x1;
const BIG_PCLUSTER: u32 = 0x2;
const FRAGMENTS: u32 = 0x20;
const INCOMPATIBLE: &[(u32, &str)] = &[
    (ZERO_PADDING, "0padding"),
    (BIG_PCLUSTER, "big_pcluster"),
    (0x4, "chunked_file"),
    (0x8, "device_table"),
    (0x10, "ztailpacking"),
    (FRAGMENTS, "fragments"),
    (0x40, "xattr_prefixes"),
    (0x80, "48bit"),
    (0x100, "metabox"),
];
/// All of those but 48bit and metabox.
const READABLE: u32 = 0x7f;

#[derive(FromBytes)]
#[repr(C)]
struct RawSuperblock {
    _magic: U32,
    checksum: U32,
    feature_compat: U32,
    blkszbits: u8,
    _sb_extslots: u8,
    root_nid: U16,
    inos: U64,
    build_time: U64,
    build_time_nsec: U32,
    blocks: U32,
    meta_blkaddr: U32,
    xattr_blkaddr: U32,
    uuid: [u8; 16],
    volume_name: [u8; 16],
    feature_incompat: U32,
    available_compr_algs: U16,
    extra_devices: U16,
    _devt_slotoff: U16,
    dirblkbits: u8,
    xattr_prefix_count: u8,
    xattr_prefix_start: U32,
    packed_nid: U64,
}

struct Erofs {
    image: Src,
    cache: Arc<Cache>,
    raw: RawSuperblock,
    block_size: u64,
    /// The time of inodes that have none of their own.
    epoch: (i64, u32),
    shared_xattrs: u64,
    zero_padded: bool,
    extra_devices: u16,
    packed: Memo<Src>,
    prefixes: Memo<Vec<xattr::Prefix>>,
}

pub fn probe(head: &[u8]) -> bool {
    head.has(SUPERBLOCK as usize, &0xe0f5_e1e2_u32.to_le_bytes())
}

pub fn open(request: &Request) -> Result<Opened> {
    let read = || {
        let raw: RawSuperblock = request.source.read_record(SUPERBLOCK)?;
        let unknown = feature_names(raw.feature_incompat.get() & !READABLE, INCOMPATIBLE);
        ensure!(
            unknown.is_empty(),
            Unsupported,
            "the incompatible feature {} is not supported",
            unknown.join(", ")
        );
        ensure!((9..=16).contains(&raw.blkszbits), Damaged, "the block size is impossible");
        ensure!(raw.dirblkbits == 0, Unsupported, "folders have a block size of their own");
        Ok(raw)
    };
    let raw = read().at(|| "erofs superblock at byte 0x400")?;
    let fs = Arc::new(Erofs {
        image: request.source.clone(),
        cache: request.env.decoding.cache.clone(),
        block_size: 1 << raw.blkszbits,
        epoch: (raw.build_time.get() as i64, raw.build_time_nsec.get()),
        shared_xattrs: u64::from(raw.xattr_blkaddr.get()) << raw.blkszbits,
        zero_padded: raw.feature_incompat.get() & ZERO_PADDING != 0,
        extra_devices: raw.extra_devices.get(),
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
        ensure!(inside || self.extra_devices == 0, Unsupported, "its data is on another device");
        ensure!(inside, Damaged, "its data at byte {offset:#x} lies outside the file system");
        Ok(())
    }

    fn require_index(&self, offset: u64, entries: u64, entry_size: u64) -> Result<()> {
        limits::check("the number of its clusters", entries, MAX_EXTENTS / 2)?;
        self.require(offset, entries * entry_size)
    }

    fn piece_at(&self, block: u32, len: u64) -> Result<Piece> {
        let offset = u64::from(block) * self.block_size;
        self.require(offset, len).map(|()| Piece::raw(offset))
    }

    /// Runs `work` on an inode, and names that in any failure.
    fn with_inode<T>(&self, nid: u64, work: impl FnOnce(Inode) -> Result<T>) -> Result<T> {
        ensure!(nid >> INODE_BITS == 0, Damaged, "erofs inode {nid} lies outside the file system");
        let offset = u64::from(self.raw.meta_blkaddr.get()) * self.block_size + 32 * nid;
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
        self.raw.feature_incompat.get() & FRAGMENTS != 0 && self.raw.packed_nid != 0
    }

    fn packed(&self) -> Result<Src> {
        ensure!(
            self.has_packed_inode(),
            Damaged,
            "it has a fragment, but the image has no packed inode"
        );
        let open = |inode: Inode| {
            self.contents(&inode, || bail!(Damaged, "the packed inode refers to itself"))
        };
        self.packed.get(|| self.with_inode(self.raw.packed_nid.get(), open)).cloned()
    }

    fn prefixes(&self) -> Result<&Vec<xattr::Prefix>> {
        self.prefixes.get(|| {
            let is_packed =
                self.has_packed_inode() && self.raw.feature_compat.get() & PLAIN_PREFIXES == 0;
            let source = if is_packed { self.packed()? } else { self.image.clone() };
            xattr::read_prefixes(
                &source,
                4 * u64::from(self.raw.xattr_prefix_start.get()),
                self.raw.xattr_prefix_count,
            )
        })
    }

    /// Whether the checksum over the superblock and the rest of its block is right, if there is one.
    fn checksum_holds(&self) -> Result<Option<bool>> {
        if self.raw.feature_compat.get() & HAS_CHECKSUM == 0 {
            return Ok(None);
        }
        let mut block =
            self.image.read_vec(SUPERBLOCK, self.block_size - SUPERBLOCK % self.block_size)?;
        block[4..8].fill(0);
        Ok(Some(unix::crc32c(!0, &block) == self.raw.checksum.get()))
    }
}

/// A block holds a table of entries and then their names, each of which ends where the next starts.
fn read_entries(reader: &mut FolderReader, block: &[u8]) -> Result<()> {
    let table = block.range(0, block.le16(8)?.into())?;
    ensure!(
        !table.is_empty() && table.len().is_multiple_of(12),
        Damaged,
        "its table of entries has an impossible size"
    );
    for (index, entry) in table.chunks(12).enumerate() {
        let start = usize::from(entry.le16(8)?);
        let name = match table.le16(12 * index + 20) {
            Ok(end) => block.range(start, usize::from(end).wrapping_sub(start))?,
            Err(_) => until_nul(block.tail(start)?),
        };
        ensure!(name.len() <= 255, Damaged, "a name is over 255 bytes");
        reader.add(name, entry.le64(0)?, entry[10])?;
    }
    Ok(())
}

impl FileSystem for Erofs {
    fn root(&self) -> u64 {
        self.raw.root_nid.get().into()
    }

    fn stat(&self, nid: u64) -> Result<Stat> {
        self.with_inode(nid, |inode| {
            let chunks =
                (inode.layout == Layout::Chunked).then(|| inode.map_chunks(self).ok()).flatten();
            let allocated = chunks
                .map_or(inode.stat.size, |chunks| holes::data_bytes(&*chunks, inode.stat.size));
            Ok(Stat { allocated, ..inode.stat })
        })
    }

    fn list(&self, nid: u64) -> Result<Arc<Listing>> {
        self.with_inode(nid, |inode| {
            ensure!(inode.stat.kind == Kind::Directory, Damaged, "it is not a folder");
            let mut reader = FolderReader::new(self, nid);
            reader.parse_blocks(
                &self.contents(&inode, || self.packed())?,
                self.block_size,
                read_entries,
            )?;
            Ok(reader.finish())
        })
    }

    fn data(&self, nid: u64) -> Result<Src> {
        self.with_inode(nid, |inode| self.contents(&inode, || self.packed()))
    }

    fn xattrs(&self, nid: u64) -> Result<Vec<Xattr>> {
        self.with_inode(nid, |inode| xattr::read(self, &inode))
    }
}

impl Report for Erofs {
    fn info(&self) -> Result<Value> {
        let (raw, features) = (&self.raw, self.raw.feature_incompat.get());
        // Without that feature the field means something else, and only LZ4 is possible.
        let algorithms = (0..)
            .zip(compressed::ALGORITHMS)
            .filter(|(bit, _)| raw.available_compr_algs.get() >> bit & 1 != 0);
        let algorithms = (features & BIG_PCLUSTER != 0)
            .then(|| algorithms.map(|(_, name)| name).collect::<Vec<_>>());
        Ok(json!({
            "label": text(&raw.volume_name),
            "uuid": unix::uuid(&raw.uuid),
            "block_size": self.block_size,
            "blocks": raw.blocks.get(),
            "inodes": raw.inos.get(),
            "features": feature_names(features, INCOMPATIBLE),
            "compression": algorithms,
        }))
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        vec![Check::new("superblock-checksum", "", 0, move || {
            self.checksum_holds().map(unix::judge_superblock)
        })]
    }

    fn footprint(&self) -> Footprint {
        Footprint { size: self.size(), ..Footprint::default() }
    }

    fn damage(&self) -> Option<String> {
        unix::shortfall(&self.image, self.size())
    }

    fn warnings(&self) -> Vec<String> {
        let damaged = matches!(self.checksum_holds(), Ok(Some(false)));
        let checksum = damaged.then(|| {
            "the erofs superblock, or an inode in the same block, fails its checksum".into()
        });
        checksum.into_iter().chain(self.damage()).collect()
    }
}
