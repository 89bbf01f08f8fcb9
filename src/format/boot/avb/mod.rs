//! Android Verified Boot 2: a vbmeta blob, at the start of a file or located by a footer.

mod descriptor;
pub mod verify;

use std::sync::Arc;

use descriptor::{Descriptor, key_digests};
use serde_json::{Value, json};
use zerocopy::{
    FromBytes,
    big_endian::{U32, U64},
};

use crate::{
    error::{Context, Result},
    format::{Content, Details, Opened, Request, extend},
    limits::{self, MIB},
    source::{Fields, Src, text},
};

const HEADER_SIZE: usize = 256;
const FOOTER_SIZE: u64 = 64;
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

/// Each pair is an offset and a size, in the authentication or the auxiliary block.
#[derive(FromBytes)]
#[repr(C)]
struct RawHeader {
    magic: [u8; 4],
    required_version: [U32; 2],
    authentication_size: U64,
    auxiliary_size: U64,
    algorithm_type: U32,
    hash: [U64; 2],
    signature: [U64; 2],
    public_key: [U64; 2],
    _public_key_metadata: [U64; 2],
    descriptors: [U64; 2],
    rollback_index: U64,
    flags: U32,
    rollback_index_location: U32,
    release_string: [u8; 48],
}

pub struct Vbmeta {
    header: RawHeader,
    /// The header and the auxiliary block: what the signature covers.
    signed: Vec<u8>,
    hash: Vec<u8>,
    signature: Vec<u8>,
    key: Vec<u8>,
    descriptors: Vec<Descriptor>,
    offset: u64,
    /// From the footer, if there is one: the size of the image before it was signed.
    original_size: Option<u64>,
}

pub fn probe(head: &[u8]) -> bool {
    head.starts_with(b"AVB0\0\0\0")
}

pub fn open(request: &Request) -> Result<Opened> {
    Ok(Opened {
        content: Content::Nothing,
        report: Arc::new(Vbmeta::read(request.source, 0)?.info()),
    })
}

/// Describes the vbmeta that the footer of `image` points to.
pub fn describe_footer(image: &Src) -> Result<Option<Details>> {
    Ok(Vbmeta::from_footer(image)?.map(|vbmeta| vbmeta.info()))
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
        let Some(at) = image.len()?.checked_sub(FOOTER_SIZE) else { return Ok(None) };
        let footer = image.read_vec(at, FOOTER_SIZE)?;
        if !footer.starts_with(b"AVBf") {
            return Ok(None);
        }
        let version = footer.be32(4)?;
        ensure!(
            version == 1,
            Unsupported,
            "the AVB footer at byte {at:#x} has major version {version}, not 1"
        );
        Ok(Some(Self {
            original_size: Some(footer.be64(12)?),
            ..Self::read(image, footer.be64(20)?)?
        }))
    }

    fn read(image: &Src, offset: u64) -> Result<Self> {
        Self::parse(image, offset).at(|| format!("vbmeta at byte {offset:#x}"))
    }

    fn parse(image: &Src, offset: u64) -> Result<Self> {
        let raw = image.read_vec(offset, HEADER_SIZE as u64)?;
        let header: RawHeader = raw.record(0)?;
        ensure!(header.magic == *b"AVB0", Damaged, "it has no magic");
        ensure!(
            header.required_version[0] == 1,
            Damaged,
            "it has major version {}, not 1",
            header.required_version[0]
        );
        let size = header.authentication_size.get().saturating_add(header.auxiliary_size.get());
        limits::check("its size", size, MIB)?;
        let blocks = image.read_vec(offset + HEADER_SIZE as u64, size)?;
        let (authentication, auxiliary) =
            blocks.split_at(header.authentication_size.get() as usize);
        let part = |block: &[u8], [offset, size]: [U64; 2]| {
            block.range(offset.get() as usize, size.get() as usize).map(<[u8]>::to_vec)
        };

        let (list, mut descriptors, mut position) =
            (part(auxiliary, header.descriptors)?, Vec::new(), 0);
        while position < list.len() {
            let read =
                || list.range(position, (list.be64(position + 8)? as usize).saturating_add(16));
            let (len, descriptor) = read()
                .and_then(|raw| Ok((raw.len(), Descriptor::parse(raw)?)))
                .at(|| format!("descriptor {}", descriptors.len()))?;
            descriptors.push(descriptor);
            position += len;
        }
        Ok(Self {
            signed: [&raw, auxiliary].concat(),
            hash: part(authentication, header.hash)?,
            signature: part(authentication, header.signature)?,
            key: part(auxiliary, header.public_key)?,
            header,
            descriptors,
            offset,
            original_size: None,
        })
    }

    fn algorithm(&self) -> &'static str {
        ALGORITHMS.get(self.header.algorithm_type.get() as usize).unwrap_or(&"unknown")
    }

    pub fn info(&self) -> Value {
        let header = &self.header;
        let mut info = json!({
            "vbmeta_offset": self.offset,
            "original_size": self.original_size,
            "required_version": format!("{}.{}", header.required_version[0], header.required_version[1]),
            "release": text(&header.release_string),
            "algorithm": self.algorithm(),
            "rollback_index": header.rollback_index.get(),
            "rollback_index_location": header.rollback_index_location.get(),
            "flags": header.flags.get(),
        });
        extend(&mut info, key_digests(&self.key));
        info["descriptors"] = self.descriptors.iter().map(Descriptor::info).collect();
        info
    }
}
