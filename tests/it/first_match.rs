//! `--first-match`, and the hints that name it.

use crate::common::{build::*, *};

/// `a.tgz` with `members` in this order, of which `large` is made here.
fn pack(scratch: &Scratch, members: &str) {
    scratch.write("large", noise(1, 16 * MIB));
    scratch.sh(&format!("tar cf - {members} | gzip -1 > a.tgz"));
}

#[test]
fn a_lookup_stops_at_its_member() {
    let scratch = Scratch::with("folder/first", "the first member");
    pack(&scratch, "folder large");
    let script = "cmp folder/first m/a.tgz.d/folder/first";
    assert!(scratch.bytes_read("--first-match a.tgz", script) < 4 * MIB);
    assert!(scratch.bytes_read("a.tgz", script) > 16 * MIB);
}

#[test]
fn a_partition_is_found_inside_a_member_before_the_tar_ends() {
    let scratch = Scratch::with("odm", noise(2, 8192));
    scratch.write("raw", lp::simple("odm", &scratch.read("odm")));
    scratch.sh("mkdir images; img2simg raw sparse; lz4 -q sparse images/super.img.lz4");
    pack(&scratch, "images large");
    scratch.sh("gzip -dc a.tgz > AP_1.tar.md5; zip -q1 a.zip AP_1.tar.md5");
    for input in ["a.tgz", "a.zip"] {
        let count =
            scratch.bytes_read(&format!("--first-match {input}"), "cmp odm m/by-name/odm.img");
        assert!(count < 4 * MIB, "{input}: {count}");
    }
}

#[test]
fn a_listing_after_a_lookup_gives_everything() {
    let scratch = with_firmware();
    for input in ["fw/in/xiaomi.tgz", "fw/in/samsung.zip"] {
        let script =
            "cat m/by-name/system/build.prop; find m -maxdepth 5 -printf '%p %y %l\\n' | sort";
        let listed = scratch.while_mounted(&format!("--first-match {input}"), script);
        assert_eq!(listed, scratch.while_mounted(input, script));
    }
}

#[test]
fn a_later_member_of_the_same_name_is_warned_of() {
    let scratch = Scratch::with("file", "first");
    scratch.write("large", noise(1, 4 * MIB));
    scratch.sh(
        "tar cf a.tar file large; printf second > file; tar rf a.tar file; gzip -1 < a.tar > a.tgz",
    );
    assert_eq!(scratch.cat("a.tgz a.tgz.d/file"), b"second");
    assert_eq!(scratch.cat("--first-match a.tar file"), b"first");
    let script = "cat m/a.tgz.d/file; ls m/a.tgz.d; cat m/a.tgz.d/file m/a.tgz.d/file~1";
    let output = scratch.while_mounted("--log-file log --first-match a.tgz", script);
    assert_eq!(single_spaced(&output), "firstfile file~1 large firstsecond");
    assert_has(&scratch.text("log"), &["a later member is also called file"]);
}

#[test]
fn a_piece_of_a_set_never_passes_for_the_whole() {
    let image = noise(2, 8 * 4096);
    let scratch = Scratch::new();
    for (number, piece) in pieces(&image, 2).into_iter().enumerate() {
        scratch.write(&format!("odm_{number}.img"), piece);
    }
    pack(&scratch, "odm_0.img large odm_1.img");
    scratch.refused("fwmount cat --first-match a.tgz a.tgz.d/odm_0.img.raw", &["no such file"]);
    assert_same(&scratch.cat("--first-match a.tgz by-name/odm.img"), &image);
}

#[test]
fn damage_further_on_fails_the_listing_and_not_the_member_before_it() {
    let scratch = Scratch::with("first", "the first member");
    pack(&scratch, "first large");
    scratch.sh("truncate -s 8M a.tgz");
    assert_eq!(scratch.cat("--first-match a.tgz a.tgz.d/first"), b"the first member");
    for path in ["a.tgz.d", "a.tgz.d/absent"] {
        scratch.refused(&format!("fwmount ls --first-match a.tgz {path}"), &["truncated"]);
    }
}

/// What `command` shows on a terminal.
fn on_terminal(scratch: &Scratch, command: &str) -> String {
    scratch.sh(&format!("script -qec 'stty cols 80; {command}' /dev/null"))
}

/// The server is slow, so that the pass takes a second whatever the machine.
#[cfg(feature = "http")]
#[test]
fn a_terminal_shows_a_long_pass_and_the_options_that_avoid_it() {
    use crate::common::servers::*;
    let scratch = Scratch::with("last", "the last member");
    pack(&scratch, "large last");
    let tgz = scratch.read("a.tgz");
    let server = Scripted::start(move |_, request| {
        let (first, last) = wanted_range(request);
        std::thread::sleep(std::time::Duration::from_millis(40));
        partial_content(&tgz, (first, last.min(first + MIB / 8 - 1)), "ETag: \"1\"")
    });
    let command = format!("fwmount cat {}/a.tgz a.tgz.d/last", server.url);
    let shown = on_terminal(&scratch, &command);
    assert_has(
        &shown,
        &["decoding", "/16.00 MiB", "--first-match", "--index-dir", "the last member"],
    );
    assert_eq!(scratch.run(&command).err, "");
}

#[test]
fn a_mount_in_the_background_gives_the_hints_beforehand() {
    let scratch = Scratch::new();
    scratch.sh("truncate -s 70M large; tar cf a.tar large; zip -q1 a.zip a.tar");
    let mount =
        |arguments| on_terminal(&scratch, &format!("fwmount {arguments} m; fwmount unmount m"));
    assert_has(&mount("a.zip"), &["hint", "--first-match", "--index-dir"]);
    for arguments in ["--first-match a.zip", "--index-dir index a.zip", "a.tar"] {
        assert!(!mount(arguments).contains("hint"), "{arguments}");
    }
}

#[test]
fn a_block_device_does_not_pass_for_its_logical_partition() {
    let data = noise(1, 8192);
    let tables = lp::slot_on(
        &[("vendor", 2, &[(Some(4096), 8192, 1)])],
        &[("system", lp::DATA), ("vendor", 12288)],
    );
    let scratch = Scratch::with("system.img", lp::image([&tables, &tables], &[]));
    scratch.write("vendor.img", [&[0; 4096], &data[..]].concat());
    pack(&scratch, "vendor.img large system.img");
    assert_same(&scratch.cat("--first-match a.tgz by-name/vendor.img"), &data);
}

#[test]
fn a_hard_link_to_a_later_member_never_gives_the_first() {
    let scratch = Scratch::with("a", "first");
    scratch.sh("tar cf a.tar a; rm a; echo second > a; ln a b; tar rf a.tar a b; gzip a.tar");
    scratch
        .refused("fwmount cat --first-match a.tar.gz a.tar.d/b", &["hard link", "--first-match"]);
}

#[test]
fn a_list_that_comes_first_is_followed() {
    let scratch = Scratch::with("flash_all.sh", lists::shell_script(&[("odm", "odm-sign.img")]));
    scratch.write("odm.img", "stray");
    scratch.write("odm-sign.img", "listed");
    pack(&scratch, "flash_all.sh odm.img large odm-sign.img");
    assert_eq!(scratch.cat("--first-match a.tgz by-name/odm.img"), b"listed");
}
