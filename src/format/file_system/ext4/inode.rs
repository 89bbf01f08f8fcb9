//! One ext4 inode, with its extended attributes.

use std::ops::Range;

use super::superblock::Superblock;
use crate::{
    error::Result,
    format::{
        files::{Kind, Stat, Times, time},
        unix::{crc32c, device_in},
    },
    source::Fields,
};

/// `i_block`: the root of the block map, a short link's target, or inline data.
pub const BLOCK_AREA: Range<usize> = 0x28..0x64;
pub const XATTR_MAGIC: [u8; 4] = 0xea02_0000_u32.to_le_bytes();
const ENCRYPTED: u32 = 0x800;
const HUGE: u32 = 0x4_0000;
const EXTENTS: u32 = 0x8_0000;
const INLINE_DATA: u32 = 0x1000_0000;
const BASE_SIZE: usize = 128;

pub struct Inode {
    /// In the image.
    pub offset: u64,
    pub raw: Vec<u8>,
    pub stat: Stat,
    /// What the checksums of its extent blocks start from.
    pub checksum_seed: Option<u32>,
    flags: u32,
    /// Where the fixed fields end and attributes may start.
    end: usize,
}

/// One entry of an attribute area.
pub struct Attribute<'a> {
    pub index: u8,
    pub name: &'a [u8],
    /// Within the area, unless `inode` holds the value.
    pub value: Range<usize>,
    pub inode: u32,
}

impl Inode {
    pub fn parse(superblock: &Superblock, number: u32, offset: u64, raw: Vec<u8>) -> Result<Self> {
        let end = BASE_SIZE + usize::from(raw.le16(BASE_SIZE).unwrap_or(0));
        ensure!(end <= raw.len() && end.is_multiple_of(4), Damaged, "its extra size is impossible");
        let (mode, flags, links) = (raw.le16(0)?, raw.le32(0x20)?, raw.le16(0x1a)?);
        let kind = Kind::from_mode(mode.into())?;
        ensure!(links > 0, Damaged, "it is deleted");
        let generation = raw.range(0x64, 4)?;
        let checksum_seed = superblock
            .checksum_seed
            .map(|seed| crc32c(crc32c(seed, &number.to_le_bytes()), generation));
        // Nothing of an encrypted file is served, and that is the more useful thing to say.
        if let Some(seed) = checksum_seed.filter(|_| flags & ENCRYPTED == 0) {
            check_checksum(seed, &raw, end)?;
        }

        let wide =
            |low, high| Result::Ok(u32::from(raw.le16(low)?) | u32::from(raw.le16(high)?) << 16);
        let moment = |at, extra_at: usize| {
            let extra = if extra_at < end { raw.le32(extra_at)? } else { 0 };
            Result::Ok(time(
                i64::from(raw.le32(at)? as i32) + (i64::from(extra & 3) << 32),
                extra >> 2,
            ))
        };
        let has_high_size = kind == Kind::File || superblock.has_large_folders();
        let size = u64::from(raw.le32(0x4)?)
            | if has_high_size { u64::from(raw.le32(0x6c)?) << 32 } else { 0 };
        ensure!(
            size <= superblock.block_size << 32,
            Damaged,
            "its size of {size} bytes is impossible"
        );
        let sectors = u64::from(raw.le32(0x1c)?)
            | if superblock.has_huge_files() { u64::from(raw.le16(0x74)?) << 32 } else { 0 };
        let unit = if superblock.has_huge_files() && flags & HUGE != 0 {
            superblock.block_size
        } else {
            512
        };
        let stat = Stat {
            kind,
            permissions: mode & 0o7777,
            size,
            // Archivers take a file with no blocks for all holes.
            allocated: (sectors * unit).max(if flags & INLINE_DATA != 0 {
                size.min(512)
            } else {
                0
            }),
            links: links.into(),
            owner: Some((wide(0x2, 0x78)?, wide(0x18, 0x7a)?)),
            device: if matches!(kind, Kind::CharDevice | Kind::BlockDevice) {
                device_in(&raw[BLOCK_AREA])?
            } else {
                (0, 0)
            },
            times: Some(Times {
                accessed: moment(0x8, 0x8c)?,
                changed: moment(0xc, 0x84)?,
                modified: moment(0x10, 0x88)?,
            }),
        };
        Ok(Self { offset, raw, stat, checksum_seed, flags, end })
    }

    pub fn is_encrypted(&self) -> bool {
        self.flags & ENCRYPTED != 0
    }

    pub fn has_extents(&self) -> bool {
        self.flags & EXTENTS != 0
    }

    pub fn is_inline(&self) -> bool {
        self.flags & INLINE_DATA != 0
    }

    /// The block of further attributes, or 0.
    pub fn xattr_block(&self) -> Result<u64> {
        Ok(u64::from(self.raw.le32(0x68)?) | u64::from(self.raw.le16(0x76)?) << 32)
    }

    /// The attribute area in the inode, and where it starts there.
    pub fn xattr_area(&self) -> (usize, &[u8]) {
        let start =
            if self.raw.has(self.end, &XATTR_MAGIC) { self.end + 4 } else { self.raw.len() };
        (start, &self.raw[start..])
    }

    /// Where in the inode the inline data goes on after [`BLOCK_AREA`]: the attribute `system.data`.
    pub fn inline_rest(&self) -> Result<Range<usize>> {
        let (start, area) = self.xattr_area();
        let data = attributes(area, 0)?
            .into_iter()
            .find(|entry| (entry.index, entry.name, entry.inode) == (7, b"data", 0));
        let data = data.ok_or_else(|| error!(Damaged, "its inline data is missing"))?;
        Ok(start + data.value.start..start + data.value.end)
    }
}

fn check_checksum(seed: u32, raw: &[u8], end: usize) -> Result<()> {
    let (mut blanked, mut declared, mut mask) = (raw.to_vec(), u32::from(raw.le16(0x7c)?), 0xffff);
    blanked[0x7c..0x7e].fill(0);
    if end >= 0x84 {
        blanked[0x82..0x84].fill(0);
        (declared, mask) = (declared | u32::from(raw.le16(0x82)?) << 16, !0);
    }
    ensure!(crc32c(seed, &blanked) & mask == declared, Damaged, "it fails its checksum");
    Ok(())
}

/// The entries that start at `position` in `area`.
pub fn attributes(area: &[u8], mut position: usize) -> Result<Vec<Attribute<'_>>> {
    let mut entries = Vec::new();
    while area.le32(position).is_ok_and(|word| word != 0) {
        let entry = area.range(position, 16)?;
        let (name, inode) = (area.range(position + 16, entry[0].into())?, entry.le32(4)?);
        let (start, len) = (usize::from(entry.le16(2)?), entry.le32(8)? as usize);
        if inode == 0 {
            area.range(start, len)?;
        }
        entries.push(Attribute {
            index: entry[1],
            name,
            value: start..start.saturating_add(len),
            inode,
        });
        position += (16 + name.len()).next_multiple_of(4);
    }
    Ok(entries)
}
