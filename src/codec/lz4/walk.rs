//! Walks the block headers of LZ4 frames and of the legacy format.

use bitflags::bitflags;
use twox_hash::XxHash32;

use super::{
    FRAME_MAGIC, LEGACY_MAGIC,
    block::{decode_block, decoded_len},
};
use crate::{
    codec::{Codec, zstd::is_skippable_magic},
    error::Result,
    source::{Fields, Src, Window},
};

/// The decoded size of a full block in the legacy format.
const LEGACY_BLOCK: u32 = 8 << 20;
/// The most that such a block can take when stored, by the library's `LZ4_COMPRESSBOUND`.
const LEGACY_STORED_MAX: u32 = LEGACY_BLOCK + LEGACY_BLOCK / 255 + 16;
/// In the size of a block, this bit says that the block is not compressed.
const UNCOMPRESSED: u32 = 1 << 31;
/// The version is in the top two bits of the FLG byte.
const VERSION_SHIFT: u32 = 6;
/// These bits of the BD byte hold a code from 4 to 7, for blocks of 64 KiB to 4 MiB.
const BLOCK_MAX_SIZE: u8 = 0x70;

bitflags! {
    /// The FLG byte of a frame descriptor.
    #[derive(Clone, Copy)]
    pub struct Flags: u8 {
        const DICTIONARY_ID = 0x01;
        const CONTENT_CHECKSUM = 0x04;
        const CONTENT_SIZE = 0x08;
        const BLOCK_CHECKSUM = 0x10;
        const BLOCK_INDEPENDENCE = 0x20;
    }
}

/// What a frame's header says of its blocks.
#[derive(Clone, Copy)]
pub struct FrameHeader {
    pub legacy: bool,
    pub linked: bool,
    pub block_max: u32,
    pub block_checksums: bool,
    pub content_checksum: bool,
    pub content_size: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct Block {
    pub offset: u64,
    pub stored_len: u32,
    pub compressed: bool,
    pub frame: FrameHeader,
    /// Whether the frame's end mark follows, and then the checksum that the frame may have.
    pub last: bool,
    pub content_checksum: Option<u32>,
}

pub enum Found {
    Block(Block),
    /// A frame starts here whose blocks depend on each other.
    Linked(u64),
    End,
}

/// A position between blocks. A failed step leaves it where it was.
#[derive(Clone, Copy, Default)]
pub struct Walk {
    pub position: u64,
    frame: Option<FrameHeader>,
    legacy_blocks: u64,
    /// The offset and the stored length of the latest legacy block.
    previous: (u64, u32),
}

impl Walk {
    pub fn next(&mut self, stored: &Src, window: &mut Window) -> Result<Found> {
        loop {
            let mut walk = *self;
            let found = match walk.frame {
                None => walk.start_frame(window)?,
                Some(frame) if frame.legacy => walk.legacy_block(frame, stored, window)?,
                Some(frame) => walk.frame_block(frame, window)?,
            };
            *self = walk;
            if let Some(found) = found {
                return Ok(found);
            }
        }
    }

    fn word(&mut self, window: &mut Window) -> Result<u32> {
        self.position += 4;
        window.get(self.position - 4, 4)?.le32(0)
    }

    fn start_frame(&mut self, window: &mut Window) -> Result<Option<Found>> {
        let Some(start) = window.skip_zeros(self.position)? else { return Ok(Some(Found::End)) };
        match window.up_to(start, 4)?.le32(0).unwrap_or(0) {
            FRAME_MAGIC => {
                let (frame, len) = parse_header(window.up_to(start + 4, 15)?)?;
                if frame.linked {
                    return Ok(Some(Found::Linked(start)));
                }
                self.frame = Some(frame);
                self.position = start + 4 + len;
            }
            LEGACY_MAGIC => {
                self.frame = Some(FrameHeader {
                    legacy: true,
                    linked: false,
                    block_max: LEGACY_BLOCK,
                    block_checksums: false,
                    content_checksum: false,
                    content_size: None,
                });
                self.position = start + 4;
                self.legacy_blocks = 0;
            }
            magic if is_skippable_magic(magic) => {
                self.position = start + 4;
                let len = self.word(window)?;
                self.position += u64::from(len);
            }
            _ => {
                return Codec::Lz4
                    .check_trailer(window.up_to(start, 16)?)
                    .map(|()| Some(Found::End));
            }
        }
        Ok(None)
    }

    fn frame_block(&mut self, frame: FrameHeader, window: &mut Window) -> Result<Option<Found>> {
        let word = self.word(window)?;
        let offset = self.position;
        let stored_len = word & !UNCOMPRESSED;
        let most = frame.block_max;
        ensure!(
            stored_len <= most,
            Damaged,
            "it holds {stored_len} bytes, over the frame's {most}"
        );
        let mut last = true;
        if word != 0 {
            self.position += u64::from(stored_len) + if frame.block_checksums { 4 } else { 0 };
            last = window.get(self.position, 4)? == [0; 4];
            self.position += if last { 4 } else { 0 };
        }
        let content_checksum =
            if last && frame.content_checksum { Some(self.word(window)?) } else { None };
        let is_empty = frame.content_size.unwrap_or(0) == 0
            && content_checksum.is_none_or(|sum| sum == XxHash32::oneshot(0, &[]));
        ensure!(
            word != 0 || is_empty,
            Damaged,
            "the frame has no blocks, but its size or checksum says otherwise"
        );
        if last {
            self.frame = None;
        }
        let block = Block {
            offset,
            stored_len,
            compressed: word & UNCOMPRESSED == 0,
            frame,
            last,
            content_checksum,
        };
        Ok((word != 0).then_some(Found::Block(block)))
    }

    /// What the legacy frame has decoded to so far, if every block before the latest is full.
    fn legacy_len(&self, stored: &Src) -> Result<u64> {
        let Some(full_blocks) = self.legacy_blocks.checked_sub(1) else { return Ok(0) };
        let (offset, stored_len) = self.previous;
        let latest = decoded_len(&stored.read_vec(offset, stored_len.into())?).unwrap_or(0);
        Ok(full_blocks * u64::from(LEGACY_BLOCK) + latest)
    }

    /// The legacy format has no end mark: it ends at whatever cannot be a block.
    fn legacy_block(
        &mut self,
        frame: FrameHeader,
        stored: &Src,
        window: &mut Window,
    ) -> Result<Option<Found>> {
        let next = window.up_to(self.position, 16)?.to_vec();
        let stored_len = next.le32(0).unwrap_or(0);
        let offset = self.position + 4;
        let fits = stored_len <= LEGACY_STORED_MAX;
        let is_present = fits && window.up_to(offset + u64::from(stored_len) - 1, 1)?.len() == 1;
        // In a ramdisk, another compressed stream or a plain cpio archive may follow.
        let other_stream = Codec::detect(&next).is_some() || next.starts_with(b"07070");
        // A compressed kernel ends with its decoded size, and device trees may follow that.
        let may_be_size = u64::from(stored_len.div_ceil(LEGACY_BLOCK)) == self.legacy_blocks;
        if stored_len > 0 && (may_be_size || !is_present) {
            let decoded = self.legacy_len(stored)?;
            let is_size = decoded == u64::from(stored_len)
                && !(is_present && is_block(stored, offset, stored_len)?);
            // Every block but the last is full. After a short block, bytes that cannot be a block
            // are therefore other data, and not a sign of truncation.
            if is_size || (!is_present && !decoded.is_multiple_of(LEGACY_BLOCK.into())) {
                self.position += if is_size { 4 } else { 0 };
                self.frame = None;
                return Ok(None);
            }
        }
        if stored_len == 0
            || (other_stream && !(is_present && is_block(stored, offset, stored_len)?))
        {
            self.frame = None;
            return Ok(None);
        }
        ensure!(fits, Damaged, "it holds {stored_len} bytes, more than 8 MiB can take");
        stored.require(offset, stored_len.into())?;
        self.position = offset + u64::from(stored_len);
        self.legacy_blocks += 1;
        self.previous = (offset, stored_len);
        let block = Block {
            offset,
            stored_len,
            compressed: true,
            frame,
            last: false,
            content_checksum: None,
        };
        Ok(Some(Found::Block(block)))
    }
}

/// Whether the `stored_len` bytes at `offset` are a well-formed legacy block.
fn is_block(stored: &Src, offset: u64, stored_len: u32) -> Result<bool> {
    let bytes = stored.read_vec(offset, stored_len.into())?;
    let len = decoded_len(&bytes).filter(|&len| len <= LEGACY_BLOCK.into());
    Ok(len.is_some_and(|len| decode_block(&bytes, &mut vec![0; len as usize]).is_ok()))
}

/// Parses the frame descriptor that follows the magic, and returns its length too.
pub fn parse_header(bytes: &[u8]) -> Result<(FrameHeader, u64)> {
    let truncated = |_| error!(Truncated, "the frame header is truncated");
    let [flags, sizes] = bytes.record::<[u8; 2]>(0).map_err(truncated)?;
    let version = flags >> VERSION_SHIFT;
    let flags = Flags::from_bits_retain(flags);
    let size_code = (sizes & BLOCK_MAX_SIZE) >> BLOCK_MAX_SIZE.trailing_zeros();
    ensure!(version == 1, Unsupported, "the frame has version {version}, not 1");
    ensure!(
        !flags.contains(Flags::DICTIONARY_ID),
        Unsupported,
        "the frame needs an external dictionary"
    );
    let has_size = flags.contains(Flags::CONTENT_SIZE);
    let len = if has_size { 10 } else { 2 };
    // The descriptor ends with the second byte of its own hash.
    let checksum = bytes.byte(len).map_err(truncated)?;
    let sound = checksum == (XxHash32::oneshot(0, &bytes[..len]) >> 8) as u8 && size_code >= 4;
    ensure!(sound, Damaged, "the frame header fails its checksum");
    let frame = FrameHeader {
        legacy: false,
        linked: !flags.contains(Flags::BLOCK_INDEPENDENCE),
        block_max: 1 << (8 + 2 * size_code),
        block_checksums: flags.contains(Flags::BLOCK_CHECKSUM),
        content_checksum: flags.contains(Flags::CONTENT_CHECKSUM),
        content_size: if has_size { Some(bytes.le64(2)?) } else { None },
    };
    Ok((frame, len as u64 + 1))
}
