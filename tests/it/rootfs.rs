//! The tree as the phone sees it.

use fwmount::{Firmware, Options};

use crate::common::{phone::*, *};

#[test]
fn find_grep_and_du_see_every_partition() {
    let scratch = with_phone();
    let printed = scratch.while_mounted(
        "--rootfs old",
        "cd m; ls | xargs; find . -name '*.rc' | sort; grep -rl own .; du -sb --apparent-size vendor/etc/large",
    );
    assert_eq!(
        single_spaced(&printed),
        "apex bin lost+found my_product product system vendor ./system/etc/init/a.rc \
         ./vendor/etc/b.rc ./my_product/etc/own.xml 1288895 vendor/etc/large"
    );
}

#[test]
fn links_resolve_inside_and_never_on_the_host() {
    let scratch = with_phone();
    let script = "cd m; cat bin/tool bin/run; readlink system/bin/tool
                  test -L vendor/bin/out
                  test ! -e vendor/bin/out
                  [[ $(realpath -m vendor/bin/out) == $PWD/* ]]";
    assert_eq!(
        scratch.while_mounted("--rootfs old", script),
        "tool\nplain\n../../vendor/bin/tool\n"
    );
    let listed = scratch.json("fwmount ls --rootfs --json old system/bin/tool");
    assert_eq!(listed[0]["target"], "/vendor/bin/tool");
}

#[test]
fn apexes_are_open_by_the_name_in_their_manifest() {
    let scratch = with_phone();
    assert_eq!(scratch.ls("--rootfs old apex"), "com.example.packed com.example.plain");
    assert_eq!(scratch.cat("--rootfs old /apex/com.example.packed/bin/run"), b"packed\n");
}

#[test]
fn the_mount_rsync_and_extract_agree() {
    let scratch = with_phone();
    scratch.while_mounted(
        "--rootfs old",
        "rsync -a m/ copied
         fwmount extract --rootfs old -C dump
         diff -r --no-dereference copied dump
         diff -r --no-dereference -x out t/vendor m/vendor",
    );
    assert_eq!(scratch.text("dump/bin/tool"), "tool\n");
    assert_eq!(scratch.sh("stat -c '%u:%g %a' copied/vendor/bin/tool"), "1000:2000 4750\n");
    assert_has(&scratch.sh("fwmount ls -Z --rootfs old vendor/bin"), &["u:object_r:tool_exec:s0"]);
}

#[test]
fn an_older_system_lies_under_the_ramdisk() {
    let scratch = with_phone();
    scratch.sh("rm old/system.img; mkfs.erofs --quiet old/system.img t/system/system");
    assert_eq!(scratch.ls("--rootfs old"), "apex etc init my_product product system vendor");
    assert_eq!(scratch.cat("--rootfs old system/bin/tool"), b"tool\n");
}

#[test]
fn a_partition_that_cannot_be_read_does_not_pass_for_empty() {
    let scratch = with_phone();
    scratch.write("old/vendor.img", noise(1, 8192));
    scratch.refused("fwmount ls -R --rootfs old", &["partition vendor", "no file system"]);
    scratch.refused("fwmount ls --rootfs old/boot.img", &["no partition with a file system"]);
}

#[test]
fn the_library_has_the_view_too() {
    let scratch = with_phone();
    let firmware = Firmware::open([scratch.path("old")], &Options::default().rootfs(true)).unwrap();
    assert_eq!(read(&firmware, "/bin/tool"), b"tool\n");
    let link = firmware.root().child("bin").unwrap();
    assert_eq!(link.read_link().unwrap().to_str(), Some("/system/bin"));
    assert_eq!(link.read_link_as_mounted().unwrap().to_str(), Some("system/bin"));
}

#[test]
fn the_links_of_an_extracted_folder_stay_in_the_target() {
    let scratch = with_phone();
    scratch.sh("fwmount extract --rootfs old system/bin vendor -C out");
    assert_eq!(scratch.sh("readlink out/bin/tool; cat out/bin/tool"), "../vendor/bin/tool\ntool\n");
}

#[test]
fn a_compressed_apex_is_told_by_its_contents() {
    let scratch = with_phone();
    scratch.sh("cd t/system/system/apex; mv packed.capex packed_compressed.apex");
    pack(&scratch, "t", "old");
    assert_eq!(scratch.cat("--rootfs old apex/com.example.packed/bin/run"), b"packed\n");
}

#[test]
fn shared_libraries_are_linked_as_apexd_does_it() {
    let scratch = with_phone();
    let provider = "t/system/system/apex/provider";
    scratch.write(&format!("{provider}/lib64/libc++.so/c0ffee/libc++.so"), "library");
    scratch.write(&format!("{provider}/apex_manifest.pb"), b"\x0a\x04libs\x58\x01");
    scratch.sh("ln -s /apex/sharedlibs/lib64/libc++.so/c0ffee/libc++.so t/vendor/libc++.so");
    pack(&scratch, "t", "old");
    assert_eq!(
        scratch.while_mounted("--rootfs old", "ls m/apex/sharedlibs; cat m/vendor/libc++.so"),
        "lib64\nlibrary"
    );
}

#[test]
fn an_older_root_has_the_links_that_init_makes() {
    let scratch = with_phone();
    let script =
        "on init\n  symlink /system/bin /sbin2\non property:a=1\n  symlink /system /never\n";
    scratch.write("t/ramdisk/init.rc", script);
    scratch.sh("mv t/system whole; mv whole/system t/system; cp -a t/vendor t/system/vendor");
    pack(&scratch, "t", "old");
    scratch.sh("rm old/vendor.img");
    let found = scratch
        .while_mounted("--rootfs old", "find m -maxdepth 1 -type l -printf '%f %l\\n' | sort");
    assert_eq!(found, "etc system/etc\nsbin2 system/bin\nvendor system/vendor\n");
}

#[test]
fn firmware_stays_out_under_any_of_its_names() {
    let scratch = with_phone();
    let before = scratch.ls("--rootfs old");
    assert_has(&before, &["vendor"]);
    scratch
        .sh("for name in NON-HLOS BTFM dspso adspso efs; do cp old/vendor.img old/$name.img; done");
    assert_eq!(scratch.ls("--rootfs old"), before);
}
