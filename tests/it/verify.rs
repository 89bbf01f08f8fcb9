//! Each kind of check passes on a sound input, and fails when one byte is flipped.

use crate::common::{
    build::{Chunk::*, *},
    payload::*,
    *,
};

/// `check` passes on `bytes`, and fails when any one of the bytes at `offsets` is flipped.
#[track_caller]
fn catches(check: &str, bytes: &[u8], offsets: &[usize]) {
    let scratch = Scratch::with("a.img", bytes);
    scratch.assert_status("a.img", check, "passed");
    scratch.sh("fwmount verify a.img");
    for &offset in offsets {
        let mut bad = bytes.to_vec();
        bad[offset] ^= 1;
        scratch.write("a.img", bad);
        scratch.assert_status("a.img", check, "failed");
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
        assert_has(&Scratch::with("a.img", image).findings("a.img", "sparse-crc")[0].1, &[rule]);
    }
    let mut image = sparse(&chunks);
    Scratch::with("a.img", &image).assert_status("a.img", "sparse-checksum", "not checked");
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
        Scratch::with("a.zip", nested).assert_status("a.zip", "zip-crc", "failed");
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
        Scratch::with("a", filter(command, &data)).assert_status(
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
    scratch.assert_status("short.img", "structure", "failed");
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
        scratch.assert_status("payload.bin", "payload-signature", "not checked");
        scratch.sh(&format!("openssl x509 -in {key}.pem -outform DER -out der; openssl x509 -in {key}.pem -pubkey -noout > public"));
        for check in ["payload-signature", "zip-signature"] {
            scratch.assert_status("--cert der ota.zip", check, "passed");
            scratch.assert_status("--cert public ota.zip", check, "passed");
            scratch.assert_status("--cert other.pem ota.zip", check, "failed");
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
        Scratch::with("a.img", image).assert_status("a.img", "avb-signature", "not checked");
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
        scratch.assert_status("vbmeta.img", check, "not checked");
        scratch.assert_status("*.img", check, "passed");
    }
    scratch.write("super.img", lp::simple("odm_a", &flipped(data.clone(), 5)));
    scratch.write("vbmeta.img", top(&flipped(avb_key(&scratch, "other"), 100)));
    for check in ["avb-hash", "avb-chain"] {
        scratch.assert_status("*.img", check, "failed");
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

#[test]
fn a_footer_with_two_digests_is_checked_by_its_own_whatever_the_file_is_called() {
    let data = crate::boot::boot_v4(&noise(1, 4096), b"");
    for other_len in [100, data.len()] {
        let descriptors =
            [hash_descriptor("dtbo", &noise(2, other_len)), hash_descriptor("boot", &data)];
        catches("avb-hash", &with_footer(&data, &vbmeta(None, &descriptors.concat())), &[5000]);
    }
}

#[test]
fn a_vbmeta_is_checked_against_dumps() {
    let data = noise(1, 8192);
    for (vbmeta_name, name) in
        [("vbmeta.bin", "logo.bin"), ("vbmeta.img", "logo.bin"), ("VBMETA.IMG", "LOGO.IMG")]
    {
        let scratch = Scratch::with(vbmeta_name, vbmeta(None, &hash_descriptor("logo", &data)));
        scratch.write(name, &data);
        scratch.assert_status(".", "avb-hash", "passed");
        scratch.write(name, flipped(data.clone(), 5));
        scratch.assert_status(".", "avb-hash", "failed");
    }
}

#[test]
fn a_vbmeta_is_held_only_against_its_own_slot() {
    let current = noise(1, 8192);
    let scratch = Scratch::with("super.img", lp::simple("system_a", &current));
    scratch.write("vbmeta_a.img", vbmeta(None, &hash_descriptor("system", &current)));
    scratch.write("vbmeta_b.img", vbmeta(None, &hash_descriptor("system", &noise(2, 8192))));
    let statuses: Vec<_> =
        scratch.findings(".", "avb-hash").into_iter().map(|found| found.0).collect();
    assert_eq!(statuses, ["passed", "not checked"]);
    scratch.write("system_b.img", &current);
    scratch.assert_status(".", "avb-hash", "failed");
}

#[test]
fn a_partition_that_is_a_gzip_file_is_checked_as_stored() {
    let logo = filter("gzip", &mixed(1, 9000));
    let padded_logo = padded(logo, 8192);
    let descriptor = hash_descriptor("logo", &padded_logo);
    catches("avb-hash", &with_footer(&padded_logo, &vbmeta(None, &descriptor)), &[8000]);

    let scratch = Scratch::with("logo.img", padded_logo);
    scratch.write("vbmeta.img", vbmeta(None, &descriptor));
    scratch.assert_status(".", "avb-hash", "passed");
}

#[test]
fn a_logical_partition_that_only_begins_like_gzip_is_not_damaged() {
    let partition = [&[0x1f, 0x8b, 8, 0][..], &noise(1, 8188)].concat();
    Scratch::with("super.img", lp::simple("logo", &partition)).sh("fwmount verify super.img");
}

#[test]
fn with_a_certificate_an_unsigned_package_fails() {
    let scratch = keys();
    let unsigned = payload(&[full("odm", &noise(1, 4096), 4096)]);
    let ota = zip(&[("payload.bin", STORED, &unsigned)]);
    scratch.write("payload.bin", unsigned);
    scratch.write("ota.zip", &ota);
    scratch.write("signed.zip", signed_zip(&scratch, "rsa", ota));
    scratch.write("images.zip", zip(&[("boot.img", STORED, b"boot")]));
    scratch.write("odm.img", sparse(&[Raw(noise(1, 4096))]));
    scratch.sh("fwmount verify --cert rsa.pem signed.zip");
    for (inputs, check) in [
        ("ota.zip", "zip-signature"),
        ("payload.bin", "payload-signature"),
        ("images.zip", "signature"),
        ("odm.img", "signature"),
        ("signed.zip images.zip", "signature"),
    ] {
        scratch.sh(&format!("fwmount verify {inputs}"));
        scratch.assert_status(&format!("--cert rsa.pem {inputs}"), check, "failed");
    }
}

#[test]
fn a_limit_of_fwmount_is_no_damage_of_the_input() {
    let scratch = Scratch::with("a.zst", filter("zstd -q --long=30", &mixed(1, MIB)));
    scratch.assert_status("a.zst", "stream-checksum", "not checked");
    scratch.sh("fwmount verify a.zst");
}

#[test]
fn the_last_line_says_when_nothing_could_be_checked() {
    let scratch = Scratch::with("plain.img", sparse(&[Raw(noise(1, 4096)), Skip(9)]));
    scratch.write("a.zip", zip(&[("a", STORED, b"text")]));
    assert_has(&scratch.sh("fwmount verify plain.img | tail -1"), &["Nothing could be checked"]);
    assert!(!scratch.sh("fwmount verify a.zip").contains("Nothing could be checked"));
}

#[test]
fn the_id_of_a_boot_image_passes_or_is_not_checked() {
    let scratch = Scratch::with("kernel", noise(1, 5000));
    scratch.write("dtb", dtb("A"));
    for version in ["0", "1", "2 --dtb dtb"] {
        scratch.sh(&format!(
            "mkbootimg --kernel kernel --ramdisk dtb -o boot.img --header_version {version}"
        ));
        scratch.assert_status("boot.img", "boot-id", "passed");
        scratch.write("boot.img", flipped(scratch.read("boot.img"), 3000));
        scratch.assert_status("boot.img", "boot-id", "not checked");
    }
}

#[test]
fn without_fingerprints_nothing_is_hashed_but_losses_still_show() {
    let scratch = Scratch::with("userdata.img", sparse(&[Raw(noise(1, 4096)), Skip(30 << 18)]));
    let report = scratch.json("fwmount verify --json --no-fingerprints userdata.img");
    assert_eq!(report["partitions"][0]["size"], (30_u64 << 30) + 4096);
    assert!(report["partitions"][0]["sha256"].is_null() && report["inputs"][0]["sha256"].is_null());

    scratch.write("super.img", &lp::simple("odm", &noise(1, 8192))[..lp::DATA + 4096]);
    scratch.assert_status("--no-fingerprints super.img", "read", "failed");
}

#[test]
fn the_json_names_the_version_that_made_it() {
    let scratch = Scratch::with("a.zip", zip(&[("a", STORED, b"text")]));
    let version = &scratch.json("fwmount verify --json a.zip")["fwmount_version"];
    assert_eq!(format!("fwmount {}\n", version.as_str().unwrap()), scratch.sh("fwmount --version"));
}
