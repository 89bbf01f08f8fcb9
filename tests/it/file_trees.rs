//! Partitions that are stored as files count for `summary`, `--rootfs` and `diff`.

use serde_json::json;

use crate::common::{phone::*, *};

/// Each makes `copy` of the phone whose trees are in `t/` and whose images are in `old/`.
const COPIES: [&str; 6] = [
    // A dump as dumpyara lays it out, as a folder and in an archive.
    "mkdir copy; cp -a t/{system,vendor,product,my_product} copy; echo > copy/README.md",
    "mkdir dump; cp -a t/{system,vendor,product,my_product} dump; tar czf copy dump",
    // The same after git or zip has dropped the links and the empty folders.
    "mkdir copy; cp -r t/{system,vendor,product,my_product} copy; find copy -type l -delete -o -empty -delete",
    "fwmount extract --rootfs old -C copy",
    // A file-based ROM has only /system of the system partition.
    "mkdir -p rom/META-INF; cp -a t/system/system t/{vendor,product,my_product} old/boot.img rom
     find rom -type l -delete; (cd rom; zip -qr ../copy.zip .); mv copy.zip copy",
    // TWRP splits a large partition into whole tars, whose paths start with the mount point.
    "mkdir copy; cp old/boot.img copy/boot.emmc.win; cp -a t/system system_root
     tar cf copy/system_root.ext4.win000 --exclude etc system_root
     tar cf copy/system_root.ext4.win001 system_root/system/etc
     for name in vendor product my_product; do tar czf copy/$name.ext4.win -C t/$name .; done",
];

fn with_copy(script: &str) -> Scratch {
    let scratch = with_phone();
    scratch.sh("mkdir t/system/lost+found; chmod 700 t/system/lost+found");
    scratch.sh(script);
    scratch
}

#[test]
fn a_copy_has_the_summary_and_the_files_of_its_images() {
    for script in COPIES {
        let scratch = with_copy(script);
        let [copy, images] =
            ["copy", "old"].map(|input| scratch.json(&format!("fwmount summary --json {input}")));
        assert_eq!(copy["fingerprint"], images["fingerprint"], "{script}");
        assert_eq!(copy["model"], "Wren 5");
        assert_eq!(scratch.cat("--rootfs copy vendor/bin/tool"), b"tool\n");
        assert_eq!(scratch.cat("--rootfs copy apex/com.example.packed/bin/run"), b"packed\n");
        scratch.sh("fwmount ls -R --rootfs copy");
    }
}

#[test]
fn a_copy_differs_from_a_later_build_only_in_what_has_changed() {
    for script in COPIES {
        let scratch = with_copy(script);
        assert_eq!(scratch.diff("copy old"), (0, vec![]), "{script}");
        assert_eq!(scratch.diff("old copy"), (0, vec![]), "{script}");
        scratch.sh("echo 2 > t/system/system/bin/sh; mkdir t/vendor/new; echo > t/vendor/new/file");
        pack(&scratch, "t", "new");
        let changes = scratch.json("fwmount diff --json copy new || true")["changes"].clone();
        let paths: Vec<_> = changes.as_array().unwrap().iter().map(|it| &it["path"]).collect();
        assert_eq!(paths, ["system/system/bin/sh", "vendor/new", "vendor/new/file"], "{script}");
        assert_eq!(scratch.diff("copy new vendor/bin"), (0, vec![]), "{script}");
    }
}

#[test]
fn diff_says_what_it_left_out() {
    let scratch = with_copy(COPIES[2]);
    scratch.write("copy/all_files.txt", "text");
    let left_out = json!([
        "boot.img",
        "capabilities",
        "empty folders",
        "links",
        "mode",
        "other files that only one build has",
        "owner",
        "selinux"
    ]);
    assert_eq!(scratch.json("fwmount diff --json copy old")["left_out"], left_out);
    assert_has(&scratch.run("fwmount diff copy old").err, &["not compared", "owner"]);
}

#[test]
fn two_dumps_are_compared_with_their_links_and_modes() {
    let scratch = with_copy(COPIES[0]);
    scratch.sh("cp -a copy next; chmod 600 next/vendor/etc/b.rc; ln -sfn /other next/system/bin; echo 1 > next/vendor/touch.img");
    let output = scratch.run("fwmount diff copy next").out;
    assert_eq!(output.lines().count(), 3, "{output}");
    assert_has(&output, &["mode 0644 -> 0600", "target /system/bin -> /other", "vendor/touch.img"]);
}

#[test]
fn the_roots_of_a_copy_and_its_images_are_the_same() {
    let scratch = with_copy(COPIES[3]);
    assert_eq!(scratch.diff("--rootfs copy old"), (0, vec![]));
}

#[test]
fn a_link_in_a_dump_never_leads_to_this_machine() {
    let scratch = with_copy(COPIES[0]);
    scratch.sh("ln -s /etc/passwd copy/vendor/users");
    scratch.refused("fwmount cat --rootfs copy vendor/users", &["no such file"]);
}

#[test]
fn two_copies_or_a_missing_piece_are_refused() {
    let scratch = with_copy(COPIES[0]);
    scratch.sh("mkdir both; cp -a copy both/a; cp -a copy both/b");
    scratch.refused("fwmount summary both", &["two builds"]);
    let scratch = with_copy(COPIES[5]);
    scratch.sh("rm copy/system_root.ext4.win000");
    scratch.refused("fwmount ls --rootfs copy", &["win001", "missing"]);
}

#[test]
fn what_lies_in_a_phones_storage_is_compared_but_is_not_its_build() {
    let scratch = with_copy(COPIES[3]);
    scratch.write("other/build.prop", "ro.product.model=Other");
    scratch.sh("cp -a copy next; mkdir -p next/storage/0
                tar cf next/storage/0/system.ext4.win -C other .
                mkfs.erofs --quiet next/storage/0/vendor.img other");
    assert_eq!(scratch.json("fwmount summary --json next")["model"], "Wren 5");
    assert_eq!(scratch.cat("--rootfs next vendor/bin/tool"), b"tool\n");
    assert_has(&scratch.run("fwmount diff copy next").out, &["storage/0/vendor.img"]);
}

#[test]
fn a_backup_that_cannot_be_read_costs_only_its_partition() {
    let scratch = with_copy(COPIES[5]);
    scratch.write("copy/data.f2fs.win000", noise(1, 4096));
    let summary = scratch.json("fwmount summary --json copy");
    assert_eq!(summary["device"], "wren");
    assert_has(&summary["warnings"].to_string(), &["data.f2fs.win000", "encrypted"]);
    assert_eq!(scratch.diff("copy copy"), (0, vec![]));
    scratch.refused("fwmount ls -R --rootfs copy", &["encrypted"]);
}

#[test]
fn images_beside_files_keep_all_their_aspects() {
    let scratch = with_phone();
    scratch.write("t/own/etc/build.prop", "a=1");
    scratch.sh("chown 7 t/system/system/bin/sh");
    pack(&scratch, "t", "new");
    scratch.sh("for build in old new; do rm $build/vendor.img; cp -a t/vendor t/own $build; done
                echo a=2 > new/own/etc/build.prop");
    let output = scratch.run("fwmount diff --rootfs old new").out;
    assert_has(&output, &["owner 0:0 -> 7:0", "own/etc/build.prop"]);
}

#[test]
fn targets_are_equal_only_where_their_spelling_shows_it() {
    let scratch = with_copy(COPIES[0]);
    scratch.sh(
        "cp -a copy next; ln -s tool copy/vendor/bin/link; ln -s out/../tool next/vendor/bin/link",
    );
    assert_eq!(scratch.diff("copy next").0, 1);
}
