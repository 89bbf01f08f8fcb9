//! Random access into a stream that decodes only from its start.
//!
//! The output is cut into units of equal size. One thread at a time moves the *frontier*, the
//! first unit never decoded. A unit behind it comes from the cache, from a deflate checkpoint or
//! a saved restart point, or for the other codecs from the spill file.

mod ahead;
mod confirm;
mod spill;

use std::sync::{
    Arc, OnceLock, Weak,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use ahead::Ahead;
use confirm::Unconfirmed;
use spill::Spill;

use super::{
    Codec, Decoding,
    decoder::{Decoder, Expected},
    engine,
    resume::Tracker,
    saved::LayerIndex,
};
use crate::{
    error::{Error, ErrorKind, Result},
    limits::MIB,
    progress::{Task, check_cancelled, report_pass},
    source::{
        Data, Holes, Identity, Monitor, Origin, Reservation, Slicing, Source, Span, Src, clamp,
        rest,
    },
    sync::Mutex,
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
    saved: Option<Arc<LayerIndex>>,
    /// A stream that no earlier run has indexed has none.
    unconfirmed: Option<Mutex<Unconfirmed>>,
    ahead: Ahead,
    /// The spill file, which is made on first use. It is `None` if that has failed.
    spill: OnceLock<Option<Spill>>,
    state: Monitor<State>,
    /// How many stored bytes lie before the frontier, and how many did at the last report.
    consumed: AtomicU64,
    reported: AtomicU64,
}

#[derive(Default)]
struct State {
    frontier: u64,
    /// Whether a thread is moving the frontier. Others wait for it rather than decode the same.
    advancing: bool,
    /// How many units such threads have decoded.
    steps: u64,
    /// The decoded and the stored length, once the end has been reached.
    end: Option<(u64, u64)>,
    /// No byte from this offset on can be served.
    failure: Option<(u64, Error)>,
}

impl State {
    /// Whether the stream is known to end or to fail before `unit`.
    fn stops_before(&self, unit: u64) -> bool {
        match (&self.failure, self.end) {
            (Some((stop, _)), _) => unit >= stop.div_ceil(UNIT),
            (None, Some((stop, _))) => unit >= stop.div_ceil(UNIT),
            (None, None) => false,
        }
    }
}

/// The right to move the frontier. It passes on however the decode ends.
struct Advancing<'a>(&'a Stream);

impl Drop for Advancing<'_> {
    fn drop(&mut self) {
        self.0.state.update(|state| state.advancing = false);
    }
}

fn has_restart_points(codec: Codec) -> bool {
    matches!(codec, Codec::Deflate | Codec::Gzip)
}

/// What a saved index knows this decoding by. Stored indexes depend on the wording.
fn step_name(codec: Codec, expected: Expected) -> String {
    let len = expected.len.map_or("?".into(), |len| len.to_string());
    let crc32 = expected.crc32.map_or("?".into(), |crc32| crc32.to_string());
    format!("{} {len} {crc32}", codec.name())
}

impl Stream {
    pub fn open(codec: Codec, stored: &Src, expected: Expected, decoding: &Arc<Decoding>) -> Src {
        let (identity, saved) = decoding.layer_index(stored, &step_name(codec, expected)).unzip();
        let restart_points = if has_restart_points(codec) { saved.as_deref() } else { None };
        let last_point = restart_points.and_then(|saved| saved.point_at_or_before(u64::MAX));
        let saved_end = saved.as_ref().and_then(|saved| saved.end());

        // All that an earlier run has passed counts as behind the frontier.
        let mut state = State::default();
        if let Some(point) = &last_point {
            state.frontier = point.offset.div_ceil(UNIT);
        }
        if expected.len.is_none() {
            state.end = saved_end;
        }
        let mut unconfirmed = None;
        if last_point.is_some() || saved_end.is_some() {
            unconfirmed = Some(Mutex::new(Unconfirmed::new(state.end.is_some())));
        }
        let ahead = Ahead::new(&decoding.cache, restart_points);
        Arc::new_cyclic(|this| Self {
            this: this.clone(),
            id: decoding.cache.new_owner(),
            codec,
            stored: stored.clone(),
            expected,
            decoding: decoding.clone(),
            unconfirmed,
            ahead,
            identity,
            saved,
            spill: OnceLock::new(),
            state: Monitor::new(state),
            consumed: AtomicU64::new(0),
            reported: AtomicU64::new(0),
        })
    }

    /// The saved index, if this codec can go on from the restart points in it.
    fn restart_points(&self) -> Option<&Arc<LayerIndex>> {
        if has_restart_points(self.codec) { self.saved.as_ref() } else { None }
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
        loop {
            self.report_pass();
            let mut state = self.state.lock();
            if state.stops_before(unit) {
                return Ok(None);
            }
            if let Some(data) = cache.get((self.id, unit)) {
                return Ok(Some(data));
            }
            let (frontier, steps) = (state.frontier, state.steps);
            let can_restart = self.has_checkpoints() || self.spill().is_some_and(|s| s.has(unit));
            if unit < frontier && can_restart {
                drop(state);
                return cache.get_or_decode((self.id, unit), || self.revisit(unit)).map(Some);
            }
            if !state.advancing {
                state.advancing = true;
                drop(state);
                let _advancing = Advancing(self);
                return self.advance(unit, unit < frontier);
            }
            drop(state);
            // The other thread may pass this unit long before it reaches its own.
            drop(self.state.wait_until(|state| !state.advancing || state.steps != steps)?);
        }
    }

    /// The frontier may be moved by a worker, which works for no caller. So each reader reports too.
    fn report_pass(&self) {
        let consumed = self.consumed.load(Relaxed);
        if self.reported.load(Relaxed) != consumed && Task::with_current(|task| task.is_watched()) {
            self.reported.store(consumed, Relaxed);
            report_pass(consumed, self.stored.known_len());
        }
    }

    /// Memory for a decoder and the unit that it fills.
    fn reserve(&self) -> Reservation {
        let len = self.expected.len.unwrap_or(u64::MAX);
        self.decoding.cache.reserve(len.min(UNIT) + engine::most_memory(self.codec, len))
    }

    /// The decoder that is nearest before `unit`. One from a restart point may stand inside a unit.
    fn decoder_for(&self, unit: u64) -> Result<Decoder> {
        let kept = self.decoding.restarts.take(self.id, unit, self.has_checkpoints());
        if let Some(saved) = self.restart_points() {
            let start = (unit * UNIT).min(self.expected.len.unwrap_or(u64::MAX));
            let reached = kept.as_ref().map_or(0, Decoder::produced);
            if let Some(point) = saved.point_at_or_before(start)
                && point.offset > reached
                && let Some(window) = saved.window(&point)
            {
                return self.new_decoder()?.resumed(&self.stored, &point, &window);
            }
        }
        match kept {
            Some(decoder) => Ok(decoder),
            None => self.new_decoder(),
        }
    }

    fn new_decoder(&self) -> Result<Decoder> {
        let decoder = Decoder::new(self.codec, self.expected)?;
        match self.restart_points() {
            Some(saved) => Ok(decoder.tracked(Tracker::new(saved, UNIT))),
            None => Ok(decoder),
        }
    }

    /// Keeps `decoder` for the next read, which most likely goes on where this one has ended.
    fn park(&self, decoder: Decoder) {
        if !decoder.has_ended() && decoder.produced().is_multiple_of(UNIT) {
            let position = (self.id, decoder.produced() / UNIT);
            self.decoding.restarts.park(position, decoder, self.has_checkpoints());
        }
    }

    /// Decodes the next unit, or what is left of the current one, into `buffer`. Returns whether
    /// the stream goes on after it.
    fn decode(&self, decoder: &mut Decoder, buffer: &mut Vec<u8>) -> Result<bool> {
        let start = decoder.produced();
        let size =
            clamp(self.expected.len.unwrap_or(u64::MAX), start, (UNIT - start % UNIT) as usize);
        if buffer.len() != size {
            *buffer = self.decoding.cache.buffer(size);
        }
        // A decoder that is stopped inside a unit is lost, and most codecs would have to start over.
        // So only a read that may take long can be cancelled.
        let filled = if self.stored.slow_seek() {
            decoder.fill(&self.stored, buffer)
        } else {
            Task::UNWATCHED.run(|| decoder.fill(&self.stored, buffer))
        };
        match filled {
            Ok(_) if !decoder.has_ended() => {
                self.decoding.restarts.checkpoint((self.id, start / UNIT + 1), decoder);
                self.record_decoded_from(start);
                return Ok(true);
            }
            Ok(_) => {
                let end = (decoder.produced(), decoder.consumed());
                self.state.lock().end = Some(end);
                self.record_decoded_from(start);
                self.record_decoded(confirm::END);
                // A length that the container gives is not worth a record.
                if let Some(saved) = &self.saved
                    && self.expected.len.is_none()
                {
                    saved.set_end(end);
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
                if let Some(saved) = &self.saved {
                    saved.discard();
                }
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
            self.decoding.cache.wait_for((self.id, previous))?;
        }
        let _reservation = self.reserve();
        let mut decoder = self.decoder_for(unit)?;
        let mut buffer = Vec::new();
        while decoder.produced() <= unit * UNIT {
            check_cancelled()?;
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
        let _reservation = self.reserve();
        let cache = &self.decoding.cache;
        let mut buffer = Vec::new();
        let mut decoder = self.decoder_for(target)?;
        let mut data = None;
        // If the parked decoder was dropped to save memory, go twice as far this time, so that
        // streams that are read by turns take linear time.
        let frontier = self.state.lock().frontier;
        let was_dropped =
            !self.has_checkpoints() && !starts_over && decoder.produced() < frontier * UNIT;
        let goal = if was_dropped { target.max(2 * frontier) } else { target };
        let starts_over = starts_over || was_dropped;
        loop {
            let unit = decoder.produced() / UNIT;
            let more = self.decode(&mut decoder, &mut buffer)?;
            self.consumed.store(decoder.consumed(), Relaxed);
            self.report_pass();
            // A short stream stays in the cache, so the disk is used only once it has outgrown that
            // or has had to start over.
            if !self.has_checkpoints() && (starts_over || cache.is_oversized(unit * UNIT)) {
                self.save(unit, &buffer);
            }
            // With checkpoints, a unit that is only passed over is cheaper to decode again than
            // to keep.
            if unit == target || !self.has_checkpoints() {
                let kept =
                    cache.get_or_decode((self.id, unit), || Ok(std::mem::take(&mut buffer)))?;
                if unit == target {
                    data = Some(kept);
                }
            }
            self.state.update(|state| {
                state.frontier = state.frontier.max(unit + 1);
                state.steps += 1;
            });
            if !more {
                return Ok(data);
            }
            if unit == goal || check_cancelled().is_err() {
                self.park(decoder);
                check_cancelled()?;
                return Ok(data);
            }
        }
    }

    /// Writes a unit to the spill file, and on the first call all that is still in the cache.
    /// If that fails the stream still reads, by starting over.
    fn save(&self, unit: u64, bytes: &[u8]) {
        if let Some(spill) = self.spill.get_or_init(|| self.start_spill(unit)) {
            self.warn_of_spill(spill.write(unit, unit * UNIT, bytes));
        }
    }

    fn start_spill(&self, first_unit: u64) -> Option<Spill> {
        let spill = self.warn_of_spill(Spill::new())?;
        for earlier in 0..first_unit {
            if let Some(data) = self.decoding.cache.get((self.id, earlier)) {
                self.warn_of_spill(spill.write(earlier, earlier * UNIT, data.bytes()));
            }
        }
        Some(spill)
    }

    /// A full disk fails every write, so only the first failure is logged.
    fn warn_of_spill<T>(&self, outcome: Result<T>) -> Option<T> {
        if let Err(error) = &outcome
            && !self.decoding.has_warned_of_spill.swap(true, Relaxed)
        {
            log::warn!("cannot keep decoded data, so seeking will be slow: {error} (set TMPDIR)");
        }
        outcome.ok()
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
        match self.known_len() {
            Some(len) => Ok(len),
            None => Ok(self.measure()?.0),
        }
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        let len = self.len()?;
        let codec = self.codec.name();
        let origin = Origin::Stream { codec, stored: self.stored.clone(), offset };
        Ok(match self.state.lock().failure.clone() {
            Some((from, cause)) if offset >= from => rest(len, offset, || Origin::Missing(cause)),
            Some((from, _)) => rest(from, offset, || origin),
            None => rest(len, offset, || origin),
        })
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let wanted = clamp(self.expected.len.unwrap_or(u64::MAX), offset, buffer.len());
        self.decode_ahead(offset, wanted);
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
            self.record_served(offset + done as u64);
        }
        Ok(done)
    }

    fn read_header_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let Some(saved) = &self.saved else { return self.read_at(offset, buffer) };
        let wanted = clamp(self.known_len().unwrap_or(u64::MAX), offset, buffer.len());
        saved.read_header(offset, &mut buffer[..wanted], |buffer| self.read_at(offset, buffer))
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
