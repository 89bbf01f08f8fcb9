//! DTBO and ACPIO tables.

use crate::common::{build::*, *};

const ZLIB: &str = "python3 -c 'import sys, zlib
sys.stdout.buffer.write(zlib.compress(sys.stdin.buffer.read()))'";

#[test]
fn every_version_and_compression_reads_with_dtc() {
    let blobs = [dtb("Plain"), dtb("Zlib"), dtb("Gzip"), dtb("Lz4"), dtb("Plain")];
    let packers = [("cat", 0), (ZLIB, 1), ("gzip", 2), ("lz4 -q", 3), ("cat", 0)];
    let entries: Vec<_> = blobs
        .iter()
        .zip(packers)
        .map(|(blob, (packer, flags))| (filter(packer, blob), flags))
        .collect();
    for version in [1, 2] {
        let scratch = Scratch::with(
            "dtbo.img",
            [dt_table(version, &entries), vec![0; 5000], b"footer".to_vec()].concat(),
        );
        scratch.sh("fwmount dtbo.img m");
        for (index, blob) in blobs.iter().enumerate() {
            assert_same(&scratch.read(&format!("m/0{index}.dtb")), blob);
        }
        assert_has(&scratch.sh("dtc -q -I dtb -O dts m/03.dtb"), &["model = \"Lz4\""]);
        assert_eq!(scratch.sh("ls m | head -3"), "00.dtb\n00.dtb.d\n00.dts\n");
        assert_eq!(scratch.sh("ls m | wc -l"), "15\n");
    }
}

#[test]
fn the_node_tree_reads_with_dtc() {
    let scratch = Scratch::with("dtbo.img", dt_table(0, &[(dtb("A/B 1"), 0)]));
    scratch.sh("fwmount dtbo.img m
                dtc -qs -I fs -O dts m/00.dtb.d > from-folder
                dtc -qs -I dtb -O dts m/00.dtb > from-blob
                diff from-folder from-blob");
    assert_has(&scratch.text("from-folder"), &["model = \"A/B 1\""]);
    assert_eq!(scratch.read("m/00.dtb.d/model"), b"A/B 1\0");
}

#[test]
fn version_0_has_custom_words_and_no_flags() {
    let scratch = Scratch::with("dtbo.img", dt_table(0, &[(dtb("A"), 0), (dtb("B"), 2)]));
    let attributes = scratch.sh("fwmount dtbo.img m
             getfattr -d m/01.dtb");
    assert_has(
        &attributes,
        &[
            "fwmount.id=\"0x00000101\"",
            "fwmount.rev=\"0x00000001\"",
            "custom0=\"0x00000002\"",
            "custom1=\"0x00000007\"",
            "custom3",
        ],
    );
    assert_same(&scratch.read("m/01.dtb"), &dtb("B"));
}

#[test]
fn info_gives_the_id_and_the_board_of_each_entry() {
    let scratch = Scratch::with("dtbo.img", dt_table(0, &[(dtb("A"), 0), (dtb("B"), 2)]));
    let entry = &scratch.json("fwmount info --json dtbo.img")["layers"][0]["entries"][1];
    assert_eq!(entry["id"], 0x101);
    assert_eq!(entry["model"], "B");
    assert_eq!(entry["compatible"][1], "example,soc");
}

#[test]
fn acpi_tables_are_named_aml() {
    let table = [b"ACPI", &dt_table(0, &[(b"SSDT table".to_vec(), 0)])[4..]].concat();
    assert_eq!(read(&open("acpio.img", table), "00.aml"), b"SSDT table");
}

#[test]
fn a_damaged_entry_costs_only_itself() {
    let firmware = open(
        "dtbo.img",
        dt_table(1, &[(flipped(filter("gzip", &dtb("A")), 40), 2), (dtb("B"), 0)]),
    );
    assert_has(&try_read(&firmware, "00.dtb").unwrap_err(), &["00.dtb", "gzip"]);
    assert_same(&read(&firmware, "01.dtb"), &dtb("B"));
}

#[test]
fn a_truncated_table_is_refused() {
    let table = dt_table(0, &[(dtb("A"), 0), (dtb("B"), 0)]);
    Scratch::with("dtbo.img", &table[..table.len() - 9])
        .refused("fwmount dtbo.img m", &["entry 1", "truncated"]);
}
