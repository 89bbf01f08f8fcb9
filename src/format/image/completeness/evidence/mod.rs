//! Asks the contents of an image whether anything belongs in its gaps.
//!
//! The image is opened as whatever it is, with its gaps as holes, and its partitions and files are
//! followed down to their places. No format needs code of its own for that.
//!
//! A table, an inode or a compressed cluster in a gap settles it, since those are never all zeros.
//! A file's plain data may be, and some writers leave zeros out, so that needs more: see [`files`].

mod files;
mod places;
mod watched;

use std::sync::Arc;

use bstr::ByteSlice;
use watched::Watched;

use super::{Gap, GapVerdict, Neighbours, seems_missing};
use crate::{
    error::{Error, Result},
    format::{Content, Env, Footprint, Format, Role, files::FileSystem, layers},
    limits::{KIB, MAX_EVIDENCE, MAX_NESTING},
    source::{Slicing, Src},
};

const BLOCK: u64 = 4 * KIB;

/// The verdict on each of the `gaps` of `image`.
pub(super) fn judge(image: &Src, gaps: &[Gap], env: &Arc<Env>) -> Result<Vec<GapVerdict>> {
    // Each gap counts as unused until its neighbours or the image's contents say otherwise.
    let verdicts = gaps.iter().map(|gap| match &gap.neighbours {
        Neighbours::Lost(cause) => GapVerdict::Missing(cause.clone()),
        _ if env.assume_complete => GapVerdict::Unknown,
        Neighbours::Apart(reason) => GapVerdict::Missing(seems_missing(&gap.range, reason)),
        Neighbours::Consecutive | Neighbours::Open | Neighbours::Unknown => GapVerdict::Unused,
    });
    let verdicts = verdicts.collect();
    if env.assume_complete {
        return Ok(verdicts);
    }
    let watched = Arc::new(Watched::new(image, gaps));
    let mut inquiry = Inquiry { watched: watched.clone(), gaps, verdicts, env, steps: 0 };
    inquiry.examine(&(watched as Src), None, 0)?;
    Ok(inquiry.verdicts)
}

/// An archive may end in zeros that its reader asks for, and a list of device trees is searched
/// from end to end, so neither proves anything by reading a gap.
fn can_give_evidence(format: &Format) -> bool {
    match format.role {
        Role::Encoding | Role::Disk | Role::FileSystem => true,
        Role::Sections => !format.is_uniform_list(),
        _ => false,
    }
}

/// Why the examination of a partition or file ends early.
enum Stop {
    /// Something belongs in a gap. The text completes "where ...".
    Evidence(String),
    /// It is damaged, unsupported or too large, and says nothing about the gaps.
    Inconclusive,
    /// The system or the network failed.
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        if error.is_lasting() { Self::Inconclusive } else { Self::Failed(error) }
    }
}

type Examined<T> = std::result::Result<T, Stop>;

struct Inquiry<'a> {
    watched: Arc<Watched>,
    gaps: &'a [Gap],
    verdicts: Vec<GapVerdict>,
    env: &'a Arc<Env>,
    steps: u64,
}

impl Inquiry<'_> {
    /// Judges the gaps in `volume`: the whole image or a partition of it. `required` names a
    /// partition that cannot be blank.
    fn examine(&mut self, volume: &Src, required: Option<&str>, depth: u32) -> Result<()> {
        let gaps = match self.gaps_under(volume) {
            Ok(gaps) => gaps,
            Err(Stop::Failed(error)) => return Err(error),
            // A volume whose place is unknown may reach into any gap.
            Err(_) => (0..self.gaps.len()).collect(),
        };
        if gaps.is_empty() {
            return Ok(());
        }
        match self.look_inside(volume, required, depth) {
            Ok(()) => {}
            Err(Stop::Failed(error)) => return Err(error),
            Err(Stop::Inconclusive) => self.doubt(&gaps),
            // What the missing piece hides may have led into the other gaps too.
            Err(Stop::Evidence(reason)) => {
                for index in gaps {
                    if !matches!(self.verdicts[index], GapVerdict::Missing(_)) {
                        let cause = seems_missing(&self.gaps[index].range, &reason);
                        self.verdicts[index] = GapVerdict::Missing(cause);
                    }
                }
            }
        }
        Ok(())
    }

    /// Withdraws the verdict that nothing lies in `gaps`.
    fn doubt(&mut self, gaps: &[usize]) {
        for &index in gaps {
            if matches!(self.verdicts[index], GapVerdict::Unused) {
                self.verdicts[index] = GapVerdict::Unknown;
            }
        }
    }

    fn look_inside(&mut self, volume: &Src, required: Option<&str>, depth: u32) -> Examined<()> {
        // A volume that starts in a gap has no header to be told by, so that case comes first.
        if let Some(gap) = self.gap_at(volume, 0, BLOCK)? {
            if let Some(name) = required {
                return Err(Stop::Evidence(format!("the partition {name} lies")));
            }
            if matches!(self.verdicts[gap], GapVerdict::Missing(_)) {
                return Err(Stop::Evidence("an image whose start is missing may go on".into()));
            }
        }
        let detected = layers::Detected::new(volume.clone(), self.env)?;
        let Some(format) =
            detected.format.filter(|format| can_give_evidence(format) && depth < MAX_NESTING)
        else {
            return Err(Stop::Inconclusive);
        };
        let opened = self.attempt(
            || format!("the {} image has its tables", format.name),
            || detected.open_as(format, self.env),
        )?;
        let files = match opened.content {
            Content::Bytes(inner) => return Ok(self.examine(&inner, None, depth + 1)?),
            Content::Files(files) => files,
            Content::Nothing => return Err(Stop::Inconclusive),
        };
        let footprint = opened.report.footprint();
        for (offset, what) in &footprint.landmarks {
            if self.gap_at(volume, *offset, 1)?.is_some() {
                return Err(Stop::Evidence(format!("the {} image has {what}", format.name)));
            }
        }
        // The format says nothing of what lies past its own end.
        let unaccounted = self.gaps_under(&volume.slice_from("gap", footprint.size))?;
        self.doubt(&unaccounted);
        match format.role {
            Role::Disk => self.examine_partitions(&*files, &footprint, depth),
            _ => self.examine_files(volume, &*files),
        }
    }

    fn examine_partitions(
        &mut self,
        table: &dyn FileSystem,
        footprint: &Footprint,
        depth: u32,
    ) -> Examined<()> {
        let mut partitions = Vec::new();
        for entry in &table.list(table.root())?.entries {
            let name = entry.name.to_str_lossy().into_owned();
            partitions.push((footprint.may_be_blank.contains(&name), name, entry.inode));
        }
        // Those that may be blank come last, when it is known which gaps lack a piece.
        partitions.sort();
        for (may_be_blank, name, inode) in partitions {
            let required = if may_be_blank { None } else { Some(name.trim_end_matches(".img")) };
            self.examine(&table.data(inode)?, required, depth + 1)?;
        }
        Ok(())
    }

    /// Runs `work`. If that reads a gap and then fails, it needed what belongs there.
    fn attempt<T>(
        &self,
        reason: impl FnOnce() -> String,
        work: impl FnOnce() -> Result<T>,
    ) -> Examined<T> {
        let reads_before = self.watched.reads_of_gaps();
        match work() {
            Err(error) if error.is_lasting() && self.watched.reads_of_gaps() > reads_before => {
                Err(Stop::Evidence(reason()))
            }
            other => Ok(other?),
        }
    }

    fn count_step(&mut self) -> Examined<()> {
        self.steps += 1;
        if self.steps <= MAX_EVIDENCE { Ok(()) } else { Err(Stop::Inconclusive) }
    }
}
