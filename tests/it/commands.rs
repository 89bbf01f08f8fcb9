//! `ls`, `cat` and `extract`.

use crate::common::{build::*, namespace::*, payload::*, trees::*, *};

/// A scratch folder with `system.img`, an ext4 that has odd names and links of every kind.
fn with_system_image() -> Scratch {
    let scratch = Scratch::with("tree/etc/hosts", "inside\n");
    scratch.write("tree/evil\x1b[2J", "");
    scratch.sh("cd tree
                ln -s /etc/hosts absolute
                ln -s ../../../../../../etc/passwd escape
                ln -s loop loop
                ln -s etc folder
                touch -d @86400 etc/hosts
                chown 5:6 etc/hosts
                chmod 4750 etc/hosts
                setfattr -n security.selinux -v u:r:x:s0 etc/hosts
                mke2fs -q -t ext4 -d . ../system.img 4M");
    scratch
}

#[test]
fn ls_prints_one_name_to_a_line() {
    let scratch = with_system_image();
    assert_eq!(scratch.sh("fwmount ls system.img"), "by-name\nsystem.img\nsystem.img.d\n");
}

#[test]
fn a_long_listing_has_mode_owner_size_time_and_label() {
    let long = with_system_image().sh("fwmount ls -lZ system.img by-name/system/folder");
    assert_eq!(single_spaced(&long), "-rwsr-x--- 1 5 6 7 1970-01-02 00:00 u:r:x:s0 hosts");
}

#[test]
fn a_recursive_listing_has_paths_and_link_targets() {
    let listed = with_system_image().sh("fwmount ls -lR system.img");
    assert_has(&listed, &["by-name/system -> ../system.img.d\n", " system.img.d/etc/hosts\n"]);
}

#[test]
fn a_json_listing_has_an_object_for_each_entry() {
    let scratch = with_system_image();
    let entry = &scratch.json("fwmount ls --json system.img by-name/system/etc")[0];
    assert_has(
        &entry.to_string(),
        &[
            r#""path":"by-name/system/etc/hosts","type":"file","size":7,"mode":"4750","uid":5"#,
            r#""selinux":"u:r:x:s0""#,
        ],
    );
    let empty = scratch.json("fwmount ls --json system.img system.img.d/lost+found");
    assert_eq!(empty, serde_json::json!([]));
}

#[test]
fn ls_refuses_an_absent_path() {
    with_system_image().refused("fwmount ls system.img absent", &["absent", "no such file"]);
}

#[test]
fn control_characters_are_escaped_only_on_a_terminal() {
    let scratch = with_system_image();
    assert_has(&scratch.sh("fwmount ls system.img system.img.d"), &["evil\x1b[2J"]);
    assert_has(
        &scratch.sh("script -qec 'fwmount ls system.img system.img.d' /dev/null"),
        &[r"evil\x1b[2J"],
    );
}

#[test]
fn links_resolve_inside_the_tree_and_never_on_the_host() {
    let scratch = with_system_image();
    assert_eq!(scratch.sh("fwmount cat system.img by-name/system/absolute"), "inside\n");
    scratch.refused("fwmount cat system.img by-name/system/escape", &["no such file"]);
    scratch.refused("fwmount cat system.img by-name/system/loop", &["too many levels"]);
}

#[test]
fn cat_refuses_a_folder() {
    with_system_image().refused("fwmount cat system.img by-name/system/etc", &["folder"]);
}

#[test]
fn a_closed_pipe_ends_them_quietly() {
    let members: Vec<_> = (0..30_000).map(|n| (format!("member-{n}"), STORED, &b""[..])).collect();
    let scratch = Scratch::with("a.zip", zip(&members));
    scratch.write("a.img", sparse(&[Chunk::Fill(1 << 20, [1; 4])]));
    let ran = scratch.run(
        "fwmount ls a.zip | head -c1
         fwmount cat a.img a.img.raw | head -c1",
    );
    assert_eq!((ran.status, &*ran.err), (0, ""));
}

#[test]
fn extract_writes_the_partitions_and_not_super_as_well() {
    let scratch = with_firmware();
    for package in ["ota.zip", "AP.tar.md5", "factory.zip"] {
        scratch.sh(&format!(
            "fwmount extract fw/in/{package} -C {package}
             cd {package}
             for image in *; do
                 cmp $image ../fw/raw/$image
             done"
        ));
        let listed = scratch.sh(&format!("ls -A {package}"));
        assert_eq!(listed, "boot.img\ndtbo.img\nsystem.img\nvendor.img\n");
    }
}

#[test]
fn extract_leaves_holes_where_an_image_is_empty() {
    let scratch = with_firmware();
    scratch.sh("fwmount extract fw/in/ota.zip -C out");
    scratch.sh("test $(stat -c %b out/system.img) -lt $((22 * 2048))");
}

#[test]
fn extract_keeps_the_length_whatever_a_file_ends_in() {
    let scratch = Scratch::new();
    scratch.write("tree/empty", "");
    scratch.write("tree/one-zero", [0]);
    scratch.write("tree/zeros-last", [noise(1, MIB), vec![0; 5000]].concat());
    scratch.write("tree/zeros-first", [vec![0; MIB], noise(2, 5000)].concat());
    scratch.write("tree/hole-last", noise(3, MIB));
    scratch.sh("truncate -s 3M tree/hole-last
                tar -C tree --sparse -cf a.tar .
                fwmount extract a.tar -C out
                diff -r tree out");
}

#[test]
fn extract_writes_the_sections_of_a_boot_image() {
    let scratch = with_firmware();
    scratch.sh("fwmount extract fw/in/boot.img -C boot");
    assert_eq!(scratch.sh("ls boot"), "dtb\nkernel\nramdisk\n");
}

#[test]
fn extract_shows_its_progress_on_a_terminal() {
    let on_terminal = "script -qec 'stty cols 90; fwmount extract fw/in/ota.zip -C out' /dev/null";
    assert_has(&with_firmware().sh(on_terminal), &["MiB"]);
}

#[test]
fn extract_keeps_modes_owners_times_and_links() {
    let scratch = Scratch::new();
    random_tree(&scratch.path("tree"), 1, false);
    scratch.sh("touch -d @1234567891 tree/many tree/holes
                mkfs.erofs --quiet -zlz4 a.img tree
                fwmount extract a.img by-name/a -C out");
    assert_same_tree(&scratch.path("out/a"), &scratch.path("tree"), false, "extracted");
    assert_eq!(scratch.sh("stat -c %Y out/a/many out/a/holes"), "1234567891\n1234567891\n");
}

#[test]
fn an_ordinary_user_extracts_closed_folders_without_gaining_setuid() {
    let scratch = Scratch::with("tree/closed/tool", "x");
    scratch.sh("chmod 4755 tree/closed/tool
                chmod 500 tree/closed
                mkfs.erofs --quiet a.img tree");
    let script = "for n in 1 2; do
                      user fwmount extract --force ../a.img a.img.d/closed
                  done
                  stat -c '%a %U' closed closed/tool";
    let ran = in_namespace(&scratch, "600", "", script);
    assert_eq!(ran.out, "500 nobody\n755 nobody\n", "{}", ran.err);
}

#[test]
fn extract_overwrites_only_with_force_and_never_through_a_link() {
    let scratch = Scratch::with(
        "a.zip",
        zip(&[("dir/file", STORED, b"new"), ("link", STORED, b"new"), ("../up", STORED, b"new")]),
    );
    scratch.write("outside/kept", "old");
    scratch.sh("mkdir out
                ln -s ../outside out/dir
                ln -s ../outside/kept out/link");
    scratch
        .refused("fwmount extract a.zip -C out", &["dir: it exists", "link: it exists", "--force"]);
    scratch.sh("fwmount extract --force a.zip -C out");
    assert_eq!(scratch.sh("cat out/dir/file out/link out/__/up"), "newnewnew");
    assert_eq!(scratch.sh("cat outside/*"), "old");
    assert_eq!(scratch.sh("ls -A"), "a.zip\nout\noutside\n");
}

#[test]
fn extract_never_overwrites_an_input() {
    let image = sparse(&[Chunk::Fill(1, [1; 4])]);
    let scratch = Scratch::with("system.img", &image);
    scratch.refused("fwmount extract --force system.img", &["it is an input"]);
    assert_same(&scratch.read("system.img"), &image);
}

#[test]
fn a_wrong_hash_or_a_full_disk_leaves_no_file() {
    let good = noise(1, 4096);
    let other = noise(2, MIB);
    let lying = Part { fields: image_info(7, &good), ..full("odm", &other[..4096], 4096) };
    let scratch = Scratch::with(
        "payload.bin",
        payload(&[full("boot", &good, 4096), lying, full("system", &other, MIB)]),
    );
    scratch.sh("mkdir out
                mount -t tmpfs -o size=256K tmpfs out");
    // Written together, the large one could fill the disk before the small ones have their turn.
    scratch
        .refused("fwmount extract payload.bin boot.img odm.img -C out", &["odm.img: its SHA-256"]);
    scratch.refused(
        "fwmount extract payload.bin system.img -C out",
        &["system.img: cannot write: No space"],
    );
    scratch.refused(
        "ulimit -f 100
         fwmount extract payload.bin system.img -C out",
        &["too large"],
    );
    assert_eq!(scratch.sh("ls -A out"), "boot.img\n");
}

#[test]
fn cat_checks_the_crc_of_a_stored_member() {
    let scratch = Scratch::with("a.zip", flipped(zip(&[("stored", STORED, &noise(1, 4096))]), 100));
    scratch.refused("fwmount cat a.zip stored", &["CRC-32"]);
}

#[test]
fn extract_checks_the_stored_member_that_a_partition_lies_in() {
    let image = sparse(&[Chunk::Raw(noise(1, 4096))]);
    let scratch = Scratch::with("a.zip", flipped(zip(&[("odm.img", STORED, &image)]), 1000));
    scratch.refused("fwmount extract a.zip -C out", &["odm.img", "CRC-32"]);
    assert_eq!(scratch.sh("ls -A out"), "");
}
