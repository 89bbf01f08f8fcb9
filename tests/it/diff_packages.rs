//! `fwmount diff` answers for all that a package holds beside its partitions' files.

use crate::common::{boot_images::*, build::*, images::*, lists::*, payload::*, *};

/// A scratch folder in which `script` has run once in `1/` and once in `2/`, with that number in `$n`.
fn two_builds(script: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "for n in 1 2; do mkdir $n; cd $n; echo same > boot.img; {script}; cd ..; done"
    ));
    scratch
}

fn changed(path: &str) -> (i32, Vec<String>) {
    (1, vec![format!("changed {path} (contents)")])
}

#[test]
fn other_and_unread_files_are_compared_by_their_paths() {
    for (script, path) in [
        ("echo $n > notes.txt", "notes.txt"),
        ("rm boot.img; echo $n > abl.elf", "abl.elf"),
        ("echo $n > all.ofp", "all.ofp"),
        ("mkdir top$n; echo $n | gzip > top$n/a.gz; zip -qrm build$n.zip top$n", "a.gz"),
        ("(echo same | gzip -n; echo $n) > a.gz", "a.gz"),
        ("for z in a b; do echo $z$((n * 0x$z % 10)) > x; zip -qm $z.zip x; done", "b.zip.d/x"),
    ] {
        let scratch = two_builds(script);
        assert_eq!(scratch.diff("1 2"), changed(path), "{script}");
        assert_eq!(scratch.diff(&format!("1 2 {path}")), changed(path), "{script}");
    }
}

#[test]
fn packaging_and_times_are_no_difference() {
    let scratch = two_builds(
        "echo $n | tee flash_all.sh boot.img.md5 > gpt_main0.bin; echo same > a; touch -d 200$n-01-01 a; gzip a",
    );
    assert_eq!(scratch.diff("1 2"), (0, vec![]));
}

#[test]
fn a_damaged_package_is_trouble_unless_both_have_the_same() {
    let scratch = two_builds("printf 'PK\\3\\4 cut short' > a.zip");
    assert_eq!(scratch.diff("1 2"), (0, vec![]));
    scratch.sh("echo more >> 2/a.zip");
    assert_eq!(scratch.diff("1 2").0, 2);
}

#[test]
fn an_encrypted_member_is_trouble_unless_both_have_the_same_archive() {
    let scratch = two_builds("echo $n > x; zip -qm -P secret a.zip x");
    assert_eq!(scratch.diff("1 2").0, 2);
    assert_eq!(scratch.diff("1 1"), (0, vec![]));
}

#[test]
fn further_names_from_a_list_are_no_difference() {
    let chain = padded(
        [vendor::mediatek("lk", &[1; 64]), vendor::mediatek("dtb", &[2; 64])].concat(),
        4096,
    );
    let images = [("lk", chain), ("tee", noise(2, 4096)), ("xbl", noise(3, 4096))];
    let parts: Vec<_> = images.iter().map(|(name, image)| full(name, image, 4096)).collect();
    let scratch = Scratch::with("payload.bin", payload(&parts));
    for (file, (_, image)) in ["lk.bin", "tee.img", "xbl.elf"].iter().zip(&images) {
        scratch.write(&format!("factory/{file}"), image);
    }
    let entries = [("lk", "lk.bin"), ("lk2", "lk.bin"), ("tee1", "tee.img"), ("xbl_ab", "xbl.elf")];
    scratch.write("factory/flash_all.sh", shell_script(&entries));
    assert_eq!(scratch.diff("payload.bin factory"), (0, vec![]));
    assert_eq!(scratch.diff("factory factory"), (0, vec![]));
    scratch.write("factory/tee.img", noise(4, 4096));
    assert_eq!(scratch.diff("payload.bin factory"), changed("tee.img"));
}

/// A ramdisk of one file whose time is in `year`.
fn ramdisk(year: u32) -> Vec<u8> {
    let scratch = Scratch::with("init", "init");
    scratch.sh(&format!(
        "touch -d {year}-01-01 init; echo init | cpio --quiet -o -H newc | gzip -n > out"
    ));
    scratch.read("out")
}

#[test]
fn a_ramdisk_with_other_times_hides_nothing() {
    let scratch = Scratch::with("1/boot.img", boot_v4(&ramdisk(2001), b""));
    let later = ramdisk(2002);
    for (image, expected) in [
        (boot_v4(&later, b""), (0, vec![])),
        (boot_v4(&[&later[..], b"bootconfig"].concat(), b""), changed("boot/ramdisk")),
        ([&boot_v4(&later, b"")[..], b"appended"].concat(), changed("boot.img")),
    ] {
        scratch.write("2/boot.img", image);
        assert_eq!(scratch.diff("1 2"), expected);
    }
}

#[test]
fn the_table_of_ramdisks_is_compared_beside_them() {
    let old = vendor_boot(4);
    let board_id = 4 * 2048 + 44;
    let scratch = Scratch::with("1/vendor_boot.img", &old);
    let new = flipped(flipped(old.clone(), board_id), position(&old, b"first"));
    scratch.write("2/vendor_boot.img", new);
    let expected =
        ["changed vendor_boot/vendor_ramdisk00 (contents)", "changed vendor_boot.img (contents)"];
    assert_eq!(scratch.diff("1 2").1, expected);
}

#[test]
fn a_loader_outside_the_partitions_is_compared() {
    for table in ["sgdisk -n 1:1M:+1M disk$n", "echo 2048,2048 | sfdisk -q disk$n"] {
        let scratch = two_builds(&format!("truncate -s 3M disk$n; {table}"));
        assert_eq!(scratch.diff("1/disk1 2/disk2"), (0, vec![]), "{table}");
        let disk = scratch.read("2/disk2");
        for offset in [0, 32 << 10, 2 * MIB] {
            scratch.write("2/disk2", patched(disk.clone(), offset, b"loader"));
            assert_eq!(scratch.diff("1/disk1 2/disk2"), changed("disk2"), "{table}");
        }
    }
}

#[test]
fn a_second_tar_behind_the_first_is_compared() {
    let scratch = two_builds("echo $n > x; (tar c boot.img; tar c x) > a.tar; rm x boot.img");
    assert_eq!(scratch.diff("1/a.tar 2/a.tar"), changed("a.tar"));
}

#[test]
fn a_partial_update_leaves_the_other_partitions_alone() {
    let scratch = Scratch::with("old/modem.img", noise(1, 4096));
    scratch.write("old/dsp.img", noise(2, 4096));
    let (manifest, blobs) = encode(&[full("modem", &noise(3, 4096), 4096)]);
    let is_partial = number(16, 1);
    scratch.write("partial.bin", [metadata(&[manifest, is_partial].concat(), 0), blobs].concat());
    assert_eq!(scratch.diff("old partial.bin"), changed("modem.img"));
}

#[test]
fn a_block_ota_may_remove_a_partition() {
    let scratch = Scratch::with("old/system.img", labelled("text"));
    scratch.write("old/odm.img", noise(1, 4096));
    scratch.write("old/product.img", noise(2, 4096));
    scratch.write("new/system.transfer.list", "4\n1\n0\n0\nnew 2,0,1\n");
    scratch.write("new/system.new.dat", &scratch.read("old/system.img")[..4096]);
    scratch.write("new/system.patch.dat", "");
    scratch.write("new/META-INF/com/android/metadata", "pre-build=acme/wren/1\n");
    scratch.write("new/dynamic_partitions_op_list", "# Remove it.\nremove product\n");
    assert_eq!(scratch.diff("old new"), (1, vec!["removed product.img".into()]));
}

#[test]
fn an_archive_below_system_is_a_file_with_a_path() {
    let scratch = Scratch::new();
    for (rom, name, signature) in [("a", "boot", "1"), ("b", "shutdown", "1"), ("c", "boot", "2")] {
        let animation = zip(&[("key.sig", STORED, signature.as_bytes())]);
        let path = format!("system/media/{name}.zip");
        let members = [("boot.img", STORED, &b"image"[..]), (&path, STORED, &animation)];
        scratch.write(&format!("{rom}.zip"), zip(&members));
    }
    assert_eq!(scratch.diff("a.zip a.zip").0, 0);
    for other in ["b.zip", "c.zip"] {
        let (status, lines) = scratch.diff(&format!("a.zip {other}"));
        assert_eq!(status, 1);
        assert_has(&lines.join("\n"), &["system/media/boot.zip"]);
    }
}

#[test]
fn a_checksum_or_a_trace_of_macos_changes_no_path() {
    let scratch = Scratch::with("a/images/boot.img", "image");
    scratch.write("a/images/settings", "text");
    scratch.sh("cp -r a b; echo sum > b/md5sum.txt; cp -r a c");
    scratch.write("c/__MACOSX/images/._boot.img", "attributes");
    scratch.sh("fwmount diff a b; fwmount diff a c");
}

#[test]
fn two_lists_that_send_a_file_to_other_partitions_differ() {
    let scratch = Scratch::new();
    for partition in ["lk", "logo"] {
        scratch.write(&format!("{partition}/lk.img"), "image");
        scratch.write(
            &format!("{partition}/flash_all.sh"),
            format!("fastboot flash {partition} lk.img"),
        );
    }
    assert_eq!(scratch.diff("lk logo").0, 1);
}
