//! The descriptors in a vbmeta blob.

use serde_json::{Value, json};

use crate::{
    codec::digest::sha256,
    error::Result,
    source::{Fields, hex, text},
};

pub enum Descriptor {
    Property { key: String, value: String },
    Digest(Digest),
    CommandLine(String),
    Chain { partition: String, key: Vec<u8> },
    Unknown(u64),
}

/// A hash or a hash-tree descriptor.
pub struct Digest {
    pub partition: String,
    pub image_size: u64,
    pub algorithm: String,
    pub salt: Vec<u8>,
    /// Of the whole image, or the root of the tree. Empty if the device keeps it.
    pub digest: Vec<u8>,
    pub tree: Option<Tree>,
    /// The descriptor as stored, to know it when it comes again.
    pub raw: Vec<u8>,
}

pub struct Tree {
    pub offset: u64,
    pub size: u64,
    pub data_block: u32,
    pub hash_block: u32,
    fec_roots: u32,
}

/// The variable fields that start at `start`, whose `N` lengths are at `lengths`.
fn variable<const N: usize>(raw: &[u8], lengths: usize, mut start: usize) -> Result<[&[u8]; N]> {
    let mut fields = [&[][..]; N];
    for (index, field) in fields.iter_mut().enumerate() {
        *field = raw.range(start, raw.be32(lengths + 4 * index)? as usize)?;
        start += field.len();
    }
    Ok(fields)
}

impl Descriptor {
    /// `raw` starts with the tag and the length.
    pub fn parse(raw: &[u8]) -> Result<Self> {
        let digest = |image_size: usize, algorithm: usize, fixed: usize, tree| {
            let [partition, salt, digest] = variable(raw, algorithm + 32, fixed)?;
            let (image_size, algorithm) = (raw.be64(image_size)?, text(raw.range(algorithm, 32)?));
            Ok(Self::Digest(Digest {
                partition: text(partition),
                image_size,
                algorithm,
                salt: salt.into(),
                digest: digest.into(),
                tree,
                raw: raw.into(),
            }))
        };
        match raw.be64(0)? {
            0 => {
                let key = raw.range(32, raw.be64(16)? as usize)?;
                let value = raw.range(33 + key.len(), raw.be64(24)? as usize)?;
                Ok(Self::Property { key: text(key), value: String::from_utf8_lossy(value).into() })
            }
            1 => {
                let tree = Tree {
                    offset: raw.be64(28)?,
                    size: raw.be64(36)?,
                    data_block: raw.be32(44)?,
                    hash_block: raw.be32(48)?,
                    fec_roots: raw.be32(52)?,
                };
                digest(20, 72, 180, Some(tree))
            }
            2 => digest(16, 24, 132, None),
            3 => Ok(Self::CommandLine(text(variable::<1>(raw, 20, 24)?[0]))),
            4 => variable(raw, 20, 92).map(|[partition, key]| Self::Chain {
                partition: text(partition),
                key: key.into(),
            }),
            tag => Ok(Self::Unknown(tag)),
        }
    }

    pub fn info(&self) -> Value {
        match self {
            Self::Property { key, value } => {
                json!({ "type": "property", "key": key, "value": value })
            }
            Self::CommandLine(text) => json!({ "type": "kernel-cmdline", "cmdline": text }),
            Self::Chain { partition, key } => {
                let mut info = json!({ "type": "chain", "partition": partition });
                crate::format::extend(&mut info, key_digests(key));
                info
            }
            Self::Unknown(tag) => json!({ "type": "unknown", "tag": tag }),
            Self::Digest(Digest {
                partition, image_size, algorithm, salt, digest, tree, ..
            }) => {
                let kind = if tree.is_some() { "hashtree" } else { "hash" };
                let mut info = json!({
                    "type": kind,
                    "partition": partition,
                    "image_size": image_size,
                    "algorithm": algorithm,
                    "salt": hex(salt),
                    "digest": hex(digest),
                });
                if let Some(tree) = tree {
                    let more = json!({
                        "tree_offset": tree.offset,
                        "tree_size": tree.size,
                        "block_size": tree.data_block,
                        "fec_roots": tree.fec_roots,
                    });
                    crate::format::extend(&mut info, more);
                }
                info
            }
        }
    }
}

/// avbtool shows a key by its SHA-1, and a device's boot screen by its SHA-256.
pub fn key_digests(key: &[u8]) -> Value {
    let sha1 = <sha1::Sha1 as sha1::Digest>::digest(key);
    json!({
        "key_sha1": (!key.is_empty()).then(|| hex(&sha1)),
        "key_sha256": (!key.is_empty()).then(|| hex(&sha256(key))),
    })
}
