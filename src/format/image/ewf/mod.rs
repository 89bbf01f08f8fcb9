//! Evidence files in the Expert Witness format, as EnCase, FTK Imager and ewfacquire write them.
//!
//! A disk in one segment is an ordinary file. One in several, `NAME.E01`, `NAME.E02` and so on, is
//! a set.

mod chunks;
mod sections;
mod segment;
pub mod set;

use std::sync::Arc;

use chunks::Chunks;
use segment::{Section, Segment};
use serde::Serialize;

use crate::{
    codec::digest::Algorithm,
    error::{Context, Error, Result, Tolerance},
    format::{
        Details, Env, Opened, Parsed, Report, Request,
        check::{Check, Verdict, Verifier},
        details,
    },
    source::{ExtentMap, Memory, Src, hex},
};

/// Reads the segments in their order.
#[derive(Default)]
struct Reader {
    chunks: Option<Chunks>,
    /// The bytes of each segment, and its sections.
    sections: Vec<(Src, Vec<Section>)>,
    /// The latest segment, which has the hashes if it is the last.
    latest: Segment,
}

struct EwfReport {
    disk: Src,
    chunks: Arc<Chunks>,
    sections: Vec<(Src, Vec<Section>)>,
    last: Segment,
    loss: Option<Error>,
}

#[derive(Serialize)]
struct Info {
    image_size: u64,
    chunk_size: u64,
    segments: u16,
    md5: Option<String>,
    sha1: Option<String>,
    acquisition_errors: u32,
}

pub fn probe(head: &[u8]) -> bool {
    segment::number_of(head) == Some(1)
}

/// The first of several segments is not a file of its own. A damaged one is, and says so when opened.
pub fn confirm(source: &Src, parsed: &Parsed) -> Result<bool> {
    let (segment, outcome) = Segment::read(source);
    let is_whole = outcome.clone().map(|()| segment.is_last).or_if_damaged(true)?;
    if is_whole {
        parsed.keep((segment, outcome));
    }
    Ok(is_whole)
}

pub fn open(request: &Request) -> Result<Opened> {
    let (segment, outcome) = request.parsed.take_or(|| Ok(Segment::read(request.source)))?;
    let mut reader = Reader::default();
    let outcome = reader.add(request.source, segment, outcome);
    reader.finish(outcome, request.env)
}

impl Reader {
    /// `outcome` is that of parsing `segment`, which counts as far as it was parsed.
    fn add(&mut self, source: &Src, mut segment: Segment, outcome: Result<()>) -> Result<()> {
        let expected = self.latest.number.saturating_add(1);
        if segment.number != expected {
            outcome?;
            bail!(Damaged, "it is segment {}, not {expected}", segment.number);
        }
        if let Some(volume) = segment.volume {
            let chunks = self.chunks.get_or_insert_with(|| Chunks::new(volume));
            ensure!(chunks.volume == volume, Damaged, "it is a segment of another acquisition");
        }
        if let Some(chunks) = &mut self.chunks {
            segment.tables.drain(..).for_each(|table| chunks.add(source, table));
        }
        self.sections.push((source.clone(), std::mem::take(&mut segment.sections)));
        self.latest = segment;
        outcome
    }

    /// `outcome` is that of adding the segments. `--salvage` keeps the chunks before a failure.
    fn finish(self, outcome: Result<()>, env: &Env) -> Result<Opened> {
        let Some(chunks) = self.chunks else {
            outcome?;
            bail!(Damaged, "the E01 file has no volume section");
        };
        let too_few = error!(Truncated, "the E01 tables end before the disk does");
        let loss = match outcome {
            Ok(()) if !chunks.is_complete() => Some(too_few.clone()),
            other => other.err(),
        };
        if let Some(cause) = loss.as_ref().filter(|cause| !env.salvage || !cause.is_lasting()) {
            return Err(cause.clone());
        }
        let chunks = Arc::new(chunks);
        let disk = chunks.disk(&env.decoding.cache, loss.clone().unwrap_or(too_few));
        let report = EwfReport {
            disk: disk.clone(),
            chunks,
            sections: self.sections,
            last: self.latest,
            loss,
        };
        Ok(Opened::bytes(disk, Arc::new(report)))
    }
}

impl EwfReport {
    fn hash_check(
        &self,
        name: &'static str,
        algorithm: Algorithm,
        declared: Option<Vec<u8>>,
    ) -> Check {
        let Some(declared) = declared else {
            return Check::done("ewf-hash", name, Verdict::NotChecked("none is stored".into()));
        };
        let disk = self.disk.clone();
        let chunks = self.chunks.clone();
        Check::new("ewf-hash", name, disk.known_len().unwrap_or(0), move || {
            let found = algorithm.of_source(&[], &*disk).at(|| "the disk")?;
            // The tool may have hashed the odd bytes of its source too.
            let excess = if found == declared { Vec::new() } else { chunks.excess()? };
            if !excess.is_empty() {
                let source = ExtentMap::concat("ewf", [disk, Memory::source(excess)])?;
                if algorithm.of_source(&[], &*source)? == declared {
                    return Ok(Verdict::compare(name, &declared, &declared));
                }
            }
            Ok(Verdict::compare(name, &found, &declared))
        })
    }
}

impl Report for EwfReport {
    fn info(&self) -> Result<Details> {
        details(&Info {
            image_size: self.disk.len()?,
            chunk_size: self.chunks.volume.chunk_size,
            segments: self.last.number,
            md5: self.last.md5.map(|md5| hex(&md5)),
            sha1: self.last.sha1.map(|sha1| hex(&sha1)),
            acquisition_errors: self.last.acquisition_errors,
        })
    }

    fn warnings(&self) -> Vec<String> {
        let loss = self.loss.iter().map(|cause| format!("{cause}; the rest of the disk gives EIO"));
        let mut warnings: Vec<_> = loss.collect();
        if self.last.acquisition_errors > 0 {
            warnings.push(format!(
                "{} runs of sectors could not be read when the disk was acquired, and are stored as zeros",
                self.last.acquisition_errors
            ));
        }
        warnings
    }

    fn damage(&self) -> Option<String> {
        self.loss.as_ref().map(ToString::to_string)
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        vec![
            self.hash_check("MD5", Algorithm::Md5, self.last.md5.map(Vec::from)),
            self.hash_check("SHA-1", Algorithm::Sha1, self.last.sha1.map(Vec::from)),
            Check::new("ewf-sections", "", 0, move || sections::check(&self.sections)),
        ]
    }
}
