//! Super images and their logical partitions.

use crate::common::{lp::*, *};

fn two_slots(data: &[u8]) -> Vec<u8> {
    let a = slot(
        &[
            ("odm_a", 0, &[(Some(DATA + 4096), 4096, 0), (None, 512, 0), (Some(DATA), 1024, 0)]),
            ("odm_b", 0, &[]),
            ("off", 8, &[(None, 512, 0)]),
        ],
        &["super"],
    );
    let b = slot(&[("odm", 2, &[(Some(DATA), 8192, 0)])], &["super"]);
    image([&a, &b], data)
}

#[test]
fn extents_slots_and_a_signed_first_block() {
    let data = noise(1, 8192);
    let scratch = Scratch::with("super.img", [b"SignerVer02", &two_slots(&data)[11..]].concat());
    scratch.sh("fwmount super.img a
                fwmount --slot b super.img b");
    let listed = scratch.sh("echo ?/super.img.d/*");
    assert_eq!(listed, "a/super.img.d/odm_a.img b/super.img.d/odm_b.img\n");
    assert_same(
        &scratch.read("a/by-name/odm.img"),
        &[&data[4096..], &[0; 512], &data[..1024]].concat(),
    );
    assert_same(&scratch.read("b/by-name/odm.img"), &data);
    assert_has(&scratch.sh("fwmount info super.img"), &["odm_b", "disabled"]);
}

#[test]
fn damaged_copies_fall_back_to_the_backups() {
    let good = two_slots(&noise(1, 8192));
    for at in [4096, 4096 + 41, 12288 + 20, 12288 + 130] {
        let scratch = Scratch::with("super.img", flipped(good.clone(), at));
        assert_has(&scratch.run("fwmount super.img m").err, &["using the backup"]);
        assert_eq!(scratch.read("m/by-name/odm.img").len(), 5632);
    }
}

#[test]
fn a_table_whose_backup_is_damaged_too_is_refused() {
    let good = two_slots(&noise(1, 8192));
    let both = flipped(flipped(good, 12288 + 130), 12288 + 2 * SLOT_SIZE + 130);
    Scratch::with("super.img", both)
        .refused("fwmount super.img m", &["super metadata at byte 0x3000", "checksum"]);
}

#[test]
fn a_short_file_gives_eio_and_no_zeros() {
    let whole = simple("odm", &noise(1, 8192));
    let scratch = Scratch::with("super.img", &whole[..DATA + 4096]);
    assert_has(&scratch.run("fwmount super.img m").err, &["odm", "truncated"]);
    scratch.assert_eio("m/by-name/odm.img");
}

#[test]
fn super_empty_shows_its_partitions_only_in_info() {
    let scratch = Scratch::with(
        "super_empty.img",
        [geometry(), slot(&[("odm", 0, &[(Some(DATA), 512, 0)])], &["super"])].concat(),
    );
    scratch.sh("fwmount super_empty.img m");
    assert_eq!(scratch.sh("ls m/super_empty.img.d"), "");
    assert_eq!(
        scratch.json("fwmount info --json super_empty.img")["layers"][0]["partitions"][0]["name"],
        "odm"
    );
}

#[test]
fn a_retrofit_set_spans_files_and_a_missing_one_costs_its_extents() {
    let first = noise(1, 4096);
    let second = noise(2, 8192);
    let tables = slot(
        &[
            ("odm", 2, &[(Some(DATA), 4096, 0), (Some(4096), 4096, 1)]),
            ("oem", 2, &[(Some(DATA), 512, 0)]),
        ],
        &["system", "vendor"],
    );
    let scratch = Scratch::with("in/super_system.img", image([&tables, &tables], &first));
    scratch.write("vendor", &second);
    scratch.write("in/super_other.img", simple("other", &first));
    scratch.sh("img2simg vendor in/super_vendor.img
                zip -qr in.zip in");
    for input in ["in/super_system.img", "in/super_vendor.img", "in", "in.zip"] {
        scratch.while_mounted(
            input,
            "cp m/by-name/odm.img odm
             ls m >> listed",
        );
        assert_same(&scratch.read("odm"), &[&first, &second[4096..]].concat());
    }
    assert_eq!(scratch.sh("grep -cx super_other.img listed"), "1\n");
    scratch.sh("rm in/super_vendor.img");
    assert_has(
        &scratch.run("fwmount in/super_system.img m").err,
        &["super_vendor.img, which is missing"],
    );
    scratch.assert_eio("m/by-name/odm.img");
    assert_same(&scratch.read("m/by-name/oem.img"), &first[..512]);
}

#[test]
fn slots_whose_tables_differ_get_a_warning() {
    let data = noise(1, 8192);
    let scratch = Scratch::with("dump/super.bin", two_slots(&data));
    scratch.sh("img2simg dump/super.bin sparse.img
                zip -qj dump.zip dump/*");
    for input in ["dump", "dump/super.bin", "sparse.img", "dump.zip"] {
        let ran = scratch.run(&format!(
            "fwmount {input} m
             fwmount unmount m"
        ));
        assert_has(&ran.err, &["--slot b"]);
    }
}

#[test]
fn slots_that_give_the_same_bytes_get_no_warning() {
    let a = slot(&[("odm", 0, &[(Some(DATA), 8192, 0)])], &["super"]);
    let halves = [(Some(DATA), 4096, 0), (Some(DATA + 4096), 4096, 0)];
    let b = slot(&[("odm", 1, &halves), ("empty", 0, &[])], &["super"]);
    let scratch = Scratch::with("super.img", image([&a, &b], &noise(1, 8192)));
    assert_eq!(scratch.run("fwmount super.img m").err, "");
}
