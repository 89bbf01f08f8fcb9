//! cpio archives, and the ways in which ramdisks are compressed and joined.

use crate::common::{build::*, *};

const FILE: u32 = 0o100_644;
const FOLDER: u32 = 0o040_755;
const LINK: u32 = 0o120_777;

fn entry(name: &str, mode: u32, data: &[u8]) -> Vec<u8> {
    let fields = [1, mode, 0, 0, 1, 0, data.len() as u32, 0, 0, 0, 0, name.len() as u32 + 1, 0];
    let digits = fields.map(|field| format!("{field:08x}")).concat();
    let mut bytes = format!("070701{digits}{name}\0").into_bytes();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes.extend(data);
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}

fn trailer() -> Vec<u8> {
    entry("TRAILER!!!", 0, b"")
}

#[test]
fn an_archive_without_a_trailer_opens_with_a_warning() {
    let entries = [entry("a", FILE, b"first"), entry("b", FILE, b"second")].concat();
    let padded = [entries.clone(), vec![0; 300]].concat();
    for ramdisk in [filter("gzip", &entries), entries, padded] {
        let ran = Scratch::with("r", ramdisk).run("fwmount cat r r.d/b");
        assert_eq!(ran.out, "second");
        assert_has(&ran.err, &["no trailer"]);
    }
}

#[test]
fn an_archive_that_ends_inside_an_entry_is_refused() {
    let entries = [entry("a", FILE, b"first"), entry("b", FILE, &[7; 400])].concat();
    for len in [150, 300] {
        Scratch::with("r", &entries[..len]).refused("fwmount ls r r.d", &["truncated"]);
    }
}

#[test]
fn a_path_leads_through_an_earlier_link() {
    for target in ["usr/lib", "/usr/lib", "../usr/./lib/"] {
        let ramdisk = [
            entry("usr/lib", FOLDER, b""),
            entry("lib", LINK, target.as_bytes()),
            entry("lib/m.ko", FILE, b"module"),
            trailer(),
        ];
        let firmware = open("r", ramdisk.concat());
        assert_eq!(read(&firmware, "r.d/usr/lib/m.ko"), b"module");
        assert_eq!(names(&firmware, "r.d"), ["lib", "usr"]);
    }
}

#[test]
fn a_path_through_a_loop_of_links_keeps_its_file() {
    let ramdisk = [entry("a", LINK, b"a"), entry("a/file", FILE, b"text"), trailer()];
    assert_eq!(read(&open("r", ramdisk.concat()), "r.d/a/file"), b"text");
}

#[test]
fn any_kind_of_stream_may_follow_any_other() {
    let commands =
        ["gzip", "xz", "xz --block-size 2K", "lz4 -q", "lz4 -ql", "lz4 -q -B4 -BD", "zstd -q"];
    let contents = [mixed(1, 70_000), mixed(2, 70_000), mixed(3, 70_000)];
    let packed = |command: &str, index: usize| {
        filter(command, &[entry(&index.to_string(), FILE, &contents[index]), trailer()].concat())
    };
    for outer in commands {
        for middle in commands {
            let firmware =
                open("r", [packed(outer, 0), packed(middle, 1), packed(outer, 2)].concat());
            assert_eq!(names(&firmware, "r.d"), ["0", "1", "2"], "{outer}, {middle}");
            assert_same(&read(&firmware, "r.d/1"), &contents[1]);
        }
    }
}

#[test]
fn a_kernel_may_be_followed_by_other_data() {
    let kernel = mixed(1, 200_001);
    let size = le32(&[kernel.len() as u32]);
    for command in ["xz", "xz --block-size 64K", "lz4 -ql", "lz4 -q"] {
        for trailing in
            [b"SEANDROIDENFORCE".to_vec(), dtb("A"), [size.clone(), noise(2, 300_000)].concat()]
        {
            let image = [filter(command, &kernel), trailing].concat();
            assert_same(&read(&open("kernel", image), "kernel.raw"), &kernel);
        }
    }
}

#[test]
fn ramdisks_concatenate_replace_and_keep_hard_links() {
    let scratch = Scratch::with("one/init", "old");
    scratch.write("two/init", "new");
    scratch.write("two/etc/a", "linked");
    scratch.sh("ln two/etc/a two/etc/b
                ln -s /etc/a one/link
                mknod one/null c 1 3
                chown 1000:2000 two/init
                chmod 750 two/init
                for name in one two; do
                    (cd $name && find . | cpio --quiet -o -H newc) > $name.cpio
                done");
    for pack in [
        "cat one.cpio two.cpio",
        "gzip -c one.cpio two.cpio",
        "lz4 -lc one.cpio; gzip -c two.cpio",
        "cat one.cpio; xz -c two.cpio",
        "gzip -c one.cpio; cat two.cpio",
    ] {
        scratch.sh(&format!("({pack}) > ramdisk"));
        scratch.sh("mkbootimg --header_version 3 --kernel one/init --ramdisk ramdisk -o boot.img");
        let shown = scratch.while_mounted(
            "boot.img",
            "cd m/ramdisk.d
             cat init etc/a
             test etc/a -ef etc/b
             stat -c ' %a %u:%g' init
             stat -c '%t,%T' null
             echo *",
        );
        assert_eq!(shown, "newlinked 750 1000:2000\n1,3\netc init link null\n", "{pack}");
        assert_eq!(scratch.cat("boot.img ramdisk.d/link"), b"linked", "{pack}");
    }
}
