//! Drives an engine over stored bytes: concatenated streams, expected sizes and CRCs.

use super::{
    Codec,
    engine::{self, Engine, Step},
    resume::Tracker,
    saved::RestartPoint,
};
use crate::{
    error::{Context, ErrorKind, Result},
    limits::{BOMB_BYTES, BOMB_RATIO},
    source::{Src, Window, clamp},
};

/// Input is read in pieces that grow from the first size to the second, so a peek reads little.
const FIRST_READ: usize = 4 << 10;
const LARGEST_READ: usize = 128 << 10;

/// What the container says of the decoded bytes.
#[derive(Clone, Copy, Default)]
pub struct Expected {
    pub len: Option<u64>,
    pub crc32: Option<u32>,
    /// A limit, for a stream whose length is not given.
    pub at_most: Option<u64>,
}

/// A position in a compressed stream, and the state to go on from there.
pub struct Decoder {
    codec: Codec,
    expected: Expected,
    /// This is `None` once the stream has ended.
    engine: Option<Box<dyn Engine>>,
    /// With a tracker, this starts anew with each gzip member.
    crc: crc32fast::Hasher,
    tracker: Option<Tracker>,
    input: Vec<u8>,
    /// How much of `input` the engine has taken.
    taken: usize,
    consumed: u64,
    produced: u64,
}

impl Decoder {
    pub fn new(codec: Codec, expected: Expected) -> Result<Self> {
        let engine = Some(engine::start(codec)?);
        let crc = crc32fast::Hasher::new();
        Ok(Self {
            codec,
            expected,
            engine,
            crc,
            tracker: None,
            input: Vec::new(),
            taken: 0,
            consumed: 0,
            produced: 0,
        })
    }

    /// Makes a new decoder of deflate or gzip keep to the restart points of `tracker`, and add some.
    pub fn tracked(self, tracker: Tracker) -> Self {
        Self { tracker: Some(tracker), ..self }
    }

    /// Moves a new, tracked decoder to `point`, which has `window` before it.
    pub fn resumed(self, stored: &Src, point: &RestartPoint, window: &[u8]) -> Result<Self> {
        let first = point.bit_offset / 8;
        let byte = stored.read_vec(first, 1)?[0];
        Ok(Self {
            engine: Some(engine::resume_deflate(window, byte, (point.bit_offset % 8) as u32)?),
            crc: crc32fast::Hasher::new_with_initial(point.crc32),
            tracker: self.tracker.map(|tracker| tracker.resumed(point, self.codec == Codec::Gzip)),
            consumed: first + 1,
            produced: point.offset,
            ..self
        })
    }

    /// The number of stored bytes used so far.
    pub fn consumed(&self) -> u64 {
        self.consumed
    }

    /// The number of decoded bytes so far, also after a failure.
    pub fn produced(&self) -> u64 {
        self.produced
    }

    pub fn has_ended(&self) -> bool {
        self.engine.is_none()
    }

    pub fn memory(&self) -> u64 {
        let engine = self.engine.as_ref().map_or(0, |engine| engine.memory(self.produced));
        engine + self.input.capacity() as u64
    }

    /// A copy that goes on from here, if the codec allows one.
    pub fn snapshot(&self) -> Option<Self> {
        let engine = Some(self.engine.as_ref()?.snapshot()?);
        let tracker = self.tracker.clone();
        Some(Self { engine, crc: self.crc.clone(), tracker, input: Vec::new(), taken: 0, ..*self })
    }

    /// Decodes until `output` is full or the stream ends. The last bytes of a stream of known
    /// length come only once its length and checksums have been found right.
    pub fn fill(&mut self, stored: &Src, output: &mut [u8]) -> Result<usize> {
        self.fill_checked(stored, output)
            .at(|| format!("{} stream near stored byte {:#x}", self.codec.name(), self.consumed))
    }

    fn fill_checked(&mut self, stored: &Src, output: &mut [u8]) -> Result<usize> {
        let left = self.expected.len.map_or(u64::MAX, |len| len - self.produced);
        let wanted = left.min(output.len() as u64) as usize;
        let count = self.run(stored, &mut output[..wanted])?;
        if let Some(len) = self.expected.len {
            let overrun = self.produced == len && self.run(stored, &mut [0])? > 0;
            ensure!(!overrun, Damaged, "it decodes to more than the declared {len} bytes");
            let found = self.produced;
            let short = self.has_ended() && self.produced < len;
            ensure!(!short, Damaged, "it decodes to {found} bytes, not the declared {len}");
        } else {
            let most = self.expected.at_most.unwrap_or(u64::MAX);
            ensure!(
                self.produced <= most,
                Limit,
                "it decodes to more than the limit of {most} bytes"
            );
            let bomb = self.produced > BOMB_BYTES && self.produced / BOMB_RATIO > self.consumed;
            ensure!(
                !bomb,
                Limit,
                "it has grown past {BOMB_BYTES} bytes and the limit of {BOMB_RATIO} times its \
                 stored size; this looks like a decompression bomb"
            );
        }
        if let Some(declared) = self.expected.crc32
            && self.has_ended()
        {
            let found = self.crc.clone().finalize();
            ensure!(found == declared, Damaged, "the CRC-32 is {found:08x}, not {declared:08x}");
        }
        Ok(count)
    }

    fn run(&mut self, stored: &Src, output: &mut [u8]) -> Result<usize> {
        let mut done = 0;
        while done < output.len() && !self.has_ended() {
            let (step, has_ended_block) = self.step(&mut output[done..])?;
            done += step.produced;
            if step.ended {
                self.next_stream(stored)?;
            } else if has_ended_block {
                // The engine has moved, though perhaps only within bits that it had taken before.
            } else if self.taken == self.input.len() && done < output.len() {
                // An engine may hold output back until it is called with nothing new.
                if !self.refill(stored)? && step.produced == 0 {
                    bail!(Truncated, "it ends early; the file is truncated");
                }
            } else {
                ensure!(step.consumed + step.produced > 0, Damaged, "the data is corrupt");
            }
        }
        Ok(done)
    }

    /// Calls the engine once. Also returns whether it has stopped at the end of a deflate block.
    fn step(&mut self, mut output: &mut [u8]) -> Result<(Step, bool)> {
        let engine = self.engine.as_mut().expect("the stream has not ended");
        let input = &self.input[self.taken..];
        let plan = self.tracker.as_ref().map(|tracker| tracker.plan(self.consumed, self.produced));
        let next_point = plan.as_ref().and_then(|plan| plan.next.as_ref());
        if let Some(point) = next_point {
            let len = clamp(point.offset, self.produced, output.len());
            output = &mut output[..len];
        }
        let wants_point = plan.as_ref().is_some_and(|plan| plan.wants_point);
        let (step, unused_bits) = if wants_point && !input.is_empty() {
            engine.step_in_block(input, output)?
        } else {
            (engine.step(input, output)?, None)
        };
        if self.expected.crc32.is_some() || self.tracker.is_some() {
            self.crc.update(&output[..step.produced]);
        }
        self.taken += step.consumed;
        self.consumed += step.consumed as u64;
        self.produced += step.produced as u64;
        if let Some(tracker) = &mut self.tracker {
            let crc = self.crc.clone().finalize();
            if let Some(point) = next_point.filter(|point| point.offset == self.produced) {
                tracker.check(point, crc)?;
            }
            if let Some(bits) = unused_bits {
                tracker.offer(&**engine, self.produced, 8 * self.consumed - u64::from(bits), crc);
            }
        }
        Ok((step, unused_bits.is_some()))
    }

    /// Passes over stored bytes that the engine is not to see.
    fn skip_to(&mut self, position: u64) {
        let skipped = usize::try_from(position - self.consumed).unwrap_or(usize::MAX);
        self.taken = self.taken.saturating_add(skipped).min(self.input.len());
        self.consumed = position;
    }

    /// Reads more input, and returns whether there was any.
    fn refill(&mut self, stored: &Src) -> Result<bool> {
        let mut size = (self.input.len() * 4).clamp(FIRST_READ, LARGEST_READ);
        self.taken = 0;
        loop {
            self.input.resize(size, 0);
            let outcome = stored.read_at(self.consumed, &mut self.input);
            self.input.truncate(*outcome.as_ref().unwrap_or(&0));
            match outcome {
                Err(error) if error.kind() != ErrorKind::Truncated => return Err(error),
                // Close in on the last byte that survives.
                Err(_) if size > 1 => size /= 2,
                _ => return Ok(!self.input.is_empty()),
            }
        }
    }

    /// Starts on a concatenated stream, past any zero padding. Anything else ends the data.
    fn next_stream(&mut self, stored: &Src) -> Result<()> {
        self.engine = None;
        if matches!(
            self.codec,
            Codec::Deflate | Codec::Deflate64 | Codec::Zlib | Codec::Lzma | Codec::Brotli
        ) {
            return Ok(());
        }
        if let Some(tracker) = &mut self.tracker {
            let crc = std::mem::take(&mut self.crc).finalize();
            let trailer = tracker.end_member(stored, self.consumed, self.produced, crc)?;
            self.skip_to(self.consumed + trailer);
        }
        let mut window = Window::new(stored);
        if let Some(next) = window.skip_zeros(self.consumed)? {
            let head = window.up_to(next, 16)?;
            if !self.codec.continues_with(head) {
                return self.codec.check_trailer(head);
            }
            self.skip_to(next);
            self.engine = Some(engine::start(self.codec)?);
        }
        Ok(())
    }
}

/// The stored and the decoded length of the stream at the start of `stored`, as far as it decodes,
/// and whether it came to its end.
pub fn measure(codec: Codec, stored: &Src) -> Result<(u64, u64, bool)> {
    let mut decoder = Decoder::new(codec, Expected::default())?;
    let mut buffer = vec![0; LARGEST_READ];
    while !decoder.has_ended() {
        match decoder.fill(stored, &mut buffer) {
            Ok(_) => {}
            Err(error) if error.is_lasting() => break,
            Err(error) => return Err(error),
        }
    }
    Ok((decoder.consumed, decoder.produced, decoder.has_ended()))
}

/// Decodes all of `input`, and returns the length. Output that does not fit is an error.
pub fn decode_slice(codec: Codec, input: &[u8], output: &mut [u8]) -> Result<usize> {
    decode_all(codec, input, output).at(|| format!("{} stream", codec.name()))
}

fn decode_all(codec: Codec, mut input: &[u8], output: &mut [u8]) -> Result<usize> {
    let mut engine = engine::start(codec)?;
    let mut done = 0;
    let most = output.len();
    loop {
        // Once the output is full, one spare byte shows whether the stream has more.
        let step = if done < most {
            engine.step(input, &mut output[done..])?
        } else {
            engine.step(input, &mut [0])?
        };
        input = &input[step.consumed..];
        done += step.produced;
        ensure!(done <= most, Damaged, "it decodes to more than the {most} bytes expected");
        if !step.ended {
            ensure!(step.consumed + step.produced > 0, Damaged, "it ends early");
        } else if codec.continues_with(input) {
            engine = engine::start(codec)?;
        } else {
            return Ok(done);
        }
    }
}

/// Fills `output` from the start of a stream that `parts` make up, and that may go on after that.
pub fn decode_prefix(codec: Codec, parts: &[&[u8]], output: &mut [u8]) -> Result<()> {
    decode_parts(codec, parts, output, false)
}

/// Like [`decode_prefix`], but all of `parts` must be taken, so that a checksum in them is tested.
pub fn decode_start(codec: Codec, parts: &[&[u8]], output: &mut [u8]) -> Result<()> {
    decode_parts(codec, parts, output, true)
}

fn decode_parts(codec: Codec, parts: &[&[u8]], output: &mut [u8], take_all: bool) -> Result<()> {
    let mut engine = engine::start(codec)?;
    let mut done = 0;
    for mut input in parts.iter().copied() {
        while take_all || done < output.len() {
            let step = engine.step(input, &mut output[done..])?;
            input = &input[step.consumed..];
            done += step.produced;
            if step.ended || step.consumed + step.produced == 0 || input.is_empty() {
                break;
            }
        }
        ensure!(input.is_empty() || !take_all, Damaged, "it is longer than its index says");
    }
    ensure!(done == output.len(), Damaged, "it decodes to {done} bytes, not {}", output.len());
    Ok(())
}
