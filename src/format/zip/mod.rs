//! Zip archives: OTA and factory packages, APEX and APK files.

mod directory;
mod encoding;
mod member;
mod ota;

use std::{collections::HashMap, sync::Arc};

use directory::End;
pub use encoding::NameEncoding;
use member::Member;
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{
    Env, Opened, Report, Request,
    archive::{Body, Builder, Clash, Entry, Members},
    files::Checksum,
};
use crate::{
    error::Result,
    limits::MIB,
    source::{Src, text},
};

const LOCAL_MAGIC: &[u8] = b"PK\x03\x04";

struct Zip {
    source: Src,
    env: Arc<Env>,
    members: Vec<Member>,
    end: End,
    /// The large compressed members, which keep their checkpoints from one use to the next.
    streams: Mutex<HashMap<u32, Src>>,
}

pub fn probe(head: &[u8]) -> bool {
    // A zip that was written to be split, but fitted one file, starts with a marker.
    let starts = [LOCAL_MAGIC, directory::END_MAGIC, b"PK\x07\x08PK\x03\x04", b"PK00PK\x03\x04"];
    starts.iter().any(|start| head.starts_with(start))
}

/// Whether a file in no other format is a zip behind a prefix, such as a self-extractor.
pub fn probe_tail(source: &Src) -> bool {
    directory::find_end(source).is_ok_and(|end| end.directory < end.offset)
}

pub fn open(request: &Request) -> Result<Opened> {
    let (source, env) = (request.source.clone(), request.env.clone());
    let end = directory::find_end(&source)?;
    let members = directory::read_members(&source, &end, &env)?;
    let mut builder = Builder::new(Clash::FirstWins);
    for (index, member) in (0..).zip(&members) {
        let checksum =
            (member.method == 0 && member.complete).then_some(Checksum::Crc32(member.crc32));
        builder.add(
            &member.name,
            Entry { checksum, ..Entry::new(member.stat(), Body::Member(index)) },
        )?;
    }
    let zip = Arc::new(Zip { source, env, members, end, streams: Mutex::default() });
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
        if member.method == 0 || member.size <= MIB {
            return Ok(source);
        }
        Ok(self.streams.lock().entry(index).or_insert(source).clone())
    }
}

impl Report for Zip {
    fn info(&self) -> Result<Value> {
        let mut info = json!({
            "zip64": self.end.zip64,
            "prefix_size": self.end.prefix,
            "comment": text(&self.end.comment),
        });
        if let Some(ota) = ota::info(self).transpose() {
            info["ota"] = ota.unwrap_or_else(|error| json!({ "error": error.to_string() }));
        }
        let describe = |member: &Member| {
            json!({
                "name": String::from_utf8_lossy(&member.name),
                "data_offset": member.data_offset(&self.source).ok(),
                "size": member.size,
                "stored_size": member.stored_size,
                "method": member.method_name(),
                "crc32": format!("{:08x}", member.crc32),
                "encrypted": member.is_encrypted(),
            })
        };
        info["members"] = self.members.iter().map(describe).collect();
        Ok(info)
    }
}
