//! What people expect of a command: lists for other tools, hints, and output that fits a terminal.

use crate::common::{phone::*, trees::random_tree, *};

/// What `command` shows on a terminal of 80 columns.
fn on_terminal(scratch: &Scratch, command: &str) -> String {
    scratch.sh(&format!(
        "script -qec 'stty cols 80 rows 24; TERM=xterm {command} 2>/dev/null' /dev/null || true"
    ))
}

#[test]
fn sha256sum_accepts_the_list_and_misses_nothing() {
    let scratch = Scratch::new();
    random_tree(&scratch.path("tree"), 2, true);
    scratch.write("tree/back\\slash", "1");
    scratch.sh("mke2fs -q -t ext4 -d tree a.img 64M >/dev/null
         fwmount ls -R --sha256 a.img a.img.d > sums
         cd tree
         sha256sum --quiet --strict -c ../sums
         [ $(wc -l < ../sums) = $(find . -type f -printf . | wc -c) ]");
    assert_eq!(
        scratch.sh("fwmount ls --sha256 a.img a.img.d/holes"),
        scratch.sh("cd tree; sha256sum holes")
    );
    let firmware = open("a.img", scratch.read("a.img"));
    let count = firmware.find("a.img.d/many").unwrap().sha256_sums().count();
    assert_eq!(count, 400);
}

#[test]
fn the_sums_of_by_name_are_those_of_the_images() {
    with_firmware().sh("fwmount ls --sha256 fw/in/ota.zip by-name > sums
         [ $(wc -l < sums) = 4 ]
         (cd fw/raw && sha256sum --quiet -c -) < sums");
}

#[test]
fn links_are_followed_as_find_follows_them() {
    let scratch = with_phone();
    let by_find =
        scratch.while_mounted("--rootfs old", "find -L m -mindepth 1 -printf '%P\\n' | sort");
    assert_has(&by_find, &["\nbin/tool\n"]);
    assert_eq!(scratch.sh("fwmount ls -RL --rootfs old | sort"), by_find);
    assert_has(&scratch.sh("fwmount ls -lL old by-name"), &["6291456"]);
}

#[test]
fn a_loop_of_links_is_reported() {
    let scratch = Scratch::new();
    scratch.sh("mkdir -p tree/a; ln -s .. tree/a/up; mkfs.erofs --quiet a.img tree");
    scratch.refused("fwmount ls -RL a.img a.img.d", &["a/up", "leads back"]);
}

#[test]
fn slips_get_a_suggestion() {
    let scratch = with_firmware();
    for (arguments, hint) in [
        ("sumary fw/in/ota.zip", "did you mean `fwmount summary`?"),
        ("extrcat fw/in/ota.zip by-name/boot.img", "did you mean `fwmount extract`?"),
        ("extract fw/in/ota.zip out", "use -C out"),
        ("cat fw/in/ota.zip by-name/system/biuld.prop", "did you mean build.prop?"),
        ("cat fw/in/ota.zip system/biuld.prop", "did you mean build.prop?"),
        ("cat fw/in/ota.zip odm/build.prop", "by-name/ lists the partitions"),
    ] {
        scratch.refused(&format!("fwmount {arguments}"), &[hint]);
    }
}

#[test]
fn reports_fit_the_terminal() {
    let scratch = with_firmware();
    for arguments in [
        "--help",
        "diff --help",
        "summary fw/in/ota.zip",
        "info fw/in/ota.zip",
        "info fw/in/boot.img",
        "verify fw/in/ota.zip",
    ] {
        let shown = on_terminal(&scratch, &format!("NO_COLOR=1 fwmount {arguments}"));
        assert!(shown.lines().count() > 3, "{arguments}");
        assert!(!shown.contains('\x1b'), "{arguments}");
        assert_eq!(shown.lines().find(|line| line.chars().count() > 80), None, "{arguments}");
    }
}

#[test]
fn failed_checks_stand_out_at_the_end() {
    let scratch = with_firmware();
    let whole = scratch.read("fw/in/payload.bin");
    scratch.write("payload.bin", flipped(whole.clone(), whole.len() / 2));
    let shown = on_terminal(&scratch, "fwmount verify payload.bin");
    let (start, end) = shown.split_once("The failures again").unwrap();
    assert_has(start, &["mpassed"]);
    assert_has(end, &["\x1b[31mFAILED"]);
    assert!(!end.contains("mpassed"));
}

#[test]
fn verify_reports_progress_within_a_check() {
    struct Largest(std::sync::Mutex<u64>);

    impl fwmount::Progress for Largest {
        fn done(&self, bytes: u64) {
            let mut largest = self.0.lock().unwrap();
            *largest = bytes.max(*largest);
        }
    }

    let member = mixed(1, 8 * MIB);
    let firmware = open("a.zip", build::zip(&[("a", build::STORED, &member[..])]));
    let largest = Largest(0.into());
    assert!(firmware.verify(&Default::default(), &largest).unwrap().ok);
    assert_eq!(*largest.0.lock().unwrap(), MIB as u64);
}

#[test]
fn another_users_mount_is_said_to_be_that() {
    let scratch = with_firmware();
    scratch.sh(&format!("chmod 755 .; cp {BINARY} program; fwmount fw/in/boot.img m"));
    let as_other = "setpriv --reuid 65534 --regid 65534 --clear-groups ./program unmount m";
    scratch.refused(as_other, &["another user has mounted it"]);
}

#[test]
fn only_a_file_with_an_execute_bit_is_executable() {
    let scratch = Scratch::new();
    scratch.sh("echo > text; echo > program; chmod 755 program; tar cf a.tar text program");
    assert_eq!(scratch.while_mounted("a.tar", "find m -type f -executable"), "m/program\n");
}

#[test]
fn force_replaces_a_folder_that_its_owner_cannot_read() {
    let scratch = Scratch::with("tree/closed/file", "text");
    scratch.sh("chmod 311 tree/closed; mke2fs -q -t ext4 -d tree a.img 2M
                cp $(command -v fwmount) program; chmod 777 .");
    let extract = "setpriv --reuid 65534 --regid 65534 --clear-groups ./program extract a.img by-name/a -C out";
    scratch.sh(&format!("{extract}; {extract} --force"));
    assert_eq!(scratch.text("out/a/closed/file"), "text");
}
