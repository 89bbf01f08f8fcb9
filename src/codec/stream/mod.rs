//! Random access into a stream that decodes only from its start.
//!
//! The output is cut into units of equal size. One thread at a time moves the *frontier*, the
//! first unit never decoded. A unit behind it comes from the cache, from a deflate checkpoint or
//! a saved restart point, or for the other codecs from the spill file.

mod ahead;
mod confirm;
mod spill;

use std::sync::{Arc, OnceLock, Weak, atomic::Ordering::Relaxed};

use ahead::Ahead;
use confirm::Unconfirmed;
use parking_lot::{Condvar, Mutex};
use spill::Spill;

use super::{
    Codec, Decoding,
    decoder::{Decoder, Expected},
    engine,
    passes::Pass,
    resume::Tracker,
    saved::Notes,
};
use crate::{
    error::{Error, ErrorKind, Result},
    limits::MIB,
    source::{
        Data, Holes, Identity, Lookup, Origin, Reservation, Slicing, Source, Span, Src, clamp,
        rest, while_stalled,
    },
};

/// A unit takes about 2 ms to inflate, which is what a random read costs as long as no checkpoint
/// has been dropped.
const UNIT: u64 = MIB;

/// The decoded bytes of a compressed stream.
pub struct Stream {
    this: Weak<Self>,
    id: u64,
    codec: Codec,
    stored: Src,
    expected: Expected,
    decoding: Arc<Decoding>,
    identity: Option<Identity>,
    notes: Option<Arc<Notes>>,
    /// A stream that no earlier run has indexed has none.
    unconfirmed: Option<Mutex<Unconfirmed>>,
    ahead: Ahead,
    /// The spill file, which is made on first use. It is `None` if that has failed.
    spill: OnceLock<Option<Spill>>,
    state: Mutex<State>,
    moved: Condvar,
}

#[derive(Default)]
struct State {
    frontier: u64,
    advancing: bool,
    /// The decoded and the stored length, once the end has been reached.
    end: Option<(u64, u64)>,
    /// No byte from this offset on can be served.
    failure: Option<(u64, Error)>,
}

/// The right to move the frontier.
struct Advancing<'a>(&'a Stream);

impl Drop for Advancing<'_> {
    fn drop(&mut self) {
        self.0.state.lock().advancing = false;
        self.0.moved.notify_all();
    }
}

fn has_restart_points(codec: Codec) -> bool {
    matches!(codec, Codec::Deflate | Codec::Gzip)
}

impl Stream {
    pub fn open(codec: Codec, stored: &Src, expected: Expected, decoding: &Arc<Decoding>) -> Src {
        let number = |value: Option<u64>| value.map_or("?".into(), |value| value.to_string());
        let crc32 = expected.crc32.map(u64::from);
        let step = format!("{} {} {}", codec.name(), number(expected.len), number(crc32));
        let (identity, notes) = decoding.notes(stored, &step).unzip();
        let notes_with_points = notes.as_deref().filter(|_| has_restart_points(codec));
        let last_point = notes_with_points.and_then(|notes| notes.point_at_or_before(u64::MAX));
        let is_indexed =
            last_point.is_some() || notes.as_ref().is_some_and(|notes| notes.end().is_some());
        let state = State {
            frontier: last_point.map_or(0, |point| point.offset.div_ceil(UNIT)),
            end: notes.as_ref().and_then(|notes| notes.end()).filter(|_| expected.len.is_none()),
            ..State::default()
        };
        let ahead = Ahead::new(&decoding.cache, notes_with_points);
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            id: decoding.cache.new_owner(),
            codec,
            stored: stored.clone(),
            expected,
            decoding: decoding.clone(),
            unconfirmed: is_indexed.then(|| Mutex::new(Unconfirmed::new(state.end.is_some()))),
            ahead,
            identity,
            notes,
            spill: OnceLock::new(),
            state: Mutex::new(state),
            moved: Condvar::new(),
        })
    }

    /// The notes, if this codec can go on from the restart points in them.
    fn restart_points(&self) -> Option<&Arc<Notes>> {
        self.notes.as_ref().filter(|_| has_restart_points(self.codec))
    }

    fn has_checkpoints(&self) -> bool {
        matches!(self.codec, Codec::Deflate | Codec::Zlib | Codec::Gzip)
    }

    fn spill(&self) -> Option<&Spill> {
        self.spill.get()?.as_ref()
    }

    /// Fails if any byte before `end` is lost.
    fn check_up_to(&self, end: u64) -> Result<()> {
        match &self.state.lock().failure {
            Some((from, cause)) if end > *from => Err(cause.clone()),
            _ => Ok(()),
        }
    }

    /// The unit, or `None` if the stream ends or fails before it.
    fn unit(&self, unit: u64) -> Result<Option<Arc<Data>>> {
        let cache = &self.decoding.cache;
        let mut state = self.state.lock();
        loop {
            let limit =
                state.failure.as_ref().map(|failure| failure.0).or(state.end.map(|end| end.0));
            if limit.is_some_and(|limit| unit >= limit.div_ceil(UNIT)) {
                return Ok(None);
            }
            if let Some(data) = cache.get((self.id, unit)) {
                return Ok(Some(data));
            }
            let restartable = self.has_checkpoints() || self.spill().is_some_and(|s| s.has(unit));
            if unit < state.frontier && restartable {
                drop(state);
                return match cache.lookup((self.id, unit)) {
                    Lookup::Hit(outcome) => outcome.map(Some),
                    Lookup::Miss(claim) => claim.fill(self.revisit(unit)).map(Some),
                };
            }
            if !state.advancing {
                state.advancing = true;
                let starts_over = unit < state.frontier;
                drop(state);
                let _advancing = Advancing(self);
                return self.advance(unit, starts_over);
            }
            while_stalled(|| self.moved.wait(&mut state));
        }
    }

    /// Room for a decoder and the unit that it fills.
    fn reserve(&self) -> Reservation {
        let len = self.expected.len.unwrap_or(u64::MAX);
        self.decoding.cache.reserve(len.min(UNIT) + engine::most_memory(self.codec, len))
    }

    /// The decoder that is nearest before `unit`. One from a restart point may stand inside a unit.
    fn decoder_for(&self, unit: u64) -> Result<Decoder> {
        let kept = self.decoding.restarts.take(self.id, unit, self.has_checkpoints());
        let Some(notes) = self.restart_points() else {
            return kept.map_or_else(|| Decoder::new(self.codec, self.expected), Ok);
        };
        let start = (unit * UNIT).min(self.expected.len.unwrap_or(u64::MAX));
        let reached = kept.as_ref().map_or(0, Decoder::produced);
        let point = notes.point_at_or_before(start).filter(|point| point.offset > reached);
        let fresh =
            || Ok(Decoder::new(self.codec, self.expected)?.tracked(Tracker::new(notes, UNIT)));
        match point.and_then(|point| Some((notes.window(&point)?, point))) {
            Some((window, point)) => fresh()?.resumed(&self.stored, &point, &window),
            None => kept.map_or_else(fresh, Ok),
        }
    }

    fn park(&self, decoder: Decoder) {
        if !decoder.has_ended() && decoder.produced().is_multiple_of(UNIT) {
            let position = (self.id, decoder.produced() / UNIT);
            self.decoding.restarts.park(position, decoder, self.has_checkpoints());
        }
    }

    /// Decodes the next unit, or what is left of the current one, into `buffer`. Returns whether the stream goes on after it.
    fn decode(&self, decoder: &mut Decoder, buffer: &mut Vec<u8>) -> Result<bool> {
        let start = decoder.produced();
        let size =
            clamp(self.expected.len.unwrap_or(u64::MAX), start, (UNIT - start % UNIT) as usize);
        if buffer.len() != size {
            *buffer = self.decoding.cache.buffer(size);
        }
        match decoder.fill(&self.stored, buffer) {
            Ok(_) if !decoder.has_ended() => {
                self.decoding.restarts.checkpoint((self.id, start / UNIT + 1), decoder);
                self.note_decoded_from(start);
                return Ok(true);
            }
            Ok(_) => {
                let end = (decoder.produced(), decoder.consumed());
                self.state.lock().end = Some(end);
                self.note_decoded_from(start);
                self.note_decoded(confirm::END);
                if let Some(notes) = self.notes.as_ref().filter(|_| self.expected.len.is_none()) {
                    notes.set_end(end);
                }
            }
            // What comes before a cut is good, though no checksum can say so.
            Err(cause) if cause.kind() == ErrorKind::Truncated => {
                let last = self.expected.len.map_or(u64::MAX, |len| len.saturating_sub(1));
                self.state.lock().failure.get_or_insert((decoder.produced().min(last), cause));
            }
            // Corruption shows late, often only in the final checksum, so no byte can be trusted.
            Err(cause) if cause.is_lasting() => {
                self.state.lock().failure = Some((0, cause.clone()));
                self.notes.iter().for_each(|notes| notes.discard());
                return Err(cause);
            }
            Err(cause) => return Err(cause),
        }
        buffer.truncate((decoder.produced() - start) as usize);
        buffer.shrink_to_fit();
        Ok(false)
    }

    /// Produces a unit behind the frontier again.
    fn revisit(&self, unit: u64) -> Result<Vec<u8>> {
        if let Some(spill) = self.spill() {
            let mut buffer = self.decoding.cache.buffer(UNIT as usize);
            return spill.read(unit, &mut buffer).map(|()| buffer);
        }
        // Whoever decodes the unit before is about to park the very decoder that is needed.
        if let Some(previous) = unit.checked_sub(1) {
            self.decoding.cache.wait_for((self.id, previous));
        }
        let _room = self.reserve();
        let mut decoder = self.decoder_for(unit)?;
        let mut buffer = Vec::new();
        while decoder.produced() <= unit * UNIT {
            let wanted = decoder.produced() == unit * UNIT;
            if !self.decode(&mut decoder, &mut buffer)? {
                ensure!(wanted, Io, "the stream ended earlier than it did before");
                return Ok(buffer);
            }
        }
        self.park(decoder);
        Ok(buffer)
    }

    /// Decodes up to and including `target`.
    fn advance(&self, target: u64, starts_over: bool) -> Result<Option<Arc<Data>>> {
        let _room = self.reserve();
        let cache = &self.decoding.cache;
        let mut buffer = Vec::new();
        let mut decoder = self.decoder_for(target)?;
        let mut data = None;
        // If the parked decoder was dropped to save memory, go twice as far this time, so that
        // streams that are read by turns take linear time.
        let frontier = self.state.lock().frontier;
        let was_dropped =
            !self.has_checkpoints() && !starts_over && decoder.produced() < frontier * UNIT;
        let (goal, starts_over) =
            if was_dropped { (target.max(2 * frontier), true) } else { (target, starts_over) };
        loop {
            let unit = decoder.produced() / UNIT;
            let more = self.decode(&mut decoder, &mut buffer)?;
            let pass = Pass { done: decoder.consumed(), total: self.stored.known_len() };
            self.decoding.passes.report(pass);
            if !self.has_checkpoints() && (starts_over || cache.is_oversized(unit * UNIT)) {
                self.save(unit, &buffer);
            }
            // With checkpoints, a unit that is only passed over is cheaper to decode again than
            // to keep.
            if unit == target || !self.has_checkpoints() {
                let kept = match cache.lookup((self.id, unit)) {
                    Lookup::Hit(outcome) => outcome?,
                    Lookup::Miss(claim) => claim.fill(Ok(std::mem::take(&mut buffer)))?,
                };
                data = data.or((unit == target).then_some(kept));
            }
            let mut state = self.state.lock();
            state.frontier = state.frontier.max(unit + 1);
            drop(state);
            if unit == goal || !more {
                if more {
                    self.park(decoder);
                }
                return Ok(data);
            }
            self.moved.notify_all();
        }
    }

    /// Writes a unit to the spill file, and on the first call all that is still in the cache.
    /// If that fails the stream still reads, by starting over.
    fn save(&self, unit: u64, bytes: &[u8]) {
        let complain = |error: &Error| {
            if !self.decoding.has_warned_of_spill.swap(true, Relaxed) {
                log::warn!(
                    "cannot keep decoded data, so seeking will be slow: {error} (set TMPDIR)"
                );
            }
        };
        let spill = self.spill.get_or_init(|| {
            let spill = Spill::new().inspect_err(complain).ok()?;
            for earlier in 0..unit {
                if let Some(data) = self.decoding.cache.get((self.id, earlier)) {
                    let _ =
                        spill.write(earlier, earlier * UNIT, data.bytes()).inspect_err(complain);
                }
            }
            Some(spill)
        });
        if let Some(spill) = spill {
            let _ = spill.write(unit, unit * UNIT, bytes).inspect_err(complain);
        }
    }

    /// Decodes to the end, and returns the decoded and the stored length.
    fn measure(&self) -> Result<(u64, u64)> {
        self.unit(u64::MAX / UNIT)?;
        self.check_up_to(u64::MAX)?;
        self.state.lock().end.ok_or_else(|| error!(Damaged, "the stream has no end"))
    }
}

impl Source for Stream {
    fn layer(&self) -> &str {
        self.codec.name()
    }

    fn known_len(&self) -> Option<u64> {
        self.expected.len.or_else(|| Some(self.state.lock().end?.0))
    }

    fn len(&self) -> Result<u64> {
        self.known_len().map_or_else(|| Ok(self.measure()?.0), Ok)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        let len = self.len()?;
        let codec = self.codec.name();
        let origin = || Origin::Stream { codec, stored: self.stored.clone(), offset };
        Ok(match self.state.lock().failure.clone() {
            Some((from, cause)) if offset >= from => rest(len, offset, || Origin::Missing(cause)),
            Some((from, _)) => rest(from, offset, origin),
            None => rest(len, offset, origin),
        })
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let wanted = clamp(self.expected.len.unwrap_or(u64::MAX), offset, buffer.len());
        self.note_read(offset, wanted);
        let mut done = 0;
        while done < wanted {
            let position = offset + done as u64;
            let Some(data) = self.unit(position / UNIT)? else { break };
            match data.copy_to(position % UNIT, &mut buffer[done..wanted]) {
                0 => break,
                count => done += count,
            }
        }
        if wanted > 0 {
            self.check_up_to(offset + wanted as u64)?;
            self.note_served(offset + done as u64);
        }
        Ok(done)
    }

    fn read_header_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let Some(notes) = &self.notes else { return self.read_at(offset, buffer) };
        let wanted = clamp(self.known_len().unwrap_or(u64::MAX), offset, buffer.len());
        notes.read_header(offset, &mut buffer[..wanted], |buffer| self.read_at(offset, buffer))
    }

    fn prefetch(&self, len: u64) {
        // The other decoders are too large to have several wait for their readers.
        if self.has_checkpoints() {
            self.decode_on_worker(0..len.div_ceil(UNIT));
        }
    }

    fn identity(&self) -> Option<Identity> {
        self.identity.clone()
    }

    fn peek(&self, buffer: &mut [u8]) -> Result<usize> {
        if let Some(data) = self.decoding.cache.get((self.id, 0)) {
            return Ok(data.copy_to(0, buffer));
        }
        let mut decoder = Decoder::new(self.codec, self.expected)?;
        match decoder.fill(&self.stored, buffer) {
            Err(cause) if cause.kind() == ErrorKind::Truncated && decoder.produced() > 0 => {
                Ok(decoder.produced() as usize)
            }
            outcome => outcome,
        }
    }

    fn slow_seek(&self) -> bool {
        true
    }

    fn holes(&self) -> Holes {
        Holes::None
    }

    fn remainder(&self) -> Result<Option<Src>> {
        Ok(Some(self.stored.slice_from("remainder", self.measure()?.1)))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.decoding.restarts.forget(self.id);
    }
}
