//! One ext4 inode.

use std::{mem::offset_of, ops::Range, time::SystemTime};

use bitflags::bitflags;
use zerocopy::{
    FromBytes, IntoBytes,
    little_endian::{I32, U16, U32},
};

use super::{join, superblock::Superblock, xattr};
use crate::{
    error::Result,
    format::{
        files::{Kind, Stat, Times, time},
        unix::{PERMISSION_BITS, crc32c, device_in, zero_extended},
    },
    source::Fields,
};

/// The size of the fields that every inode has.
pub const GOOD_OLD_INODE_SIZE: usize = offset_of!(RawInode, i_extra_isize);
/// Where `i_block` lies. It holds the root of the block map, a short link's target, or inline data.
pub const BLOCK_AREA: Range<usize> =
    offset_of!(RawInode, i_block)..offset_of!(RawInode, i_generation);
const CHECKSUM_LO: Range<usize> =
    offset_of!(RawInode, l_i_checksum_lo)..offset_of!(RawInode, _l_i_reserved);
const CHECKSUM_HI: Range<usize> =
    offset_of!(RawInode, i_checksum_hi)..offset_of!(RawInode, i_ctime_extra);

const SECTOR: u64 = 512;
/// In the extra word of a time, this many low bits extend the seconds. The rest are nanoseconds.
const EPOCH_BITS: u32 = 2;
const EPOCH_MASK: u32 = (1 << EPOCH_BITS) - 1;

bitflags! {
    /// The bits of `i_flags` that matter to a reader.
    #[derive(Clone, Copy)]
    struct Flags: u32 {
        const ENCRYPT = 0x800;
        /// `i_blocks` counts blocks and not sectors.
        const HUGE_FILE = 0x4_0000;
        const EXTENTS = 0x8_0000;
        const INLINE_DATA = 0x1000_0000;
    }
}

/// The start of `struct ext4_inode`. Of the fields from `i_extra_isize` on, an inode has only as
/// many bytes as that field says, and an inode of 128 bytes has none.
#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct RawInode {
    i_mode: U16,
    i_uid: U16,
    i_size_lo: U32,
    i_atime: I32,
    i_ctime: I32,
    i_mtime: I32,
    _i_dtime: U32,
    i_gid: U16,
    i_links_count: U16,
    i_blocks_lo: U32,
    i_flags: U32,
    _l_i_version: U32,
    i_block: [u8; 60],
    i_generation: U32,
    i_file_acl_lo: U32,
    i_size_high: U32,
    _i_obso_faddr: U32,
    l_i_blocks_high: U16,
    l_i_file_acl_high: U16,
    l_i_uid_high: U16,
    l_i_gid_high: U16,
    l_i_checksum_lo: U16,
    _l_i_reserved: U16,
    i_extra_isize: U16,
    i_checksum_hi: U16,
    i_ctime_extra: U32,
    i_mtime_extra: U32,
    i_atime_extra: U32,
}

const _: () = {
    assert!(offset_of!(RawInode, i_block) == 0x28);
    assert!(GOOD_OLD_INODE_SIZE == 128);
    assert!(size_of::<RawInode>() == 0x90);
};

pub struct Inode {
    /// The offset of the inode in the image.
    pub offset: u64,
    pub bytes: Vec<u8>,
    pub stat: Stat,
    /// The value that the checksums of its extent and folder blocks start from.
    pub checksum_seed: Option<u32>,
    /// The block that holds further attributes, or 0 if there is none.
    pub xattr_block: u64,
    flags: Flags,
    /// Where in `bytes` the fixed fields end and attributes may start.
    end: usize,
}

impl Inode {
    pub fn parse(
        superblock: &Superblock,
        number: u32,
        offset: u64,
        bytes: Vec<u8>,
    ) -> Result<Self> {
        let extra_size = bytes.le16(offset_of!(RawInode, i_extra_isize)).unwrap_or(0);
        let end = GOOD_OLD_INODE_SIZE + usize::from(extra_size);
        let is_possible = end <= bytes.len() && end.is_multiple_of(4);
        ensure!(is_possible, Damaged, "its extra size is impossible");
        let raw: RawInode = zero_extended(&bytes[..end]);
        let flags = raw.flags();
        let kind = Kind::from_mode(raw.i_mode.get().into())?;
        ensure!(raw.i_links_count != 0, Damaged, "it is deleted");
        let checksum_seed = superblock
            .checksum_seed
            .map(|seed| crc32c(crc32c(seed, &number.to_le_bytes()), &raw.i_generation.to_bytes()));
        // An encrypted file is refused anyway, and its encryption is the more useful reason to
        // give.
        if let Some(seed) = checksum_seed
            && !flags.contains(Flags::ENCRYPT)
        {
            check_checksum(seed, &raw, &bytes, end)?;
        }
        let stat = raw.stat(superblock, kind)?;
        let xattr_block = join(raw.i_file_acl_lo.get(), raw.l_i_file_acl_high.get().into());
        Ok(Self { offset, bytes, stat, checksum_seed, xattr_block, flags, end })
    }

    pub fn is_encrypted(&self) -> bool {
        self.flags.contains(Flags::ENCRYPT)
    }

    pub fn has_extents(&self) -> bool {
        self.flags.contains(Flags::EXTENTS)
    }

    pub fn is_inline(&self) -> bool {
        self.flags.contains(Flags::INLINE_DATA)
    }

    /// Where the attribute area starts in the inode, and its bytes. It is empty without the magic.
    pub fn xattr_area(&self) -> (usize, &[u8]) {
        let has_area = self.bytes.has(self.end, &xattr::MAGIC);
        let start = if has_area { self.end + xattr::MAGIC.len() } else { self.bytes.len() };
        (start, &self.bytes[start..])
    }

    /// Where in the inode the inline data goes on after [`BLOCK_AREA`]. That part is stored as the
    /// value of the attribute `system.data`.
    pub fn inline_rest(&self) -> Result<Range<usize>> {
        let (start, area) = self.xattr_area();
        let data = xattr::entries(area, 0)?.into_iter().find(xattr::Entry::is_inline_data);
        let data = data.ok_or_else(|| error!(Damaged, "its inline data is missing"))?;
        Ok(start + data.value.start..start + data.value.end)
    }
}

impl RawInode {
    fn flags(&self) -> Flags {
        Flags::from_bits_retain(self.i_flags.get())
    }

    fn stat(&self, superblock: &Superblock, kind: Kind) -> Result<Stat> {
        let has_high_size = kind == Kind::File || superblock.has_large_folders();
        let size_high = if has_high_size { self.i_size_high.get() } else { 0 };
        let size = join(self.i_size_lo.get(), size_high);
        // The blocks of a file are numbered with 32 bits.
        let largest = superblock.block_size << 32;
        ensure!(size <= largest, Damaged, "its size of {size} bytes is impossible");
        let uid = u32::from(self.i_uid.get()) | u32::from(self.l_i_uid_high.get()) << 16;
        let gid = u32::from(self.i_gid.get()) | u32::from(self.l_i_gid_high.get()) << 16;
        let is_device = matches!(kind, Kind::CharDevice | Kind::BlockDevice);
        Ok(Stat {
            kind,
            permissions: self.i_mode.get() & PERMISSION_BITS,
            size,
            allocated: self.allocated(superblock, size),
            links: self.i_links_count.get().into(),
            owner: Some((uid, gid)),
            device: if is_device { device_in(&self.i_block)? } else { (0, 0) },
            times: Some(Times {
                accessed: extended_time(self.i_atime, self.i_atime_extra),
                changed: extended_time(self.i_ctime, self.i_ctime_extra),
                modified: extended_time(self.i_mtime, self.i_mtime_extra),
            }),
        })
    }

    /// The number of bytes that a file of `size` bytes occupies.
    fn allocated(&self, superblock: &Superblock, size: u64) -> u64 {
        let may_be_huge = superblock.has_huge_files();
        let count_high = if may_be_huge { self.l_i_blocks_high.get() } else { 0 };
        let count = join(self.i_blocks_lo.get(), count_high.into());
        let is_huge = may_be_huge && self.flags().contains(Flags::HUGE_FILE);
        let unit = if is_huge { superblock.block_size } else { SECTOR };
        // Archivers take a file with no blocks to be all holes, so inline data must count too.
        let least = if self.flags().contains(Flags::INLINE_DATA) { size.min(SECTOR) } else { 0 };
        (count * unit).max(least)
    }
}

fn extended_time(seconds: I32, extra: U32) -> SystemTime {
    let epoch = i64::from(extra.get() & EPOCH_MASK);
    time(i64::from(seconds.get()) + (epoch << 32), extra.get() >> EPOCH_BITS)
}

/// The checksum covers all `bytes` of the inode, with zeros in its own place. Only its low half is
/// stored if the fixed fields `end` before the high half.
fn check_checksum(seed: u32, raw: &RawInode, bytes: &[u8], end: usize) -> Result<()> {
    let has_high_half = end >= CHECKSUM_HI.end;
    let mut blanked = bytes.to_vec();
    blanked[CHECKSUM_LO].fill(0);
    if has_high_half {
        blanked[CHECKSUM_HI].fill(0);
    }
    let found = crc32c(seed, &blanked);
    let holds = raw.l_i_checksum_lo == found as u16
        && (!has_high_half || raw.i_checksum_hi == (found >> 16) as u16);
    ensure!(holds, Damaged, "it fails its checksum");
    Ok(())
}
