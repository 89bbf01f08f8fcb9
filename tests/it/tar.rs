//! Tar archives of every dialect.

use crate::common::{build::*, *};

#[test]
fn gnu_and_pax_archives_equal_their_source() {
    let scratch = Scratch::with(&format!("tree/{}/{}", "é".repeat(100), "n".repeat(200)), "long");
    scratch.write("tree/file", noise(1, 5000));
    scratch.sh(&format!(
        "cd tree
         ln file hard
         ln -s {} link
         touch -d @1234567891 file
         chmod 751 file
         for n in $(seq 40); do
             echo $n | dd of=holes bs=64K seek=$((n * 2)) status=none
         done
         truncate -s 9M holes",
        "t".repeat(300)
    ));
    for options in [
        "-H gnu",
        "-H pax",
        "-S -H gnu",
        "-S -H pax",
        "-S -H pax --sparse-version 0.0",
        "-S -H pax --sparse-version 0.1",
    ] {
        scratch.sh(&format!("tar {options} -cf a.tar -C tree ."));
        let shown = scratch.while_mounted(
            "a.tar",
            "diff -r --no-dereference -x by-name tree m
             test m/file -ef m/hard
             stat -c '%a %Y %h' m/file",
        );
        assert_eq!(shown, "751 1234567891 2\n", "{options}");
    }
}

#[test]
fn a_zip_near_the_end_does_not_fool_detection() {
    let scratch = Scratch::with("inner.zip", zip(&[("inside", STORED, b"text")]));
    scratch.sh("tar -b1 -cf a.tar inner.zip
                md5sum a.tar >> a.tar");
    let listed = scratch.while_mounted("a.tar", "echo m/*");
    assert_eq!(listed, "m/by-name m/inner.zip m/inner.zip.d\n");
    assert_eq!(
        scratch.json("fwmount info --json a.tar")["layers"][0]["md5"],
        scratch.sh("tail -c 40 a.tar | head -c 32")
    );
}

#[test]
fn the_last_of_two_members_keeps_the_name() {
    let scratch = Scratch::new();
    scratch.sh("echo 1 > a
                tar cf a.tar a
                echo 2 > a
                tar rf a.tar a");
    assert_eq!(scratch.while_mounted("a.tar", "cat m/a m/a~1"), "2\n1\n");
}

#[test]
fn damage_is_refused_with_its_place() {
    let scratch = Scratch::with("a", noise(1, 5000));
    scratch.sh("cp a b
                tar cf a.tar a b
                head -c 8000 a.tar > cut.tar
                gzip -k cut.tar");
    scratch.refused("fwmount cut.tar m", &["tar header at byte 0x1600", "truncated"]);
    scratch.write("bad.tar", flipped(scratch.read("a.tar"), 0x1600));
    scratch.refused("fwmount bad.tar m", &["tar header at byte 0x1600", "checksum"]);
    scratch.sh("fwmount cut.tar.gz m");
    scratch.assert_eio("m/cut.tar.d/b");
}

#[test]
fn hard_links_work_between_absolute_paths_and_between_containers() {
    let scratch = Scratch::with("a.zip", zip(&[("inside", STORED, b"text")]));
    let listed = scratch.sh("ln a.zip b.zip
                             tar -Pcf a.tar $PWD/a.zip $PWD/b.zip
                             fwmount ls -R a.tar");
    assert_has(&listed, &["a.zip.d/inside", "b.zip.d/inside"]);
}

/// One header and its data, padded to whole blocks.
fn record(name: &str, typeflag: u8, link: &str, data: &[u8]) -> Vec<u8> {
    let mut header = vec![0; 512];
    let mut set = |at: usize, text: &[u8]| header[at..at + text.len()].copy_from_slice(text);
    set(0, name.as_bytes());
    set(100, b"0000644");
    set(124, format!("{:011o}", data.len()).as_bytes());
    set(148, b"        ");
    set(156, &[typeflag]);
    set(157, link.as_bytes());
    set(257, b"ustar\x0000");
    let sum: u32 = header.iter().map(|&byte| u32::from(byte)).sum();
    header[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
    header.extend(data);
    header.resize(header.len().next_multiple_of(512), 0);
    header
}

fn end_marker() -> Vec<u8> {
    vec![0; 1024]
}

#[test]
fn twrp_writes_pax_records_without_a_value() {
    let records = b"28 ANDROID.user.inode_cache\n16 path=renamed\n";
    let tar = [record("x", b'x', "", records), record("a", b'0', "", b"text"), end_marker()];
    assert_eq!(read(&open("data.ext4.win000", tar.concat()), "renamed"), b"text");
}

#[test]
fn a_pax_hard_link_may_carry_the_data() {
    let tar = [
        record("a", b'0', "", b""),
        record("x", b'x', "", b"13 comment=x\n"),
        record("b", b'1', "a", b"shared"),
        record("c", b'0', "", b"next"),
        end_marker(),
    ];
    let firmware = open("a.tar", tar.concat());
    assert_eq!(read(&firmware, "a"), b"shared");
    assert_eq!(read(&firmware, "b"), b"shared");
    assert_eq!(read(&firmware, "c"), b"next");
}

#[test]
fn an_old_hard_link_states_a_size_but_carries_nothing() {
    let tar = [
        record("a", b'0', "", b"text"),
        record("b", b'1', "a", b"text")[..512].to_vec(),
        record("c", b'0', "", b"next"),
        end_marker(),
    ];
    let firmware = open("a.tar", tar.concat());
    assert_eq!(read(&firmware, "b"), b"text");
    assert_eq!(read(&firmware, "c"), b"next");
}

#[test]
fn a_second_tar_after_the_first_gets_a_warning() {
    let scratch = Scratch::with("a", "text");
    scratch.sh("tar cf one.tar a
                cat one.tar one.tar > two.tar");
    assert_eq!(scratch.run("fwmount ls one.tar").err, "");
    assert_has(&scratch.run("fwmount ls two.tar").err, &["a second tar", "0x2800"]);
}
