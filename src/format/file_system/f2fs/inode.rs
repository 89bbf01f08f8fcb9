//! One F2FS inode, with its extended attributes.

use std::ops::Range;

use zerocopy::{FromBytes, little_endian::U16};

use super::{
    nodes::Nodes,
    raw_inode::{ADDRESSES, Inline, RawExtra, RawInode},
    superblock::Features,
};
use crate::{
    error::Result,
    format::{
        files::{Kind, Stat, Times, Xattr, time},
        unix,
    },
    source::Fields,
};

/// The size of `i_nid`, which closes the inode. It holds the numbers of two direct nodes, two
/// indirect ones and a doubly indirect one.
const NODE_IDS: usize = 5 * 4;
/// The space for inline attributes, in an inode that does not state it.
const DEFAULT_INLINE_XATTRS: usize = 200;
const XATTR_MAGIC: [u8; 4] = 0xf2f5_2011_u32.to_le_bytes();
/// The size of `struct f2fs_xattr_header`, which starts with the magic.
const XATTR_HEADER: usize = 24;

/// The bit of `i_advise` that marks an encrypted file.
const ADVISE_ENCRYPT: u8 = 0x4;
/// The bit of `i_flags` that marks a compressed file.
const FLAG_COMPRESSED: u32 = 0x4;
/// The bit of `i_compress_flag` that says that each cluster has a checksum.
const COMPRESS_CHECKSUM: u16 = 0x1;

/// `struct f2fs_xattr_entry`. The name and the value follow it, together padded to four bytes.
#[derive(FromBytes)]
#[repr(C)]
struct RawXattrEntry {
    e_name_index: u8,
    e_name_len: u8,
    e_value_size: U16,
}

pub struct Inode {
    pub number: u32,
    /// The offset of the inode in the image.
    pub offset: u64,
    /// The inode's block, less the footer.
    pub bytes: Vec<u8>,
    pub stat: Stat,
    /// The part of `bytes` that holds block addresses.
    pub addresses: Range<usize>,
    raw: RawInode,
}

#[derive(Clone, Copy)]
pub struct Compression {
    pub algorithm: u8,
    pub cluster_blocks: usize,
    pub has_checksum: bool,
}

impl Inode {
    pub fn read(nodes: &Nodes, number: u32) -> Result<Self> {
        let (offset, bytes) = nodes.node(number, number)?;
        let raw: RawInode = bytes.record(0)?;
        let addresses = address_range(nodes.superblock.features(), raw.inline(), &bytes)?;
        let kind = Kind::from_mode(raw.i_mode.get().into())?;
        let size = raw.i_size.get();
        ensure!(size < 1 << 62, Damaged, "its size of {size} bytes is impossible");
        let is_device = matches!(kind, Kind::CharDevice | Kind::BlockDevice);
        let stat = Stat {
            kind,
            permissions: raw.i_mode.get() & unix::PERMISSION_BITS,
            size,
            // The count includes the inode's own block.
            allocated: raw.i_blocks.get().saturating_mul(nodes.block_size).min(size),
            links: raw.i_links.get(),
            owner: Some((raw.i_uid.get(), raw.i_gid.get())),
            device: if is_device { unix::device_in(&bytes[addresses.clone()])? } else { (0, 0) },
            times: Some(Times {
                accessed: time(raw.i_atime.get(), raw.i_atime_nsec.get()),
                changed: time(raw.i_ctime.get(), raw.i_ctime_nsec.get()),
                modified: time(raw.i_mtime.get(), raw.i_mtime_nsec.get()),
            }),
        };
        Ok(Self { number, offset, bytes, stat, addresses, raw })
    }

    pub fn is_encrypted(&self) -> bool {
        self.raw.i_advise & ADVISE_ENCRYPT != 0
    }

    /// The part of `bytes` that holds the data or the entries, if they are inline. They take the
    /// place of all addresses but the first.
    pub fn inline(&self) -> Option<Range<usize>> {
        let is_inline = self.raw.inline().intersects(Inline::DATA | Inline::DENTRY);
        is_inline.then_some(self.addresses.start + 4..self.addresses.end)
    }

    pub fn node_ids(&self) -> &[[u8; 4]] {
        self.bytes[self.bytes.len() - NODE_IDS..].as_chunks().0
    }

    pub fn compression(&self) -> Result<Option<Compression>> {
        let is_compressed = self.raw.i_flags.get() & FLAG_COMPRESSED != 0;
        let has_fields = self.addresses.start >= ADDRESSES + size_of::<RawExtra>();
        if self.stat.kind != Kind::File || !is_compressed || !has_fields {
            return Ok(None);
        }
        let extra: RawExtra = self.bytes.record(ADDRESSES)?;
        let is_possible = (2..=8).contains(&extra.i_log_cluster_size);
        ensure!(is_possible, Damaged, "its cluster size is impossible");
        Ok(Some(Compression {
            algorithm: extra.i_compress_algorithm,
            cluster_blocks: 1 << extra.i_log_cluster_size,
            has_checksum: extra.i_compress_flag.get() & COMPRESS_CHECKSUM != 0,
        }))
    }

    /// The attributes run on from the inline area into a node of their own. Four zero bytes end
    /// them.
    pub fn xattrs(&self, nodes: &Nodes) -> Result<Vec<Xattr>> {
        let inline = &self.bytes[self.addresses.end..self.bytes.len() - NODE_IDS];
        let has_inline = self.raw.inline().contains(Inline::XATTR);
        let mut area = if has_inline { inline.to_vec() } else { Vec::new() };
        if let nid @ 1.. = self.raw.i_xattr_nid.get() {
            area.extend(nodes.node(nid, self.number)?.1);
        }
        let mut found = Vec::new();
        let mut position = XATTR_HEADER;
        while area.starts_with(&XATTR_MAGIC) && area.le32(position).is_ok_and(|word| word != 0) {
            let entry: RawXattrEntry = area.record(position)?;
            let start = position + size_of::<RawXattrEntry>();
            let name = area.range(start, entry.e_name_len.into())?;
            let value = area.range(start + name.len(), entry.e_value_size.get().into())?;
            found.extend(unix::xattr(entry.e_name_index, name, value));
            position = (start + name.len() + value.len()).next_multiple_of(4);
        }
        Ok(found)
    }
}

/// The part of an inode's `bytes` that the extra and the inline attributes leave for addresses.
fn address_range(features: Features, inline: Inline, bytes: &[u8]) -> Result<Range<usize>> {
    let extra: RawExtra = bytes.record(ADDRESSES)?;
    let has_extra = inline.contains(Inline::EXTRA_ATTR);
    let extra_len = if has_extra { usize::from(extra.i_extra_isize.get()) } else { 0 };
    let xattrs_len = if features.contains(Features::FLEXIBLE_INLINE_XATTR) && extra_len > 0 {
        4 * usize::from(extra.i_inline_xattr_size.get())
    } else if inline.intersects(Inline::XATTR | Inline::DENTRY) {
        DEFAULT_INLINE_XATTRS
    } else {
        0
    };
    let addresses = ADDRESSES + extra_len..(bytes.len() - NODE_IDS).saturating_sub(xattrs_len);
    let fits = addresses.len() >= 8 && extra_len.is_multiple_of(4);
    ensure!(fits, Damaged, "its extra and inline attributes do not fit");
    Ok(addresses)
}
