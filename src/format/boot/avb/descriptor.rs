//! The descriptors in a vbmeta blob.

use bstr::ByteSlice;
use serde::{Serialize, Serializer};
use zerocopy::{
    FromBytes,
    big_endian::{U32, U64},
};

use crate::{
    codec::digest::sha256,
    error::{Context, Result},
    source::{Fields, hex, json::as_hex, text},
};

const TAG_PROPERTY: u64 = 0;
const TAG_HASHTREE: u64 = 1;
const TAG_HASH: u64 = 2;
const TAG_KERNEL_CMDLINE: u64 = 3;
const TAG_CHAIN_PARTITION: u64 = 4;

/// The start of every descriptor.
#[derive(FromBytes)]
#[repr(C)]
struct RawDescriptor {
    tag: U64,
    num_bytes_following: U64,
}

/// The key and the value follow this record, each with a NUL that its length does not count.
#[derive(FromBytes)]
#[repr(C)]
struct RawProperty {
    _parent: RawDescriptor,
    key_num_bytes: U64,
    value_num_bytes: U64,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawHashtree {
    _parent: RawDescriptor,
    _dm_verity_version: U32,
    image_size: U64,
    tree_offset: U64,
    tree_size: U64,
    data_block_size: U32,
    hash_block_size: U32,
    fec_num_roots: U32,
    _fec_offset: U64,
    _fec_size: U64,
    digest: RawDigest,
}

#[derive(FromBytes)]
#[repr(C)]
struct RawHash {
    _parent: RawDescriptor,
    image_size: U64,
    digest: RawDigest,
}

/// The last fields of both a hash and a hash-tree descriptor. The partition's name, the salt and
/// the digest follow them.
#[derive(FromBytes)]
#[repr(C)]
struct RawDigest {
    hash_algorithm: [u8; 32],
    partition_name_len: U32,
    salt_len: U32,
    digest_len: U32,
    _flags: U32,
    _reserved: [u8; 60],
}

/// The text follows this record.
#[derive(FromBytes)]
#[repr(C)]
struct RawKernelCmdline {
    _parent: RawDescriptor,
    _flags: U32,
    kernel_cmdline_length: U32,
}

/// The partition's name and the public key follow this record.
#[derive(FromBytes)]
#[repr(C)]
struct RawChainPartition {
    _parent: RawDescriptor,
    _rollback_index_location: U32,
    partition_name_len: U32,
    public_key_len: U32,
    _flags: U32,
    _reserved: [u8; 60],
}

#[derive(Serialize)]
#[serde(tag = "type", rename_all = "kebab-case")]
pub enum Descriptor {
    Property {
        key: String,
        value: String,
    },
    KernelCmdline {
        cmdline: String,
    },
    Chain {
        partition: String,
        #[serde(flatten)]
        key: Key,
    },
    Unknown {
        tag: u64,
    },
    #[serde(untagged)]
    Digest(Digest),
}

/// A hash or a hash-tree descriptor.
#[derive(Serialize)]
pub struct Digest {
    #[serde(rename = "type")]
    kind: &'static str,
    pub partition: String,
    pub image_size: u64,
    pub algorithm: String,
    #[serde(serialize_with = "as_hex")]
    pub salt: Vec<u8>,
    /// The digest of the whole image, or the root of the tree. It is empty if the device keeps it.
    #[serde(serialize_with = "as_hex")]
    pub digest: Vec<u8>,
    #[serde(flatten)]
    pub tree: Option<StoredTree>,
    /// The descriptor as stored, by which a copy of it in another vbmeta is recognised.
    #[serde(skip)]
    pub raw: Vec<u8>,
}

#[derive(Serialize)]
pub struct StoredTree {
    pub tree_offset: u64,
    pub tree_size: u64,
    pub block_size: u32,
    #[serde(skip)]
    pub hash_block_size: u32,
    fec_roots: u32,
}

/// A public key as stored. That of an unsigned vbmeta is empty.
pub struct Key(pub Vec<u8>);

/// avbtool shows a key by its SHA-1, and a device's boot screen by its SHA-256.
impl Serialize for Key {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        let mut digests = [None, None];
        if !self.0.is_empty() {
            let sha1 = <sha1::Sha1 as sha1::Digest>::digest(&self.0);
            digests = [Some(hex(&sha1)), Some(hex(&sha256(&self.0)))];
        }
        serializer.collect_map(["key_sha1", "key_sha256"].into_iter().zip(digests))
    }
}

/// The fields of the given `lengths` that follow each other from `start` on.
fn variable<const N: usize>(raw: &[u8], mut start: usize, lengths: [U32; N]) -> Result<[&[u8]; N]> {
    let mut fields = [&[][..]; N];
    for (field, len) in fields.iter_mut().zip(lengths) {
        *field = raw.range(start, len.get() as usize)?;
        start += field.len();
    }
    Ok(fields)
}

/// Parses the descriptors that follow each other in `list`.
pub fn parse_all(list: &[u8]) -> Result<Vec<Descriptor>> {
    let mut descriptors = Vec::new();
    let mut position = 0;
    while position < list.len() {
        let (descriptor, len) =
            parse_at(list, position).at(|| format!("descriptor {}", descriptors.len()))?;
        descriptors.push(descriptor);
        position += len;
    }
    Ok(descriptors)
}

/// The descriptor at `position`, and its length.
fn parse_at(list: &[u8], position: usize) -> Result<(Descriptor, usize)> {
    let RawDescriptor { tag, num_bytes_following } = list.record(position)?;
    let len = (num_bytes_following.get() as usize).saturating_add(size_of::<RawDescriptor>());
    Ok((Descriptor::parse(tag.get(), list.range(position, len)?)?, len))
}

impl Descriptor {
    /// `raw` is the whole descriptor, from its tag on.
    fn parse(tag: u64, raw: &[u8]) -> Result<Self> {
        Ok(match tag {
            TAG_PROPERTY => {
                let fixed: RawProperty = raw.record(0)?;
                let start = size_of::<RawProperty>();
                let key = raw.range(start, fixed.key_num_bytes.get() as usize)?;
                let value =
                    raw.range(start + key.len() + 1, fixed.value_num_bytes.get() as usize)?;
                Self::Property { key: text(key), value: value.to_str_lossy().into() }
            }
            TAG_HASHTREE => {
                let fixed: RawHashtree = raw.record(0)?;
                let tree = StoredTree {
                    tree_offset: fixed.tree_offset.get(),
                    tree_size: fixed.tree_size.get(),
                    block_size: fixed.data_block_size.get(),
                    hash_block_size: fixed.hash_block_size.get(),
                    fec_roots: fixed.fec_num_roots.get(),
                };
                let digest =
                    Digest::parse(raw, size_of::<RawHashtree>(), fixed.image_size, &fixed.digest)?;
                Self::Digest(Digest { kind: "hashtree", tree: Some(tree), ..digest })
            }
            TAG_HASH => {
                let fixed: RawHash = raw.record(0)?;
                let start = size_of::<RawHash>();
                Self::Digest(Digest::parse(raw, start, fixed.image_size, &fixed.digest)?)
            }
            TAG_KERNEL_CMDLINE => {
                let fixed: RawKernelCmdline = raw.record(0)?;
                let [cmdline] =
                    variable(raw, size_of::<RawKernelCmdline>(), [fixed.kernel_cmdline_length])?;
                Self::KernelCmdline { cmdline: text(cmdline) }
            }
            TAG_CHAIN_PARTITION => {
                let fixed: RawChainPartition = raw.record(0)?;
                let lengths = [fixed.partition_name_len, fixed.public_key_len];
                let [partition, key] = variable(raw, size_of::<RawChainPartition>(), lengths)?;
                Self::Chain { partition: text(partition), key: Key(key.into()) }
            }
            _ => Self::Unknown { tag },
        })
    }
}

impl Digest {
    /// `raw` is the whole descriptor, and its fields of variable length begin at `start`.
    fn parse(raw: &[u8], start: usize, image_size: U64, fixed: &RawDigest) -> Result<Self> {
        let lengths = [fixed.partition_name_len, fixed.salt_len, fixed.digest_len];
        let [partition, salt, digest] = variable(raw, start, lengths)?;
        Ok(Self {
            kind: "hash",
            partition: text(partition),
            image_size: image_size.get(),
            algorithm: text(&fixed.hash_algorithm),
            salt: salt.into(),
            digest: digest.into(),
            tree: None,
            raw: raw.into(),
        })
    }
}
