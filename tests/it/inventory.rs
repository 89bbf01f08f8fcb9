//! Every stored file has one role, and each job answers for all of them.

use crate::common::{boot_images::boot_v4, build::*, images::*, payload::*, vendor::mediatek, *};

#[test]
fn each_file_has_its_role() {
    let scratch = Scratch::with("in/boot.img", noise(1, 4096));
    for (number, piece) in pieces(&super_of(&[("odm", &noise(2, 8192))]), 2).into_iter().enumerate()
    {
        scratch.write(&format!("in/super_{number}.img"), piece);
    }
    scratch.write(
        "in/more.zip",
        zip(&[("notes.html", STORED, b"<html>"), ("cut.zip", STORED, b"PK\x03\x04 and no more")]),
    );
    scratch.write("in/firmware.ofp", noise(3, 4096));
    scratch.write("in/boot.img.sha256", "0");
    scratch.write("in/empty.img", "");
    scratch.write("in/system/etc/kept.sha256", "0");
    scratch.write("in/vendor.img", "version https://git-lfs.github.com/spec/v1\n");
    let expected = [
        "boot.img partition boot name",
        "boot.img.sha256 packaging",
        "empty.img other",
        "firmware.ofp unread",
        "more.zip package",
        "super_0.img piece super name",
        "super_1.img piece super name",
        "vendor.img unread vendor name",
        "system/etc/kept.sha256 other",
        "super.img.d/odm.img partition odm super.img",
        "more.zip.d/cut.zip unread",
        "more.zip.d/notes.html other",
    ];
    assert_eq!(scratch.inventory("in"), expected);
}

#[test]
fn extract_names_what_it_leaves_out() {
    let scratch = Scratch::with("in/boot.img", noise(1, 4096));
    scratch.write("in/flash_all.sh", "");
    assert_eq!(scratch.run("fwmount extract in -C quiet").err, "");
    for number in 0..20 {
        scratch.write(&format!("in/notes{number:02}.txt"), "text");
    }
    let ran = scratch.run("fwmount extract in -C out");
    assert_eq!((ran.status, ran.err.lines().count()), (0, 1));
    assert_has(&ran.err, &["notes00.txt", "12 more"]);
}

#[test]
fn every_job_names_an_unread_file() {
    let members = [("boot.img", STORED, &b"image"[..]), ("rest.ofp", STORED, b"encrypted")];
    let scratch = Scratch::with("a.zip", zip(&members));
    scratch.refused("fwmount extract a.zip -C out", &["rest.ofp", "decrypt"]);
    assert_eq!(scratch.text("out/boot.img"), "image");
    assert_has(
        &scratch.json("fwmount summary --json a.zip")["warnings"].to_string(),
        &["rest.ofp"],
    );
    assert_has(&scratch.sh("fwmount verify a.zip"), &["rest.ofp\n  not checked  structure"]);
}

#[test]
fn a_path_is_also_tried_under_by_name() {
    let update =
        payload(&[full("vendor", &labelled("text"), 4096), full("modem", &noise(1, 4096), 4096)]);
    let scratch = Scratch::with(
        "ota.zip",
        zip(&[("payload.bin", STORED, &update), ("modem", STORED, b"stored")]),
    );
    assert_eq!(scratch.cat("ota.zip vendor/build.prop"), b"text");
    assert_eq!(scratch.cat("ota.zip modem"), b"stored");
    assert_same(&scratch.cat("ota.zip modem.img"), &noise(1, 4096));
    scratch.sh("fwmount extract ota.zip vendor vendor.img -C out;
                fwmount extract ota.zip payload.bin; fwmount extract payload.bin modem -C out");
    assert_eq!(
        scratch.sh("echo out/* out/*/build.prop"),
        "out/modem.img out/vendor out/vendor.img out/vendor/build.prop\n"
    );
}

#[test]
fn two_builds_are_never_joined() {
    let scratch = Scratch::with("in/a/system.img", labelled("ro.build.id=A\n"));
    scratch.write("in/b/system.img", labelled("ro.build.id=A\n"));
    scratch.sh("fwmount summary in; fwmount ls --rootfs in");
    scratch.write("in/b/system.img", labelled("ro.build.id=B\n"));
    for command in ["summary in", "ls --rootfs in"] {
        scratch.refused(
            &format!("fwmount {command}"),
            &["two builds", "a/system.img", "b/system.img"],
        );
    }
}

#[test]
fn a_second_boot_image_is_a_build_only_with_partitions_of_its_own() {
    let scratch = Scratch::with("in/a/system.img", labelled("ro.build.id=A\n"));
    scratch.write("in/a/boot.img", boot_v4(b"stock", b""));
    scratch.write("in/b/boot.img", boot_v4(b"patched", b""));
    scratch.sh("fwmount summary in");
    scratch.write("in/b/vendor.img", labelled("ro.vendor.build.id=B\n"));
    scratch.refused("fwmount summary in", &["two builds", "a/boot.img", "b/boot.img"]);
}

/// A disk with a GPT and one partition of 6 MiB at 1 MiB.
fn disk(partition: &str, data: &[u8]) -> Vec<u8> {
    let scratch = Scratch::new();
    scratch.sh(&format!("truncate -s 8M disk; sgdisk -n 1:1M:+6M -c 1:{partition} disk"));
    patched(scratch.read("disk"), MIB, data)
}

#[test]
fn a_disk_leaves_its_name_to_the_partition_inside() {
    let inner = super_of(&[("system", &labelled("text"))]);
    for name in ["system", "super"] {
        let scratch = Scratch::with(&format!("{name}.img"), disk("super", &inner));
        assert_eq!(scratch.cat(&format!("{name}.img by-name/system/build.prop")), b"text");
        assert_same(&scratch.cat(&format!("{name}.img by-name/super.img"))[..inner.len()], &inner);
    }
}

#[test]
fn a_table_without_its_disk_is_packaging() {
    let scratch = Scratch::with("in/PrimaryGPT.bin", &disk("boot", b"")[..MIB / 2]);
    scratch.write("in/boot.bin", boot_v4(b"ramdisk", b""));
    assert_eq!(
        scratch.inventory("in"),
        ["PrimaryGPT.bin packaging", "boot.bin partition boot name"]
    );
    scratch.sh("fwmount verify in");
    scratch.write("in/boot.bin", "in no format");
    assert_eq!(scratch.ls("in by-name"), "boot.img");
    scratch.assert_status("in/PrimaryGPT.bin", "structure", "failed");
}

#[test]
fn a_table_inside_an_ordinary_partition_is_extracted_with_it() {
    let inner = super_of(&[("odm", &noise(1, 8192))]);
    let scratch = Scratch::with("disk", disk("cust", &inner));
    scratch.sh("fwmount extract disk -C out");
    assert_same(&scratch.read("out/cust.img")[..inner.len()], &inner);
}

#[test]
fn headers_with_certificates_and_no_data_are_no_image() {
    let list =
        [&mediatek("lk", &noise(1, 9000))[..512], &mediatek("cert1", &noise(2, 64))].concat();
    let scratch = Scratch::with("in/signatures.bin", list);
    scratch.write("in/boot.img", "image");
    scratch.sh("fwmount verify in; fwmount extract in -C out");
}

#[test]
fn a_partition_may_start_as_an_archive_or_a_stream_does() {
    for magic in [&b"PK\x03\x04"[..], b"\x1f\x8b\x08\x00"] {
        let old = patched(noise(1, 8192), 0, magic);
        let copy = op(SOURCE_COPY, Vec::new(), &[(0, 2)]).from(&[(0, 2)], Some(&old));
        let scratch =
            Scratch::with("update.bin", payload(&[delta("logo", &old, &old, vec![copy])]));
        scratch.write("base/logo.img", &old);
        scratch.write("full.bin", payload(&[full("logo", &old, 4096)]));
        scratch.write("sparse/logo.img", sparse(&[Chunk::Raw(old.clone())]));
        for base in ["base", "base/logo.img", "full.bin"] {
            assert_same(&scratch.cat(&format!("--base {base} update.bin by-name/logo.img")), &old);
        }
        assert_same(&scratch.cat("sparse logo.img.raw"), &old);
        scratch.sh("fwmount verify full.bin; fwmount extract full.bin -C out");
    }
}

#[test]
fn a_list_chooses_only_among_the_files_around_it() {
    let scratch = Scratch::with("in/a/system.img", labelled("ro.build.id=A\n"));
    scratch.write("in/a/flash_all.sh", "fastboot flash system system.img\n");
    scratch.write("in/a/old/system.img", labelled("ro.build.id=OLD\n"));
    scratch.sh("fwmount summary in");
    scratch.write("in/b/system.img", labelled("ro.build.id=B\n"));
    scratch.refused("fwmount summary in", &["two builds", "a/system.img", "b/system.img"]);
}

#[test]
fn a_damaged_odin_tar_is_no_checksum() {
    let scratch = Scratch::with("in/AP_1.tar.md5", noise(1, 4096));
    scratch.write("in/BL_1.tar.md5", format!("{}  BL_1.tar\n", "0a".repeat(16)));
    assert_eq!(scratch.inventory("in"), ["AP_1.tar.md5 unread", "BL_1.tar.md5 packaging"]);
}

#[test]
fn an_archive_of_images_is_searched_whatever_names_it() {
    let update = zip(&[("system.img", STORED, &labelled("text")[..])]);
    let scratch = Scratch::with("in/update.zip", update);
    scratch.write("in/flash_all.sh", "fastboot flash zip update.zip\n");
    assert_eq!(scratch.cat("in by-name/system/build.prop"), b"text");
    scratch.write("system.img", labelled("text"));
    scratch.sh("tar czf images.tgz system.img; tar cf AP_backup.tar images.tgz");
    assert_eq!(scratch.cat("AP_backup.tar by-name/system/build.prop"), b"text");
}
