//! Compares two sources, and reads only what their spans do not show to be equal.
//!
//! Two ranges are equal if both are copies of one range of some source further down. So it is with
//! a file of an update whose blocks are only copied from the base, and that file in the base.

use std::sync::Arc;

use super::{Origin, Src, Units};
use crate::{
    error::Result,
    limits::{KIB, MIB},
    progress::check_cancelled,
};

/// Reading this much costs less than tracing it again, span by span.
const SHORTEST_READ: u64 = 64 * KIB;

/// What is done about a hash that guards a copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Guards {
    /// It must pass, which takes reading what it covers.
    Checked,
    /// The base is known to be the right one.
    Trusted,
}

/// The way from a place in a source down through its copies.
struct Descent {
    steps: Vec<Step>,
    /// What gives the bytes of the last step.
    end: Origin,
    /// How many bytes from there on take the same way.
    len: u64,
}

struct Step {
    source: Src,
    offset: u64,
    /// Whether the way on from here is guarded.
    is_guarded: bool,
}

impl Step {
    fn is_at(&self, source: &Src, offset: u64) -> bool {
        self.offset == offset && Arc::ptr_eq(&self.source, source)
    }
}

/// How the next bytes of two sources are related.
enum Relation {
    Equal(u64),
    Unknown(u64),
}

impl Descent {
    /// Goes down from `offset` in `source`, to the bottom or until it meets `other`.
    fn of(source: &Src, offset: u64, other: Option<&Self>) -> Result<Option<Self>> {
        let mut descent = Self { steps: Vec::new(), end: Origin::Generated, len: u64::MAX };
        let mut next = (source.clone(), offset);
        loop {
            let (source, offset) = next;
            if other.is_some_and(|other| other.depth_of(&source, offset).is_some()) {
                descent.steps.push(Step { source, offset, is_guarded: false });
                return Ok(Some(descent));
            }
            let Some(span) = source.span_at(offset)? else { return Ok(None) };
            let is_guarded = matches!(span.origin, Origin::Guarded { .. });
            descent.len = descent.len.min(span.len);
            descent.steps.push(Step { source, offset, is_guarded });
            next = match span.origin {
                Origin::Raw { source, offset } | Origin::Guarded { source, offset } => {
                    (source, offset)
                }
                Origin::Missing(cause) => return Err(cause),
                end => return Ok(Some(Self { end, ..descent })),
            };
        }
    }

    fn depth_of(&self, source: &Src, offset: u64) -> Option<usize> {
        self.steps.iter().position(|step| step.is_at(source, offset))
    }

    /// Has the guards of the first `depth` steps checked, which a read of one byte does.
    fn pass_guards(&self, depth: usize) -> Result<()> {
        let mut guarded = self.steps[..depth].iter().filter(|step| step.is_guarded);
        guarded.try_for_each(|step| step.source.read_at(step.offset, &mut [0]).map(drop))
    }
}

fn pattern(origin: &Origin) -> Option<[u8; 4]> {
    match origin {
        Origin::Fill(pattern) => Some(*pattern),
        Origin::Hole(byte) => Some([*byte; 4]),
        _ => None,
    }
}

/// Whether two units are decoded in the same way from the same stored bytes.
fn are_same_units(old: (&Units, u64), new: (&Units, u64), guards: Guards) -> Result<bool> {
    let old_unit = old.0.describe(old.1)?;
    let new_unit = new.0.describe(new.1)?;
    let is_alike = old_unit.codec == new_unit.codec
        && old_unit.base.is_none()
        && new_unit.base.is_none()
        && old.0.len(old.1)? == new.0.len(new.1)?;
    match (old_unit.stored, new_unit.stored) {
        (Some(old), Some(new)) if is_alike => are_equal_by_origin(&old, &new, guards),
        _ => Ok(false),
    }
}

fn relation_at(old: &Src, new: &Src, offset: u64, guards: Guards) -> Result<Relation> {
    let unknown = Relation::Unknown(MIB);
    let Some(old) = Descent::of(old, offset, None)? else { return Ok(unknown) };
    let Some(new) = Descent::of(new, offset, Some(&old))? else { return Ok(unknown) };
    let len = old.len.min(new.len);
    let meeting = new.steps.last().and_then(|last| old.depth_of(&last.source, last.offset));
    let is_equal = match (&old.end, &new.end) {
        _ if meeting.is_some() => true,
        (
            Origin::Encoded { units: old_units, index: old_index, offset: old_offset },
            Origin::Encoded { units: new_units, index: new_index, offset: new_offset },
        ) => {
            old_offset == new_offset
                && are_same_units((old_units, *old_index), (new_units, *new_index), guards)?
        }
        (old, new) => pattern(old).is_some() && pattern(old) == pattern(new),
    };
    if !is_equal {
        return Ok(Relation::Unknown(len));
    }
    if guards == Guards::Checked {
        old.pass_guards(meeting.unwrap_or(old.steps.len()))?;
        new.pass_guards(new.steps.len())?;
    }
    Ok(Relation::Equal(len))
}

/// Whether the spans alone show that two sources are equal.
fn are_equal_by_origin(old: &Src, new: &Src, guards: Guards) -> Result<bool> {
    let len = old.len()?;
    if len != new.len()? {
        return Ok(false);
    }
    let mut offset = 0;
    while offset < len {
        let Relation::Equal(count) = relation_at(old, new, offset, guards)? else {
            return Ok(false);
        };
        offset = offset.saturating_add(count);
    }
    Ok(true)
}

/// Whether `old` and `new` have the same bytes. `done` hears of each range that has been compared.
pub fn are_equal(old: &Src, new: &Src, guards: Guards, done: &dyn Fn(u64)) -> Result<bool> {
    let len = old.len()?;
    if len != new.len()? {
        return Ok(false);
    }
    let mut offset = 0;
    while offset < len {
        check_cancelled()?;
        let rest = len - offset;
        let count = match relation_at(old, new, offset, guards)? {
            Relation::Equal(count) => count.min(rest),
            Relation::Unknown(count) => {
                let count = count.clamp(SHORTEST_READ, MIB).min(rest);
                if old.read_vec(offset, count)? != new.read_vec(offset, count)? {
                    return Ok(false);
                }
                count
            }
        };
        done(count);
        offset += count;
    }
    Ok(true)
}
