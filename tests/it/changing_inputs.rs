//! Harmless changes to an input never give EIO, and changed contents never give mixed data.

use crate::common::{build::*, *};

const REWRITE: &str = "echo x | dd of=in/a.img bs=1 seek=1500000 conv=notrunc";
const PUT_TIME_BACK: &str = "touch -d @1000 in/a.img";
/// Writes through a mapping, which the kernel reports to no watcher, and puts the time back.
const REWRITE_MAPPED: &str = "import mmap, os, subprocess, sys
file = open('in/a.img', 'r+b')
mapping = mmap.mmap(file.fileno(), 0)
mapping[1500000] ^= 1
os.utime('in/a.img', (1000, 1000))
sys.exit(subprocess.call(sys.argv[1:]))";

fn contents() -> Vec<u8> {
    noise(1, 2 * MIB)
}

/// `in/a.img`, mounted on `m` through `input`.
fn mounted_through(input: &str) -> Scratch {
    let scratch = Scratch::with("in/a.img", sparse(&[Chunk::Raw(contents())]));
    scratch.write("rewrite.py", REWRITE_MAPPED);
    scratch.sh(&format!(
        "{PUT_TIME_BACK}
         fwmount --log-file log {input} m
         sleep 0.02"
    ));
    scratch
}

#[test]
fn harmless_changes_never_give_eio() {
    for change in [
        "mv in/a.img in/b.img",
        "mv in/a.img elsewhere; mv elsewhere in/a.img",
        "mv in out",
        "ln in/a.img link; rm link",
        "chmod 400 in/a.img; chmod 644 in/a.img",
        "chown nobody in/a.img",
        "setfattr -n user.case -v 17 in/a.img",
        "rm in/a.img; echo other > in/a.img",
    ] {
        for input in ["in", "in/a.img"] {
            let scratch = mounted_through(input);
            scratch.sh(change);
            assert_same(&scratch.read("m/a.img.raw"), &contents());
        }
    }
}

#[test]
fn changed_contents_give_eio_however_they_are_disguised() {
    for change in [
        "truncate -s 1M in/a.img".into(),
        REWRITE.into(),
        format!("{REWRITE}; {PUT_TIME_BACK}"),
        format!("{REWRITE}; {PUT_TIME_BACK}; chmod 444 in/a.img"),
        format!("{REWRITE}; {PUT_TIME_BACK}; mv in/a.img in/b.img"),
        "python3 rewrite.py chmod 444 in/a.img".into(),
    ] {
        let scratch = mounted_through("in/a.img");
        scratch.sh(&change);
        scratch.assert_eio("m/a.img.raw");
        assert_has(&scratch.text("log"), &["a.img has changed"]);
    }
}

#[test]
fn a_change_through_a_mapping_that_is_still_open_gives_eio() {
    let read_while_mapped =
        "python3 rewrite.py sh -c 'chmod 444 in/a.img; cat m/a.img.raw > /dev/null'";
    mounted_through("in/a.img").refused(read_while_mapped, &["Input/output error"]);
}

#[test]
fn where_writes_cannot_be_watched_any_change_gives_eio() {
    let scratch = Scratch::with("tree/a.img", sparse(&[Chunk::Raw(contents())]));
    scratch.sh("mke2fs -q -t ext4 -d tree disk 16M
                mkdir remote
                fuse2fs -o attr_timeout=0 disk remote
                fwmount --log-file log remote/a.img m
                cmp -n 4096 m/a.img tree/a.img
                sleep 1
                chmod 444 remote/a.img");
    scratch.assert_eio("m/a.img.raw");
    assert_has(&scratch.text("log"), &["writes cannot be watched for"]);
}

#[test]
fn inputs_that_hold_no_descriptor_are_found_again() {
    let scratch = Scratch::new();
    (100..300).for_each(|number| scratch.write(&format!("in/deep/{number}"), number.to_string()));
    scratch.sh("ulimit -n 64
                fwmount in m");
    scratch.sh("mv in/deep/299 in/moved
                mv in/deep in/renamed
                mv in out
                chmod 400 out/renamed/298
                echo new > out/new
                mv out/new out/renamed/297");
    assert_eq!(scratch.sh("cat m/deep/298 m/deep/299"), "298299");
    scratch.assert_eio("m/deep/297");
}

#[test]
fn a_write_through_a_mapping_on_tmpfs_gives_eio() {
    let scratch = Scratch::with("a.img", sparse(&[Chunk::Raw(contents())]));
    scratch.write("rewrite.py", REWRITE_MAPPED.replace("os.utime", "# os.utime"));
    let script = "mkdir in; mount -t tmpfs none in; trap 'fwmount unmount m; umount in' EXIT
                  cp a.img in; fwmount in/a.img m
                  python3 rewrite.py true
                  cat m/a.img.raw > /dev/null";
    scratch.refused(script, &["Input/output error"]);
}

#[test]
fn a_write_beneath_an_overlay_gives_eio() {
    let scratch = Scratch::with("a.img", sparse(&[Chunk::Raw(contents())]));
    let script = format!(
        "mkdir in empty joined; mount -t tmpfs none in; cp a.img in; {PUT_TIME_BACK}
         mount -t overlay none -o lowerdir=in:empty joined
         trap 'fwmount unmount m; umount joined in' EXIT
         fwmount joined/a.img m; sleep 0.02
         {REWRITE}; {PUT_TIME_BACK}
         cat m/a.img.raw > /dev/null"
    );
    scratch.refused(&script, &["Input/output error"]);
}
