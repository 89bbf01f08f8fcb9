//! One member of a zip: its metadata, and its bytes.

use std::time::SystemTime;

use super::{LOCAL_MAGIC, directory::RawCommon};
use crate::{
    codec::{Codec, Expected, Stream},
    error::{Context, Result},
    format::{
        Env, NameEncoding,
        files::{Kind, Stat, Times, time},
    },
    limits,
    source::{ExtentMap, Fields, Memory, Slicing, Src},
};

pub const LOCAL_SIZE: u64 = 30;
const ENCRYPTED: u16 = 1;
const UTF8_NAME: u16 = 1 << 11;
/// Values of the high byte of "version made by".
const DOS_HOSTS: [u8; 4] = [0, 10, 11, 14];
const UNIX_HOSTS: [u8; 2] = [3, 19];
/// Seconds from 1601, where NTFS times start, to 1970.
const NTFS_EPOCH: i64 = 11_644_473_600;

pub struct Member {
    pub name: Box<[u8]>,
    /// Of the name as stored, to compare with the local header's.
    name_crc: u32,
    pub flags: u16,
    pub method: u16,
    pub crc32: u32,
    pub size: u64,
    /// False if `size` has lost its high bits, so that only decoding tells it.
    pub size_is_known: bool,
    pub stored_size: u64,
    pub header_offset: u64,
    /// Where the next member or the directory starts.
    pub bound: u64,
    /// Whether size and CRC are known; a salvaged member may have lost them.
    pub complete: bool,
    kind: Kind,
    permissions: Option<u16>,
    modified: Option<SystemTime>,
}

/// The body of the extra field `id`. An area may end in padding or half a record.
pub fn extra_field(mut extra: &[u8], id: u16) -> Option<&[u8]> {
    loop {
        let body = extra.range(4, extra.le16(2).ok()?.into()).ok()?;
        if extra.le16(0).ok()? == id {
            return Some(body);
        }
        extra = &extra[4 + body.len()..];
    }
}

fn decode_name(
    raw: &RawCommon,
    name: &[u8],
    extra: &[u8],
    host: u8,
    encoding: NameEncoding,
) -> Vec<u8> {
    let unicode = extra_field(extra, 0x7075).filter(|body| {
        body.len() > 5 && body[0] == 1 && body.has(1, &crc32fast::hash(name).to_le_bytes())
    });
    let mut name = match unicode {
        Some(body) => body[5..].to_vec(),
        // Android writes UTF-8 without saying so.
        None if raw.flags.get() & UTF8_NAME != 0 || str::from_utf8(name).is_ok() => name.to_vec(),
        None => encoding.decode(name).into(),
    };
    // Only after decoding: in Shift JIS this byte is also the second half of some characters.
    if DOS_HOSTS.contains(&host) {
        name.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
    }
    name
}

/// The DOS time has no zone. It is taken as UTC, so that every mount shows the same.
fn modified(raw: &RawCommon, extra: &[u8]) -> Option<SystemTime> {
    let unix =
        extra_field(extra, 0x5455).filter(|body| body.first().is_some_and(|flags| flags & 1 != 0));
    if let Some(seconds) = unix.and_then(|body| body.le32(1).ok()) {
        return Some(time(seconds.into(), 0));
    }
    let ntfs =
        extra_field(extra, 0x000a).and_then(|body| extra_field(body.get(4..)?, 1)?.le64(0).ok());
    if let Some(ticks) = ntfs.filter(|&ticks| ticks > 0) {
        return Some(time(
            (ticks / 10_000_000) as i64 - NTFS_EPOCH,
            (ticks % 10_000_000) as u32 * 100,
        ));
    }
    let (date, clock) = (raw.date.get(), raw.time.get());
    let day = jiff::civil::Date::new(
        1980 + (date >> 9) as i16,
        (date >> 5 & 15) as i8,
        (date & 31) as i8,
    )
    .ok()?;
    let seconds =
        i64::from(clock >> 11) * 3600 + i64::from(clock >> 5 & 63) * 60 + i64::from(clock & 31) * 2;
    Some(time(day.duration_since(jiff::civil::date(1970, 1, 1)).as_secs() + seconds, 0))
}

impl Member {
    /// `origin` is the host system and the external attributes.
    pub fn new(
        raw: &RawCommon,
        name: &[u8],
        extra: &[u8],
        (host, attributes): (u8, u32),
        header_offset: u32,
        encoding: NameEncoding,
    ) -> Result<Self> {
        let narrow = [raw.size.get(), raw.stored_size.get(), header_offset];
        let mut wide = narrow.map(u64::from);
        if let Some(body) = extra_field(extra, 1) {
            // Some writers store all three values whether or not they overflow.
            let (has_all, mut at) = (body.len() >= 24, 0);
            for (value, narrow) in wide.iter_mut().zip(narrow) {
                if narrow == u32::MAX {
                    *value = body.le64(at).at(|| "zip64 field")?;
                }
                at += if has_all || narrow == u32::MAX { 8 } else { 0 };
            }
        }
        limits::check("a size or offset", wide.into_iter().fold(0, u64::max), i64::MAX as u64 / 2)?;
        let name_crc = crc32fast::hash(name);
        let name = decode_name(raw, name, extra, host, encoding);
        let mode = if UNIX_HOSTS.contains(&host) { attributes >> 16 } else { 0 };
        let kind = match Kind::from_mode(mode) {
            _ if name.ends_with(b"/") && wide[0] == 0 => Kind::Directory,
            Ok(Kind::Directory) if wide[0] == 0 => Kind::Directory,
            Ok(Kind::Symlink) => Kind::Symlink,
            // `zip -` marks what it read from a pipe as a pipe.
            _ => Kind::File,
        };
        Ok(Self {
            name: name.into(),
            name_crc,
            flags: raw.flags.get(),
            method: raw.method.get(),
            crc32: raw.crc32.get(),
            size: wide[0],
            size_is_known: true,
            stored_size: wide[1],
            header_offset: wide[2],
            bound: u64::MAX,
            complete: true,
            kind,
            permissions: (mode & 0o777 != 0).then_some(mode as u16 & 0o7777),
            modified: modified(raw, extra),
        })
    }

    pub fn stat(&self) -> Stat {
        let stat =
            Stat { times: self.modified.map(Times::all), ..Stat::plain(self.kind, self.size) };
        self.permissions.map_or(stat, |permissions| stat.readable_with(permissions))
    }

    pub fn is_encrypted(&self) -> bool {
        self.flags & ENCRYPTED != 0
    }

    pub fn method_name(&self) -> String {
        match (self.method, self.codec()) {
            (_, Some(codec)) => codec.name().into(),
            (0, _) => "stored".into(),
            (9, _) => "deflate64".into(),
            (98, _) => "ppmd".into(),
            (99, _) => "aes".into(),
            (other, _) => other.to_string(),
        }
    }

    pub fn codec(&self) -> Option<Codec> {
        match self.method {
            8 => Some(Codec::Deflate),
            12 => Some(Codec::Bzip2),
            14 => Some(Codec::Lzma),
            20 | 93 => Some(Codec::Zstd),
            95 => Some(Codec::Xz),
            _ => None,
        }
    }

    /// Where the data starts. Only the local header tells, as its extra area has its own length.
    pub fn data_offset(&self, zip: &Src) -> Result<u64> {
        let at = self.header_offset;
        let header = zip.read_vec(at, LOCAL_SIZE).at(|| "zip local header")?;
        ensure!(
            header.starts_with(LOCAL_MAGIC),
            Damaged,
            "there is no zip local header at byte {at:#x}"
        );
        Ok(at + LOCAL_SIZE + u64::from(header.le16(26)?) + u64::from(header.le16(28)?))
    }

    /// Fails if the local header tells another story than the directory.
    pub fn check_local_header(&self, zip: &Src) -> Result<()> {
        let raw: RawCommon = zip.read_record(self.header_offset + 6)?;
        let name = zip.read_vec(self.header_offset + LOCAL_SIZE, raw.name_length.get().into())?;
        let agrees = (crc32fast::hash(&name), raw.method.get(), raw.flags.get() & ENCRYPTED)
            == (self.name_crc, self.method, self.flags & ENCRYPTED);
        ensure!(
            agrees,
            Damaged,
            "its local header and the directory differ on its name, method or encryption"
        );
        Ok(())
    }

    pub fn open(&self, zip: &Src, env: &Env) -> Result<Src> {
        let at = self.header_offset;
        ensure!(!self.is_encrypted(), Unsupported, "the zip member at byte {at:#x} is encrypted");
        let (offset, size, stored_size) = (self.data_offset(zip)?, self.size, self.stored_size);
        ensure!(
            offset + stored_size <= self.bound,
            Damaged,
            "the zip member at byte {at:#x} overlaps what follows it at byte {:#x}",
            self.bound
        );
        let stored = zip.slice("zip", offset, stored_size);
        if self.method == 0 || (size, stored_size) == (0, 0) {
            ensure!(
                size == stored_size,
                Damaged,
                "the stored zip member at byte {at:#x} has {stored_size} bytes, not {size}"
            );
            return Ok(stored);
        }
        let Some(codec) = self.codec() else {
            let method = self.method_name();
            bail!(
                Unsupported,
                "the zip member at byte {at:#x} uses compression method {method}, which is not \
                 supported"
            );
        };
        let stored = if codec == Codec::Lzma { with_lzma_header(&stored, size)? } else { stored };
        let expected = Expected {
            len: self.size_is_known.then_some(size),
            crc32: self.complete.then_some(self.crc32),
            at_most: None,
        };
        Ok(Stream::open(codec, &stored, expected, &env.decoding))
    }
}

/// Zip has a version and a length before the LZMA properties, and no size after them.
fn with_lzma_header(stored: &Src, size: u64) -> Result<Src> {
    let parts = [
        stored.slice("zip", 4, 5),
        Memory::source(size.to_le_bytes()),
        stored.slice_from("zip", 9),
    ];
    ExtentMap::concat("zip", parts)
}
