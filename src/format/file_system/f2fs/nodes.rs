//! Finds F2FS node blocks: the superblock, the newest checkpoint, and the node address table.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::{
    error::{Context, Result},
    format::unix::{feature_names, uuid},
    limits::CHECKSUMS,
    source::{Fields, Src},
};

pub const MAGIC: u32 = 0xf2f5_2010;
pub const FLEXIBLE_INLINE_XATTR: u32 = 0x40;
const FEATURES: &[(u32, &str)] = &[
    (0x1, "encrypt"),
    (0x2, "blkzoned"),
    (0x4, "atomic_write"),
    (0x8, "extra_attr"),
    (0x10, "project_quota"),
    (0x20, "inode_checksum"),
    (FLEXIBLE_INLINE_XATTR, "flexible_inline_xattr"),
    (0x80, "quota_ino"),
    (0x100, "inode_crtime"),
    (0x200, "lost_found"),
    (0x400, "verity"),
    (0x800, "sb_checksum"),
    (0x1000, "casefold"),
    (0x2000, "compression"),
    (0x4000, "ro"),
    (0x8000, "device_alias"),
    (0x1_0000, "packed_ssa"),
];
/// All of those but device_alias.
const READABLE: u32 = 0x1_7fff;
/// Summary blocks have 4 KiB, whatever the block size.
const PACKED_SSA: u32 = 0x1_0000;
const INODE_CHECKSUM: u32 = 0x20;
const SB_CHECKSUM: u32 = 0x800;
/// Every node block ends with its own number, its inode's, and flags.
pub const FOOTER: usize = 24;
const SEGMENT_BLOCKS: u64 = 512;
const NAT_ENTRY: usize = 9;

/// Checkpoint flags.
const UNMOUNTED: u32 = 0x1;
const COMPACT_SUMMARIES: u32 = 0x4;
const LARGE_NAT_BITMAP: u32 = 0x400;
/// Where the version bitmaps start in a checkpoint.
const BITMAPS: usize = 192;

/// CRC-32 from the magic, with no inversion.
pub fn checksum(parts: &[&[u8]]) -> u32 {
    checksum_from(MAGIC, parts)
}

fn checksum_from(seed: u32, parts: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new_with_initial(!seed);
    parts.iter().for_each(|part| hasher.update(part));
    !hasher.finalize()
}

pub struct Nodes {
    pub image: Src,
    pub block_size: u64,
    pub blocks: u64,
    pub features: u32,
    pub root: u32,
    pub was_unmounted: bool,
    pub info: Value,
    uuid: [u8; 16],
    main_start: u64,
    nat_start: u64,
    /// Which of its two copies of each NAT block is current.
    nat_bitmap: Vec<u8>,
    /// Addresses that are newer than the table.
    journal: HashMap<u32, u32>,
}

fn read_superblock(image: &Src, offset: u64) -> Result<Vec<u8>> {
    let raw = image.read_vec(offset, 3072)?;
    ensure!(raw.le32(0)? == MAGIC, Damaged, "it has no magic");
    let unknown = feature_names(raw.le32(2180)? & !READABLE, FEATURES);
    ensure!(unknown.is_empty(), Unsupported, "the feature {} is not supported", unknown.join(", "));
    ensure!(
        matches!(raw.le32(16)?, 12 | 14) && raw.le32(20)? == 9,
        Damaged,
        "its block or segment size is impossible"
    );
    ensure!(
        raw.le32(2180)? & SB_CHECKSUM == 0 || raw.le32(3068)? == checksum(&[&raw[..3068]]),
        Damaged,
        "it fails its checksum"
    );
    Ok(raw)
}

impl Nodes {
    pub fn read(image: &Src) -> Result<Self> {
        let raw = match read_superblock(image, 1024) {
            Err(error) if error.kind() == crate::error::ErrorKind::Damaged => {
                read_superblock(image, 4096 + 1024).map_err(|_| error)
            }
            other => other,
        };
        let raw = raw.at(|| "f2fs superblock at byte 0x400")?;
        let label: Vec<_> = raw[124..1148]
            .as_chunks()
            .0
            .iter()
            .map(|unit| u16::from_le_bytes(*unit))
            .take_while(|&unit| unit != 0)
            .collect();
        let mut nodes = Self {
            image: image.clone(),
            block_size: 1 << raw.le32(16)?,
            blocks: raw.le64(36)?.min(u32::MAX.into()),
            features: raw.le32(2180)?,
            root: raw.le32(96)?,
            was_unmounted: false,
            info: json!({
                "label": String::from_utf16_lossy(&label),
                "uuid": uuid(&raw.record(108)?),
            }),
            uuid: raw.record(108)?,
            main_start: raw.le32(92)?.into(),
            nat_start: raw.le32(84)?.into(),
            nat_bitmap: Vec::new(),
            journal: HashMap::new(),
        };
        let first = u64::from(raw.le32(76)?);
        let start = match [first, first + SEGMENT_BLOCKS].map(|start| nodes.pack_version(start)) {
            [Err(error), _] | [_, Err(error)] if !error.is_lasting() => return Err(error),
            [Ok(one), Ok(two)] if two.wrapping_sub(one) as i64 > 0 => first + SEGMENT_BLOCKS,
            [Ok(_), _] => first,
            [Err(_), Ok(_)] => first + SEGMENT_BLOCKS,
            [Err(error), Err(_)] => {
                return Err(
                    error.at(format!("neither f2fs checkpoint is valid; that at block {first}"))
                );
            }
        };
        nodes
            .load_checkpoint(start, raw.le32(1664)?.into())
            .at(|| format!("f2fs checkpoint at block {start}"))?;
        Ok(nodes)
    }

    fn block(&self, number: u64) -> Result<Vec<u8>> {
        self.image.read_vec(number * self.block_size, self.block_size)
    }

    /// A checkpoint counts only if the blocks that open and close its pack agree.
    fn pack_version(&self, start: u64) -> Result<u64> {
        let sealed = |number| {
            let block = self.block(number)?;
            let at = block.le32(164)? as usize;
            let declared = block.le32(at)?;
            ensure!(
                at >= BITMAPS
                    && (declared == checksum(&[&block[..at], &block[at + 4..]]) || !CHECKSUMS),
                Damaged,
                "it fails its checksum"
            );
            Ok(block)
        };
        let first = sealed(start)?;
        let (version, len) = (first.le64(0)?, u64::from(first.le32(136)?));
        ensure!((2..=SEGMENT_BLOCKS).contains(&len), Damaged, "its length is impossible");
        ensure!(sealed(start + len - 1)?.le64(0)? == version, Damaged, "it was not completed");
        Ok(version)
    }

    fn load_checkpoint(&mut self, start: u64, payload_blocks: u64) -> Result<()> {
        ensure!(payload_blocks < SEGMENT_BLOCKS, Damaged, "its payload is larger than a segment");
        let checkpoint =
            self.image.read_vec(start * self.block_size, (1 + payload_blocks) * self.block_size)?;
        let flags = checkpoint.le32(132)?;
        let bitmap = match (flags & LARGE_NAT_BITMAP, payload_blocks) {
            (0, 0) => BITMAPS + checkpoint.le32(156)? as usize,
            (0, _) => BITMAPS,
            _ => BITMAPS + 4,
        };
        self.nat_bitmap = checkpoint.range(bitmap, checkpoint.le32(160)? as usize)?.to_vec();
        self.was_unmounted = flags & UNMOUNTED != 0;

        // The journal is in the first summary block: at its start, or after seven bytes for each block.
        let mut summary = self.block(start + u64::from(checkpoint.le32(140)?))?;
        if self.features & PACKED_SSA != 0 {
            summary.truncate(4096);
        }
        let journal =
            &summary[if flags & COMPACT_SUMMARIES != 0 { 0 } else { summary.len() / 8 * 7 }..];
        for entry in
            journal.range(2, usize::from(journal.le16(0)?) * (4 + NAT_ENTRY))?.chunks(4 + NAT_ENTRY)
        {
            self.journal.insert(entry.le32(0)?, entry.le32(9)?);
        }
        let more = json!({
            "block_size": self.block_size,
            "blocks": self.blocks,
            "inodes": checkpoint.le32(148)?,
            "checkpoint": checkpoint.le64(0)?,
            "features": feature_names(self.features, FEATURES),
        });
        crate::format::extend(&mut self.info, more);
        Ok(())
    }

    /// The byte offset of a block of nodes or data.
    pub fn offset_of(&self, block: u32) -> Result<u64> {
        ensure!(
            (self.main_start..self.blocks).contains(&block.into()),
            Damaged,
            "block {block} lies outside the main area"
        );
        Ok(u64::from(block) * self.block_size)
    }

    fn address(&self, nid: u32) -> Result<u32> {
        if let Some(&address) = self.journal.get(&nid) {
            return Ok(address);
        }
        let per_block = self.block_size / NAT_ENTRY as u64;
        let index = u64::from(nid) / per_block;
        let bits = self
            .nat_bitmap
            .get(index as usize / 8)
            .ok_or_else(|| error!(Damaged, "node {nid} is past the end of the address table"))?;
        // The two copies alternate segment by segment.
        let copy = u64::from(bits >> (7 - index % 8) & 1);
        let block = self.nat_start
            + (index / SEGMENT_BLOCKS * 2 + copy) * SEGMENT_BLOCKS
            + index % SEGMENT_BLOCKS;
        self.image
            .read_vec(
                block * self.block_size + u64::from(nid) % per_block * NAT_ENTRY as u64,
                NAT_ENTRY as u64,
            )?
            .le32(5)
    }

    /// The offset and the contents, less the footer, of the node `nid` of the inode `owner`.
    pub fn node(&self, nid: u32, owner: u32) -> Result<(u64, Vec<u8>)> {
        let offset = self.offset_of(self.address(nid)?).at(|| format!("node {nid}"))?;
        let mut block = self.image.read_vec(offset, self.block_size)?;
        let footer = block.split_off(block.len() - FOOTER);
        ensure!(
            (footer.le32(0)?, footer.le32(4)?) == (nid, owner),
            Damaged,
            "the block at byte {offset:#x} is not its node {nid}"
        );
        // An inode's checksum is among its extra attributes, if those reach that far.
        if nid == owner
            && self.features & INODE_CHECKSUM != 0
            && block[3] & 0x20 != 0
            && block.le16(360)? >= 12
            && CHECKSUMS
        {
            let found = checksum_from(
                !0,
                &[
                    &self.uuid,
                    &footer[4..8],
                    &block[68..72],
                    &block[..368],
                    &[0; 4],
                    &block[372..],
                    &footer,
                ],
            );
            ensure!(
                found == block.le32(368)?,
                Damaged,
                "the block at byte {offset:#x} fails its checksum"
            );
        }
        Ok((offset, block))
    }
}
