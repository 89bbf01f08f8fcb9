//! `fwmount diff`.

use std::collections::BTreeSet;

use fwmount::{Options, diff::DiffOptions};

use crate::common::{payload::*, phone::*, trees::random_tree, *};

/// The phone in `old/`, and in `new/` after `edit` has run on a copy `u/` of its trees.
fn with_edit(edit: &str) -> Scratch {
    let scratch = with_phone();
    scratch.sh(&format!("cp -a t u; cd u; {edit}"));
    label(&scratch, "u/vendor/bin/tool", "u:object_r:tool_exec:s0");
    pack(&scratch, "u", "new");
    scratch
}

/// The update from `old` to `new` that copies each block that stays where it is.
fn update(name: &str, old: &[u8], new: &[u8]) -> Part {
    let operation = |(index, block): (usize, &[u8])| {
        let place = [(index as u64, 1)];
        match old.chunks(4096).nth(index) == Some(block) {
            true => op(SOURCE_COPY, Vec::new(), &place).from(&place, Some(old)),
            false => op(REPLACE, block.to_vec(), &place),
        }
    };
    delta(name, old, new, new.chunks(4096).enumerate().map(operation).collect())
}

#[test]
fn every_kind_of_change_is_named() {
    let scratch = with_edit(
        "echo SHELL > system/system/bin/sh
         ln -sfn /vendor/bin/other system/system/bin/tool
         rm -r system/system/etc/init
         chmod 600 vendor/etc/b.rc
         chown 5:6 vendor/build.prop
         rm my_product/etc/own.xml; ln -s a my_product/etc/own.xml
         mkdir product/app; echo app > product/app/A.apk
         echo INIT > ramdisk/init",
    );
    label(&scratch, "u/vendor/bin/tool", "u:object_r:other:s0");
    let capabilities = from_hex("0100000200200000000000000000000000000000");
    set_xattr(&scratch, "u/system/system/etc/large", "security.capability", &capabilities);
    pack(&scratch, "u", "new");
    let expected = [
        "changed boot/ramdisk.d/init (contents)",
        "changed my_product/etc/own.xml (type file -> symlink)",
        "added product/app/",
        "added product/app/A.apk",
        "changed system/system/bin/sh (contents)",
        "changed system/system/bin/tool (target /vendor/bin/tool -> /vendor/bin/other)",
        "removed system/system/etc/init/",
        "removed system/system/etc/init/a.rc",
        "changed system/system/etc/large (capabilities none -> 0100000200200000000000000000000000000000)",
        "changed vendor/bin/tool (selinux u:object_r:tool_exec:s0 -> u:object_r:other:s0)",
        "changed vendor/build.prop (owner 0:0 -> 5:6)",
        "changed vendor/etc/b.rc (mode 0644 -> 0600)",
    ];
    assert_eq!(scratch.diff("old new"), (1, expected.map(String::from).into()));
    assert_eq!(scratch.diff("old new by-name/vendor/etc/").1, [expected[11]]);
    assert_eq!(scratch.diff("--rootfs old new /bin/sh").1, ["changed bin/sh (contents)"]);
    assert_eq!(scratch.diff("old new vendor/etc/large"), (0, vec![]));
}

#[test]
fn times_are_no_difference() {
    let scratch = with_edit("find . -exec touch -h -d 2001-01-01 {} +");
    assert_ne!(scratch.read("old/boot.img"), scratch.read("new/boot.img"));
    assert_eq!(scratch.diff("old new"), (0, vec![]));
}

#[test]
fn headers_and_plain_partitions_are_compared_as_images() {
    let scratch = with_edit("echo --os_patch_level 2024-04 > boot-options; echo 1 >> kernel");
    scratch.sh("echo a > old/modem.img; echo b > new/modem.img; echo c > old/gone.img");
    let expected = [
        "changed boot/kernel (contents)",
        "changed boot.img (contents)",
        "removed gone.img",
        "changed modem.img (contents)",
    ];
    assert_eq!(scratch.diff("old new").1, expected);
}

#[test]
fn two_images_of_any_names_differ_where_diff_says() {
    let scratch = Scratch::new();
    random_tree(&scratch.path("a"), 1, false);
    scratch.sh("cp -a a b
         printf X | dd of=b/holes bs=1 seek=9000000 conv=notrunc status=none
         echo 8 > b/many/entry-7-xxxxxxx; printf 2 > b/many/entry-1-x
         mke2fs -q -t ext4 -d a one.img 64M >/dev/null
         mke2fs -q -t ext4 -d b two.img 64M >/dev/null
         img2simg two.img two.simg");
    let by_diff = scratch.sh("diff -rq --no-dereference a b | cut -d' ' -f2 | cut -c3- || true");
    let report = scratch.json("fwmount diff --json one.img two.simg || true");
    let changes = report["changes"].as_array().unwrap();
    let paths: BTreeSet<_> =
        changes.iter().map(|change| change["path"].as_str().unwrap()).collect();
    assert_eq!(paths, by_diff.lines().collect());
    assert_eq!(paths.len(), 3);
}

#[test]
fn what_cannot_be_read_is_trouble() {
    let scratch = with_edit("true");
    let vendor = scratch.read("old/vendor.img");
    let whole = payload(&[full("vendor", &vendor, 65536)]);
    scratch.write("damaged.bin", flipped(whole.clone(), whole.len() / 2));
    scratch.sh("mkdir only; cp old/vendor.img only");
    for (arguments, cause) in [
        ("only damaged.bin", "vendor/etc/large"),
        ("old absent.zip", "absent.zip"),
        ("old new vendor/nothing", "neither build has it"),
        ("old new nothing", "neither build has such a partition"),
    ] {
        let ran = scratch.run(&format!("fwmount diff {arguments}"));
        assert_eq!(ran.status, 2, "{arguments}");
        assert_has(&ran.err, &[cause]);
    }
}

#[test]
fn copied_blocks_and_equal_hashes_are_not_read() {
    let files = |small: &[u8]| [("large", noise(1, 2 * MIB)), ("small", small.to_vec())];
    let compressible = [("large", mixed(2, 6 * MIB)), ("small", noise(3, 4096))];
    let odm = noise(4, 2 * MIB);
    let mut old_parts = vec![full("odm", &odm, 65536)];
    let mut new_parts = vec![update("odm", &odm, &odm)];
    let small = noise(3, 4096);
    for (name, old) in [
        ("system", images::ext4(&files(&small))),
        ("vendor", images::erofs("-zlz4", &compressible)),
    ] {
        let new = flipped(old.clone(), position(&old, &small[..64]));
        old_parts.push(full(name, &old, 65536));
        new_parts.push(update(name, &old, &new));
    }
    old_parts.push(full("untouched", &odm, 65536));
    let scratch = Scratch::with("update.bin", payload(&new_parts));
    let (old, watched) = Watched::open("old.bin", payload(&old_parts), &Options::default());
    let new = old.open_next([scratch.path("update.bin")]).unwrap();

    let diff = old.diff(&new, &DiffOptions::default(), &()).unwrap();
    let paths: Vec<_> = diff.changes.iter().map(|change| change.path.to_str().unwrap()).collect();
    assert_eq!(paths, ["system/small", "vendor/small"], "{diff:?}");
    assert!(diff.errors.is_empty(), "{diff:?}");
    let count = watched.count();
    assert!(count < MIB, "{count}");
}

#[test]
fn a_copy_from_the_wrong_base_is_trouble() {
    let large = noise(1, MIB);
    let old = images::ext4(&[("large", large.clone())]);
    let scratch = Scratch::with("update.bin", payload(&[update("system", &old, &old)]));
    scratch.write("right/system.img", &old);
    scratch
        .write("wrong/system.img", flipped(old.clone(), position(&old, &large[MIB / 2..][..64])));
    assert_eq!(scratch.diff("right update.bin"), (0, vec![]));
    let ran = scratch.run("fwmount diff wrong update.bin");
    assert_eq!(ran.status, 2);
    assert_has(&ran.err, &["system/large", "wrong base"]);
}

#[test]
fn a_block_ota_is_compared_with_its_base() {
    let small = noise(2, 4096);
    let old = images::ext4(&[("large", noise(1, MIB)), ("small", small.clone())]);
    let block = position(&old, &small[..64]) / 4096;
    let list = format!("4\n1\n0\n0\nnew 2,{block},{}\n", block + 1);
    let scratch = Scratch::with("old/system.img", old);
    scratch.write("old/boot.img", noise(3, 4096));
    scratch.write("new/system.transfer.list", list);
    scratch.write("new/system.new.dat", noise(4, 4096));
    scratch.write("new/system.patch.dat", "");
    scratch.write("new/META-INF/com/android/metadata", "pre-build=acme/wren/1\n");
    assert_eq!(scratch.diff("old new"), (1, vec!["changed system/small (contents)".into()]));
    scratch.write("new/patch/boot.img.p", "BSDIFF40");
    let ran = scratch.run("fwmount diff old new");
    assert_eq!(ran.status, 2);
    assert_has(&ran.err, &["does not apply patch/boot.img.p"]);
}

#[test]
fn a_named_link_is_followed_only_if_it_is_unchanged() {
    let scratch = with_edit(
        "ln -sfn ../bin/../bin/tool system/system/bin/tool; echo 1 > system/system/bin/sh",
    );
    let (status, lines) = scratch.diff("--rootfs old new system/bin/tool");
    assert_eq!(status, 1);
    assert_has(&lines[0], &["(target /vendor/bin/tool -> "]);
    assert_has(&scratch.diff("old new system/bin").1[0], &["changed system/bin/sh"]);
}

#[test]
fn bootloaders_beside_the_partitions_are_compared() {
    let scratch = with_phone();
    scratch.sh("cp -r old new; for build in old new; do echo $build > $build/abl.elf; zip -qr $build.zip $build; done");
    assert_eq!(scratch.diff("old.zip new.zip"), (1, vec!["changed abl.elf (contents)".into()]));
}

#[test]
fn a_partition_that_an_update_leaves_alone_is_not_removed() {
    let scratch = with_phone();
    let vendor = scratch.read("old/vendor.img");
    scratch.write("update.bin", payload(&[update("vendor", &vendor, &vendor)]));
    assert_eq!(scratch.diff("old update.bin"), (0, vec![]));
    assert_eq!(scratch.diff("old update.bin system/system"), (0, vec![]));
    assert_eq!(scratch.diff("old update.bin system/nothing"), (2, vec![]));
    assert_eq!(scratch.diff("--rootfs old update.bin"), (2, vec![]));
}
