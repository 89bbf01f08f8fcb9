//! Applies BSDIFF40 and BSDF2 patches.
//!
//! The three streams are decoded as they are used, so a patch cannot ask for more memory than its
//! output takes.

use super::{
    Codec,
    engine::{self, Engine},
};
use crate::{
    error::{Context, Result},
    source::Fields,
};

const HEADER: usize = 32;

/// Eight bytes of sign and magnitude.
fn integer(bytes: &[u8], offset: usize) -> Result<i64> {
    let word = bytes.le64(offset)?;
    let magnitude = (word & !(1 << 63)) as i64;
    Ok(if word >> 63 == 0 { magnitude } else { -magnitude })
}

fn length(bytes: &[u8], offset: usize) -> Result<usize> {
    usize::try_from(integer(bytes, offset)?).map_err(|_| error!(Damaged, "a length is negative"))
}

struct Reader<'a> {
    name: &'static str,
    engine: Box<dyn Engine>,
    input: &'a [u8],
    ended: bool,
}

impl<'a> Reader<'a> {
    fn new(name: &'static str, method: u8, input: &'a [u8]) -> Result<Self> {
        let codec = match method {
            1 => Codec::Bzip2,
            2 => Codec::Brotli,
            _ => bail!(Unsupported, "the {name} stream has the unknown compression {method}"),
        };
        Ok(Self { name, engine: engine::start(codec)?, input, ended: false })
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

/// Patches `old` into `output`, and returns the length of the result.
pub fn apply(old: &[u8], patch: &[u8], output: &mut [u8]) -> Result<usize> {
    patch_into(old, patch, output).at(|| "bsdiff patch")
}

fn patch_into(old: &[u8], patch: &[u8], output: &mut [u8]) -> Result<usize> {
    let methods = match patch.record::<[u8; 8]>(0)? {
        magic if magic == *b"BSDIFF40" => [1; 3],
        [b'B', b'S', b'D', b'F', b'2', control, diff, extra] => [control, diff, extra],
        _ => bail!(Damaged, "it has no magic"),
    };
    let (len, room) = (length(patch, 24)?, output.len());
    ensure!(len <= room, Damaged, "it gives {len} bytes, more than the {room} expected");
    let control = patch.range(HEADER, length(patch, 8)?)?;
    let diff = patch.range(HEADER + control.len(), length(patch, 16)?)?;
    let mut extra =
        Reader::new("extra", methods[2], &patch[HEADER + control.len() + diff.len()..])?;
    let (mut control, mut diff) =
        (Reader::new("control", methods[0], control)?, Reader::new("diff", methods[1], diff)?);

    let (mut rest, mut position, mut triple, mut idle) = (&mut output[..len], 0_i64, [0; 24], 0);
    while !rest.is_empty() {
        control.fill(&mut triple)?;
        let too_long = || error!(Damaged, "a command writes past the end of the result");
        let added = rest.split_off_mut(..length(&triple, 0)?).ok_or_else(too_long)?;
        let copied = rest.split_off_mut(..length(&triple, 8)?).ok_or_else(too_long)?;
        diff.fill(added)?;
        add_old(added, old, position);
        extra.fill(copied)?;
        position =
            position.saturating_add(added.len() as i64).saturating_add(integer(&triple, 16)?);
        idle += usize::from(added.is_empty() && copied.is_empty());
        ensure!(idle <= len, Damaged, "its commands write nothing");
    }
    [control, diff, extra].into_iter().try_for_each(Reader::finish)?;
    Ok(len)
}

/// Adds the bytes of `old` from `position` on. Those outside it count as zeros.
fn add_old(output: &mut [u8], old: &[u8], position: i64) {
    let within = |distance: u64, len: usize| distance.min(len as u64) as usize;
    let (before, start) = (
        within(position.min(0).unsigned_abs(), output.len()),
        within(position.max(0) as u64, old.len()),
    );
    output[before..]
        .iter_mut()
        .zip(&old[start..])
        .for_each(|(new, old)| *new = new.wrapping_add(*old));
}
