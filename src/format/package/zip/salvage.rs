//! Recovers the members of a zip that has lost its central directory, from their local headers.

use super::{
    member::Member,
    records::{DESCRIPTOR_MAGIC, Flags, LOCAL_MAGIC, LOCAL_SIZE, RawDescriptor, RawLocal},
};
use crate::{
    codec::measure,
    error::{Result, Tolerance},
    format::{Env, archive::NameBudget},
    limits::{self, MAX_ENTRIES},
    source::{Fields, Slicing, Src, Window},
};

/// Only the central directory names the host system, so a salvaged member gets one that is
/// unassigned.
const UNKNOWN_HOST: u8 = u8::MAX;

pub fn scan(source: &Src, env: &Env) -> Result<Vec<Member>> {
    let mut window = Window::new(source);
    let mut members = Vec::new();
    let mut position = 0;
    let mut name_budget = NameBudget::default();
    while let Some(at) = window.find(position, LOCAL_MAGIC).or_if_damaged(None)? {
        let found = read_member(source, &mut window, at, env).map(Some).or_if_damaged(None)?;
        let Some((member, end)) = found else {
            position = at + 1;
            continue;
        };
        name_budget.add_member(member.name.len())?;
        members.push(member);
        limits::check("the number of zip members", members.len() as u64, MAX_ENTRIES)?;
        // Going on after each member's data keeps the members of a zip inside it out of the list.
        position = end;
    }
    Ok(members)
}

/// The member whose local header is at `at`, and where its data ends.
fn read_member(source: &Src, window: &mut Window, at: u64, env: &Env) -> Result<(Member, u64)> {
    let RawLocal { common: raw, .. } = window.get(at, LOCAL_SIZE as usize)?.record(0)?;
    let name_len = usize::from(raw.name_length);
    let extra_len = usize::from(raw.extra_length);
    ensure!((1..4096).contains(&name_len) && raw.method < 100, Damaged, "it is no local header");
    let (name, extra) = window.get(at + LOCAL_SIZE, name_len + extra_len)?.split_at(name_len);
    let mut member = Member::new(&raw, name, extra, (UNKNOWN_HOST, 0), 0, env.name_encoding)?;
    member.header_offset = at;
    let start = at + LOCAL_SIZE + (name_len + extra_len) as u64;
    if member.flags.contains(Flags::HAS_DESCRIPTOR) {
        find_end(&mut member, source, window, start)?;
    }
    let end = start + member.stored_size;
    Ok((member, end))
}

/// Fills in what only the data descriptor after the data records.
///
/// Where that is lost, so is the size. The member then ends with one byte that cannot be read,
/// so that nobody takes what survives for the whole.
fn find_end(member: &mut Member, source: &Src, window: &mut Window, start: u64) -> Result<()> {
    let available = source.len()? - start;
    let (stored_size, size, ended) = match member.codec() {
        Some(codec) if !member.is_encrypted() => measure(codec, &source.slice_from("zip", start))?,
        _ => match find_descriptor(window, start)? {
            Some(len) => (len, len, true),
            None => (available, available, false),
        },
    };
    let descriptor = window.up_to(start + stored_size, 8).unwrap_or_default();
    // The CRC is the first field of a descriptor, whose signature is optional.
    let fields = descriptor.strip_prefix(DESCRIPTOR_MAGIC).unwrap_or(descriptor);
    let crc = if ended { fields.le32(0).ok() } else { None };
    member.crc32 = crc.unwrap_or(0);
    member.complete = crc.is_some();
    member.stored_size = stored_size + u64::from(!ended);
    member.size = size + u64::from(!ended);
    Ok(())
}

/// The length of stored data: the distance to the first descriptor that gives that distance.
fn find_descriptor(window: &mut Window, start: u64) -> Result<Option<u64>> {
    let mut position = start;
    while let Some(at) = window.find(position, DESCRIPTOR_MAGIC)? {
        let descriptor = window.up_to(at, size_of::<RawDescriptor>())?.record::<RawDescriptor>(0);
        if descriptor.is_ok_and(|raw| raw.stored_size == (at - start) as u32) {
            return Ok(Some(at - start));
        }
        position = at + 1;
    }
    Ok(None)
}
