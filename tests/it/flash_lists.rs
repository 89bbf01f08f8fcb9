//! A package's own list says which file is which partition.

use crate::common::{
    build::pieces,
    images::labelled,
    lists::*,
    vendor::{rawprogram, utf16},
    *,
};

const ENTRIES: [(&str, &str); 6] = [
    ("preloader", "preloader_k65.bin"),
    ("lk", "lk-verified.img"),
    ("lk2", "lk-verified.img"),
    ("modem_a", "images/NON-HLOS.bin"),
    ("gpt", "PGPT"),
    ("absent", "absent.img"),
];

/// The files of [`ENTRIES`] in `in/`, each holding its own name.
fn folder() -> Scratch {
    let scratch = Scratch::new();
    for (_, file) in &ENTRIES[..5] {
        scratch.write(&format!("in/{file}"), file);
    }
    scratch
}

#[test]
fn every_kind_of_list_names_its_files() {
    for (list, write) in KINDS {
        let scratch = folder();
        scratch.write(&format!("in/{list}"), write(&ENTRIES));
        for input in ["in".to_string(), format!("in/{list}")] {
            assert_eq!(
                scratch.ls(&format!("{input} by-name")),
                "lk.img lk2.img modem.img preloader.img"
            );
            for (partition, file) in &ENTRIES[..4] {
                assert_eq!(
                    scratch.cat(&format!("{input} by-name/{partition}.img")),
                    file.as_bytes()
                );
            }
        }
        let inventory = scratch.inventory("in");
        assert!(
            inventory.contains(&format!("lk-verified.img partition lk lk2 {list}")),
            "{inventory:?}"
        );
        assert!(inventory.contains(&"PGPT packaging".into()), "{inventory:?}");
    }
}

#[test]
fn a_list_reads_the_same_however_it_was_saved() {
    for (list, write) in KINDS {
        let text = write(&ENTRIES);
        let in_capitals = text.to_uppercase().replace("?XML VERSION", "?xml version");
        for (name, saved) in [
            (list.to_string(), format!("\u{feff}{text}").into_bytes()),
            (list.to_string(), text.replace('\n', "\r\n").into_bytes()),
            (list.to_string(), utf16(&format!("\u{feff}{text}"))),
            (list.to_string(), utf16(&text)),
            (list.to_uppercase(), in_capitals.into_bytes()),
        ] {
            let scratch = folder();
            scratch.write(&format!("in/{name}"), saved);
            assert_eq!(
                scratch.ls("in by-name"),
                "lk.img lk2.img modem.img preloader.img",
                "{name}"
            );
        }
    }
}

#[test]
fn a_list_cannot_lead_out_of_its_folder() {
    for (list, write) in KINDS {
        let scratch = folder();
        scratch.write("secret", "secret");
        let absolute = scratch.path("secret").display().to_string();
        let entries = [
            ENTRIES[0],
            ("up", "../secret"),
            ("around", "images/../../secret"),
            ("root", &absolute),
        ];
        scratch.write(&format!("in/{list}"), write(&entries));
        assert_eq!(scratch.ls(&format!("in/{list} by-name")), "preloader.img");
    }
}

#[test]
fn a_listed_file_beats_one_that_only_has_the_name() {
    let scratch = Scratch::with("in/system.img", labelled("unsigned"));
    scratch.write("in/system-sign.img", labelled("signed"));
    scratch.write("in/MT0000_Android_scatter.txt", scatter(&[("ANDROID", "system-sign.img")]));
    assert_eq!(scratch.cat("in by-name/system/build.prop"), b"signed");
    assert_eq!(scratch.cat("--rootfs in system/build.prop"), b"signed");
    assert_eq!(scratch.ls("in by-name"), "system system.img system~1 system~1.img");
    // The name that the file had before lists were read still answers.
    assert_eq!(scratch.cat("in by-name/system-sign/build.prop"), b"signed");
}

#[test]
fn a_script_is_read_only_where_it_is_certain() {
    let scratch = Scratch::new();
    for file in ["a", "b", "c", "d", "e", "f", "g", "$i"] {
        scratch.write(&format!("in/{file}"), file);
    }
    scratch.write(
        "in/flash-all.sh",
        r#"# fastboot flash comment a
           rem fastboot flash remark a
           echo fastboot flash echoed a
           fastboot flash variable $i
           sudo ./tools/fastboot -S 256M --disable-verity flash one "$(dirname "$0")"/b && true
           [ -f c ] && $FASTBOOT flash --slot=b two c # Slot b only.
           fastboot flash two_a d > /dev/null
           fastboot flash both_ab \
               e
           fastboot flash partition:1 f
           fastboot -w update g"#,
    );
    assert_eq!(
        scratch.ls("in by-name"),
        "both.img both_a.img both_b.img one.img two.img two_a.img two_b.img"
    );
    assert_eq!(scratch.cat("--slot b in by-name/two.img"), b"c");
}

#[test]
fn the_other_slot_does_not_take_the_plain_name() {
    let scratch = Scratch::with("in/system_other.img", "other");
    scratch.write(
        "in/fastboot-info.txt",
        "flash system\nflash --slot-other system system_other.img\n",
    );
    assert_eq!(scratch.ls("in by-name"), "system_b.img");
    scratch.write("in/system.img", "own");
    assert_eq!(scratch.ls("in by-name"), "system.img system_b.img");
    assert_eq!(scratch.cat("in by-name/system_other.img"), b"other");
}

#[test]
fn a_script_and_a_qfil_list_give_one_partition() {
    let scratch = Scratch::with("in/images/rootfs.bin", noise(1, 1024));
    scratch.write("in/images/rawprogram0.xml", rawprogram(&[("rootfs.bin", 40, 2)]));
    scratch.write("in/flash_all.sh", shell_script(&[("system_ab", "images/rootfs.bin")]));
    assert_eq!(scratch.ls("in by-name"), "system.img");
}

#[test]
fn a_missing_last_piece_is_certain() {
    let image = noise(1, 12 * 4096);
    for (list, text, names) in [
        (
            "flashfile.xml",
            flashfile as WriteList,
            ["oem.img_sparsechunk.0", "oem.img_sparsechunk.1", "oem.img_sparsechunk.2"],
        ),
        (
            "flash_all.sh",
            shell_script,
            ["images/cut_1.img", "images/cut_2.img", "images/cut_3.img"],
        ),
    ] {
        let scratch =
            Scratch::with(&format!("in/{list}"), text(&names.map(|name| ("oem_a", name))));
        for (name, piece) in names.iter().zip(pieces(&image, 3)) {
            scratch.write(&format!("in/{name}"), piece);
        }
        assert_same(&scratch.cat("in by-name/oem.img"), &image);
        scratch.sh(&format!("rm in/{}", names[2]));
        let last = names[2].trim_start_matches("images/");
        scratch.refused("fwmount cat in by-name/oem.img", &[last, list, "is missing"]);
        if list == "flashfile.xml" {
            scratch.refused(&format!("fwmount ls in/{}", names[0]), &[last, "is missing"]);
        }
    }
}

#[test]
fn verify_checks_the_digests_in_the_list() {
    let scratch = Scratch::with("in/logo.bin", noise(1, 5000));
    let digest = scratch.sh("md5sum in/logo.bin | cut -c1-32");
    let list = flashfile(&[("logo", "logo.bin")])
        .replace("filename", &format!("MD5='{}' filename", digest.trim()));
    scratch.write("in/flashfile.xml", &list);
    scratch.write("in/servicefile.xml", &list);
    assert_eq!(
        scratch.findings("in", "flash-list-md5"),
        [("passed".into(), format!("MD5 {}", digest.trim()))]
    );
    scratch.write("in/logo.bin", noise(2, 5000));
    scratch.assert_status("in", "flash-list-md5", "failed");
}

#[test]
fn odin_flashes_each_member_whatever_it_holds() {
    let scratch = Scratch::with("logo.jpg", "picture");
    scratch.sh(
        "tar cf up_param.bin logo.jpg; gzip -n < logo.jpg > cm.bin; echo abl | lz4 -q - abl.elf.lz4
                mkdir meta-data; echo 1 | tee A10.pit > meta-data/download-list.txt
                tar cf BL_1.tar.md5 up_param.bin cm.bin abl.elf.lz4 A10.pit meta-data",
    );
    let expected = [
        "A10.pit packaging",
        "abl.elf.lz4 partition abl BL_1.tar.md5",
        "cm.bin partition cm BL_1.tar.md5",
        "up_param.bin partition up_param BL_1.tar.md5",
        "meta-data/download-list.txt other",
    ];
    assert_eq!(scratch.inventory("BL_1.tar.md5"), expected);
    scratch.sh("fwmount extract BL_1.tar.md5 -C out
                cmp out/cm.img cm.bin; cmp out/up_param.img up_param.bin; echo abl | cmp out/abl.img");
}

#[test]
fn a_damaged_list_is_unread() {
    let scratch = folder();
    scratch.write("in/flashfile.xml", flashfile(&ENTRIES).replace("</flashing>", ""));
    scratch.refused("fwmount extract in -C out", &["flashfile.xml", "truncated"]);
}

#[test]
fn all_lists_together_are_held_to_a_limit() {
    let scratch = Scratch::new();
    let file = "x".repeat(200);
    let partitions: Vec<_> = (0..4000).map(|number| format!("p{number}")).collect();
    let entries: Vec<_> = partitions.iter().map(|partition| (&partition[..], &file[..])).collect();
    for folder in 0..20 {
        scratch.write(&format!("in/{folder}/fastboot-info.txt"), fastboot_info(&entries));
    }
    scratch.refused("fwmount extract in -C out", &["the memory for all flash lists"]);
}

#[test]
fn a_script_line_counts_however_it_is_dressed() {
    let script = r#"
        fastboot flash one "images\my fw.bin"
        fastboot flash two images\x.bin>nul
        if exist images\x.bin (fastboot flash three images\x.bin)
        rem The files are in images\
        fastboot flash four images\x.bin 2>&1
    "#;
    let scratch = Scratch::with("in/flash_all.bat", script);
    scratch.write("in/images/my fw.bin", "one");
    scratch.write("in/images/x.bin", "others");
    assert_eq!(scratch.ls("in by-name"), "four.img one.img three.img two.img");
}

#[test]
fn listed_pieces_are_joined_in_a_folder_below_the_list() {
    let image = noise(1, 6 * 4096);
    for endings in [["x.img", "y.img", "z.img"], [".0", ".1", ".2"]] {
        let scratch = Scratch::new();
        let mut script = String::new();
        for (ending, piece) in endings.iter().zip(pieces(&image, 3)) {
            scratch.write(&format!("in/images/odm.img_sparsechunk{ending}"), piece);
            script += &format!("fastboot flash odm images/odm.img_sparsechunk{ending}\n");
        }
        scratch.write("in/flash_all.sh", script);
        assert_eq!(scratch.ls("in by-name"), "odm.img");
        assert_same(&scratch.cat("in by-name/odm.img"), &image);
    }
}

#[test]
fn the_plain_name_follows_the_chosen_slot() {
    let list = "flash system\nflash --slot-other system system_other.img\n";
    let scratch = Scratch::with("in/fastboot-info.txt", list);
    scratch.write("in/system.img", "in slot a");
    scratch.write("in/system_other.img", "in slot b");
    assert_eq!(scratch.cat("in by-name/system.img"), b"in slot a");
    assert_eq!(scratch.cat("--slot b in by-name/system.img"), b"in slot b");
}

#[test]
fn a_wipe_list_is_one_although_a_filler_is_absent() {
    let scratch = Scratch::with("in/boot.img", noise(1, 4096));
    scratch.write("in/zero.bin", [0; 512]);
    scratch.write("in/rawprogram0.xml", rawprogram(&[("boot.img", 100, 8)]));
    let wipes = rawprogram(&[("zero.bin", 300, 1), ("zero33.bin", 400, 33)]);
    scratch.write("in/rawprogram0_BLANK.xml", wipes);
    assert!(scratch.inventory("in").contains(&"zero.bin packaging".into()));
}
