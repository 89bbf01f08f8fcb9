//! Writes the structures of Android Verified Boot.

use super::{Scratch, build::be32, from_hex, padded, payload::sha256, signing::sign};

fn be64(words: &[usize]) -> Vec<u8> {
    words.iter().flat_map(|&word| (word as u64).to_be_bytes()).collect()
}

fn descriptor(tag: usize, body: Vec<u8>) -> Vec<u8> {
    let body = padded(body, 8);
    [be64(&[tag, body.len()]), body].concat()
}

fn digest_fields(algorithm: &str, name: &str, digest: &[u8]) -> Vec<u8> {
    [
        &padded(algorithm.into(), 32)[..],
        &be32(&[name.len() as u32, 4, digest.len() as u32]),
        &[0; 64],
        name.as_bytes(),
        b"salt",
        digest,
    ]
    .concat()
}

pub fn hash_descriptor(name: &str, data: &[u8]) -> Vec<u8> {
    descriptor(
        2,
        [be64(&[data.len()]), digest_fields("sha256", name, &sha256(&[b"salt", data].concat()))]
            .concat(),
    )
}

pub fn avb_key(scratch: &Scratch, key: &str) -> Vec<u8> {
    let modulus =
        from_hex(&scratch.sh(&format!("openssl rsa -in {key}.key -noout -modulus | cut -d= -f2")));
    [be32(&[2048, 0]), modulus, vec![0; 256]].concat()
}

pub fn vbmeta(signer: Option<(&Scratch, &str)>, descriptors: &[u8]) -> Vec<u8> {
    let key = signer.map_or(Vec::new(), |(scratch, key)| avb_key(scratch, key));
    let auxiliary = padded([descriptors, &key].concat(), 64);
    let signed = usize::from(signer.is_some());
    let places = [
        0,
        32 * signed,
        32 * signed,
        256 * signed,
        descriptors.len(),
        key.len(),
        0,
        0,
        0,
        descriptors.len(),
    ];
    let header = padded(
        [
            &b"AVB0"[..],
            &be32(&[1, 0]),
            &be64(&[320 * signed, auxiliary.len()]),
            &be32(&[signed as u32]),
            &be64(&places),
        ]
        .concat(),
        256,
    );
    let covered = [&header[..], &auxiliary].concat();
    let authentication = signer.map_or(Vec::new(), |(scratch, key)| {
        [sha256(&covered), sign(scratch, key, "sha256", &covered)].concat()
    });
    [header, padded(authentication, 64), auxiliary].concat()
}

pub fn with_footer(image: &[u8], vbmeta: &[u8]) -> Vec<u8> {
    let footer = padded(
        [&b"AVBf"[..], &be32(&[1, 0]), &be64(&[image.len(), image.len(), vbmeta.len()])].concat(),
        64,
    );
    [image, vbmeta, &vec![0; 4096 - 64 - vbmeta.len()], &footer].concat()
}

/// Describes a hash tree that directly follows its data.
pub fn hashtree_descriptor(
    name: &str,
    algorithm: &str,
    data: &[u8],
    tree: &[u8],
    root: &[u8],
) -> Vec<u8> {
    let fields = [
        be32(&[1]),
        be64(&[data.len(), data.len(), tree.len()]),
        be32(&[4096, 4096, 0]),
        be64(&[0, 0]),
        digest_fields(algorithm, name, root),
    ];
    descriptor(1, fields.concat())
}

/// Hands the partition `name` over to the vbmeta that is signed with `key`.
pub fn chain_descriptor(name: &str, key: &[u8]) -> Vec<u8> {
    let lengths = be32(&[1, name.len() as u32, key.len() as u32]);
    descriptor(4, [&lengths[..], &[0; 64], name.as_bytes(), key].concat())
}
