//! Streams that are cut into frames which decode on their own: xz blocks and zstd frames.

use std::sync::Arc;

use super::{Codec, Decoding, Expected, Stream, decoder::decode_start};
use crate::{
    error::{Context, ErrorKind, Result},
    limits::MIB,
    source::{Decode, Extents, Lazy, Mapping, Slicing, Src, Unit, Units},
};

/// A larger frame is not worth decoding whole for one read. `xz -T0` makes blocks of 24 MiB.
const LARGEST_FRAME: u64 = 32 * MIB;

pub struct Frame {
    pub offset: u64,
    pub stored_len: u64,
    pub len: u64,
    /// For an xz block, the header of its stream, which says what checksum follows the block.
    pub stream_header: Option<[u8; 12]>,
}

/// The frames of a file, and where the last of its streams ends. Other data may follow.
pub struct Index {
    pub frames: Vec<Frame>,
    pub end: u64,
}

/// Lists the frames of a file, or gives `None` if their sizes are not recorded.
type Lister = fn(&Src) -> Result<Option<Index>>;

struct Frames {
    codec: Codec,
    stored: Src,
    frames: Vec<Frame>,
}

pub fn open(
    codec: Codec,
    list: Lister,
    stored: &Src,
    decoding: &Arc<Decoding>,
    salvage: bool,
) -> Src {
    let unindexed = Stream::open(codec, stored, Expected::default(), decoding);
    let stored = stored.clone();
    let decoding = decoding.clone();
    Lazy::with_head(codec.name(), unindexed.clone(), move || match list(&stored) {
        Ok(Some(Index { frames, end })) => {
            decoded(Frames { codec, stored: stored.clone(), frames }, end, &decoding)
        }
        Err(error) if !salvage || error.kind() == ErrorKind::Io => Err(error),
        Ok(None) | Err(_) => Ok(unindexed.clone()),
    })
}

fn decoded(frames: Frames, end: u64, decoding: &Arc<Decoding>) -> Result<Src> {
    let mut extents = Extents::default();
    for (unit, frame) in (0..).zip(&frames.frames) {
        extents.push(frame.len, Mapping::Encoded { unit, offset: 0 })?;
    }
    let codec = frames.codec;
    let largest = frames.frames.iter().map(|frame| frame.len).max();
    // No read would ever touch a frame that claims to be empty, and so none would test the claim.
    let are_units = frames.frames.len() > 1 && frames.frames.iter().all(|frame| frame.len > 0);
    match largest.filter(|&largest| largest <= LARGEST_FRAME && are_units) {
        Some(largest) => {
            extents.set_remainder(frames.stored.slice_from("remainder", end));
            extents.set_units(Units::new(&decoding.cache, Arc::new(frames), largest));
            Ok(extents.finish(codec.name()))
        }
        None if extents.len() == 0 => {
            let empty = Stream::open(codec, &frames.stored, Expected::default(), decoding);
            ensure!(
                empty.read_at(0, &mut [0])? == 0,
                Damaged,
                "the stream claims to be empty, but is not"
            );
            Ok(empty)
        }
        None => {
            let expected = Expected { len: Some(extents.len()), ..Expected::default() };
            Ok(Stream::open(codec, &frames.stored, expected, decoding))
        }
    }
}

impl Decode for Frames {
    fn len(&self, index: u64) -> Result<u64> {
        Ok(self.frames[index as usize].len)
    }

    fn describe(&self, index: u64) -> Result<Unit> {
        let frame = &self.frames[index as usize];
        let codec = self.codec.name();
        let stored = Some(self.stored.slice(codec, frame.offset, frame.stored_len));
        Ok(Unit { codec, stored, base: None })
    }

    /// A decoder holds the stored bytes. For xz it also holds a dictionary, which is filled no
    /// further than the output.
    fn working_memory(&self, index: u64) -> Result<u64> {
        let frame = &self.frames[index as usize];
        Ok(frame.stored_len.saturating_add(if self.codec == Codec::Xz { frame.len } else { 0 }))
    }

    fn decode(&self, index: u64, output: &mut [u8]) -> Result<()> {
        let frame = &self.frames[index as usize];
        let stored = self.stored.read_vec(frame.offset, frame.stored_len)?;
        match &frame.stream_header {
            // The zero starts an index, which the decoder takes only after the block's checksum.
            Some(header) => decode_start(self.codec, &[header, &stored, &[0]], output),
            None => super::decode_slice(self.codec, &stored, output).and_then(|len| {
                ensure!(len == output.len(), Damaged, "it is shorter than its header says");
                Ok(())
            }),
        }
        .at(|| format!("block {index} at stored byte {:#x}", frame.offset))
    }
}
