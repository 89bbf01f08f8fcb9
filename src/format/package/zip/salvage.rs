//! Recovers the members of a zip that has lost its central directory, from their local headers.

use super::{
    LOCAL_MAGIC,
    directory::RawCommon,
    member::{LOCAL_SIZE, Member},
};
use crate::{
    codec::measure,
    error::Result,
    format::{Env, archive::NameBudget},
    limits::{self, MAX_ENTRIES},
    source::{Fields, Slicing, Src, Window},
};

const HAS_DESCRIPTOR: u16 = 1 << 3;
const DESCRIPTOR_MAGIC: &[u8] = b"PK\x07\x08";

pub fn scan(source: &Src, env: &Env) -> Result<Vec<Member>> {
    let (mut window, mut members, mut position) = (Window::new(source), Vec::new(), 0);
    let mut name_budget = NameBudget::default();
    loop {
        // Going on after each member's data keeps the members of a zip inside it out of the list.
        let found = window.find(position, LOCAL_MAGIC).and_then(|at| {
            at.map(|at| Ok((at, read_member(source, &mut window, at, env)))).transpose()
        });
        match found {
            Ok(Some((_, Ok((member, end))))) => {
                name_budget.add_member(member.name.len())?;
                members.push(member);
                limits::check("the number of zip members", members.len() as u64, MAX_ENTRIES)?;
                position = end;
            }
            Ok(Some((_, Err(error)))) | Err(error) if !error.is_lasting() => return Err(error),
            Ok(Some((at, Err(_)))) => position = at + 1,
            Ok(None) | Err(_) => return Ok(members),
        }
    }
}

/// The member whose local header is at `at`, and where its data ends.
fn read_member(source: &Src, window: &mut Window, at: u64, env: &Env) -> Result<(Member, u64)> {
    let raw: RawCommon = window.get(at, LOCAL_SIZE as usize)?.record(6)?;
    let (name_len, extra_len) = (usize::from(raw.name_length), usize::from(raw.extra_length));
    ensure!((1..4096).contains(&name_len) && raw.method < 100, Damaged, "it is no local header");
    let (name, extra) = window.get(at + LOCAL_SIZE, name_len + extra_len)?.split_at(name_len);
    let mut member = Member::new(&raw, name, extra, (u8::MAX, 0), 0, env.name_encoding)?;
    member.header_offset = at;
    let start = at + LOCAL_SIZE + (name_len + extra_len) as u64;
    if member.flags & HAS_DESCRIPTOR != 0 {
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
    let (stored_size, size, ended) = match member.codec().filter(|_| !member.is_encrypted()) {
        Some(codec) => measure(codec, &source.slice_from("zip", start))?,
        None => match find_descriptor(window, start)? {
            Some(len) => (len, len, true),
            None => (available, available, false),
        },
    };
    let descriptor = window.up_to(start + stored_size, 8).unwrap_or_default();
    let crc = descriptor
        .le32(if descriptor.starts_with(DESCRIPTOR_MAGIC) { 4 } else { 0 })
        .ok()
        .filter(|_| ended);
    (member.crc32, member.complete) = (crc.unwrap_or(0), crc.is_some());
    (member.stored_size, member.size) = (stored_size + u64::from(!ended), size + u64::from(!ended));
    Ok(())
}

/// The length of stored data: the distance to the first descriptor that gives that distance.
fn find_descriptor(window: &mut Window, start: u64) -> Result<Option<u64>> {
    let mut position = start;
    while let Some(at) = window.find(position, DESCRIPTOR_MAGIC)? {
        if window.up_to(at, 12)?.le32(8).is_ok_and(|low| low == (at - start) as u32) {
            return Ok(Some(at - start));
        }
        position = at + 1;
    }
    Ok(None)
}
