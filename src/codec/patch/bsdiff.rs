//! Applies BSDIFF40 and BSDF2 patches.
//!
//! The three streams are decoded as they are used, so a patch cannot ask for more memory than its
//! output takes.

use std::mem::offset_of;

use zerocopy::{FromBytes, little_endian::U64};

use crate::{
    codec::{
        Codec,
        engine::{self, Engine},
    },
    error::{Context, Result},
    source::Fields,
};

/// The numbers by which BSDF2 names the compression of a stream. BSDIFF40 has only the first.
const BZIP2: u8 = 1;
const BROTLI: u8 = 2;

/// A signed number, stored as a sign bit and a magnitude.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Integer(U64);

impl Integer {
    const SIGN: u64 = 1 << 63;

    fn get(self) -> i64 {
        let magnitude = (self.0.get() & !Self::SIGN) as i64;
        if self.0.get() & Self::SIGN == 0 { magnitude } else { -magnitude }
    }

    fn length(self) -> Result<usize> {
        usize::try_from(self.get()).map_err(|_| error!(Damaged, "a length is negative"))
    }
}

/// The start of a patch. The control, diff and extra streams follow it in that order.
#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 8],
    control_len: Integer,
    diff_len: Integer,
    new_size: Integer,
}

const HEADER: usize = size_of::<RawHeader>();

/// One entry of the control stream.
#[derive(FromBytes)]
#[repr(C)]
struct RawCommand {
    /// This many bytes of the diff stream are added to those of the old file.
    diff_size: Integer,
    /// Then this many bytes of the extra stream are copied.
    extra_size: Integer,
    /// Then the position in the old file moves by this much.
    offset_increment: Integer,
}

struct Reader<'a> {
    name: &'static str,
    engine: Box<dyn Engine>,
    input: &'a [u8],
    ended: bool,
}

impl<'a> Reader<'a> {
    /// The stream gives no more than `most` bytes.
    fn new(name: &'static str, method: u8, mut input: &'a [u8], most: usize) -> Result<Self> {
        let codec = match method {
            BZIP2 => Codec::Bzip2,
            BROTLI => Codec::Brotli,
            _ => bail!(Unsupported, "the {name} stream has the unknown compression {method}"),
        };
        let mut engine = engine::start(codec)?;
        // The decoder clears four bytes for each that the header lets a block have. For a small
        // patch that takes longer than all else, so it is told the level that would have done.
        if let (Codec::Bzip2, [b'B', b'Z', b'h', level @ b'1'..=b'9', blocks @ ..]) = (codec, input)
        {
            engine.step(&[b'B', b'Z', b'h', bzip2_level_for(most).min(*level)], &mut [0])?;
            input = blocks;
        }
        Ok(Self { name, engine, input, ended: false })
    }

    fn fill(&mut self, mut output: &mut [u8]) -> Result<()> {
        while !output.is_empty() {
            ensure!(!self.ended, Damaged, "the {} stream ends early", self.name);
            let step =
                self.engine.step(self.input, output).at(|| format!("{} stream", self.name))?;
            self.ended = step.ended || step.consumed + step.produced == 0;
            self.input = &self.input[step.consumed..];
            output = &mut output[step.produced..];
        }
        Ok(())
    }

    /// bzip2 tests the CRC of a block only when it goes past the block's end.
    fn finish(mut self) -> Result<()> {
        if !self.ended && !self.input.is_empty() {
            self.engine.step(self.input, &mut [0]).at(|| format!("{} stream", self.name))?;
        }
        Ok(())
    }
}

/// The digit of the least level of bzip2 whose blocks hold `len` bytes. Each level adds 100,000 bytes,
/// and the first stage of bzip2 makes at most five bytes of four.
fn bzip2_level_for(len: usize) -> u8 {
    b'1' + (len / 80_000).min(8) as u8
}

/// Patches `old` into `output`, and returns the length of the result.
pub fn apply(old: &[u8], patch: &[u8], output: &mut [u8]) -> Result<usize> {
    patch_into(old, patch, output).at(|| "bsdiff patch")
}

fn patch_into(old: &[u8], patch: &[u8], output: &mut [u8]) -> Result<usize> {
    let methods = match patch.record::<[u8; 8]>(offset_of!(RawHeader, magic))? {
        magic if magic == *b"BSDIFF40" => [BZIP2; 3],
        [b'B', b'S', b'D', b'F', b'2', control, diff, extra] => [control, diff, extra],
        _ => bail!(Damaged, "it has no magic"),
    };
    let len = length_at(patch, offset_of!(RawHeader, new_size))?;
    let expected = output.len();
    ensure!(len <= expected, Damaged, "it gives {len} bytes, more than the {expected} expected");
    let control = patch.range(HEADER, length_at(patch, offset_of!(RawHeader, control_len))?)?;
    let diff_len = length_at(patch, offset_of!(RawHeader, diff_len))?;
    let diff = patch.range(HEADER + control.len(), diff_len)?;
    let extra = &patch[HEADER + control.len() + diff.len()..];
    // Each command writes a byte, but for the idle ones, which are limited below.
    let most_control = (2 * len + 1).saturating_mul(size_of::<RawCommand>());
    let mut control = Reader::new("control", methods[0], control, most_control)?;
    let mut diff = Reader::new("diff", methods[1], diff, len)?;
    let mut extra = Reader::new("extra", methods[2], extra, len)?;

    let mut rest = &mut output[..len];
    let mut position = 0_i64;
    let mut triple = [0; size_of::<RawCommand>()];
    let mut idle = 0;
    while !rest.is_empty() {
        control.fill(&mut triple)?;
        let command: RawCommand = triple.record(0)?;
        let added = take(&mut rest, command.diff_size)?;
        let copied = take(&mut rest, command.extra_size)?;
        diff.fill(added)?;
        add_old(added, old, position);
        extra.fill(copied)?;
        position = position
            .saturating_add(added.len() as i64)
            .saturating_add(command.offset_increment.get());
        // A command may only move the position, but a patch must not do that without end.
        idle += usize::from(added.is_empty() && copied.is_empty());
        ensure!(idle <= len, Damaged, "its commands write nothing");
    }
    [control, diff, extra].into_iter().try_for_each(Reader::finish)?;
    Ok(len)
}

fn length_at(patch: &[u8], offset: usize) -> Result<usize> {
    patch.record::<Integer>(offset)?.length()
}

fn take<'a>(output: &mut &'a mut [u8], len: Integer) -> Result<&'a mut [u8]> {
    let taken = output.split_off_mut(..len.length()?);
    taken.ok_or_else(|| error!(Damaged, "a command writes past the end of the result"))
}

/// Adds the bytes of `old` from `position` on. Those outside it count as zeros.
fn add_old(output: &mut [u8], old: &[u8], position: i64) {
    let before_old = position.min(0).unsigned_abs().min(output.len() as u64) as usize;
    let start = position.clamp(0, old.len() as i64) as usize;
    for (new, old) in output[before_old..].iter_mut().zip(&old[start..]) {
        *new = new.wrapping_add(*old);
    }
}
