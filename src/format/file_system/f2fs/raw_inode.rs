//! The layout of `struct f2fs_inode`, which fills a node block.

use std::mem::offset_of;

use bitflags::bitflags;
use zerocopy::{
    FromBytes,
    little_endian::{I64, U16, U32, U64},
};

/// Where `i_addr` starts. Extra attributes take its front, and inline attributes its end.
pub const ADDRESSES: usize = 360;
/// Where the checksum is, if the extra attributes reach that far.
pub const CHECKSUM: usize = ADDRESSES + offset_of!(RawExtra, i_inode_checksum);

bitflags! {
    /// The bits of `i_inline` that matter to a reader.
    #[derive(Clone, Copy)]
    pub struct Inline: u8 {
        const XATTR = 0x1;
        const DATA = 0x2;
        const DENTRY = 0x4;
        const EXTRA_ATTR = 0x20;
    }
}

/// The start of the inode. The fields between these and [`ADDRESSES`] are of no use to a reader.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawInode {
    pub i_mode: U16,
    pub i_advise: u8,
    i_inline: u8,
    pub i_uid: U32,
    pub i_gid: U32,
    pub i_links: U32,
    pub i_size: U64,
    pub i_blocks: U64,
    pub i_atime: I64,
    pub i_ctime: I64,
    pub i_mtime: I64,
    pub i_atime_nsec: U32,
    pub i_ctime_nsec: U32,
    pub i_mtime_nsec: U32,
    pub i_generation: U32,
    _i_current_depth: U32,
    pub i_xattr_nid: U32,
    pub i_flags: U32,
}

impl RawInode {
    pub fn inline(&self) -> Inline {
        Inline::from_bits_retain(self.i_inline)
    }
}

/// The extra attributes at [`ADDRESSES`]. They exist only with [`Inline::EXTRA_ATTR`], and then
/// only as many bytes of them as `i_extra_isize` says.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawExtra {
    pub i_extra_isize: U16,
    /// The space for inline attributes, in words of four bytes.
    pub i_inline_xattr_size: U16,
    _i_projid: U32,
    pub i_inode_checksum: U32,
    _i_crtime: U64,
    _i_crtime_nsec: U32,
    _i_compr_blocks: U64,
    pub i_compress_algorithm: u8,
    pub i_log_cluster_size: u8,
    pub i_compress_flag: U16,
}

const _: () = assert!(size_of::<RawInode>() == 84 && size_of::<RawExtra>() == 36);
