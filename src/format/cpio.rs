//! cpio archives in the "newc" form: ramdisks, unpacked as the kernel would.

use std::{collections::HashMap, sync::Arc};

use serde_json::{Value, json};

use super::{
    Env, Opened, Report, Request,
    archive::{Body, Builder, Clash, Entry},
    files::{Kind, Stat, Times, time},
};
use crate::{
    codec::Codec,
    error::{Context, Result},
    limits::{self, MAX_LINK, MAX_NESTING, MAX_PARTITIONS},
    source::{Slicing, Src, Window, until_nul},
};

const HEADER: usize = 110;

#[derive(Default)]
struct Summary {
    archives: u64,
    entries: u64,
    warnings: Vec<String>,
}

struct Unpacker<'a> {
    env: &'a Env,
    builder: Builder,
    /// The entry for each device and inode number of the current archive that has several links.
    links: HashMap<[u32; 3], u32>,
    summary: Summary,
}

pub fn probe(head: &[u8]) -> bool {
    (head.starts_with(b"070701") || head.starts_with(b"070702"))
        && head.get(..HEADER).is_some_and(|header| header.iter().all(u8::is_ascii_hexdigit))
}

pub fn open(request: &Request) -> Result<Opened> {
    let mut unpacker = Unpacker {
        env: request.env,
        builder: Builder::new(Clash::Replace),
        links: HashMap::new(),
        summary: Summary::default(),
    };
    match unpacker.unpack(request.source.clone(), 0) {
        Err(error) if request.env.salvage && error.is_lasting() => {
            unpacker.summary.warnings.push(format!("{error}; entries from here on are lost"))
        }
        other => other?,
    }
    Ok(Opened::files(unpacker.builder.finish(None)?, Arc::new(unpacker.summary)))
}

impl Unpacker<'_> {
    /// Unpacks all the archives in `source`, and those that follow it if it is a decoded stream.
    /// Each may be compressed in its own way.
    fn unpack(&mut self, source: Src, depth: u32) -> Result<()> {
        limits::check(
            "the number of differently compressed ramdisks",
            depth.into(),
            (4 * MAX_NESTING).into(),
        )?;
        let (mut window, mut position) = (Window::new(&source), 0);
        while let Some(start) = window.skip_zeros(position)? {
            let head = window.up_to(start, HEADER)?;
            // With one wrong byte it is still an archive, and a damaged one.
            if head.iter().zip(b"07070").filter(|(a, b)| a == b).count() >= 4 {
                position = self.unpack_archive(&source, &mut window, start)?;
                continue;
            }
            if let Some(codec) = Codec::detect(head) {
                let decoded = codec.open(
                    &source.slice_from("cpio", start),
                    &self.env.decoding,
                    self.env.salvage,
                )?;
                self.unpack(decoded, depth + 1)?;
            }
            break;
        }
        source.remainder()?.map_or(Ok(()), |rest| self.unpack(rest, depth + 1))
    }

    /// Returns where the archive ends.
    fn unpack_archive(&mut self, source: &Src, window: &mut Window, start: u64) -> Result<u64> {
        self.summary.archives += 1;
        limits::check("the number of cpio archives", self.summary.archives, MAX_PARTITIONS)?;
        self.links.clear();
        let (mut position, mut more) = (start, true);
        while more {
            let at = position;
            more = self
                .unpack_entry(source, window, start, &mut position)
                .at(|| format!("cpio entry at byte {at:#x}"))?;
        }
        Ok(position)
    }

    /// Moves `position` past one entry, and returns whether that was not the trailer.
    fn unpack_entry(
        &mut self,
        source: &Src,
        window: &mut Window,
        start: u64,
        position: &mut u64,
    ) -> Result<bool> {
        let header = window.get(*position, HEADER)?;
        ensure!(probe(header), Damaged, "it has no valid header");
        let field = |index: usize| {
            header[6 + 8 * index..][..8]
                .iter()
                .fold(0, |value, &digit| value << 4 | char::from(digit).to_digit(16).unwrap_or(0))
        };
        let [
            inode,
            mode,
            uid,
            gid,
            links,
            modified,
            size,
            major,
            minor,
            node_major,
            node_minor,
            name_len,
        ] = std::array::from_fn(field);
        limits::check("the length of its name", name_len.into(), MAX_LINK + 1)?;
        let name = until_nul(window.get(*position + HEADER as u64, name_len as usize)?).to_vec();
        let aligned = |offset: u64| start + (offset - start).next_multiple_of(4);
        let data_offset = aligned(*position + HEADER as u64 + u64::from(name_len));
        *position = aligned(data_offset + u64::from(size));
        if name == b"TRAILER!!!" {
            return Ok(false);
        }

        let kind = Kind::from_mode(mode)?;
        let data = || Body::Source(source.slice("cpio", data_offset, size.into()));
        let may_be_linked = links > 1 && !matches!(kind, Kind::Directory | Kind::Symlink);
        self.summary.entries += 1;
        let earlier = self.links.get(&[major, minor, inode]).copied();
        if let Some(number) =
            earlier.filter(|&number| may_be_linked && self.builder.entry(number).stat.kind == kind)
        {
            // Any one of the links may carry the data.
            if size > 0 {
                self.builder.entry(number).body = data();
            }
            return self.builder.link(&name, number).map(|()| true);
        }
        let stat = Stat {
            permissions: mode as u16 & 0o7777,
            owner: Some((uid, gid)),
            device: (node_major, node_minor),
            times: Some(Times::all(time(modified.into(), 0))),
            ..Stat::plain(kind, 0)
        };
        let body = if matches!(kind, Kind::File | Kind::Symlink) { data() } else { Body::None };
        let number = self.builder.add(&name, Entry::new(stat, body))?;
        if may_be_linked {
            self.links.insert([major, minor, inode], number);
        }
        Ok(true)
    }
}

impl Report for Summary {
    fn info(&self) -> Result<Value> {
        Ok(json!({ "archives": self.archives, "entries": self.entries }))
    }

    fn damage(&self) -> Option<String> {
        self.warnings.first().cloned()
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }
}
