//! Tar archives in the ustar, GNU and pax forms, and Samsung's `.tar.md5`.

mod header;
mod member;
mod walk;

use std::{borrow::Cow, sync::Arc};

use bstr::ByteSlice;
use header::is_header;
use serde::Serialize;
use walk::Walk;

use crate::{
    codec::digest::Algorithm,
    error::Result,
    format::{
        Details, Opened, Report, Request,
        archive::{Builder, Clash, GrowingArchive},
        check::{Check, Verdict, Verifier},
        details,
    },
    source::{Slicing, Src, unhex},
};

struct Tar {
    source: Src,
    archive: Arc<GrowingArchive<Walk>>,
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
    let env = request.env;
    let is_lazy = env.first_match && request.source.slow_seek();
    let clash = if env.first_match { Clash::FirstWins } else { Clash::LastWins };
    let archive = GrowingArchive::new(Builder::new(clash), Walk::new(request, is_lazy));
    let tar = Arc::new(Tar { source: request.source.clone(), archive: archive.clone() });
    if is_lazy {
        return Ok(Opened::files(archive, tar));
    }
    Ok(Opened::files(crate::progress::seeking_last_member(|| archive.whole())?, tar))
}

/// The digest in a final line of the form that md5sum prints, and the line's offset in `tail`.
fn md5_line(tail: &[u8]) -> Option<(usize, String)> {
    let start = memchr::memrchr2(0, b'\n', tail.trim_ascii_end()).map_or(0, |at| at + 1);
    // One bad digit must fail the check rather than hide the digest.
    let at = (start..tail.len().saturating_sub(34)).find(|&at| {
        let digits = tail[at..at + 32].iter().filter(|byte| byte.is_ascii_hexdigit()).count();
        digits >= 31 && matches!(tail[at + 32..], [b' ', b' ' | b'*', ..])
    })?;
    Some((at, tail[at..at + 32].to_str_lossy().to_lowercase()))
}

impl Tar {
    /// How many bytes Odin's appended digest covers, and the digest.
    fn md5(&self) -> Result<Option<(u64, String)>> {
        self.archive.whole()?;
        let end_of_last =
            self.archive.inspect(|walk| walk.members.last().map(|(_, offset, size)| offset + size));
        let start = self.source.len()?.saturating_sub(1024).max(end_of_last.unwrap_or(0));
        let tail = self.source.read_up_to(start, 1024)?;
        Ok(md5_line(&tail).map(|(at, digest)| (start + at as u64, digest)))
    }
}

impl Report for Tar {
    fn info(&self) -> Result<Details> {
        self.archive.whole()?;
        let md5 = self.md5().ok().flatten().map(|(_, digest)| digest);
        self.archive.inspect(|walk| {
            let members = walk.members.iter().map(|(path, offset, size)| MemberInfo {
                name: path.to_str_lossy(),
                data_offset: *offset,
                stored_size: *size,
            });
            details(&Info { md5, members: members.collect() })
        })
    }

    fn leftovers(&self) -> Result<Vec<Src>> {
        self.archive.whole()?;
        let start = self.archive.inspect(|walk| walk.second_tar);
        Ok(start.iter().map(|&start| self.source.slice_from("tar", start)).collect())
    }

    fn damage(&self) -> Option<String> {
        let failure = self.archive.whole().err().map(|error| error.to_string());
        failure.or_else(|| self.archive.inspect(|walk| walk.damage.clone()))
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        vec![Check::new("tar-md5", "", self.source.known_len().unwrap_or(0), move || {
            let Some((len, declared)) = self.md5()? else {
                return Verdict::not_checked("no digest is appended");
            };
            let found = Algorithm::Md5.of_source(&[], &*self.source.slice("tar", 0, len))?;
            Ok(Verdict::compare("MD5", &found, &unhex(&declared)?))
        })]
    }

    fn warnings(&self) -> Vec<String> {
        self.archive.inspect(|walk| walk.warnings.clone())
    }
}
