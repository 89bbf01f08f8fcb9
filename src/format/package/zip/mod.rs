//! Zip archives: OTA and factory packages, APEX and APK files.

mod directory;
mod extra;
mod member;
mod ota;
mod records;
mod salvage;
mod verify;
mod wrapped;

use std::{borrow::Cow, collections::HashMap, sync::Arc};

use bstr::ByteSlice;
use directory::End;
use member::Member;
use records::{END_MAGIC, LOCAL_MAGIC};
use serde::Serialize;

use crate::{
    error::{Error, ErrorKind, Result},
    format::{
        Clues, Details, Env, Opened, Report, Request,
        archive::{Body, Builder, Clash, Entry, Members},
        check::{Check, Signer, Verifier},
        details,
        files::Checksum,
        foreign,
    },
    limits::MIB,
    progress::check_cancelled,
    source::{Src, text},
    sync::Mutex,
};

struct Zip {
    source: Src,
    env: Arc<Env>,
    members: Vec<Member>,
    /// The end record, or `None` if the members were salvaged without it.
    end: Option<End>,
    /// Why the members had to be salvaged.
    damage: Option<Error>,
    /// The large compressed members, which keep their checkpoints from one use to the next.
    streams: Mutex<HashMap<u32, Src>>,
}

#[derive(Serialize)]
struct Info<'a> {
    zip64: Option<bool>,
    prefix_size: Option<u64>,
    comment: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ota: Option<ota::Info>,
    members: Vec<MemberInfo<'a>>,
}

#[derive(Serialize)]
struct MemberInfo<'a> {
    name: Cow<'a, str>,
    data_offset: Option<u64>,
    size: u64,
    stored_size: u64,
    method: String,
    crc32: String,
    encrypted: bool,
}

pub fn probe(head: &[u8]) -> bool {
    // A zip that was written to be split, but fitted one file, starts with a marker.
    let starts = [LOCAL_MAGIC, END_MAGIC, b"PK\x07\x08PK\x03\x04", b"PK00PK\x03\x04"];
    starts.iter().any(|start| head.starts_with(start))
}

/// Whether a file in no other format is a zip behind a prefix, such as a self-extractor. Another
/// kind of archive that stores a zip looks much the same from its end.
pub fn probe_tail(source: &Src, head: &[u8], clues: &Clues, _: &Arc<Env>) -> bool {
    let is_worth_a_search = clues.is_input || clues.name.ends_with(b".zip");
    if !is_worth_a_search || foreign::Foreign::identify("", head).is_some() {
        return false;
    }
    let Ok(end) = directory::find_end(source) else { return false };
    let is_last = source.len().is_ok_and(|len| len == end.record_end());
    if end.directory >= end.offset {
        return false;
    }
    let prefix_len = end.directory.min(MIB) as usize;
    is_last || !source.read_up_to(0, prefix_len).is_ok_and(|prefix| foreign::has_archive(&prefix))
}

pub fn open(request: &Request) -> Result<Opened> {
    let source = request.source.clone();
    let env = request.env.clone();
    let listed = directory::find_end(&source)
        .and_then(|end| Ok((directory::read_members(&source, &end, &env)?, end)));
    let (members, end, damage) = match listed {
        Ok((members, end)) => (members, Some(end), None),
        Err(error)
            if env.salvage && matches!(error.kind(), ErrorKind::Truncated | ErrorKind::Damaged) =>
        {
            (salvage::scan(&source, &env)?, None, Some(error))
        }
        Err(error) => return Err(error),
    };
    let mut builder = Builder::new(Clash::FirstWins);
    for (index, member) in (0..).zip(&members) {
        let checksum =
            (member.is_stored() && member.complete).then_some(Checksum::Crc32(member.crc32));
        let body = if member.size_is_known {
            Body::Member(index)
        } else {
            Body::Source(member.open(&source, &env)?)
        };
        builder.add(&member.name, Entry { checksum, ..Entry::new(member.stat(), body) })?;
    }
    let zip = Arc::new(Zip { source, env, members, end, damage, streams: Mutex::default() });
    Ok(Opened::files(builder.finish(Some(zip.clone()))?, zip))
}

impl Zip {
    fn find(&self, name: &str) -> Option<&Member> {
        self.members.iter().find(|member| *member.name == *name.as_bytes())
    }
}

impl Members for Zip {
    fn open(&self, index: u32) -> Result<Src> {
        if let Some(stream) = self.streams.lock().get(&index) {
            return Ok(stream.clone());
        }
        let member = &self.members[index as usize];
        let source = member.open(&self.source, &self.env)?;
        if member.is_stored() || member.size <= MIB {
            return Ok(source);
        }
        check_cancelled()?;
        Ok(self.streams.lock().entry(index).or_insert(source).clone())
    }
}

impl Report for Zip {
    fn info(&self) -> Result<Details> {
        let members = self.members.iter().map(|member| MemberInfo {
            name: member.name.to_str_lossy(),
            data_offset: member.data_offset(&self.source).ok(),
            size: member.size,
            stored_size: member.stored_size,
            method: member.method_name(),
            crc32: format!("{:08x}", member.crc32),
            encrypted: member.is_encrypted(),
        });
        details(&Info {
            zip64: self.end.as_ref().map(|end| end.zip64),
            prefix_size: self.end.as_ref().map(|end| end.prefix),
            comment: self.end.as_ref().map(|end| text(&end.comment)),
            ota: ota::info(self),
            members: members.collect(),
        })
    }

    fn warnings(&self) -> Vec<String> {
        let Some(damage) = &self.damage else { return Vec::new() };
        let count = self.members.len();
        vec![format!(
            "{damage}; {count} members were found by their local headers, and more may be lost"
        )]
    }

    fn damage(&self) -> Option<String> {
        self.damage.as_ref().map(ToString::to_string)
    }

    fn checks(self: Arc<Self>, verifier: &Verifier) -> Vec<Check> {
        verify::checks(&self, verifier)
    }

    fn is_signed(&self) -> bool {
        self.end.as_ref().is_some_and(|end| verify::looks_signed(&end.comment))
    }

    fn signer(&self) -> Option<Signer> {
        verify::enclosed_signer(self)
    }
}
