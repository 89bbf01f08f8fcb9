//! cpio archives in the "newc" form: ramdisks, unpacked as the kernel would.

use std::{collections::HashMap, sync::Arc};

use serde::Serialize;
use zerocopy::FromBytes;

use crate::{
    codec::Codec,
    error::{Context, Result},
    format::{
        Env, Opened, PlainReport, Request,
        archive::{Body, Builder, Clash, Entry},
        details,
        files::{Kind, Stat, Times, time},
        unix::PERMISSION_BITS,
    },
    limits::{self, MAX_LINK, MAX_NESTING, MAX_PARTITIONS},
    source::{Fields, Slicing, Src, Window, until_nul},
};

const HEADER: usize = size_of::<RawHeader>();

/// The name and then the data follow a header. Each is padded to a multiple of four bytes from the
/// start of the archive.
#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    _c_magic: [u8; 6],
    c_ino: Hex,
    c_mode: Hex,
    c_uid: Hex,
    c_gid: Hex,
    c_nlink: Hex,
    c_mtime: Hex,
    c_filesize: Hex,
    c_devmajor: Hex,
    c_devminor: Hex,
    c_rdevmajor: Hex,
    c_rdevminor: Hex,
    c_namesize: Hex,
    _c_check: Hex,
}

/// A number in eight hexadecimal digits.
#[derive(FromBytes)]
#[repr(C)]
struct Hex([u8; 8]);

impl Hex {
    fn get(&self) -> u32 {
        self.0
            .iter()
            .fold(0, |value, &digit| value << 4 | char::from(digit).to_digit(16).unwrap_or(0))
    }
}

#[derive(Default, Serialize)]
struct Info {
    archives: u64,
    entries: u64,
}

struct Unpacker<'a> {
    env: &'a Env,
    builder: Builder,
    /// The entry for each device and inode number of the current archive that has several links.
    links: HashMap<[u32; 3], u32>,
    info: Info,
    lacks_trailer: bool,
    /// What follows an archive and is none, such as a boot configuration.
    leftovers: Vec<Src>,
}

pub fn probe(head: &[u8]) -> bool {
    (head.starts_with(b"070701") || head.starts_with(b"070702"))
        && head.get(..HEADER).is_some_and(|header| header.iter().all(u8::is_ascii_hexdigit))
}

/// A magic with one wrong byte still counts, so that the damage is reported rather than taken for
/// the end of the ramdisk.
fn resembles_header(head: &[u8]) -> bool {
    head.iter().zip(b"07070").filter(|(found, magic)| found == magic).count() >= 4
}

/// Whether an archive can end at `position` without a trailer, as the kernel allows: only padding
/// or a compressed archive follows.
fn ends_without_trailer(window: &mut Window, position: u64) -> Result<bool> {
    let Some(next) = window.skip_zeros(position)? else { return Ok(true) };
    Ok(Codec::detect(window.up_to(next, HEADER)?).is_some())
}

pub fn open(request: &Request) -> Result<Opened> {
    let mut unpacker = Unpacker {
        env: request.env,
        builder: Builder::new(Clash::Replace),
        links: HashMap::new(),
        info: Info::default(),
        lacks_trailer: false,
        leftovers: Vec::new(),
    };
    let mut report = PlainReport::default();
    match unpacker.unpack(request.source.clone(), 0) {
        Err(error) if request.env.salvage && error.is_lasting() => {
            report.damage = Some(format!("{error}; entries from here on are lost"))
        }
        other => other?,
    }
    if unpacker.lacks_trailer {
        let warning = "the cpio archive has no trailer, so nothing shows that it is complete";
        report.warnings.push(warning.into());
    }
    report.warnings.extend(report.damage.clone());
    report.info = details(&unpacker.info)?;
    report.leftovers = unpacker.leftovers;
    Ok(Opened::files(unpacker.builder.finish(None)?, Arc::new(report)))
}

impl Unpacker<'_> {
    /// Unpacks all the archives in `source`, and those that follow it if it is a decoded stream.
    /// Each may be compressed in its own way.
    fn unpack(&mut self, source: Src, depth: u32) -> Result<()> {
        let what = "the number of differently compressed ramdisks";
        limits::check(what, depth.into(), (4 * MAX_NESTING).into())?;
        let mut window = Window::new(&source);
        let mut position = 0;
        while let Some(start) = window.skip_zeros(position)? {
            let head = window.up_to(start, HEADER)?;
            if resembles_header(head) {
                position = self.unpack_archive(&source, &mut window, start)?;
                continue;
            }
            let rest = source.slice_from("cpio", start);
            if let Some(codec) = Codec::detect(head) {
                self.unpack(codec.open(&rest, &self.env.decoding, self.env.salvage)?, depth + 1)?;
            } else {
                self.leftovers.push(rest);
            }
            break;
        }
        source.remainder()?.map_or(Ok(()), |rest| self.unpack(rest, depth + 1))
    }

    /// Returns where the archive ends.
    fn unpack_archive(&mut self, source: &Src, window: &mut Window, start: u64) -> Result<u64> {
        self.info.archives += 1;
        limits::check("the number of cpio archives", self.info.archives, MAX_PARTITIONS)?;
        self.links.clear();
        let mut position = start;
        loop {
            let entry_offset = position;
            let is_member = self
                .unpack_entry(source, window, start, &mut position)
                .at(|| format!("cpio entry at byte {entry_offset:#x}"))?;
            if !is_member {
                return Ok(position);
            }
            if ends_without_trailer(window, position)? {
                self.lacks_trailer = true;
                return Ok(position);
            }
        }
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
        let raw: RawHeader = header.record(0)?;
        let name_len = raw.c_namesize.get();
        let size = raw.c_filesize.get();
        limits::check("the length of its name", name_len.into(), MAX_LINK + 1)?;
        let name = until_nul(window.get(*position + HEADER as u64, name_len as usize)?).to_vec();
        let name_end = *position + HEADER as u64 + u64::from(name_len);
        let data_offset = start + (name_end - start).next_multiple_of(4);
        *position = data_offset + u64::from(size).next_multiple_of(4);
        if name == b"TRAILER!!!" {
            return Ok(false);
        }

        // With no trailer, nothing else would show that the last entry is cut short.
        if size > 0 && !self.env.salvage {
            window.get(data_offset + u64::from(size) - 1, 1)?;
        }
        let name = self.builder.resolve_folders(&name)?;
        let mode = raw.c_mode.get();
        let kind = Kind::from_mode(mode)?;
        let data = Body::Source(source.slice("cpio", data_offset, size.into()));
        let may_be_linked =
            raw.c_nlink.get() > 1 && !matches!(kind, Kind::Directory | Kind::Symlink);
        self.info.entries += 1;
        let identity = [raw.c_devmajor.get(), raw.c_devminor.get(), raw.c_ino.get()];
        if may_be_linked
            && let Some(&number) = self.links.get(&identity)
            && self.builder.entry(number).stat.kind == kind
        {
            // Any one of the links may carry the data.
            if size > 0 {
                self.builder.entry(number).body = data;
            }
            return self.builder.link(&name, number).map(|()| true);
        }
        let stat = Stat {
            permissions: mode as u16 & PERMISSION_BITS,
            owner: Some((raw.c_uid.get(), raw.c_gid.get())),
            device: (raw.c_rdevmajor.get(), raw.c_rdevminor.get()),
            times: Some(Times::all(time(raw.c_mtime.get().into(), 0))),
            ..Stat::plain(kind, 0)
        };
        let body = if matches!(kind, Kind::File | Kind::Symlink) { data } else { Body::None };
        let number = self.builder.add(&name, Entry::new(stat, body))?;
        if may_be_linked {
            self.links.insert(identity, number);
        }
        Ok(true)
    }
}
