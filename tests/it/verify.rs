//! Each kind of check passes on a sound input, and fails when one byte is flipped.

use crate::common::{
    build::{Chunk::*, *},
    payload::*,
    *,
};

/// The status and the detail of every `check` in the report on `arguments`.
#[track_caller]
fn findings(scratch: &Scratch, arguments: &str, check: &str) -> Vec<(String, String)> {
    let ran = scratch.run(&format!("fwmount verify --json {arguments}"));
    let report: serde_json::Value =
        serde_json::from_str(&ran.out).unwrap_or_else(|_| panic!("{}", ran.err));
    assert_eq!(ran.status, i32::from(report["failed"] != 0));
    let text = |value: &serde_json::Value| value.as_str().unwrap().to_string();
    let checks =
        report["checks"].as_array().unwrap().iter().filter(|finding| finding["check"] == check);
    checks.map(|finding| (text(&finding["status"]), text(&finding["detail"]))).collect()
}

#[track_caller]
fn assert_status(scratch: &Scratch, arguments: &str, check: &str, status: &str) {
    let found = findings(scratch, arguments, check);
    assert!(found.iter().any(|finding| finding.0 == status), "{check} on {arguments}: {found:?}");
}

/// `check` passes on `bytes`, and fails when any one of the bytes at `offsets` is flipped.
#[track_caller]
fn catches(check: &str, bytes: &[u8], offsets: &[usize]) {
    let scratch = Scratch::with("a.img", bytes);
    assert_status(&scratch, "a.img", check, "passed");
    scratch.sh("fwmount verify a.img");
    for &offset in offsets {
        let mut bad = bytes.to_vec();
        bad[offset] ^= 1;
        scratch.write("a.img", bad);
        assert_status(&scratch, "a.img", check, "failed");
    }
}

#[test]
fn sparse_crcs_by_either_rule() {
    let chunks = [Raw(vec![0xaa; 4096]), Fill(3, [1, 2, 3, 4]), Skip(2)];
    for (crc, rule) in
        [(0x7d42_835d, "by libsparse's reader"), (0xa8c7_ae6c, "by libsparse's writer")]
    {
        let image = sparse(&[&chunks[..], &[Crc(crc)]].concat());
        catches("sparse-crc", &image, &[100, 4148, image.len() - 1]);
        assert_has(&findings(&Scratch::with("a.img", image), "a.img", "sparse-crc")[0].1, &[rule]);
    }
    let mut image = sparse(&chunks);
    assert_status(&Scratch::with("a.img", &image), "a.img", "sparse-checksum", "not checked");
    image[24..28].copy_from_slice(&crc32fast::hash(&expand(4096, &chunks, 0)).to_le_bytes());
    catches("sparse-checksum", &image, &[24, 100]);
}

#[test]
fn zip_crcs_at_any_depth() {
    let data = noise(1, 5000);
    for method in [STORED, DEFLATED] {
        let inner = zip(&[("a", method, &data)]);
        catches("zip-crc", &inner, &[1000, 30, inner.len() - 69 + 8]);
        let nested = zip(&[("inner.zip", STORED, &flipped(inner, 1000))]);
        assert_status(&Scratch::with("a.zip", nested), "a.zip", "zip-crc", "failed");
    }
}

#[test]
fn ota_properties() {
    let ota = with_firmware().read("fw/in/ota.zip");
    catches("ota-property-files", &ota, &[position(&ota, b"payload.bin:") + 12]);
    catches(
        "payload-properties",
        &ota,
        &[MIB, position(&ota, b"METADATA_HASH=") + 20, position(&ota, b"FILE_SIZE=") + 11],
    );
}

#[test]
fn tar_md5() {
    let scratch = Scratch::with("file", noise(1, 5000));
    scratch.sh("tar cf a.tar file; md5sum a.tar >> a.tar");
    let tar = scratch.read("a.tar");
    catches("tar-md5", &tar, &[1000, tar.len() - 20]);
}

#[test]
fn stream_checksums() {
    let data = noise(1, 100_000);
    for command in [
        "lz4 -q",
        "lz4 -q -BX --no-frame-crc",
        "lz4 -q -B4 -BD",
        "gzip",
        "xz",
        "xz --block-size 30K",
        "zstd -q",
        "bzip2",
    ] {
        catches("stream-checksum", &filter(command, &data), &[50_000]);
    }
    for command in ["lz4 -ql", "xz -C none", "zstd -q --no-check"] {
        assert_status(
            &Scratch::with("a", filter(command, &data)),
            "a",
            "stream-checksum",
            "not checked",
        );
    }
    let table = dt_table(1, &[(filter("gzip", &dtb("A")), 2)]);
    catches("stream-checksum", &table, &[table.len() - 6]);
}

#[test]
fn super_checksums_of_every_copy() {
    catches(
        "super-checksum",
        &lp::simple("odm", &[1; 4096]),
        &[4096 + 41, 8192 + 41, 12288 + 130, 12288 + 3 * lp::SLOT_SIZE + 130],
    );
}

#[test]
fn superblock_checksums() {
    let scratch = Scratch::with("tree/file", "text");
    scratch.sh("mkfs.erofs --quiet a.img tree");
    catches("superblock-checksum", &scratch.read("a.img"), &[1024 + 50]);
    scratch.sh("mke2fs -q -t ext4 -d tree b.img 4M; head -c 1M b.img > short.img");
    catches("superblock-checksum", &scratch.read("b.img"), &[1024 + 0x78]);
    assert_status(&scratch, "short.img", "structure", "failed");
}

#[test]
fn payload_hashes() {
    let image = noise(1, 8192);
    let bytes = payload(&[full("odm", &image, 4096)]);
    catches("payload-operations", &bytes, &[bytes.len() - 100]);
    catches("payload-partition", &bytes, &[position(&bytes, &sha256(&image))]);
}

/// A scratch folder with `NAME.key` and `NAME.pem` for rsa, other and ec.
fn keys() -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(
        "new() { openssl req -x509 -nodes -subj /CN=$1 -keyout $1.key -out $1.pem -newkey ${@:2}; }
                new rsa rsa:2048; new other rsa:2048; new ec ec -pkeyopt ec_paramgen_curve:P-256",
    );
    scratch
}

fn sign(scratch: &Scratch, key: &str, digest: &str, data: &[u8]) -> Vec<u8> {
    filter(&format!("openssl dgst -{digest} -sign {}.key", scratch.path(key).display()), data)
}

fn signed_payload(scratch: &Scratch, key: &str) -> Vec<u8> {
    let wrap = |mut signature: Vec<u8>| {
        let unpadded = [&[3 << 3 | 5], &le32(&[signature.len() as u32])[..]].concat();
        signature.resize(256, 0);
        message(1, &[message(2, &signature), unpadded].concat())
    };
    let ((manifest, blobs), size) =
        (encode(&[full("odm", &noise(1, 4096), 4096)]), wrap(Vec::new()).len());
    let head =
        metadata(&[manifest, number(4, blobs.len() as u64), number(5, size as u64)].concat(), size);
    let signatures = [&head[..], &[&head[..], &blobs].concat()]
        .map(|covered| wrap(sign(scratch, key, "sha256", covered)));
    [&head[..], &signatures[0], &blobs, &signatures[1]].concat()
}

fn signed_zip(scratch: &Scratch, key: &str, mut archive: Vec<u8>) -> Vec<u8> {
    archive.truncate(archive.len() - 2);
    let command = format!(
        "openssl cms -sign -binary -noattr -outform DER -signer {0}.pem -inkey {0}.key",
        scratch.path(key).display()
    );
    let der = filter(&command, &archive);
    let (distance, len) = (der.len() as u16 + 6, der.len() as u16 + 24);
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

#[test]
fn payload_and_zip_signatures() {
    let scratch = keys();
    for key in ["rsa", "ec"] {
        let (bytes, cert) = (signed_payload(&scratch, key), scratch.read(&format!("{key}.pem")));
        let ota = signed_zip(
            &scratch,
            key,
            zip(&[
                ("payload.bin", STORED, &bytes),
                ("META-INF/com/android/otacert", DEFLATED, &cert),
            ]),
        );
        catches(
            "payload-signature",
            &ota,
            &[position(&ota, b"odm"), 41 + bytes.len() - 1000, 41 + bytes.len() - 240],
        );
        catches("zip-signature", &ota, &[10, 1000, ota.len() - 20, ota.len() - 3]);
        scratch.write("ota.zip", ota);
        scratch.write("payload.bin", bytes);
        assert_has(
            &scratch.sh("fwmount verify ota.zip"),
            &["enclosed certificate, which shows integrity, not origin"],
        );
        assert_status(&scratch, "payload.bin", "payload-signature", "not checked");
        scratch.sh(&format!("openssl x509 -in {key}.pem -outform DER -out der; openssl x509 -in {key}.pem -pubkey -noout > public"));
        for check in ["payload-signature", "zip-signature"] {
            assert_status(&scratch, "--cert der ota.zip", check, "passed");
            assert_status(&scratch, "--cert public ota.zip", check, "passed");
            assert_status(&scratch, "--cert other.pem ota.zip", check, "failed");
        }
    }
    scratch.refused("fwmount verify --cert rsa.key ota.zip", &["rsa.key", "not a certificate"]);
}

fn be64(words: &[usize]) -> Vec<u8> {
    words.iter().flat_map(|&word| (word as u64).to_be_bytes()).collect()
}

fn padded(mut bytes: Vec<u8>, unit: usize) -> Vec<u8> {
    bytes.resize(bytes.len().next_multiple_of(unit), 0);
    bytes
}

fn from_hex(text: &str) -> Vec<u8> {
    text.trim()
        .as_bytes()
        .chunks(2)
        .map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap())
        .collect()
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

fn avb_key(scratch: &Scratch, key: &str) -> Vec<u8> {
    let modulus =
        from_hex(&scratch.sh(&format!("openssl rsa -in {key}.key -noout -modulus | cut -d= -f2")));
    [be32(&[2048, 0]), modulus, vec![0; 256]].concat()
}

pub fn vbmeta(signer: Option<(&Scratch, &str)>, descriptors: &[u8]) -> Vec<u8> {
    let key = signer.map_or(Vec::new(), |(scratch, key)| avb_key(scratch, key));
    let (auxiliary, signed) =
        (padded([descriptors, &key].concat(), 64), usize::from(signer.is_some()));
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

#[test]
fn avb_signature_and_hash() {
    let (scratch, data) = (keys(), noise(1, 8192));
    let image =
        with_footer(&data, &vbmeta(Some((&scratch, "rsa")), &hash_descriptor("boot", &data)));
    catches("avb-hash", &image, &[5000]);
    catches(
        "avb-signature",
        &image,
        &[8192 + 31, 8192 + 119, 8192 + 256, 8192 + 300, 8192 + 576 + 140],
    );
    scratch.write("boot.img", image);
    let footer = &scratch.json("fwmount info --json boot.img")["avb_footer"];
    assert_eq!(from_hex(footer["key_sha256"].as_str().unwrap()), sha256(&avb_key(&scratch, "rsa")));
    assert_eq!(footer["descriptors"][0]["partition"], "boot");
}

#[test]
fn avb_hash_trees_made_by_veritysetup() {
    let data = mixed(1, 300 * 4096);
    for algorithm in ["sha1", "sha256", "sha512"] {
        let scratch = Scratch::with("data", &data);
        let root = scratch.sh(&format!("veritysetup format --no-superblock -h {algorithm} --salt 73616c74 data tree | awk '/^Root/ {{ print $3 }}'"));
        let tree = scratch.read("tree");
        let fields = [
            be32(&[1]),
            be64(&[data.len(), data.len(), tree.len()]),
            be32(&[4096, 4096, 0]),
            be64(&[0, 0]),
            digest_fields(algorithm, "odm", &from_hex(&root)),
        ];
        let image = with_footer(
            &[&data[..], &tree].concat(),
            &vbmeta(None, &descriptor(1, fields.concat())),
        );
        catches("avb-hashtree", &image, &[data.len() - 1, data.len() + 5000]);
        assert_status(&Scratch::with("a.img", image), "a.img", "avb-signature", "not checked");
    }
}

#[test]
fn vbmeta_is_checked_against_the_partitions_present() {
    let (scratch, data) = (keys(), noise(1, 8192));
    let chain = |key: &[u8]| {
        descriptor(4, [&be32(&[1, 6, key.len() as u32])[..], &[0; 64], b"system", key].concat())
    };
    let top = |key: &[u8]| {
        vbmeta(Some((&scratch, "rsa")), &[hash_descriptor("odm", &data), chain(key)].concat())
    };
    scratch.write("vbmeta.img", top(&avb_key(&scratch, "other")));
    scratch.write("super.img", lp::simple("odm_a", &data));
    scratch.write("system.img", with_footer(&data, &vbmeta(Some((&scratch, "other")), &[])));
    for check in ["avb-hash", "avb-chain"] {
        assert_status(&scratch, "vbmeta.img", check, "not checked");
        assert_status(&scratch, "*.img", check, "passed");
    }
    scratch.write("super.img", lp::simple("odm_a", &flipped(data.clone(), 5)));
    scratch.write("vbmeta.img", top(&flipped(avb_key(&scratch, "other"), 100)));
    for check in ["avb-hash", "avb-chain"] {
        assert_status(&scratch, "*.img", check, "failed");
    }
}

#[test]
fn the_report_gives_the_digests_that_sha256sum_does() {
    let scratch = with_firmware();
    for package in ["ota.zip", "AP.tar.md5", "factory.zip", "block-ota.zip"] {
        let (report, sums) = (
            scratch.sh(&format!("fwmount verify fw/in/{package}")),
            scratch.sh(&format!("sha256sum fw/in/{package} fw/raw/system.img")),
        );
        assert_has(
            &report,
            &[
                &sums.lines().map(|line| &line[..64]).collect::<Vec<_>>()[..],
                &["integrity, not origin"],
            ]
            .concat(),
        );
    }
}

#[test]
fn a_layer_that_does_not_open_fails() {
    let (image, bytes) =
        (sparse(&[Raw(noise(1, 8192))]), payload(&[full("odm", &noise(1, 8192), 4096)]));
    for cut in [&image[..5000], &bytes[..5000], &zip(&[("a", STORED, &image)])[..5000]] {
        for input in [cut.to_vec(), zip(&[("inner", STORED, cut)])] {
            let scratch = Scratch::with("a", input);
            assert_eq!(
                [
                    scratch.run("fwmount verify a").status,
                    scratch.run("fwmount verify --salvage a").status
                ],
                [1, 1]
            );
        }
    }
}
