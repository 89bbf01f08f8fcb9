//! The host's limits on files and descriptors cost speed at most.

use crate::common::*;

/// `a.lz4`, which has no restart points and outgrows the smallest cache, and `a`, which it holds.
fn stream_that_spills() -> Scratch {
    let scratch = Scratch::with("a", noise(1, 24 * MIB));
    scratch.sh("mkdir spill
                lz4 -q -BD -B4 a a.lz4");
    scratch
}

#[test]
fn a_spill_file_that_cannot_grow_costs_one_warning() {
    for limit in ["ulimit -f 5000", "mount -t tmpfs -o size=2M tmpfs spill"] {
        let script = format!(
            "{limit}
             TMPDIR=spill fwmount cat --cache-size 8M a.lz4 a | cmp - a"
        );
        let ran = stream_that_spills().run(&script);
        assert_eq!((ran.status, ran.err.lines().count()), (0, 1), "{}", ran.err);
        assert_has(&ran.err, &["cannot keep decoded data"]);
    }
}

#[test]
fn the_daemon_finds_a_relative_tmpdir() {
    let scratch = stream_that_spills();
    scratch.sh("TMPDIR=spill fwmount --cache-size 8M --log-file log a.lz4 m
                cmp a m/a");
    let open_files = scratch.server_files("m");
    assert_has(&open_files, &[scratch.path("spill").to_str().unwrap()]);
    assert_eq!(scratch.text("log"), "");
}

#[test]
fn a_folder_of_1500_inputs_needs_few_descriptors() {
    let scratch = Scratch::new();
    (0..1500).for_each(|number| scratch.write(&format!("in/f{number}"), number.to_string()));
    scratch.sh("ulimit -n 1024
                fwmount extract in -C out
                diff -r in out");
}

#[test]
fn hard_links_in_1100_folders_need_few_descriptors() {
    let scratch = Scratch::new();
    for number in 0..1100 {
        let first = format!("in/d{number}/a");
        scratch.write(&first, number.to_string());
        std::fs::hard_link(scratch.path(&first), scratch.path(&format!("in/d{number}/b"))).unwrap();
    }
    scratch.sh("tar -C in -cf a.tar .
                ulimit -n 1024
                fwmount extract a.tar -C out
                diff -r in out");
    assert_eq!(scratch.sh("find out -type f -links 2 | wc -l"), "2200\n");
}
