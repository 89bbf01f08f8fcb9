//! Each kind of check passes on a sound input, and fails when one byte is flipped.

use crate::common::{
    build::{Chunk::*, *},
    payload::*,
    signing::*,
    *,
};

#[test]
fn sparse_crcs_are_checked_by_either_rule() {
    let chunks = [Raw(vec![0xaa; 4096]), Fill(3, [1, 2, 3, 4]), Skip(2)];
    for (crc, rule) in
        [(0x7d42_835d, "by libsparse's reader"), (0xa8c7_ae6c, "by libsparse's writer")]
    {
        let image = sparse(&[&chunks[..], &[Crc(crc)]].concat());
        assert_catches_flips("sparse-crc", &image, &[100, 4148, image.len() - 1]);
        assert_has(&Scratch::with("a.img", image).findings("a.img", "sparse-crc")[0].1, &[rule]);
    }
}

#[test]
fn the_checksum_in_a_sparse_header_is_checked_if_it_is_set() {
    let chunks = [Raw(vec![0xaa; 4096]), Fill(3, [1, 2, 3, 4]), Skip(2)];
    let mut image = sparse(&chunks);
    Scratch::with("a.img", &image).assert_status("a.img", "sparse-checksum", "not checked");
    image[24..28].copy_from_slice(&crc32fast::hash(&expand(4096, &chunks, 0)).to_le_bytes());
    assert_catches_flips("sparse-checksum", &image, &[24, 100]);
}

#[test]
fn zip_crcs_are_checked_at_any_depth() {
    let data = noise(1, 5000);
    for method in [STORED, DEFLATED] {
        let inner = zip(&[("a", method, &data)]);
        assert_catches_flips("zip-crc", &inner, &[1000, 30, inner.len() - 69 + 8]);
        let nested = zip(&[("inner.zip", STORED, &flipped(inner, 1000))]);
        Scratch::with("a.zip", nested).assert_status("a.zip", "zip-crc", "failed");
    }
}

#[test]
fn ota_properties_are_checked() {
    let ota = with_firmware().read("fw/in/ota.zip");
    assert_catches_flips("ota-property-files", &ota, &[position(&ota, b"payload.bin:") + 12]);
    assert_catches_flips(
        "payload-properties",
        &ota,
        &[MIB, position(&ota, b"METADATA_HASH=") + 20, position(&ota, b"FILE_SIZE=") + 11],
    );
}

#[test]
fn the_md5_after_a_tar_is_checked() {
    let scratch = Scratch::with("file", noise(1, 5000));
    scratch.sh("tar cf a.tar file
                md5sum a.tar >> a.tar");
    let tar = scratch.read("a.tar");
    assert_catches_flips("tar-md5", &tar, &[1000, tar.len() - 20]);
}

#[test]
fn stream_checksums_are_checked() {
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
        assert_catches_flips("stream-checksum", &filter(command, &data), &[50_000]);
    }
}

#[test]
fn a_stream_without_a_checksum_is_not_checked() {
    let data = noise(1, 100_000);
    for command in ["lz4 -ql", "xz -C none", "zstd -q --no-check"] {
        Scratch::with("a", filter(command, &data)).assert_status(
            "a",
            "stream-checksum",
            "not checked",
        );
    }
}

#[test]
fn the_checksum_of_a_compressed_dt_table_entry_is_checked() {
    let table = dt_table(1, &[(filter("gzip", &dtb("A")), 2)]);
    assert_catches_flips("stream-checksum", &table, &[table.len() - 6]);
}

#[test]
fn every_copy_of_the_super_metadata_is_checked() {
    assert_catches_flips(
        "super-checksum",
        &lp::simple("odm", &[1; 4096]),
        &[4096 + 41, 8192 + 41, 12288 + 130, 12288 + 3 * lp::SLOT_SIZE + 130],
    );
}

#[test]
fn superblock_checksums_are_checked() {
    let scratch = Scratch::with("tree/file", "text");
    scratch.sh("mkfs.erofs --quiet a.img tree");
    assert_catches_flips("superblock-checksum", &scratch.read("a.img"), &[1024 + 50]);
    scratch.sh("mke2fs -q -t ext4 -d tree b.img 4M");
    assert_catches_flips("superblock-checksum", &scratch.read("b.img"), &[1024 + 0x78]);
}

#[test]
fn a_file_system_that_is_longer_than_its_image_fails() {
    let scratch = Scratch::with("tree/file", "text");
    scratch.sh("mke2fs -q -t ext4 -d tree a.img 4M
                head -c 1M a.img > short.img");
    scratch.assert_status("short.img", "structure", "failed");
}

#[test]
fn payload_hashes_are_checked() {
    let image = noise(1, 8192);
    let bytes = payload(&[full("odm", &image, 4096)]);
    assert_catches_flips("payload-operations", &bytes, &[bytes.len() - 100]);
    assert_catches_flips("payload-partition", &bytes, &[position(&bytes, &sha256(&image))]);
}

#[test]
fn payload_and_zip_signatures_are_checked() {
    let scratch = with_keys();
    for key in ["rsa", "ec"] {
        let bytes = signed_payload(&scratch, key);
        let cert = scratch.read(&format!("{key}.pem"));
        let ota = signed_zip(
            &scratch,
            key,
            zip(&[
                ("payload.bin", STORED, &bytes),
                ("META-INF/com/android/otacert", DEFLATED, &cert),
            ]),
        );
        assert_catches_flips(
            "payload-signature",
            &ota,
            &[position(&ota, b"odm"), 41 + bytes.len() - 1000, 41 + bytes.len() - 240],
        );
        assert_catches_flips("zip-signature", &ota, &[10, 1000, ota.len() - 20, ota.len() - 3]);
        scratch.write("ota.zip", ota);
        scratch.write("payload.bin", bytes);
        assert_has(
            &scratch.sh("fwmount verify ota.zip"),
            &["enclosed certificate, which shows integrity, not origin"],
        );
        scratch.assert_status("payload.bin", "payload-signature", "not checked");
        scratch.sh(&format!(
            "openssl x509 -in {key}.pem -outform DER -out der
             openssl x509 -in {key}.pem -pubkey -noout > public"
        ));
        for check in ["payload-signature", "zip-signature"] {
            scratch.assert_status("--cert der ota.zip", check, "passed");
            scratch.assert_status("--cert public ota.zip", check, "passed");
            scratch.assert_status("--cert other.pem ota.zip", check, "failed");
        }
    }
    scratch.refused("fwmount verify --cert rsa.key ota.zip", &["rsa.key", "not a certificate"]);
}

#[test]
fn the_report_gives_the_digests_that_sha256sum_does() {
    let scratch = with_firmware();
    for package in ["ota.zip", "AP.tar.md5", "factory.zip", "block-ota.zip"] {
        let report = scratch.sh(&format!("fwmount verify fw/in/{package}"));
        let sums = scratch.sh(&format!("sha256sum fw/in/{package} fw/raw/system.img"));
        let digests: Vec<_> = sums.lines().map(|line| &line[..64]).collect();
        assert_has(&report, &digests);
        assert_has(&report, &["integrity, not origin"]);
    }
}

#[test]
fn a_layer_that_does_not_open_fails() {
    let image = sparse(&[Raw(noise(1, 8192))]);
    let bytes = payload(&[full("odm", &noise(1, 8192), 4096)]);
    for cut in [&image[..5000], &bytes[..5000], &zip(&[("a", STORED, &image)])[..5000]] {
        for input in [cut.to_vec(), zip(&[("inner", STORED, cut)])] {
            let scratch = Scratch::with("a", input);
            assert_eq!(scratch.run("fwmount verify a").status, 1);
            assert_eq!(scratch.run("fwmount verify --salvage a").status, 1);
        }
    }
}

#[test]
fn a_logical_partition_that_only_begins_like_gzip_is_not_damaged() {
    let partition = [&[0x1f, 0x8b, 8, 0][..], &noise(1, 8188)].concat();
    Scratch::with("super.img", lp::simple("logo", &partition)).sh("fwmount verify super.img");
}

#[test]
fn with_a_certificate_an_unsigned_package_fails() {
    let scratch = with_keys();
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
fn without_fingerprints_nothing_is_hashed() {
    let scratch = Scratch::with("userdata.img", sparse(&[Raw(noise(1, 4096)), Skip(30 << 18)]));
    let report = scratch.json("fwmount verify --json --no-fingerprints userdata.img");
    assert_eq!(report["partitions"][0]["size"], (30_u64 << 30) + 4096);
    for list in ["partitions", "inputs"] {
        assert_eq!(report[list][0].get("sha256"), Some(&serde_json::Value::Null), "{list}");
    }
}

#[test]
fn without_fingerprints_losses_still_show() {
    let image = lp::simple("odm", &noise(1, 8192));
    let scratch = Scratch::with("super.img", &image[..lp::DATA + 4096]);
    scratch.assert_status("--no-fingerprints super.img", "read", "failed");
}

#[test]
fn the_json_names_the_version_that_made_it() {
    let scratch = Scratch::with("a.zip", zip(&[("a", STORED, b"text")]));
    let version = &scratch.json("fwmount verify --json a.zip")["fwmount_version"];
    assert_eq!(format!("fwmount {}\n", version.as_str().unwrap()), scratch.sh("fwmount --version"));
}

#[test]
fn a_partition_without_a_hash_has_its_metadata_walked() {
    let scratch = Scratch::with("tree/folder/some-file", "text");
    scratch.sh("mke2fs -q -t ext4 -O metadata_csum -d tree system.img 2M");
    assert_has(&scratch.sh("fwmount verify system.img"), &["not checked  contents"]);
    let sound = scratch.read("system.img");
    scratch.write("system.img", flipped(sound.clone(), position(&sound, b"some-file")));
    scratch.assert_status("system.img", "contents", "failed");
    scratch.write("system.img", sound);
    scratch.sh("debugfs -w -R 'set_inode_field folder/some-file checksum 1' -n system.img");
    scratch.assert_status("system.img", "contents", "failed");
}
