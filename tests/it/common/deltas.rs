//! The patches in `tests/data/delta.tar.xz`, which AOSP's own tools made.

use super::{Scratch, payload::*};

/// A scratch folder with a folder for each sample.
pub fn with_deltas() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(concat!("tar xf ", env!("CARGO_MANIFEST_DIR"), "/tests/data/delta.tar.xz"));
    scratch
}

/// The names of the samples that match a shell pattern.
pub fn samples(scratch: &Scratch, pattern: &str) -> Vec<String> {
    scratch.sh(&format!("ls -d {pattern}")).lines().map(String::from).collect()
}

fn take_varint(bytes: &mut &[u8]) -> u64 {
    let len = bytes.iter().position(|&byte| byte < 128).unwrap() + 1;
    let groups = bytes.split_off(..len).unwrap();
    groups.iter().rev().fold(0, |value, &byte| value << 7 | u64::from(byte & 127))
}

/// The number and the bytes of each field of a protobuf message that has the number `wanted`.
fn fields(mut message: &[u8], wanted: u64) -> Vec<(u64, &[u8])> {
    let mut found = Vec::new();
    while !message.is_empty() {
        let key = take_varint(&mut message);
        let number = take_varint(&mut message);
        let len = if key & 7 == 2 { number as usize } else { 0 };
        let bytes = message.split_off(..len).unwrap();
        found.extend((key >> 3 == wanted).then_some((number, bytes)));
    }
    found
}

fn number_in(message: &[u8], field: u64) -> u64 {
    fields(message, field).first().map_or(0, |&(number, _)| number)
}

/// One operation that patches, taken out of its payload.
#[derive(Clone)]
pub struct Patch {
    pub kind: u64,
    pub blob: Vec<u8>,
    pub old: Vec<u8>,
    pub new_len: usize,
}

/// The operations of `sample` that have both a source and a blob.
pub fn patches_of(scratch: &Scratch, sample: &str) -> Vec<Patch> {
    let payload = scratch.read(&format!("{sample}/payload.bin"));
    let old = scratch.read(&format!("{sample}/old/system.img"));
    let manifest_len = u64::from_be_bytes(payload[12..20].try_into().unwrap()) as usize;
    let signature_len = u32::from_be_bytes(payload[20..24].try_into().unwrap()) as usize;
    let (manifest, rest) = payload[24..].split_at(manifest_len);
    let blobs = &rest[signature_len..];
    let patch = |(_, operation): (u64, &[u8])| {
        let extents = |field| -> Vec<_> {
            let extent = |(_, bytes)| (number_in(bytes, 1), number_in(bytes, 2));
            fields(operation, field).into_iter().map(extent).collect()
        };
        let blob = &blobs[number_in(operation, 2) as usize..][..number_in(operation, 3) as usize];
        Patch {
            kind: number_in(operation, 1),
            blob: blob.to_vec(),
            old: blocks(&old, &extents(4)),
            new_len: extents(6).iter().map(|(_, count)| *count as usize * 4096).sum(),
        }
    };
    let patches = fields(fields(manifest, 13)[0].1, 8).into_iter().map(patch);
    patches.filter(|patch| !patch.blob.is_empty() && !patch.old.is_empty()).collect()
}

/// The base and the payload of a partition `odm` that has the results of `patches` end to end.
pub fn payload_of(patches: &[Patch]) -> (Vec<u8>, Vec<u8>) {
    let old: Vec<_> = patches.iter().flat_map(|patch| patch.old.clone()).collect();
    let mut source = (0, 0);
    let mut destination = (0, 0);
    let mut ops = Vec::new();
    for patch in patches {
        source = (source.0 + source.1, patch.old.len() as u64 / 4096);
        destination = (destination.0 + destination.1, patch.new_len as u64 / 4096);
        ops.push(op(patch.kind, patch.blob.clone(), &[destination]).from(&[source], Some(&old)));
    }
    let part = Part { name: "odm".into(), ops, fields: image_info(6, &old) };
    (old, payload(&[part]))
}
