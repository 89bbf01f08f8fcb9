//! Qualcomm's folders of raw pieces, and the lists that place them.

use crate::common::{build::pieces, images::ext4, vendor::*, *};

const ENTRIES: [(&str, usize, usize); 2] = [("system_2.img", 40, 2), ("system_1.img", 44, 1)];

/// A folder `in` with two pieces whose names are not in their order, and a gap between them.
fn folder() -> Scratch {
    let scratch = Scratch::with("in/rawprogram_unsparse0.xml", rawprogram(&ENTRIES));
    scratch.write("in/system_2.img", noise(1, 1024));
    scratch.write("in/system_1.img", noise(2, 512));
    scratch
}

fn image() -> Vec<u8> {
    [noise(1, 1024), vec![0; 1024], noise(2, 512)].concat()
}

#[test]
fn the_folder_its_list_or_one_piece_gives_the_partition() {
    let scratch = folder();
    for input in ["in", "in/rawprogram_unsparse0.xml", "in/system_1.img"] {
        assert_eq!(scratch.ls(&format!("{input} by-name")), "system.img");
        assert_same(&scratch.cat(&format!("{input} by-name/system.img")), &image());
    }
}

#[test]
fn the_gpt_gives_the_partition_its_length() {
    let scratch = folder();
    scratch.write("in/gpt_main0.bin", gpt_template(512, 16));
    assert_same(&scratch.cat("in by-name/system.img"), &padded(image(), 16 * 512));
}

#[test]
fn without_a_gpt_the_file_system_gives_it() {
    let whole = ext4(&[("build.prop", b"text".to_vec())]);
    let used = (whole.iter().rposition(|&byte| byte != 0).unwrap() + 1).next_multiple_of(512);
    assert!(used < whole.len());
    let list = rawprogram(&[("system_1.img", 40, 8), ("system_2.img", 48, used / 512 - 8)]);
    let scratch = Scratch::with("in/rawprogram0.xml", list);
    scratch.write("in/system_1.img", &whole[..4096]);
    scratch.write("in/system_2.img", &whole[4096..used]);
    assert_same(&scratch.cat("in by-name/system.img"), &whole);
}

#[test]
fn a_missing_or_cut_piece_gives_eio_and_fails_verify() {
    for damage in ["rm in/system_2.img", "truncate -s 512 in/system_2.img"] {
        let scratch = folder();
        scratch.sh(damage);
        scratch.refused("fwmount cat in by-name/system.img", &["system_2.img"]);
        scratch.assert_status("in", "structure", "failed");
    }
}

#[test]
fn a_list_that_wipes_is_ignored() {
    for list in ["rawprogram0_WIPE_PARTITIONS.xml", "rawprogram0.xml"] {
        let scratch = folder();
        let zeros = [("blank.img", 40, 1), ("blank.img", 41, 1), ("blank.img", 42, 1)];
        scratch.write(&format!("in/{list}"), rawprogram(&zeros));
        scratch.write("in/blank.img", [0; 512]);
        assert_same(&scratch.cat("in by-name/system.img"), &image());
        assert_eq!(scratch.ls("in by-name"), "system.img");
    }
}

#[test]
fn a_list_reads_the_same_however_an_editor_saved_it() {
    let list = rawprogram(&ENTRIES);
    for saved in [
        format!("\u{feff}{list}").into_bytes(),
        list.replace('\n', "\r\n").into_bytes(),
        utf16(&format!("\u{feff}{list}")),
        utf16(&list),
        list.replace("system_1.img", ".\\SYSTEM_1.IMG").into_bytes(),
    ] {
        let scratch = folder();
        scratch.write("in/rawprogram_unsparse0.xml", saved);
        assert_same(&scratch.cat("in by-name/system.img"), &image());
    }
}

#[test]
fn a_list_cannot_lead_out_of_its_folder() {
    let scratch = folder();
    scratch.write("secret", noise(3, 512));
    for path in ["../secret".to_string(), scratch.path("secret").display().to_string()] {
        scratch.write("in/rawprogram0.xml", rawprogram(&[ENTRIES[0], (&path, 42, 1)]));
        scratch.refused(
            "fwmount cat in/rawprogram0.xml by-name/system.img",
            &["secret", "is missing"],
        );
    }
}

#[test]
fn a_list_that_is_cut_short_or_absurd_is_named_in_a_warning() {
    let list = rawprogram(&ENTRIES);
    let absurd = rawprogram(&[ENTRIES[0], ("system_1.img", usize::MAX, 1)]);
    for bad in [list.replace("</data>", ""), absurd, "<a>".repeat(500_000)] {
        let scratch = folder();
        scratch.write("in/rawprogram_unsparse0.xml", bad);
        scratch.refused(
            "fwmount cat in by-name/system.img",
            &["rawprogram_unsparse0.xml", "not used"],
        );
    }
}

#[test]
fn a_named_piece_is_not_taken_for_what_it_starts_with() {
    let file_system = ext4(&[("build.prop", b"text".to_vec())]);
    let compressed = filter("gzip", &noise(1, 20_000));
    for start in [&file_system[..4096], &compressed[..4096]] {
        let scratch = folder();
        scratch.write(
            "in/rawprogram_unsparse0.xml",
            rawprogram(&[ENTRIES[0], ("system_1.img", 42, 8)]),
        );
        scratch.write("in/system_1.img", start);
        let ran = scratch.run("fwmount cat in/system_1.img by-name/system.img > out");
        assert_eq!((ran.status, &*ran.err), (0, ""));
        assert_same(&scratch.read("out"), &[&noise(1, 1024), start].concat());
    }
}

#[test]
fn a_lone_piece_gets_the_unused_end_of_its_partition_back() {
    let whole = ext4(&[("build.prop", b"text".to_vec())]);
    let used = (whole.iter().rposition(|&byte| byte != 0).unwrap() + 1).next_multiple_of(512);
    let scratch =
        Scratch::with("in/rawprogram0.xml", rawprogram(&[("system_1.img", 40, used / 512)]));
    scratch.write("in/system_1.img", &whole[..used]);
    assert_eq!(scratch.ls("in by-name"), "system system.img");
    assert_same(&scratch.cat("in by-name/system.img"), &whole);
}

#[test]
fn sparse_files_at_one_place_add_up() {
    let image = noise(1, 8 * 4096);
    let list = rawprogram(&[("first", 40, 64), ("second", 40, 64)]);
    let scratch = Scratch::with("in/rawprogram0.xml", list);
    for (name, piece) in ["in/first", "in/second"].into_iter().zip(pieces(&image, 2)) {
        scratch.write(name, piece);
    }
    assert_same(&scratch.cat("in by-name/system.img"), &image);
    scratch.sh("rm in/second");
    scratch.refused("fwmount cat in by-name/system.img", &["second", "is missing"]);
}
