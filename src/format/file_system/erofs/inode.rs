//! One EROFS inode, and the layouts that are not compressed.

use super::{Erofs, LAYER};
use crate::{
    error::Result,
    format::{
        files::{Kind, Stat, Times, time},
        unix::device,
    },
    source::{Extents, Fields, Piece, Src, Window},
};

const NO_BLOCK: u32 = u32::MAX;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Plain,
    /// Plain, with the last block right after the inode.
    Inline,
    Chunked,
    /// Compressed, with eight bytes of index for each logical cluster.
    FullIndex,
    CompactIndex,
}

pub struct Inode {
    pub stat: Stat,
    pub layout: Layout,
    /// The first block, the chunk format or the device number, by layout and type.
    word: u32,
    /// Where its attributes are in the image. Inline data or an index follows them.
    pub xattrs: std::ops::Range<u64>,
}

impl Inode {
    pub fn read(fs: &Erofs, offset: u64) -> Result<Self> {
        let mut raw = fs.image.read_vec(offset, 32)?;
        let (format, mode, word) = (raw.le16(0)?, raw.le16(4)?, raw.le32(16)?);
        ensure!(format < 0x20, Unsupported, "its format {format:#x} is unknown");
        let layouts = [
            Layout::Plain,
            Layout::FullIndex,
            Layout::Inline,
            Layout::CompactIndex,
            Layout::Chunked,
        ];
        let layout = *layouts
            .get(usize::from(format >> 1 & 7))
            .ok_or_else(|| error!(Unsupported, "its data layout {} is unknown", format >> 1 & 7))?;
        let kind = Kind::from_mode(mode.into())?;
        let (size, owner, links, modified) = if format & 1 != 0 {
            raw.extend(fs.image.read_vec(offset + 32, 32)?);
            (
                raw.le64(8)?,
                (raw.le32(24)?, raw.le32(28)?),
                raw.le32(44)?,
                time(raw.le64(32)? as i64, raw.le32(40)?),
            )
        } else {
            let links =
                if format & 0x10 != 0 && kind != Kind::Directory { 1 } else { raw.le16(6)? };
            let modified = time(fs.epoch.0.saturating_add(raw.le32(12)?.into()), fs.epoch.1);
            (
                raw.le32(8)?.into(),
                (raw.le16(24)?.into(), raw.le16(26)?.into()),
                links.into(),
                modified,
            )
        };
        ensure!(size < 1 << 62, Damaged, "its size of {size} bytes is impossible");
        let stat = Stat {
            permissions: mode & 0o7777,
            links,
            owner: Some(owner),
            device: if matches!(kind, Kind::CharDevice | Kind::BlockDevice) {
                device(word)
            } else {
                (0, 0)
            },
            times: Some(Times::all(modified)),
            ..Stat::plain(kind, size)
        };
        let start = offset + raw.len() as u64;
        let xattr_len = u64::from(raw.le16(2)?).checked_sub(1).map_or(0, |words| 12 + 4 * words);
        Ok(Self { stat, layout, word, xattrs: start..start + xattr_len })
    }

    pub fn map_flat(&self, fs: &Erofs) -> Result<Src> {
        let (size, mut extents) = (self.stat.size, Extents::over(&fs.image));
        let tail = if self.layout == Layout::Inline && size > 0 {
            (size - 1) % fs.block_size + 1
        } else {
            0
        };
        if size > tail {
            let is_hole = self.layout == Layout::Plain && self.word == NO_BLOCK;
            extents.push(
                size - tail,
                if is_hole { Piece::Hole } else { fs.piece_at(self.word, size - tail)? },
            )?;
        }
        ensure!(
            self.xattrs.end % fs.block_size + tail <= fs.block_size,
            Damaged,
            "its inline data crosses a block"
        );
        extents.push(tail, Piece::raw(self.xattrs.end))?;
        Ok(extents.finish(LAYER))
    }

    pub fn map_chunks(&self, fs: &Erofs) -> Result<Src> {
        let format = self.word & 0xffff;
        ensure!(format < 0x40, Unsupported, "its chunk format {format:#x} is unknown");
        let (chunk_size, entry_size) =
            (fs.block_size << (format & 0x1f), if format & 0x20 != 0 { 8 } else { 4 });
        let (mut extents, mut window) = (Extents::over(&fs.image), Window::new(&fs.image));
        let mut position = self.xattrs.end.next_multiple_of(entry_size as u64);
        fs.require_index(position, self.stat.size.div_ceil(chunk_size), entry_size as u64)?;
        while extents.len() < self.stat.size {
            let (entry, len) =
                (window.get(position, entry_size)?, chunk_size.min(self.stat.size - extents.len()));
            let (block, on_extra_device) =
                (entry.le32(entry_size - 4)?, entry_size == 8 && entry.le16(2)? != 0);
            let piece = match block {
                NO_BLOCK => Piece::Hole,
                _ if on_extra_device && fs.extra_devices > 0 => {
                    bail!(Unsupported, "its data is on another device")
                }
                _ => fs.piece_at(block, len)?,
            };
            extents.push(len, piece)?;
            position += entry_size as u64;
        }
        Ok(extents.finish(LAYER))
    }
}
