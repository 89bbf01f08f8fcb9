//! Android Verified Boot 2: a vbmeta blob, at the start of a file or located by a footer.

mod descriptor;
pub mod verify;

use std::sync::Arc;

use descriptor::{Descriptor, Key};
use serde::Serialize;
use zerocopy::{
    FromBytes,
    big_endian::{U32, U64},
};

use crate::{
    error::{Context, Result},
    format::{Content, Details, Opened, Request, details},
    limits::{self, MIB},
    source::{Fields, Src, text},
};

const HEADER_SIZE: usize = size_of::<RawHeader>();
const FOOTER_SIZE: usize = size_of::<RawFooter>();
/// The names of the values of `algorithm_type`.
const ALGORITHMS: [&str; 9] = [
    "NONE",
    "SHA256_RSA2048",
    "SHA256_RSA4096",
    "SHA256_RSA8192",
    "SHA512_RSA2048",
    "SHA512_RSA4096",
    "SHA512_RSA8192",
    "MLDSA65",
    "MLDSA87",
];

/// The last bytes of a partition that carries its own vbmeta.
#[derive(FromBytes)]
#[repr(C)]
struct RawFooter {
    magic: [u8; 4],
    version_major: U32,
    _version_minor: U32,
    original_image_size: U64,
    vbmeta_offset: U64,
    _vbmeta_size: U64,
    _reserved: [u8; 28],
}

/// Two blocks follow the header. The authentication block holds the hash and the signature, and
/// the auxiliary block holds the key and the descriptors.
#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 4],
    required_version_major: U32,
    required_version_minor: U32,
    authentication_size: U64,
    auxiliary_size: U64,
    algorithm_type: U32,
    hash: RawRange,
    signature: RawRange,
    public_key: RawRange,
    _public_key_metadata: RawRange,
    descriptors: RawRange,
    rollback_index: U64,
    flags: U32,
    rollback_index_location: U32,
    release_string: [u8; 48],
    _reserved: [u8; 80],
}

/// A part of the authentication or the auxiliary block.
#[derive(FromBytes)]
#[repr(C)]
struct RawRange {
    offset: U64,
    size: U64,
}

impl RawRange {
    fn of<'a>(&self, block: &'a [u8]) -> Result<&'a [u8]> {
        block.range(self.offset.get() as usize, self.size.get() as usize)
    }
}

pub struct Vbmeta {
    header: RawHeader,
    /// The header and the auxiliary block: what the signature covers.
    signed: Vec<u8>,
    hash: Vec<u8>,
    signature: Vec<u8>,
    key: Key,
    descriptors: Vec<Descriptor>,
    offset: u64,
    /// The size of the image before it was signed, which only a footer gives.
    pub original_size: Option<u64>,
}

#[derive(Serialize)]
struct Info<'a> {
    vbmeta_offset: u64,
    original_size: Option<u64>,
    required_version: String,
    release: String,
    algorithm: &'static str,
    rollback_index: u64,
    rollback_index_location: u32,
    flags: u32,
    #[serde(flatten)]
    key: &'a Key,
    descriptors: &'a [Descriptor],
}

pub fn probe(head: &[u8]) -> bool {
    head.starts_with(b"AVB0\0\0\0")
}

pub fn open(request: &Request) -> Result<Opened> {
    let info = Vbmeta::read(request.source, 0)?.describe()?;
    Ok(Opened { content: Content::Nothing, report: Arc::new(info) })
}

/// Describes the vbmeta that the footer of `image` points to.
pub fn describe_footer(image: &Src) -> Result<Option<Details>> {
    let Some(vbmeta) = Vbmeta::from_footer(image)? else { return Ok(None) };
    vbmeta.describe().map(Some)
}

impl Vbmeta {
    /// The vbmeta that `image` is, or that its footer points to.
    pub fn find(image: &Src) -> Result<Option<Self>> {
        match Self::from_footer(image)? {
            None if probe(&image.read_up_to(0, 8)?) => Self::read(image, 0).map(Some),
            found => Ok(found),
        }
    }

    pub fn from_footer(image: &Src) -> Result<Option<Self>> {
        let Some(at) = image.len()?.checked_sub(FOOTER_SIZE as u64) else { return Ok(None) };
        let footer: RawFooter = image.read_record(at)?;
        if footer.magic != *b"AVBf" {
            return Ok(None);
        }
        let version = footer.version_major.get();
        ensure!(
            version == 1,
            Unsupported,
            "the AVB footer at byte {at:#x} has major version {version}, not 1"
        );
        let vbmeta = Self::read(image, footer.vbmeta_offset.get())?;
        Ok(Some(Self { original_size: Some(footer.original_image_size.get()), ..vbmeta }))
    }

    fn read(image: &Src, offset: u64) -> Result<Self> {
        Self::parse(image, offset).at(|| format!("vbmeta at byte {offset:#x}"))
    }

    fn parse(image: &Src, offset: u64) -> Result<Self> {
        let raw = image.read_vec(offset, HEADER_SIZE as u64)?;
        let header: RawHeader = raw.record(0)?;
        ensure!(header.magic == *b"AVB0", Damaged, "it has no magic");
        let version = header.required_version_major.get();
        ensure!(version == 1, Damaged, "it has major version {version}, not 1");
        let size = header.authentication_size.get().saturating_add(header.auxiliary_size.get());
        limits::check("its size", size, MIB)?;
        let blocks = image.read_vec(offset + HEADER_SIZE as u64, size)?;
        let (authentication, auxiliary) =
            blocks.split_at(header.authentication_size.get() as usize);
        let descriptors = descriptor::parse_all(header.descriptors.of(auxiliary)?)?;
        Ok(Self {
            signed: [&raw, auxiliary].concat(),
            hash: header.hash.of(authentication)?.to_vec(),
            signature: header.signature.of(authentication)?.to_vec(),
            key: Key(header.public_key.of(auxiliary)?.to_vec()),
            header,
            descriptors,
            offset,
            original_size: None,
        })
    }

    fn describe(&self) -> Result<Details> {
        let header = &self.header;
        details(&Info {
            vbmeta_offset: self.offset,
            original_size: self.original_size,
            required_version: format!(
                "{}.{}",
                header.required_version_major, header.required_version_minor
            ),
            release: text(&header.release_string),
            algorithm: self.algorithm(),
            rollback_index: header.rollback_index.get(),
            rollback_index_location: header.rollback_index_location.get(),
            flags: header.flags.get(),
            key: &self.key,
            descriptors: &self.descriptors,
        })
    }

    fn algorithm(&self) -> &'static str {
        ALGORITHMS.get(self.header.algorithm_type.get() as usize).unwrap_or(&"unknown")
    }
}
