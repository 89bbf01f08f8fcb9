//! A Linux kernel, as a folder with its banner and the configuration that is built into it.

use std::sync::Arc;

use bstr::ByteSlice;
use serde::Serialize;

use crate::{
    codec::{Codec, Expected, Stream, lzo},
    error::Result,
    format::{
        Clues, Env, Opened, Request,
        archive::{Archive, Entry},
        details, layers,
    },
    limits::{KIB, MAX_TABLE, MAX_UNIT, MIB},
    source::{Fields, Memory, Slicing, Src},
};

/// The magics of an arm64 `Image`, an ARM `zImage` and an x86 `bzImage`, each with its offset.
const ARM64: (usize, &[u8]) = (0x38, b"ARM\x64");
const SELF_EXTRACTING: [(usize, &[u8]); 2] = [(0x24, b"\x18\x28\x6f\x01"), (0x202, b"HdrS")];

const BANNER: &[u8] = b"Linux version ";
const LONGEST_BANNER: usize = 1024;
/// The configuration is a gzip stream between these.
const CONFIG_START: &[u8] = b"IKCFG_ST\x1f\x8b";
const CONFIG_MARK: usize = b"IKCFG_ST".len();
const CONFIG_END: &[u8] = b"IKCFG_ED";
/// A distribution's configuration takes 70 KiB.
const LONGEST_CONFIG: usize = MIB as usize;

/// The decompressor of a self-extracting kernel is shorter than this, and has few false magics.
const LONGEST_STUB: usize = 256 * KIB as usize;
const MOST_CANDIDATES: usize = 16;

#[derive(Serialize)]
struct Info {
    banner: Option<String>,
    has_config: bool,
}

#[derive(Default)]
struct Facts {
    banner: Option<Vec<u8>>,
    packed_config: Option<Vec<u8>>,
}

pub fn is_named(name: &[u8]) -> bool {
    name == b"kernel" || name.ends_with(b"-dtb")
}

pub fn has_magic(head: &[u8]) -> bool {
    SELF_EXTRACTING.iter().chain([&ARM64]).any(|(at, magic)| head.has(*at, magic))
}

/// A kernel shows by its head, whatever it is called. One without a known magic is searched for its
/// banner, but only if it is a section of that name.
pub fn is_kernel(source: &Src, head: &[u8], clues: &Clues, env: &Arc<Env>) -> bool {
    // Elsewhere `kernel` is any file, and a listing must not search it.
    let is_section = clues.container.is_none_or(|format| format.role.is_cut_into_parts());
    has_magic(head)
        || (is_named(clues.name) && is_section && holds_kernel(source, env).unwrap_or(false))
}

fn holds_kernel(source: &Src, env: &Arc<Env>) -> Result<bool> {
    let image = layers::unwrap(source.clone(), env, |_| false)?;
    Ok(has_magic(&image.head) || examine_unwrapped(&image, env)?.is_anything())
}

pub fn open(request: &Request) -> Result<Opened> {
    let found = examine(request.source, request.env)?;
    let info = details(&Info {
        banner: found.banner.as_ref().map(|banner| banner.to_str_lossy().into()),
        has_config: found.packed_config.is_some(),
    })?;
    Ok(Opened::files(Archive::of(found.into_entries(request.env))?, Arc::new(info)))
}

/// The files `version` and `config`, as far as the kernel has them.
pub fn facts(request: &Request) -> Result<Vec<(String, Entry)>> {
    Ok(examine(request.source, request.env)?.into_entries(request.env))
}

fn examine(source: &Src, env: &Arc<Env>) -> Result<Facts> {
    examine_unwrapped(&layers::unwrap(source.clone(), env, |_| false)?, env)
}

fn examine_unwrapped(image: &layers::Detected, env: &Arc<Env>) -> Result<Facts> {
    if image.head.starts_with(lzo::MAGIC) {
        return search(&lzo::open(&image.source, &env.decoding.cache)?);
    }
    if !SELF_EXTRACTING.iter().any(|(at, magic)| image.head.has(*at, magic)) {
        return search(&image.source);
    }
    let stub = image.source.read_up_to(0, LONGEST_STUB)?;
    let stream_starts = (0..stub.len())
        .filter(|&at| stub[at..].starts_with(lzo::MAGIC) || Codec::detect(&stub[at..]).is_some());
    for offset in stream_starts.take(MOST_CANDIDATES) {
        let stored = image.source.slice_from("kernel", offset as u64);
        let inner = match Codec::detect(&stub[offset..]) {
            Some(codec) => codec.open(&stored, &env.decoding, false),
            None => lzo::open(&stored, &env.decoding.cache),
        };
        match inner.and_then(|inner| search(&inner)) {
            Ok(found) if found.is_anything() => return Ok(found),
            Err(error) if !error.is_lasting() => return Err(error),
            _ => {}
        }
    }
    // What a search of the packed bytes finds would be the literals of a stream, with pieces missing.
    Ok(Facts::default())
}

/// Reads `image` until it has given both things.
fn search(image: &Src) -> Result<Facts> {
    let mut found = Facts::default();
    let mut is_banner_final = false;
    for offset in (0..MAX_UNIT).step_by(MIB as usize) {
        // The reads overlap, so that one of them has the whole of each banner.
        let bytes = image.read_up_to(offset, MIB as usize + LONGEST_BANNER)?;
        for banner in banners(&bytes) {
            // Since Linux 6.1 a placeholder without a build number comes before the real one.
            let has_build_number =
                banner.windows(2).any(|pair| pair[0] == b'#' && pair[1].is_ascii_digit());
            if !is_banner_final && (has_build_number || found.banner.is_none()) {
                found.banner = Some(banner.to_vec());
                is_banner_final = has_build_number;
            }
        }
        if found.packed_config.is_none()
            && let Some(at) = bytes.find(CONFIG_START)
        {
            found.packed_config = Some(read_config(image, offset + (at + CONFIG_MARK) as u64)?);
        }
        if bytes.len() <= MIB as usize || (is_banner_final && found.packed_config.is_some()) {
            break;
        }
    }
    Ok(found)
}

/// The kernel has the same words in a format string too, but there no digit follows them.
fn banners(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    bytes.find_iter(BANNER).filter_map(|start| {
        let rest = &bytes[start..bytes.len().min(start + LONGEST_BANNER)];
        let banner = &rest[..rest.find_byteset(b"\n\0")?];
        let is_text = !banner.iter().any(u8::is_ascii_control);
        if is_text && banner.get(BANNER.len())?.is_ascii_digit() { Some(banner) } else { None }
    })
}

fn read_config(image: &Src, offset: u64) -> Result<Vec<u8>> {
    let mut bytes = image.read_up_to(offset, LONGEST_CONFIG)?;
    bytes.truncate(bytes.find(CONFIG_END).unwrap_or(bytes.len()));
    Ok(bytes)
}

impl Facts {
    fn is_anything(&self) -> bool {
        self.banner.is_some() || self.packed_config.is_some()
    }

    fn into_entries(self, env: &Env) -> Vec<(String, Entry)> {
        let mut entries = Vec::new();
        if let Some(mut banner) = self.banner {
            banner.push(b'\n');
            entries.push(("version".into(), Entry::file(Memory::source(banner))));
        }
        if let Some(packed) = self.packed_config {
            let expected = Expected { at_most: Some(MAX_TABLE), ..Expected::default() };
            let config =
                Stream::open(Codec::Gzip, &Memory::source(packed), expected, &env.decoding);
            entries.push(("config".into(), Entry::file(config)));
        }
        entries
    }
}
