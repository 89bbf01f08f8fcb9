//! Boot images, lists of device trees and vendors' signing headers.

use crate::common::{boot_images::*, build::*, *};

#[test]
fn every_header_version_matches_unpack_bootimg() {
    let scratch = Scratch::with("dtb", [dtb("A"), dtb("B")].concat());
    for (seed, name) in (1..).zip(["kernel", "ramdisk", "second"]) {
        scratch.write(name, noise(seed, 3000 * seed as usize + 1));
    }
    let cmdline = "console=ttyS0 ".repeat(50);
    for (options, files) in [
        ("--header_version 0 --second second", "cmdline kernel ramdisk second"),
        ("--header_version 1 --pagesize 16384", "cmdline kernel ramdisk"),
        ("--header_version 2 --dtb dtb", "cmdline dtb dtb.d kernel ramdisk"),
        ("--header_version 3", "cmdline kernel ramdisk"),
    ] {
        scratch.sh(&format!(
            "mkbootimg {options} --kernel kernel --ramdisk ramdisk --cmdline '{cmdline}' \
                 --os_version 12.1.0 --os_patch_level 2022-03-05 -o boot.img
             rm -rf out
             unpack_bootimg --boot_img boot.img --out out
             fwmount boot.img m
             test -s out/kernel
             test -s out/ramdisk
             for file in out/*; do
                 if [ -s $file ]; then
                     cmp $file m/${{file#out/}}
                 fi
             done"
        ));
        assert_eq!(single_spaced(&scratch.sh("ls m")), files);
        assert_eq!(scratch.text("m/cmdline"), cmdline);
        scratch.sh("fwmount unmount m");
        assert_has(
            &scratch.sh("fwmount info boot.img"),
            &["os version: 12.1.0", "os patch level: 2022-03"],
        );
    }
}

#[test]
fn init_boot_has_no_kernel() {
    let firmware = open("init_boot.img", boot_v4(b"ramdisk", b"signature"));
    assert_eq!(names(&firmware, ""), ["boot_signature", "ramdisk"]);
    assert_eq!(read(&firmware, "boot_signature"), b"signature");
}

#[test]
fn a_truncated_ramdisk_is_refused() {
    Scratch::with("boot.img", &boot_v4(b"ramdisk", b"")[..4100])
        .refused("fwmount boot.img m", &["ramdisk", "truncated"]);
}

#[test]
fn vendor_boot_with_a_header_of_two_pages() {
    assert_eq!(read(&open("v3", vendor_boot(3)), "vendor_ramdisk"), b"firstsecond");
    let firmware = open("v4", vendor_boot(4));
    for (path, contents) in [
        ("vendor_ramdisk00", "first"),
        ("vendor_ramdisk01", "second"),
        ("bootconfig", "a=b\n"),
        ("cmdline", "quiet"),
        ("dtb.d/00.dtb.d/model", "A\0"),
    ] {
        assert_eq!(read(&firmware, path), contents.as_bytes());
    }
}

/// A letter for each device tree in `image`: its model if it is `dtb("A")` or `dtb("B")`.
fn models(image: Vec<u8>) -> String {
    let firmware = open("dt.img", image);
    let model = |name: String| {
        let tree = read(&firmware, &name);
        ["A", "B"].into_iter().find(|model| tree == dtb(model)).unwrap_or("?")
    };
    names(&firmware, "").into_iter().filter(|name| name.ends_with(".dtb")).map(model).collect()
}

#[test]
fn qcdt_goes_by_its_table() {
    for (version, words) in [(1, 3), (2, 4), (3, 8)] {
        assert_eq!(models(qcdt(version, words, 0)), "ABA");
    }
}

#[test]
fn other_tables_are_searched_for_trees() {
    assert_eq!(models(qcdt(3, 8, 8)), "AB");
    assert_eq!(models(qcdt(0x103, 8, 8)), "AB");
    for magic in [b"DTBH", b"SPRD"] {
        assert_eq!(models([magic, &qcdt(2, 5, 1)[4..]].concat()), "AB");
    }
}

#[test]
fn a_stray_magic_between_trees_is_passed_over() {
    let stray = [0, 0, 0, 0xd0, 0x0d, 0xfe, 0xed, 1];
    assert_eq!(models([&dtb("B")[..], &stray, &dtb("A")].concat()), "BA");
}

fn with_motorola_header(data: &[u8]) -> Vec<u8> {
    let header = [b"MOTO", &[0; 20][..], &le32(&[4096])].concat();
    [&padded(header, 4096), data].concat()
}

#[test]
fn qualcomm_keeps_the_dt_size_in_the_version_field() {
    let table = qcdt(2, 4, 0);
    let header =
        [&b"ANDROID!"[..], &le32(&[6, 0, 0, 0, 0, 0, 0, 2048, table.len() as u32])].concat();
    assert_same(
        &read(&open("boot.img", pages(2048, &[&header, b"kernel", &table])), "dt.d/01.dtb"),
        &dtb("B"),
    );
}

#[test]
fn signing_headers_come_off_outside_and_inside_the_sparse_layer() {
    let data = noise(1, 16384);
    let image = sparse(&[Chunk::Raw(data.clone())]);

    for signed in [
        [b"SSSS", &[0; 56][..], &le32(&[data.len() as u32]), &data, b"signature"].concat(),
        [b"BFBF", &[0; 0x403c][..], &image].concat(),
        with_motorola_header(&image),
        sparse(&[Chunk::Raw(with_motorola_header(&data))]),
    ] {
        assert_same(&read(&open("a.img", signed), "a.img.raw"), &data);
    }
}

#[test]
fn a_signing_header_comes_off_a_set() {
    let data = noise(1, 16384);
    let parts = pieces(&with_motorola_header(&data), 2);
    let members: Vec<_> = parts
        .iter()
        .enumerate()
        .map(|(n, part)| (format!("a.img_sparsechunk.{n}"), STORED, &part[..]))
        .collect();
    assert_same(&read(&open("a.zip", zip(&members)), "by-name/a.img"), &data);
}

/// The header is written here, because Debian's mkbootimg fails on `--recovery_dtbo`.
#[test]
fn recovery_dtbo_comes_before_dtb() {
    let mut header = [&b"ANDROID!"[..], &le32(&[6, 0, 0, 0, 0, 0, 0, 2048, 2])].concat();
    header.resize(1632, 0);
    header.extend(le32(&[4, 4096, 0, 1660, 3]));
    let firmware = open("recovery.img", pages(2048, &[&header, b"kernel", b"dtbo", b"dtb"]));
    assert_eq!(read(&firmware, "recovery_dtbo"), b"dtbo");
    assert_eq!(read(&firmware, "dtb"), b"dtb");
}

#[test]
fn the_whole_trees_of_a_list_read_though_its_last_is_cut() {
    let whole = [dtb("A"), dtb("B")].concat();
    for kept in [20, 100] {
        let scratch = Scratch::with("dtb", [&whole, &dtb("C")[..kept]].concat());
        let ran = scratch.run("fwmount cat dtb 01.dtb.d/model");
        assert_eq!(ran.out, "B\0");
        assert_has(&ran.err, &["truncated"]);
        assert_eq!(scratch.run("fwmount cat dtb 02.dtb").status, 1);
        assert_eq!(scratch.run("fwmount verify dtb").status, 1);
    }
}
