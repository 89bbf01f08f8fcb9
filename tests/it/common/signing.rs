//! Signs payloads and zips with openssl.

use super::{Scratch, build::le32, filter, noise, payload::*};

/// A scratch folder with `NAME.key` and `NAME.pem` for rsa, other and ec.
pub fn with_keys() -> Scratch {
    let scratch = Scratch::new();
    for (name, kind) in
        [("rsa", "rsa:2048"), ("other", "rsa:2048"), ("ec", "ec -pkeyopt ec_paramgen_curve:P-256")]
    {
        let files = format!("-keyout {name}.key -out {name}.pem");
        scratch.sh(&format!("openssl req -x509 -nodes -subj /CN={name} {files} -newkey {kind}"));
    }
    scratch
}

pub fn sign(scratch: &Scratch, key: &str, digest: &str, data: &[u8]) -> Vec<u8> {
    filter(&format!("openssl dgst -{digest} -sign {}.key", scratch.path(key).display()), data)
}

pub fn signed_payload(scratch: &Scratch, key: &str) -> Vec<u8> {
    let signature_message = |mut signature: Vec<u8>| {
        let unpadded = [&[3 << 3 | 5], &le32(&[signature.len() as u32])[..]].concat();
        signature.resize(256, 0);
        message(1, &[message(2, &signature), unpadded].concat())
    };
    let (manifest, blobs) = encode(&[full("odm", &noise(1, 4096), 4096)]);
    let size = signature_message(Vec::new()).len();
    let head =
        metadata(&[manifest, number(4, blobs.len() as u64), number(5, size as u64)].concat(), size);
    let signatures = [&head[..], &[&head[..], &blobs].concat()]
        .map(|covered| signature_message(sign(scratch, key, "sha256", covered)));
    [&head[..], &signatures[0], &blobs, &signatures[1]].concat()
}

pub fn signed_zip(scratch: &Scratch, key: &str, mut archive: Vec<u8>) -> Vec<u8> {
    archive.truncate(archive.len() - 2);
    let command = format!(
        "openssl cms -sign -binary -noattr -outform DER -signer {0}.pem -inkey {0}.key",
        scratch.path(key).display()
    );
    let der = filter(&command, &archive);
    let distance = der.len() as u16 + 6;
    let len = der.len() as u16 + 24;
    [
        &archive[..],
        &len.to_le_bytes(),
        b"signed by SignApk\0",
        &der,
        &distance.to_le_bytes(),
        &[0xff; 2],
        &len.to_le_bytes(),
    ]
    .concat()
}
