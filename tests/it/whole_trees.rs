//! What it costs to read many files, counted in bytes and requests.

use fwmount::{Options, extract::ExtractOptions};

use crate::common::{payload::*, *};

#[test]
fn extract_decodes_each_operation_once_whatever_the_order_of_the_names() {
    let scratch = Scratch::new();
    let mut rng = Rng(1);
    let mut commands = String::from("mkdir a\nmkdir b\n");
    for seed in 0..160 {
        let path = format!("{}/{:016x}", ["a", "b"][rng.below(2)], rng.next());
        scratch.write(&format!("tree/{path}"), mixed(seed, MIB / 4));
        commands += &format!("write tree/{path} {path}\n");
    }
    scratch.write("commands", commands);
    scratch.sh(
        "mke2fs -q -t ext4 -b 4096 -O ^has_journal odm.img 48M; debugfs -w -f commands odm.img",
    );
    let update = payload(&[full("odm", &scratch.read("odm.img"), MIB)]);
    let len = update.len();
    let (firmware, input) =
        Watched::open("payload.bin", update, &Options::default().cache_size(16 << 20));
    firmware
        .extract(scratch.path("out"), &ExtractOptions::default().path("odm.img.d"), &())
        .unwrap();
    scratch.sh("diff -r -x lost+found tree out/odm.img.d");
    let count = input.count();
    assert!(count < len + len / 4, "{count} bytes were read of {len}");
}

#[test]
fn a_small_file_costs_one_request() {
    let scratch = Scratch::new();
    (0..500).for_each(|number| scratch.write(&format!("tree/{number}"), mixed(number, 9000)));
    scratch.sh("mkfs.erofs --quiet -zlz4 a.img tree; fwmount a.img m; diff -r tree m/a.img.d");
    let requests = scratch.server_figure("m", "io", "syscw");
    assert!(requests < 600, "{requests}");
}

#[test]
fn the_inodes_of_a_folder_are_read_by_the_page() {
    let scratch = Scratch::new();
    (0..500).for_each(|number| scratch.write(&format!("tree/{number}"), ""));
    scratch.sh("mkfs.erofs --quiet erofs.img tree
                mke2fs -q -t ext4 -O ^has_journal -d tree ext4.img 8M");
    for name in ["erofs.img", "ext4.img"] {
        let (firmware, input) = Watched::open(name, scratch.read(name), &Options::default());
        let folder = firmware.find(format!("{name}.d")).unwrap();
        input.take();
        for number in 0..500 {
            assert_eq!(folder.child(number.to_string()).unwrap().metadata().unwrap().size, 0);
        }
        let reads = input.take().len();
        assert!(reads < 150, "{name}: {reads} reads");
    }
}

#[test]
fn one_file_of_a_set_in_a_zip_opens_only_the_pieces_that_hold_it() {
    let scratch = with_firmware();
    let count = scratch.bytes_read("fw/in/motorola.zip", "cat m/by-name/system/build.prop");
    assert!(count < scratch.read("fw/in/motorola.zip").len() / 2, "{count}");
}

#[test]
fn pieces_that_are_inflated_ahead_give_the_right_bytes() {
    let scratch = with_firmware();
    for options in ["", "--cache-size 8M"] {
        let arguments = format!("{options} fw/in/motorola.zip");
        scratch.while_mounted(&arguments, "cmp m/by-name/super.img fw/raw/super.img");
    }
}
