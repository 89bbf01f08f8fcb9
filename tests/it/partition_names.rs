//! Partitions have the names that people expect, and keep those that they had.

use crate::common::{boot_images::boot_v4, images::*, payload::*, *};

#[test]
fn dumps_are_named_without_their_suffix() {
    for [boot, persist] in [
        ["boot.bin", "persist.bin"],
        ["boot.emmc.win", "persist.emmc.win"],
        ["BOOT.IMG", "PERSIST.IMG"],
        ["boot", "persist.raw"],
    ] {
        let scratch = Scratch::with(&format!("in/{boot}"), boot_v4(b"ramdisk", b""));
        scratch.write(&format!("in/{persist}"), labelled("text"));
        assert_eq!(scratch.ls("in by-name"), "boot boot.img persist persist.img");
        scratch.sh("fwmount extract in -C out");
        assert_eq!(scratch.sh("echo out/*"), "out/boot.img out/persist.img\n");
    }
}

#[test]
fn a_bin_that_looks_like_nothing_is_a_partition_only_in_a_dump() {
    let scratch = Scratch::with("in/nvram.bin", noise(1, 5000));
    assert_eq!(scratch.ls("in by-name"), "");
    scratch.write("in/boot.bin", boot_v4(b"ramdisk", b""));
    assert_eq!(scratch.ls("in by-name"), "boot boot.img nvram.img");
}

#[test]
fn a_dump_still_answers_to_its_whole_name() {
    let scratch = Scratch::with("persist.bin", labelled("text"));
    for name in ["persist", "persist.bin"] {
        assert_eq!(scratch.cat(&format!("persist.bin by-name/{name}/build.prop")), b"text");
    }
}

#[test]
fn a_dump_does_not_take_the_name_of_an_image() {
    let scratch = Scratch::with("in/odm.bin", labelled("dump"));
    scratch.write("in/deeper/odm.img", labelled("image"));
    assert_eq!(scratch.cat("in by-name/odm/build.prop"), b"image");
    assert_eq!(scratch.cat("in by-name/odm~1/build.prop"), b"dump");
}

#[test]
fn where_both_slots_have_data_the_plain_name_means_the_chosen_one() {
    let image = super_of(&[("system_a", &labelled("a")), ("system_b", &labelled("b"))]);
    let scratch = Scratch::with("super.img", image);
    for (arguments, name, slot) in [
        ("", "system", b"a"),
        ("--slot b", "system", b"b"),
        ("", "system_b", b"b"),
        ("--slot b", "system_a", b"a"),
    ] {
        assert_eq!(scratch.cat(&format!("{arguments} super.img by-name/{name}/build.prop")), slot);
    }
    scratch.sh("fwmount extract super.img -C out
                test out/system.img -ef out/system_a.img");
}

#[test]
fn a_retrofit_super_in_a_payload_gives_the_plain_names_to_its_partitions() {
    let system = noise(1, 8192);
    let vendor = noise(2, 8192);
    let extents = [[(Some(lp::DATA), 8192, 0)], [(Some(4096), 8192, 1)]];
    let partitions = [("system", 2, &extents[0][..]), ("vendor", 2, &extents[1][..])];
    let table = lp::slot_on(&partitions, &[("system", lp::DATA + 8192), ("vendor", 12288)]);
    let devices = [lp::image([&table, &table], &system), [&[0; 4096], &vendor[..]].concat()];
    let update = payload(&[full("system", &devices[0], 4096), full("vendor", &devices[1], 4096)]);
    let scratch = Scratch::with("payload.bin", update);
    for (name, image) in [
        ("system", &system),
        ("vendor", &vendor),
        ("super_system", &devices[0]),
        ("super_vendor", &devices[1]),
        ("system~1", &system),
    ] {
        assert_same(&scratch.cat(&format!("payload.bin by-name/{name}.img")), image);
    }

    // An unpacked logical vendor.img is not the block device of that name.
    scratch.write("in/system.img", &devices[0]);
    scratch.write("in/vendor.img", [&vendor[..], &vendor].concat());
    scratch.refused("fwmount cat in system.img.d/vendor_a.img", &["block device", "missing"]);
}

#[test]
fn a_tar_called_dtbo_img_is_not_the_partition() {
    let scratch = Scratch::with("dtbo.img", b"the table");
    scratch.sh("mkdir in
                tar cJf in/dtbo.img.xz dtbo.img");
    assert_eq!(scratch.ls("in by-name"), "dtbo.img");
    assert_eq!(scratch.cat("in by-name/dtbo.img"), b"the table");
    assert_eq!(scratch.cat("in by-name/dtbo~1.img"), b"the table");
}
