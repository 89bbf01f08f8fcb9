//! One F2FS inode. Offsets are those of the kernel's `struct f2fs_inode`.

use std::ops::Range;

use super::nodes::{FLEXIBLE_INLINE_XATTR, Nodes};
use crate::{
    error::Result,
    format::{
        files::{Kind, Stat, Times, Xattr, time},
        unix,
    },
    source::Fields,
};

/// Where `i_addr` starts. Extra attributes take its front, and inline attributes its end.
const ADDRESSES: usize = 360;
/// Two direct, two indirect and one doubly indirect node close the inode.
const NODE_IDS: usize = 5 * 4;
const DEFAULT_INLINE_XATTRS: usize = 200;
const XATTR_MAGIC: [u8; 4] = 0xf2f5_2011_u32.to_le_bytes();

/// Bits of `i_inline`.
const INLINE_XATTR: u8 = 0x1;
const INLINE_DATA: u8 = 0x2;
const INLINE_DENTRY: u8 = 0x4;
const EXTRA_ATTR: u8 = 0x20;
/// Of `i_advise`, and of `i_flags`.
const ENCRYPTED: u8 = 0x4;
const COMPRESSED: u32 = 0x4;

pub struct Inode {
    pub number: u32,
    /// In the image.
    pub offset: u64,
    pub raw: Vec<u8>,
    pub stat: Stat,
    /// The part of `raw` that holds block addresses.
    pub addresses: Range<usize>,
}

#[derive(Clone, Copy)]
pub struct Compression {
    pub algorithm: u8,
    pub cluster_blocks: usize,
    pub has_checksum: bool,
}

impl Inode {
    pub fn read(nodes: &Nodes, number: u32) -> Result<Self> {
        let (offset, raw) = nodes.node(number, number)?;
        let (mode, inline) = (raw.le16(0)?, raw[3]);
        let extra = if inline & EXTRA_ATTR != 0 { usize::from(raw.le16(ADDRESSES)?) } else { 0 };
        let xattrs = match () {
            () if nodes.features & FLEXIBLE_INLINE_XATTR != 0 && extra > 0 => {
                4 * usize::from(raw.le16(ADDRESSES + 2)?)
            }
            () if inline & (INLINE_XATTR | INLINE_DENTRY) != 0 => DEFAULT_INLINE_XATTRS,
            () => 0,
        };
        let addresses = ADDRESSES + extra..(raw.len() - NODE_IDS).saturating_sub(xattrs);
        ensure!(
            addresses.len() >= 8 && extra.is_multiple_of(4),
            Damaged,
            "its extra and inline attributes do not fit"
        );
        let (kind, size) = (Kind::from_mode(mode.into())?, raw.le64(16)?);
        ensure!(size < 1 << 62, Damaged, "its size of {size} bytes is impossible");
        let moment = |seconds, nanoseconds| {
            Result::Ok(time(raw.le64(seconds)? as i64, raw.le32(nanoseconds)?))
        };
        let is_device = matches!(kind, Kind::CharDevice | Kind::BlockDevice);
        let stat = Stat {
            kind,
            permissions: mode & 0o7777,
            size,
            // The count includes the inode's own block.
            allocated: raw.le64(24)?.saturating_mul(nodes.block_size).min(size),
            links: raw.le32(12)?,
            owner: Some((raw.le32(4)?, raw.le32(8)?)),
            device: if is_device { unix::device_in(&raw[addresses.clone()])? } else { (0, 0) },
            times: Some(Times {
                accessed: moment(32, 56)?,
                changed: moment(40, 60)?,
                modified: moment(48, 64)?,
            }),
        };
        Ok(Self { number, offset, raw, stat, addresses })
    }

    pub fn is_encrypted(&self) -> bool {
        self.raw[2] & ENCRYPTED != 0
    }

    /// The part of `raw` that holds the data or the entries, if they are inline.
    pub fn inline(&self) -> Option<Range<usize>> {
        (self.raw[3] & (INLINE_DATA | INLINE_DENTRY) != 0)
            .then_some(self.addresses.start + 4..self.addresses.end)
    }

    pub fn node_ids(&self) -> &[[u8; 4]] {
        self.raw[self.raw.len() - NODE_IDS..].as_chunks().0
    }

    pub fn compression(&self) -> Result<Option<Compression>> {
        let has_fields = self.addresses.start >= ADDRESSES + 36;
        if self.stat.kind != Kind::File || self.raw.le32(80)? & COMPRESSED == 0 || !has_fields {
            return Ok(None);
        }
        let [algorithm, shift, flags] = self.raw.record(ADDRESSES + 32)?;
        ensure!((2..=8).contains(&shift), Damaged, "its cluster size is impossible");
        Ok(Some(Compression {
            algorithm,
            cluster_blocks: 1 << shift,
            has_checksum: flags & 1 != 0,
        }))
    }

    /// The attributes run on from the inline area into a node of their own.
    pub fn xattrs(&self, nodes: &Nodes) -> Result<Vec<Xattr>> {
        let inline = &self.raw[self.addresses.end..self.raw.len() - NODE_IDS];
        let mut area = if self.raw[3] & INLINE_XATTR != 0 { inline.to_vec() } else { Vec::new() };
        if let nid @ 1.. = self.raw.le32(76)? {
            area.extend(nodes.node(nid, self.number)?.1);
        }
        let (mut found, mut position) = (Vec::new(), 24);
        while area.starts_with(&XATTR_MAGIC) && area.le32(position).is_ok_and(|word| word != 0) {
            let name = area.range(position + 4, area[position + 1].into())?;
            let value = area.range(position + 4 + name.len(), area.le16(position + 2)?.into())?;
            found.extend(unix::xattr(area[position], name, value));
            position += (4 + name.len() + value.len()).next_multiple_of(4);
        }
        Ok(found)
    }
}
