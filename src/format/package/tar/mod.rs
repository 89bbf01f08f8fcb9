//! Tar archives in the ustar, GNU and pax forms, and Samsung's `.tar.md5`.

mod header;
mod member;

use std::{borrow::Cow, sync::Arc};

use header::{BLOCK, has_magic, is_header};
use md5::{Digest, Md5};
use serde::Serialize;

use crate::{
    error::{Context, ErrorKind, Result},
    format::{
        Details, Opened, Report, Request,
        archive::{Builder, Clash, Entry},
        check::{Check, Verdict, Verifier},
        details,
        files::Kind,
    },
    limits::MIB,
    source::{ExtentMap, Slicing, Src, Window, holes::all_zeros, unhex},
};

/// A tar is padded to a whole record: 10 KiB by default, and 1 MiB for some tape drives.
const LONGEST_PADDING: u64 = 2 * MIB;

/// Each damaged place gets a warning of its own, so salvage ends after this many.
const MOST_DAMAGED_PLACES: usize = 10_000;

struct Tar {
    source: Src,
    /// The path, data offset and stored size of each member.
    members: Vec<(Vec<u8>, u64, u64)>,
    /// The number of ranges in all the sparse members together.
    ranges: u64,
    warnings: Vec<String>,
    damage: Option<String>,
}

#[derive(Serialize)]
struct Info<'a> {
    md5: Option<String>,
    members: Vec<MemberInfo<'a>>,
}

#[derive(Serialize)]
struct MemberInfo<'a> {
    name: Cow<'a, str>,
    data_offset: u64,
    stored_size: u64,
}

pub fn probe(head: &[u8]) -> bool {
    head.first().is_some_and(|&byte| byte != 0) && is_header(head)
}

pub fn open(request: &Request) -> Result<Opened> {
    let mut tar = Tar {
        source: request.source.clone(),
        members: Vec::new(),
        ranges: 0,
        warnings: Vec::new(),
        damage: None,
    };
    let mut builder = Builder::new(Clash::LastWins);
    let mut window = Window::new(request.source);
    let mut position = 0;
    loop {
        let step = tar.add_member(&mut builder, &mut window, position, request.env.salvage);
        match step.at(|| format!("tar header at byte {position:#x}")) {
            Ok(Some(next)) => position = next,
            Ok(None) => break,
            Err(error) if request.env.salvage && error.is_lasting() => {
                tar.damage.get_or_insert(error.to_string());
                let gives_up =
                    error.kind() == ErrorKind::Limit || tar.warnings.len() >= MOST_DAMAGED_PLACES;
                let next = if gives_up { None } else { next_header(&mut window, position) };
                let loss = next.map_or("members from here on are lost".into(), |next| {
                    format!("going on at byte {next:#x}")
                });
                tar.warnings.push(format!("{error}; {loss}"));
                let Some(next) = next else { break };
                position = next;
            }
            Err(error) => return Err(error),
        }
    }
    Ok(Opened::files(builder.finish(None)?, Arc::new(tar)))
}

/// Where salvage can go on after the damaged header at `position`.
fn next_header(window: &mut Window, mut position: u64) -> Option<u64> {
    loop {
        position += BLOCK;
        let block = window.get(position, BLOCK as usize).ok()?;
        if has_magic(block) && is_header(block) {
            return Some(position);
        }
    }
}

/// Where another tar starts, if one follows the end marker at `end` and its padding.
fn second_tar(window: &mut Window, end: u64) -> Option<u64> {
    for position in (end..end + LONGEST_PADDING).step_by(BLOCK as usize) {
        let block = window.get(position, BLOCK as usize).ok()?;
        if !all_zeros(block) {
            return is_header(block).then_some(position);
        }
    }
    None
}

/// The digest in a final line of the form that md5sum prints, and the line's offset in `tail`.
fn md5_line(tail: &[u8]) -> Option<(usize, String)> {
    let start = memchr::memrchr2(0, b'\n', tail.trim_ascii_end()).map_or(0, |at| at + 1);
    // One bad digit must fail the check rather than hide the digest.
    let is_digest = |at: &usize| {
        let digits = tail[*at..*at + 32].iter().filter(|byte| byte.is_ascii_hexdigit()).count();
        digits >= 31 && matches!(tail[*at + 32..], [b' ', b' ' | b'*', ..])
    };
    let at = (start..tail.len().saturating_sub(34)).find(is_digest)?;
    Some((at, String::from_utf8_lossy(&tail[at..at + 32]).to_lowercase()))
}

impl Tar {
    /// Returns where the next member starts, or `None` at the end.
    fn add_member(
        &mut self,
        builder: &mut Builder,
        window: &mut Window,
        position: u64,
        salvage: bool,
    ) -> Result<Option<u64>> {
        let block = window.up_to(position, BLOCK as usize)?;
        if block.is_empty() {
            // A stream of unknown length may also have ended inside the last member.
            window
                .get(position.saturating_sub(1), 1)
                .map_err(|_| error!(Truncated, "the file ends before it; it is truncated"))?;
            self.warnings.push(format!(
                "the tar has no end marker at byte {position:#x}, so members may be missing"
            ));
            return Ok(None);
        }
        if all_zeros(block) {
            // A header that was wiped looks like the end, but is followed by data.
            let next = window.up_to(position + BLOCK, BLOCK as usize)?;
            ensure!(
                next.len() < BLOCK as usize || all_zeros(next),
                Damaged,
                "it is all zeros, but the tar does not end there"
            );
            if let Some(start) = second_tar(window, position) {
                self.warnings.push(format!(
                    "a second tar starts at byte {start:#x}, after the end marker, and its \
                     members are not shown (`tar --ignore-zeros` reads them)"
                ));
            }
            return Ok(None);
        }
        if block.len() < BLOCK as usize && md5_line(block).is_some() {
            return Ok(None);
        }
        let member = member::read(&self.source, window, position)?;
        let end = member.end();
        let name = || String::from_utf8_lossy(&member.path[..member.path.len().min(200)]);
        builder.name_budget.spend(member.target_len)?;
        self.ranges += member.ranges;
        header::check_ranges(self.ranges)?;
        if !salvage {
            self.source.require(member.data_offset, member.stored_size).at(name)?;
        }
        match member.link_to.map(|target| (builder.find(&target), target)) {
            Some((Some(number), _)) => {
                if member.stored_size > 0 && builder.entry(number).stat.kind == Kind::File {
                    builder.entry(number).body = member.entry.body;
                }
                builder.link(&member.path, number)?;
            }
            Some((None, target))
                if member.entry.stat.kind == Kind::File && member.stored_size == 0 =>
            {
                let cause = error!(
                    Damaged,
                    "it is a hard link to {}, which the tar lacks",
                    target[..target.len().min(200)].escape_ascii()
                );
                builder.add(&member.path, Entry::file(ExtentMap::missing("tar", 1, cause)?))?;
            }
            _ => _ = builder.add(&member.path, member.entry)?,
        }
        self.members.push((member.path, member.data_offset, member.stored_size));
        Ok(Some(end))
    }

    /// How many bytes Odin's appended digest covers, and the digest.
    fn md5(&self) -> Result<Option<(u64, String)>> {
        let last = self.members.last().map_or(0, |(_, offset, size)| offset + size);
        let start = self.source.len()?.saturating_sub(1024).max(last);
        Ok(md5_line(&self.source.read_up_to(start, 1024)?)
            .map(|(at, digest)| (start + at as u64, digest)))
    }
}

impl Report for Tar {
    fn info(&self) -> Result<Details> {
        let members = self.members.iter().map(|(path, offset, size)| MemberInfo {
            name: String::from_utf8_lossy(path),
            data_offset: *offset,
            stored_size: *size,
        });
        let md5 = self.md5().ok().flatten().map(|(_, digest)| digest);
        details(&Info { md5, members: members.collect() })
    }

    fn damage(&self) -> Option<String> {
        self.damage.clone()
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        vec![Check::new("tar-md5", "", self.source.known_len().unwrap_or(0), move || {
            let Some((len, declared)) = self.md5()? else {
                return Verdict::not_checked("no digest is appended");
            };
            let mut hasher = Md5::new();
            self.source.slice("tar", 0, len).scan(|bytes| {
                hasher.update(bytes);
                Ok(())
            })?;
            Ok(Verdict::compare("MD5", &hasher.finalize(), &unhex(&declared)?))
        })]
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }
}
