//! What `info` shows of a vbmeta blob.

use serde::Serialize;

use super::{
    Vbmeta,
    descriptor::{Descriptor, Digest},
};
use crate::{
    codec::digest::sha256,
    error::Result,
    format::{Details, details},
    source::{hex, text},
};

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
    key: KeyDigests,
    descriptors: Vec<DescriptorInfo<'a>>,
}

/// avbtool shows a key by its SHA-1, and a device's boot screen by its SHA-256.
#[derive(Serialize)]
struct KeyDigests {
    key_sha1: Option<String>,
    key_sha256: Option<String>,
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
enum DescriptorInfo<'a> {
    Property {
        key: &'a str,
        value: &'a str,
    },
    Hash(DigestInfo<'a>),
    Hashtree {
        #[serde(flatten)]
        digest: DigestInfo<'a>,
        tree_offset: u64,
        tree_size: u64,
        block_size: u32,
        fec_roots: u32,
    },
    KernelCmdline {
        cmdline: &'a str,
    },
    Chain {
        partition: &'a str,
        #[serde(flatten)]
        key: KeyDigests,
    },
    Unknown {
        tag: u64,
    },
}

#[derive(Serialize)]
struct DigestInfo<'a> {
    partition: &'a str,
    image_size: u64,
    algorithm: &'a str,
    salt: String,
    digest: String,
}

pub fn describe(vbmeta: &Vbmeta) -> Result<Details> {
    let header = &vbmeta.header;
    details(&Info {
        vbmeta_offset: vbmeta.offset,
        original_size: vbmeta.original_size,
        required_version: format!(
            "{}.{}",
            header.required_version_major, header.required_version_minor
        ),
        release: text(&header.release_string),
        algorithm: vbmeta.algorithm(),
        rollback_index: header.rollback_index.get(),
        rollback_index_location: header.rollback_index_location.get(),
        flags: header.flags.get(),
        key: KeyDigests::new(&vbmeta.key),
        descriptors: vbmeta.descriptors.iter().map(DescriptorInfo::new).collect(),
    })
}

impl KeyDigests {
    /// An unsigned vbmeta has an empty key, which has no digests.
    fn new(key: &[u8]) -> Self {
        if key.is_empty() {
            return Self { key_sha1: None, key_sha256: None };
        }
        let sha1 = <sha1::Sha1 as sha1::Digest>::digest(key);
        Self { key_sha1: Some(hex(&sha1)), key_sha256: Some(hex(&sha256(key))) }
    }
}

impl<'a> DescriptorInfo<'a> {
    fn new(descriptor: &'a Descriptor) -> Self {
        match descriptor {
            Descriptor::Property { key, value } => Self::Property { key, value },
            Descriptor::Digest(digest) => match &digest.tree {
                None => Self::Hash(DigestInfo::new(digest)),
                Some(tree) => Self::Hashtree {
                    digest: DigestInfo::new(digest),
                    tree_offset: tree.offset,
                    tree_size: tree.size,
                    block_size: tree.data_block,
                    fec_roots: tree.fec_roots,
                },
            },
            Descriptor::CommandLine(cmdline) => Self::KernelCmdline { cmdline },
            Descriptor::Chain { partition, key } => {
                Self::Chain { partition, key: KeyDigests::new(key) }
            }
            Descriptor::Unknown(tag) => Self::Unknown { tag: *tag },
        }
    }
}

impl<'a> DigestInfo<'a> {
    fn new(digest: &'a Digest) -> Self {
        Self {
            partition: &digest.partition,
            image_size: digest.image_size,
            algorithm: &digest.algorithm,
            salt: hex(&digest.salt),
            digest: hex(&digest.digest),
        }
    }
}
