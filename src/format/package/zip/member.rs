//! One member of a zip: its metadata, and its bytes.

use std::{mem::offset_of, time::SystemTime};

use super::{
    extra,
    records::{Flags, LOCAL_MAGIC, LOCAL_SIZE, RawCommon, RawLocal, method},
};
use crate::{
    codec::{Codec, Expected, Stream},
    error::{Context, Result},
    format::{
        Env, NameEncoding,
        files::{Kind, Stat, Times, dos_time},
        unix::PERMISSION_BITS,
    },
    limits,
    source::{ExtentMap, Memory, Slicing, Src},
};

/// The host systems on which a backslash separates folders.
const DOS_HOSTS: [u8; 4] = [0, 10, 11, 14];
/// The host systems that keep a Unix mode in the upper half of the external attributes.
const UNIX_HOSTS: [u8; 2] = [3, 19];
const ACCESS_BITS: u32 = 0o777;

pub struct Member {
    pub name: Box<[u8]>,
    /// The CRC of the name as stored, to compare with the local header's.
    name_crc: u32,
    pub flags: Flags,
    pub method: u16,
    pub crc32: u32,
    pub size: u64,
    /// This is false if `size` has lost its high bits, so that only decoding tells it.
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

fn decode_name(
    raw: &RawCommon,
    name: &[u8],
    extra: &[u8],
    host: u8,
    encoding: NameEncoding,
) -> Vec<u8> {
    let mut name = match extra::unicode_name(extra, name) {
        Some(unicode) => unicode.to_vec(),
        // Android writes UTF-8 without saying so.
        None if raw.flags().contains(Flags::UTF8_NAME) || str::from_utf8(name).is_ok() => {
            name.to_vec()
        }
        None => encoding.decode(name).into(),
    };
    // This must follow the decoding, since in Shift JIS the byte of a backslash is also the second
    // half of some characters.
    if DOS_HOSTS.contains(&host) {
        name.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
    }
    name
}

impl Member {
    /// `host` and `attributes` are the host system and the external attributes of a central entry.
    pub fn new(
        raw: &RawCommon,
        name: &[u8],
        extra: &[u8],
        (host, attributes): (u8, u32),
        header_offset: u32,
        encoding: NameEncoding,
    ) -> Result<Self> {
        let wide = extra::widen(extra, [raw.size.get(), raw.stored_size.get(), header_offset])?;
        limits::check("a size or offset", wide.into_iter().fold(0, u64::max), i64::MAX as u64 / 2)?;
        let [size, stored_size, header_offset] = wide;
        let name_crc = crc32fast::hash(name);
        let name = decode_name(raw, name, extra, host, encoding);
        let mode = if UNIX_HOSTS.contains(&host) { attributes >> 16 } else { 0 };
        let kind = match Kind::from_mode(mode) {
            _ if name.ends_with(b"/") && size == 0 => Kind::Directory,
            Ok(Kind::Directory) if size == 0 => Kind::Directory,
            Ok(Kind::Symlink) => Kind::Symlink,
            // `zip -` marks what it read from a pipe as a pipe.
            _ => Kind::File,
        };
        Ok(Self {
            name: name.into(),
            name_crc,
            flags: raw.flags(),
            method: raw.method.get(),
            crc32: raw.crc32.get(),
            size,
            size_is_known: true,
            stored_size,
            header_offset,
            bound: u64::MAX,
            complete: true,
            kind,
            permissions: (mode & ACCESS_BITS != 0).then_some(mode as u16 & PERMISSION_BITS),
            modified: extra::modified(extra).or_else(|| dos_time(raw.date.get(), raw.time.get())),
        })
    }

    pub fn stat(&self) -> Stat {
        let stat =
            Stat { times: self.modified.map(Times::all), ..Stat::plain(self.kind, self.size) };
        self.permissions.map_or(stat, |permissions| stat.readable_with(permissions))
    }

    pub fn is_encrypted(&self) -> bool {
        self.flags.contains(Flags::ENCRYPTED)
    }

    /// Whether the data is not compressed.
    pub fn is_stored(&self) -> bool {
        self.method == method::STORED
    }

    pub fn method_name(&self) -> String {
        match (self.method, self.codec()) {
            (_, Some(codec)) => codec.name().into(),
            (method::STORED, _) => "stored".into(),
            (method::PPMD, _) => "ppmd".into(),
            (method::AES, _) => "aes".into(),
            (other, _) => other.to_string(),
        }
    }

    pub fn codec(&self) -> Option<Codec> {
        match self.method {
            method::DEFLATE => Some(Codec::Deflate),
            method::DEFLATE64 => Some(Codec::Deflate64),
            method::BZIP2 => Some(Codec::Bzip2),
            method::LZMA => Some(Codec::Lzma),
            method::ZSTD | method::DEPRECATED_ZSTD => Some(Codec::Zstd),
            method::XZ => Some(Codec::Xz),
            _ => None,
        }
    }

    /// Where the data starts. Only the local header tells, as its extra area has its own length.
    pub fn data_offset(&self, zip: &Src) -> Result<u64> {
        let at = self.header_offset;
        let RawLocal { signature, common, .. } = zip.read_record(at).at(|| "zip local header")?;
        ensure!(signature == LOCAL_MAGIC, Damaged, "there is no zip local header at byte {at:#x}");
        let name_len = u64::from(common.name_length.get());
        Ok(at + LOCAL_SIZE + name_len + u64::from(common.extra_length.get()))
    }

    /// Fails if the local header disagrees with the directory.
    pub fn check_local_header(&self, zip: &Src) -> Result<()> {
        let raw: RawCommon =
            zip.read_record(self.header_offset + offset_of!(RawLocal, common) as u64)?;
        let name = zip.read_vec(self.header_offset + LOCAL_SIZE, raw.name_length.get().into())?;
        let agrees = crc32fast::hash(&name) == self.name_crc
            && raw.method == self.method
            && raw.flags().contains(Flags::ENCRYPTED) == self.is_encrypted();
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
        let offset = self.data_offset(zip)?;
        let size = self.size;
        let stored_size = self.stored_size;
        ensure!(
            offset + stored_size <= self.bound,
            Damaged,
            "the zip member at byte {at:#x} overlaps what follows it at byte {:#x}",
            self.bound
        );
        let stored = zip.slice("zip", offset, stored_size);
        if self.is_stored() || (size, stored_size) == (0, 0) {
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

/// Gives LZMA data the header of an `.lzma` file, which is the properties and then the size. A zip
/// has a version and a length before the properties, and no size after them.
fn with_lzma_header(stored: &Src, size: u64) -> Result<Src> {
    const PROPERTIES_OFFSET: u64 = 4;
    const PROPERTIES_SIZE: u64 = 5;
    let parts = [
        stored.slice("zip", PROPERTIES_OFFSET, PROPERTIES_SIZE),
        Memory::source(size.to_le_bytes()),
        stored.slice_from("zip", PROPERTIES_OFFSET + PROPERTIES_SIZE),
    ];
    ExtentMap::concat("zip", parts)
}
