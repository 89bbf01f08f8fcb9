//! Block-based updates: a transfer list and its data.

use crate::common::{build::*, images::verity_root, payload::blocks, *};

const COMMANDS: &str = "erase 2,0,8\nnew 4,5,7,0,1\nzero 2,1,2\nnew 2,2,3\n";

fn data() -> Vec<u8> {
    noise(1, 4 * 4096)
}

fn image() -> Vec<u8> {
    [
        blocks(&data(), &[(2, 1)]),
        vec![0; 4096],
        blocks(&data(), &[(3, 1)]),
        vec![0; 8192],
        blocks(&data(), &[(0, 2)]),
        vec![0; 4096],
    ]
    .concat()
}

fn list() -> String {
    format!("4\n4\n0\n0\n{COMMANDS}")
}

#[test]
fn every_version_and_every_form_of_the_data() {
    let scratch = Scratch::with("data", data());
    scratch.write("expected", image());
    for (header, pack) in [
        ("1\n4\n", "cp ../data odm.new.dat"),
        ("2\n4\n0\n0\n", "brotli < ../data > odm.new.dat.br"),
        ("3\n4\n0\n0\n", "xz < ../data > odm.new.dat.xz"),
        (
            "4\n4\n0\n0\n",
            "for n in $(seq 0 10); do
                 dd if=../data of=odm.new.dat.$n bs=1500 skip=$n count=1
             done",
        ),
        (
            "4\n4\n0\n0\n",
            "head -c 5000 ../data > odm.new.dat; tail -c +5001 ../data > odm.new.dat.1",
        ),
    ] {
        scratch.sh("rm -rf in in.zip");
        scratch.write("in/odm.transfer.list", format!("{header}{COMMANDS}"));
        scratch.sh(&format!(
            "cd in
             {pack}
             zip -q ../in.zip *"
        ));
        for input in ["in", "in.zip", "in/odm.transfer.list", "$(ls in/*.dat* | tail -1)"] {
            scratch.while_mounted(input, "cmp expected m/by-name/odm.img");
        }
    }
}

fn package(list: &[u8], op_list: &str) -> fwmount::Firmware {
    open(
        "a.zip",
        zip(&[
            ("odm.transfer.list", STORED, list),
            ("odm.new.dat", STORED, &data()),
            ("dynamic_partitions_op_list", STORED, op_list.as_bytes()),
        ]),
    )
}

#[test]
fn a_list_that_went_through_an_editor() {
    let utf16: Vec<_> =
        format!("\u{feff}{}", list()).encode_utf16().flat_map(u16::to_le_bytes).collect();
    for text in [
        format!("\u{feff}{}", list().replace('\n', " \r\n\r\n")).into_bytes(),
        list().trim().replace('\n', "\r").into(),
        utf16,
    ] {
        assert_same(&read(&package(&text, ""), "odm.img.raw"), &image());
    }
}

#[test]
fn a_list_that_stops_short_is_extended_to_the_partition() {
    assert_same(
        &read(&package(list().as_bytes(), "resize odm 40960\n"), "odm.img.raw"),
        &[image(), vec![0; 8192]].concat(),
    );
}

#[test]
fn what_does_not_add_up_is_refused() {
    for (text, cause) in [
        (list() + "new 2,7,8\n", "needs 20480"),
        (list().replace("new 2,2,3\n", ""), "do not belong together"),
        (list() + "zero 3,1,2\n", "line 9"),
        (list().replace("4\n4\n0\n0\n", "5\n"), "version"),
    ] {
        assert_has(&try_read(&package(text.as_bytes(), ""), "odm.img.raw").unwrap_err(), &[cause]);
    }
}

#[test]
fn missing_data_is_refused_by_name() {
    let scratch = Scratch::with("odm.transfer.list", list());
    scratch.refused("fwmount odm.transfer.list m", &["odm.new.dat is missing"]);
    scratch.sh("touch odm.new.dat.0 odm.new.dat.2");
    scratch.refused("fwmount odm.transfer.list m", &["odm.new.dat.1 is missing"]);
}

#[test]
fn compute_hash_tree_matches_veritysetup() {
    let scratch = Scratch::with("odm.new.dat", mixed(1, 200 * 4096));
    let root = verity_root(&scratch, "--salt abcd odm.new.dat tree");
    scratch.write(
        "odm.transfer.list",
        format!(
            "4\n200\n0\n0\nnew 2,0,200\ncompute_hash_tree 2,200,203 2,0,200 sha256 abcd {root}"
        ),
    );
    scratch.sh("fwmount odm.new.dat m
                cat odm.new.dat tree | cmp - m/odm.img.raw");
}

#[test]
fn salvage_never_shifts_the_data_after_a_short_or_missing_piece() {
    let scratch = Scratch::with("odm.transfer.list", "1\n4\nnew 2,0,4\n");
    scratch.write("odm.new.dat.1", &data()[8192..]);
    scratch.refused("fwmount cat --salvage . odm.img.raw", &["piece 0"]);
    scratch.write("odm.new.dat.0", &data()[..4096]);
    let lost = &scratch.json("fwmount info --salvage --json .")["lost"][0];
    assert_eq!((&lost["offset"], &lost["length"]), (&4096.into(), &12288.into()));
}

/// An incremental package in `in/` whose list writes block 1 of odm, and nothing else.
fn incremental_package() -> Scratch {
    let scratch = Scratch::with("in/odm.transfer.list", "4\n1\n0\n0\nnew 2,1,2\n");
    scratch.write("in/odm.new.dat", noise(1, 4096));
    scratch.write("in/META-INF/com/android/metadata", "ota-type=BLOCK\npre-build=made/1\n");
    scratch
}

#[test]
fn blocks_that_an_incremental_list_leaves_unnamed_give_eio() {
    let scratch = incremental_package();
    for input in ["in", "in/odm.new.dat"] {
        scratch.refused(&format!("fwmount cat {input} by-name/odm.img"), &["made/1", "--base"]);
    }
    scratch.write("in/odm.transfer.list", "4\n1\n0\n0\nnew 2,0,1\n");
    scratch.refused("fwmount extract in -C out", &["made/1", "--base"]);
}

#[test]
fn blocks_that_an_incremental_list_leaves_unnamed_come_from_the_base() {
    let scratch = incremental_package();
    let old = noise(2, 4 * 4096);
    scratch.write("old/odm.img", &old);
    let expected = [&old[..4096], &noise(1, 4096), &old[8192..]].concat();
    assert_same(&scratch.cat("--base old in by-name/odm.img"), &expected);
}
