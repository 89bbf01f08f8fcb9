//! Finds and reads the central directory.
//!
//! This is not left to a zip crate because firmware needs more than they give: telling a zip's
//! own end record from that of a zip stored inside it, and prefixes together with zip64.

use super::{
    member::Member,
    records::{
        END_MAGIC, END64_MAGIC, ENTRY_MAGIC, LOCAL_MAGIC, LOCATOR_MAGIC, RawEnd, RawEnd64,
        RawEntry, RawLocator,
    },
    wrapped,
};
use crate::{
    error::{Context, Result},
    format::{Env, archive::NameBudget},
    limits::{self, MAX_ENTRIES},
    source::{Fields, Src, Window},
};

const END_SIZE: usize = size_of::<RawEnd>();
/// How far from the end of the file an end record with the longest comment starts.
const FARTHEST_END: u64 = u16::MAX as u64 + END_SIZE as u64;

/// What the end record says, with offsets that count from the start of the file.
pub struct End {
    pub offset: u64,
    pub comment: Vec<u8>,
    pub zip64: bool,
    /// The number of bytes in front of the zip that its own offsets do not count.
    pub prefix: u64,
    pub directory: u64,
    /// Whether the zip is past 4 GiB without zip64, so that its offsets have lost their high bits.
    wraps: bool,
    directory_size: u64,
    entries: u64,
}

impl End {
    /// Where the record and its comment end.
    pub fn record_end(&self) -> u64 {
        self.offset + (END_SIZE + self.comment.len()) as u64
    }
}

/// The end record of the zip that `source` is, as opposed to one that it merely contains.
pub fn find_end(source: &Src) -> Result<End> {
    let len = source.len()?;
    let mut refusal = None;
    // A comment is rarely longer than a signature, so a short look comes first. A record whose
    // comment ends exactly with the file is preferred to one that other bytes follow.
    for (reach, exact) in [(4096, true), (FARTHEST_END, true), (FARTHEST_END, false)] {
        let start = len.saturating_sub(reach);
        let tail = source.read_vec(start, len - start)?;
        for at in memchr::memmem::rfind_iter(&tail, END_MAGIC) {
            let Ok(raw) = tail.record::<RawEnd>(at) else { continue };
            let Ok(comment) = tail.range(at + END_SIZE, raw.comment_length.get().into()) else {
                continue;
            };
            if exact == (at + END_SIZE + comment.len() == tail.len()) {
                match read_end(source, start + at as u64, &raw, comment) {
                    Ok(Some(end)) => return Ok(end),
                    Ok(None) => {}
                    Err(error) if error.is_lasting() => refusal = refusal.or(Some(error)),
                    Err(error) => return Err(error),
                }
            }
        }
    }
    Err(refusal.unwrap_or(error!(
        Truncated,
        "the zip has no central directory at its end, byte {len:#x}; the file is truncated"
    )))
}

/// Returns `None` if the record belongs to a zip that is stored inside this one.
fn read_end(source: &Src, offset: u64, raw: &RawEnd, comment: &[u8]) -> Result<Option<End>> {
    let end64 = read_end64(source, offset)?;
    let (position, disk, entries, size, stated) = match &end64 {
        Some((at, raw)) => (
            *at,
            raw.disk.get(),
            raw.entries.get(),
            raw.directory_size.get(),
            raw.directory_offset.get(),
        ),
        None => (
            offset,
            raw.disk.get().into(),
            raw.entries.get().into(),
            raw.directory_size.get().into(),
            raw.directory_offset.get().into(),
        ),
    };
    ensure!(
        disk == 0,
        Unsupported,
        "the zip is split over several files (join them with `zip -s 0`)"
    );
    // The directory ends where the end record starts. If it lies later than the record states, the
    // zip has a prefix that its offsets do not count.
    let directory = match position.checked_sub(size).filter(|&at| at >= stated) {
        Some(at) if size == 0 || source.read_up_to(at, 4)? == ENTRY_MAGIC => at,
        Some(_) if source.read_up_to(stated, 4)? == ENTRY_MAGIC => stated,
        _ => bail!(
            Damaged,
            "the zip's end record at byte {offset:#x} points to byte {stated:#x}, where no \
             central directory is"
        ),
    };
    let shift = directory - stated;
    let zip64 = end64.is_some();
    let wraps = !zip64 && shift > 0 && shift.is_multiple_of(wrapped::MODULUS);
    if shift > 0 && !wraps && source.read_up_to(0, 4)? == LOCAL_MAGIC {
        return Ok(None);
    }
    Ok(Some(End {
        offset,
        comment: comment.to_vec(),
        zip64,
        prefix: if wraps { 0 } else { shift },
        directory,
        wraps,
        directory_size: size,
        entries,
    }))
}

/// The zip64 record that belongs to the end record at `end`, and its offset.
fn read_end64(source: &Src, end: u64) -> Result<Option<(u64, RawEnd64)>> {
    let Some(at) = end.checked_sub(size_of::<RawLocator>() as u64) else { return Ok(None) };
    let locator: RawLocator = source.read_record(at)?;
    if locator.signature != LOCATOR_MAGIC {
        return Ok(None);
    }
    // A prefix shifts the stated offset, so also look right before the locator.
    for position in
        [at.saturating_sub(size_of::<RawEnd64>() as u64), locator.end64_offset.get().min(at)]
    {
        let record = source.read_up_to(position, size_of::<RawEnd64>())?.record::<RawEnd64>(0);
        if let Some(raw) = record.ok().filter(|raw| raw.signature == END64_MAGIC) {
            return Ok(Some((position, raw)));
        }
    }
    Ok(None)
}

/// The members, in the order of the directory.
pub fn read_members(source: &Src, end: &End, env: &Env) -> Result<Vec<Member>> {
    limits::check("the number of zip members", end.entries, MAX_ENTRIES)?;
    let mut window = Window::new(source);
    let mut members = Vec::new();
    let mut position = end.directory;
    let mut name_budget = NameBudget::default();
    while position < end.directory + end.directory_size {
        let index = members.len();
        let start = position;
        let member = read_entry(&mut window, &mut position, &mut name_budget, env);
        let mut member = member.at(|| format!("zip directory entry {index} at byte {start:#x}"))?;
        member.header_offset = member.header_offset.saturating_add(end.prefix);
        members.push(member);
        limits::check("the number of zip members", members.len() as u64, MAX_ENTRIES)?;
    }
    // Writers without zip64 let the count wrap around, or stop at the largest that fits.
    const COUNT_MASK: u64 = u16::MAX as u64;
    let found = members.len() as u64;
    let declared = end.entries;
    ensure!(
        found == declared
            || (!end.zip64 && (found & COUNT_MASK == declared || declared == COUNT_MASK)),
        Damaged,
        "the zip directory at byte {:#x} has {found} entries, not the declared {declared}",
        end.directory
    );
    if end.wraps {
        wrapped::restore(source, &mut members, end.directory)?;
    }
    set_bounds(&mut members, end.directory);
    Ok(members)
}

/// Reads the entry at `position`, and moves that past it.
fn read_entry(
    window: &mut Window,
    position: &mut u64,
    name_budget: &mut NameBudget,
    env: &Env,
) -> Result<Member> {
    let raw: RawEntry = window.get(*position, size_of::<RawEntry>())?.record(0)?;
    ensure!(raw.signature == ENTRY_MAGIC, Damaged, "it has no signature");
    let name_len = usize::from(raw.common.name_length);
    let extra_len = usize::from(raw.common.extra_length);
    *position += size_of::<RawEntry>() as u64;
    let (name, extra) = window.get(*position, name_len + extra_len)?.split_at(name_len);
    *position += (name_len + extra_len) as u64 + u64::from(raw.comment_length.get());
    let origin = (raw.host_system, raw.external_attributes.get());
    let offset = raw.local_offset.get();
    let member = Member::new(&raw.common, name, extra, origin, offset, env.name_encoding)?;
    name_budget.add_member(member.name.len())?;
    Ok(member)
}

/// Lets each member reach as far as the next one. Members that overlap are how zip bombs are made.
fn set_bounds(members: &mut [Member], directory: u64) {
    let mut order: Vec<usize> = (0..members.len()).collect();
    order.sort_by_key(|&index| std::cmp::Reverse(members[index].header_offset));
    let mut bound = directory;
    for index in order {
        members[index].bound = bound;
        bound = bound.min(members[index].header_offset);
    }
}
