//! One EROFS inode, and the layouts that are not compressed.

use zerocopy::{
    FromBytes,
    little_endian::{I64, U16, U32, U64},
};

use super::{Erofs, LAYER, superblock::RawSuperblock, xattr};
use crate::{
    error::Result,
    format::{
        files::{Kind, Stat, Times, time},
        unix::{PERMISSION_BITS, device},
    },
    source::{Extents, Fields, Mapping, Src, Window},
};

/// The number of an inode is its position in units of this size. An extended inode takes two.
pub const SLOT: u64 = size_of::<RawCompact>() as u64;
/// This block number stands for a hole.
const NO_BLOCK: u32 = u32::MAX;

/// The parts of `i_format`.
const FORMAT_EXTENDED: u16 = 0x1;
const FORMAT_LAYOUT: u16 = 0xe;
/// Unless the inode is a folder, this says that it has one link and that `i_nlink` is no count.
const FORMAT_NLINK_1: u16 = 0x10;
const FORMAT_ALL: u16 = FORMAT_EXTENDED | FORMAT_LAYOUT | FORMAT_NLINK_1;

/// In the chunk format, these bits hold the binary logarithm of the blocks in a chunk.
const CHUNK_BLKBITS: u16 = 0x1f;
/// With this bit, each chunk has a [`RawChunkIndex`] and not just a block number.
const CHUNK_INDEXES: u16 = 0x20;
const CHUNK_ALL: u16 = CHUNK_BLKBITS | CHUNK_INDEXES;

/// `struct erofs_inode_compact`.
#[derive(FromBytes)]
#[repr(C)]
struct RawCompact {
    i_format: U16,
    i_xattr_icount: U16,
    i_mode: U16,
    i_nlink: U16,
    i_size: U32,
    i_mtime: U32,
    i_u: U32,
    _i_ino: U32,
    i_uid: U16,
    i_gid: U16,
    _i_reserved: U32,
}

/// `struct erofs_inode_extended`. The unused fields before `i_uid` are where the compact form has
/// them, and are read from that.
#[derive(FromBytes)]
#[repr(C)]
struct RawExtended {
    _i_format: U16,
    _i_xattr_icount: U16,
    _i_mode: U16,
    _i_reserved: U16,
    i_size: U64,
    _i_u: U32,
    _i_ino: U32,
    i_uid: U32,
    i_gid: U32,
    i_mtime: I64,
    i_mtime_nsec: U32,
    i_nlink: U32,
    _i_reserved2: [u8; 16],
}

const _: () = assert!(size_of::<RawCompact>() == 32 && size_of::<RawExtended>() == 64);

/// `struct erofs_inode_chunk_index`.
#[derive(FromBytes)]
#[repr(C)]
struct RawChunkIndex {
    _advise: U16,
    device_id: U16,
    blkaddr: U32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    /// The data lies in consecutive blocks.
    Plain,
    /// The data lies in consecutive blocks, but for its last block, which follows the inode.
    Inline,
    /// A table gives the first block of each chunk.
    Chunked,
    /// The data is compressed, with eight bytes of index for each logical cluster.
    FullIndex,
    /// The data is compressed, with two or four bytes of index for each logical cluster.
    CompactIndex,
}

impl Layout {
    fn of(format: u16) -> Result<Self> {
        Ok(match (format & FORMAT_LAYOUT) >> FORMAT_LAYOUT.trailing_zeros() {
            0 => Self::Plain,
            1 => Self::FullIndex,
            2 => Self::Inline,
            3 => Self::CompactIndex,
            4 => Self::Chunked,
            other => bail!(Unsupported, "its data layout {other} is unknown"),
        })
    }
}

impl RawCompact {
    fn stat(&self, kind: Kind, superblock: &RawSuperblock) -> Stat {
        let has_one_link = self.i_format.get() & FORMAT_NLINK_1 != 0 && kind != Kind::Directory;
        // The time of a compact inode counts from that of the build.
        let seconds =
            (superblock.build_time.get() as i64).saturating_add(self.i_mtime.get().into());
        Stat {
            links: if has_one_link { 1 } else { self.i_nlink.get().into() },
            owner: Some((self.i_uid.get().into(), self.i_gid.get().into())),
            times: Some(Times::all(time(seconds, superblock.build_time_nsec.get()))),
            ..Stat::plain(kind, self.i_size.get().into())
        }
    }
}

impl RawExtended {
    fn stat(&self, kind: Kind) -> Result<Stat> {
        let size = self.i_size.get();
        ensure!(size < 1 << 62, Damaged, "its size of {size} bytes is impossible");
        Ok(Stat {
            links: self.i_nlink.get(),
            owner: Some((self.i_uid.get(), self.i_gid.get())),
            times: Some(Times::all(time(self.i_mtime.get(), self.i_mtime_nsec.get()))),
            ..Stat::plain(kind, size)
        })
    }
}

pub struct Inode {
    pub stat: Stat,
    pub layout: Layout,
    /// `i_u`, which is the first block, the chunk format or the device number. The layout and the
    /// type of the file decide which.
    word: u32,
    /// Where its attributes are in the image. Inline data or an index follows them.
    pub xattrs: std::ops::Range<u64>,
}

impl Inode {
    pub fn read(fs: &Erofs, offset: u64) -> Result<Self> {
        let mut bytes = fs.records.read(offset, SLOT)?;
        let raw: RawCompact = bytes.record(0)?;
        let format = raw.i_format.get();
        ensure!(format & !FORMAT_ALL == 0, Unsupported, "its format {format:#x} is unknown");
        let layout = Layout::of(format)?;
        let kind = Kind::from_mode(raw.i_mode.get().into())?;
        let mut stat = if format & FORMAT_EXTENDED != 0 {
            bytes.extend(fs.records.read(offset + SLOT, SLOT)?);
            bytes.record::<RawExtended>(0)?.stat(kind)?
        } else {
            raw.stat(kind, &fs.raw)
        };
        let word = raw.i_u.get();
        stat.permissions = raw.i_mode.get() & PERMISSION_BITS;
        if matches!(kind, Kind::CharDevice | Kind::BlockDevice) {
            stat.device = device(word);
        }
        let start = offset + bytes.len() as u64;
        let xattrs = start..start + xattr::area_len(raw.i_xattr_icount.get());
        Ok(Self { stat, layout, word, xattrs })
    }

    pub fn map_flat(&self, fs: &Erofs) -> Result<Src> {
        let size = self.stat.size;
        let mut extents = Extents::over(&fs.image);
        let has_tail = self.layout == Layout::Inline && size > 0;
        let tail = if has_tail { (size - 1) % fs.block_size + 1 } else { 0 };
        if size > tail {
            let is_hole = self.layout == Layout::Plain && self.word == NO_BLOCK;
            let len = size - tail;
            let mapping = if is_hole { Mapping::Hole } else { fs.mapping_at(self.word, len)? };
            extents.push(len, mapping)?;
        }
        let fits = self.xattrs.end % fs.block_size + tail <= fs.block_size;
        ensure!(fits, Damaged, "its inline data crosses a block");
        extents.push(tail, Mapping::raw(self.xattrs.end))?;
        Ok(extents.finish(LAYER))
    }

    pub fn map_chunks(&self, fs: &Erofs) -> Result<Src> {
        let format = self.word as u16;
        ensure!(format & !CHUNK_ALL == 0, Unsupported, "its chunk format {format:#x} is unknown");
        let chunk_size = fs.block_size << (format & CHUNK_BLKBITS);
        let has_indexes = format & CHUNK_INDEXES != 0;
        let entry_size = if has_indexes { size_of::<RawChunkIndex>() } else { size_of::<U32>() };
        let mut extents = Extents::over(&fs.image);
        let mut window = Window::new(&fs.image);
        let mut position = self.xattrs.end.next_multiple_of(entry_size as u64);
        fs.require_index(position, self.stat.size.div_ceil(chunk_size), entry_size as u64)?;
        while extents.len() < self.stat.size {
            let entry = window.get(position, entry_size)?;
            let len = chunk_size.min(self.stat.size - extents.len());
            let (block, on_extra_device) = if has_indexes {
                let index: RawChunkIndex = entry.record(0)?;
                (index.blkaddr.get(), index.device_id != 0)
            } else {
                (entry.le32(0)?, false)
            };
            let mapping = match block {
                NO_BLOCK => Mapping::Hole,
                _ if on_extra_device && fs.raw.extra_devices != 0 => {
                    bail!(Unsupported, "its data is on another device")
                }
                _ => fs.mapping_at(block, len)?,
            };
            extents.push(len, mapping)?;
            position += entry_size as u64;
        }
        Ok(extents.finish(LAYER))
    }
}
