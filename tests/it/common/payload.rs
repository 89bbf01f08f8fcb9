//! Writes update payloads.

use sha2::{Digest, Sha256};

use super::{Scratch, filter};

pub fn sha256(bytes: &[u8]) -> Vec<u8> {
    Sha256::digest(bytes).to_vec()
}

fn varint(value: u64) -> Vec<u8> {
    if value < 128 {
        vec![value as u8]
    } else {
        [vec![value as u8 | 128], varint(value >> 7)].concat()
    }
}

pub fn number(field: u64, value: u64) -> Vec<u8> {
    [varint(field << 3), varint(value)].concat()
}

pub fn message(field: u64, bytes: &[u8]) -> Vec<u8> {
    [&varint(field << 3 | 2), &varint(bytes.len() as u64), bytes].concat()
}

pub fn extent(field: u64, (start, blocks): (u64, u64)) -> Vec<u8> {
    message(field, &[number(1, start), number(2, blocks)].concat())
}

// These are the types of operation.
pub const REPLACE: u64 = 0;
pub const REPLACE_BZ: u64 = 1;
pub const IN_PLACE_BSDIFF: u64 = 3;
pub const SOURCE_COPY: u64 = 4;
pub const SOURCE_BSDIFF: u64 = 5;
pub const ZERO: u64 = 6;
pub const DISCARD: u64 = 7;
pub const REPLACE_XZ: u64 = 8;
pub const PUFFDIFF: u64 = 9;
pub const BROTLI_BSDIFF: u64 = 10;
pub const ZUCCHINI: u64 = 11;
pub const LZ4DIFF_BSDIFF: u64 = 12;
pub const REPLACE_ZSTD: u64 = 14;

#[derive(Clone)]
pub struct Op {
    pub kind: u64,
    pub blob: Vec<u8>,
    /// Further fields, encoded.
    pub fields: Vec<u8>,
}

pub fn op(kind: u64, blob: Vec<u8>, destination: &[(u64, u64)]) -> Op {
    Op { kind, blob, fields: destination.iter().flat_map(|&blocks| extent(6, blocks)).collect() }
}

impl Op {
    /// Adds source extents, with their hash if `old` is given.
    pub fn from(mut self, source: &[(u64, u64)], old: Option<&[u8]>) -> Self {
        self.fields.extend(source.iter().flat_map(|&blocks| extent(4, blocks)));
        self.fields
            .extend(old.map(|old| message(9, &sha256(&blocks(old, source)))).unwrap_or_default());
        self
    }
}

pub fn blocks(image: &[u8], extents: &[(u64, u64)]) -> Vec<u8> {
    extents
        .iter()
        .flat_map(|&(start, count)| &image[start as usize * 4096..][..count as usize * 4096])
        .copied()
        .collect()
}

pub struct Part {
    pub name: String,
    pub ops: Vec<Op>,
    pub fields: Vec<u8>,
}

pub fn image_info(field: u64, image: &[u8]) -> Vec<u8> {
    message(field, &[number(1, image.len() as u64), message(2, &sha256(image))].concat())
}

pub fn part(name: &str, image: &[u8], ops: Vec<Op>) -> Part {
    Part { name: name.into(), ops, fields: image_info(7, image) }
}

/// A partition that `ops` make of `old`.
pub fn delta(name: &str, old: &[u8], new: &[u8], ops: Vec<Op>) -> Part {
    Part { name: name.into(), ops, fields: [image_info(6, old), image_info(7, new)].concat() }
}

/// A partition written whole, in zstd operations of `size` bytes.
pub fn full(name: &str, image: &[u8], size: usize) -> Part {
    let compress = |(index, data): (usize, &[u8])| {
        op(
            REPLACE_ZSTD,
            filter("zstd -1q", data),
            &[((index * size / 4096) as u64, data.len().div_ceil(4096) as u64)],
        )
    };
    part(name, image, image.chunks(size).enumerate().map(compress).collect())
}

/// The manifest and the blobs.
pub fn encode(parts: &[Part]) -> (Vec<u8>, Vec<u8>) {
    let mut manifest = number(3, 4096);
    let mut blobs = Vec::new();
    for part in parts {
        let mut body = [message(1, part.name.as_bytes()), part.fields.clone()].concat();
        for op in &part.ops {
            let mut fields = [number(1, op.kind), op.fields.clone()].concat();
            if !op.blob.is_empty() {
                fields.extend(
                    [
                        number(2, blobs.len() as u64),
                        number(3, op.blob.len() as u64),
                        message(8, &sha256(&op.blob)),
                    ]
                    .concat(),
                );
            }
            body.extend(message(8, &fields));
            blobs.extend(&op.blob);
        }
        manifest.extend(message(13, &body));
    }
    (manifest, blobs)
}

pub fn metadata(manifest: &[u8], signature_size: usize) -> Vec<u8> {
    [
        b"CrAU",
        &2_u64.to_be_bytes()[..],
        &(manifest.len() as u64).to_be_bytes(),
        &(signature_size as u32).to_be_bytes(),
        manifest,
    ]
    .concat()
}

pub fn payload(parts: &[Part]) -> Vec<u8> {
    let (manifest, blobs) = encode(parts);
    [metadata(&manifest, 0), blobs].concat()
}

pub fn bsdiff(old: &[u8], new: &[u8]) -> Vec<u8> {
    let scratch = Scratch::with("old", old);
    scratch.write("new", new);
    scratch.sh("bsdiff old new patch");
    scratch.read("patch")
}
