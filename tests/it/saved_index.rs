//! `--index-dir`, which keeps what a pass over a stream has learnt.

use fwmount::{Firmware, Options, verify::VerifyOptions};

use crate::common::{build::le32, *};

const INDEXED: &str = "--index-dir index a.tgz";
const READ_LAST: &str = "cmp last m/a.tgz.d/last";

fn large() -> Vec<u8> {
    mixed(1, 40 * MIB)
}

/// `a.tgz`, in which the small file `last` follows `large`.
fn with_tgz() -> Scratch {
    let scratch = Scratch::with("large", large());
    scratch.write("last", "the last member\n");
    scratch.sh("tar cf - large last | gzip -1 > a.tgz");
    scratch
}

/// The same, with an index that a command has made.
fn with_index() -> Scratch {
    let scratch = with_tgz();
    scratch.cat(&format!("{INDEXED} a.tgz.d/last"));
    scratch
}

fn size(scratch: &Scratch, pattern: &str) -> usize {
    scratch.sh(&format!("stat -c %s {pattern}")).trim().parse().unwrap()
}

fn index_name(scratch: &Scratch) -> String {
    scratch.sh("ls index/*").trim().into()
}

#[track_caller]
fn assert_skips_the_pass(scratch: &Scratch, input: &str, script: &str) {
    let count = scratch.bytes_read(&format!("--index-dir index {input}"), script);
    assert!(count < size(scratch, input) / 3, "{count} bytes were read");
    assert_eq!(scratch.text("log"), "");
}

#[test]
fn a_later_run_skips_the_pass() {
    let scratch = with_index();
    assert!(scratch.bytes_read("a.tgz", READ_LAST) >= size(&scratch, "a.tgz"));
    assert_skips_the_pass(&scratch, "a.tgz", READ_LAST);
}

#[test]
fn a_mount_has_saved_it_when_unmount_returns() {
    let scratch = with_tgz();
    scratch.sh(&format!(
        "fwmount {INDEXED} m
         exec 3< m/a.tgz.d/last
         fwmount unmount --lazy m
         ls index/*.fwindex"
    ));
    assert_skips_the_pass(&scratch, "a.tgz", READ_LAST);
}

#[test]
fn a_signal_or_a_closed_pipe_does_not_lose_it() {
    let scratch = with_tgz();
    scratch.sh(&format!("fwmount {INDEXED} m; {READ_LAST}"));
    let server = scratch.server("m");
    scratch.sh(&format!("kill {server}"));
    wait_for_exit(server);
    scratch.sh(&format!("rm index/*; fwmount cat {INDEXED} a.tgz.d/large | head -c1"));
    assert_skips_the_pass(&scratch, "a.tgz", READ_LAST);
}

#[test]
fn it_is_made_only_when_asked_for() {
    let scratch = with_tgz();
    let listing = scratch.sh("HOME=$PWD fwmount ls a.tgz a.tgz.d > /dev/null; ls -A");
    assert_eq!(single_spaced(&listing), "a.tgz large last");
    scratch.sh("FWMOUNT_INDEX_DIR=index fwmount ls a.tgz a.tgz.d");
    assert_skips_the_pass(&scratch, "a.tgz", READ_LAST);
}

#[test]
fn it_is_private_and_under_a_fiftieth_of_its_input() {
    let scratch = with_index();
    assert_eq!(single_spaced(&scratch.sh("stat -c %a index index/*")), "700 600");
    assert!(size(&scratch, "index/*") < size(&scratch, "a.tgz") / 50);
}

#[test]
fn countless_headers_do_not_make_it_larger() {
    let scratch = Scratch::with("data", noise(1, 8 * MIB));
    scratch.sh(&format!(
        "split -a4 -b 1000 data part
         tar cf - part* | gzip -1 > a.tgz
         fwmount ls {INDEXED} a.tgz.d | cmp - <(ls part*)
         fwmount ls {INDEXED} a.tgz.d | cmp - <(ls part*)"
    ));
    assert!(size(&scratch, "index/*") < size(&scratch, "a.tgz") / 50);
}

#[test]
fn restart_points_give_the_same_bytes_in_every_kind_of_deflate_stream() {
    let data = [mixed(1, 9 * MIB), noise(2, 3 * MIB), vec![0; 3 * MIB], mixed(3, 9 * MIB)].concat();
    let scratch = Scratch::with("data", &data);
    scratch.sh("gzip -1 < data > one.gz
                split -b 5000001 --filter 'gzip -1' data > few.gz
                split -b 60000 --filter 'gzip -1' data > many.gz
                zip -q1 a.zip data");
    let options = Options::default().index_dir(scratch.path("index")).cache_size(0);
    for (input, path) in
        [("one.gz", "one"), ("few.gz", "few"), ("many.gz", "many"), ("a.zip", "data")]
    {
        let open = || Firmware::open([scratch.path(input)], &options).unwrap();
        assert_same(&read(&open(), path), &data);
        assert_random_reads(&open(), path, &data, 3, 20);
        assert_same(&read(&open(), path), &data);
        assert_skips_the_pass(&scratch, input, &format!("tail -c1 m/{path}"));
    }
}

#[test]
fn a_later_run_goes_on_where_the_last_one_stopped() {
    let scratch = with_tgz();
    let read_at = |mib: u32| format!("dd if=m/a.tgz.d/large bs=1M skip={mib} count=1 of=/dev/null");
    scratch.bytes_read(&format!("--first-match {INDEXED}"), &read_at(37));
    let first_size = size(&scratch, "index/*");
    assert_skips_the_pass(&scratch, "a.tgz", READ_LAST);
    assert!(size(&scratch, "index/*") > first_size);
}

#[test]
fn the_tables_of_a_stream_without_restart_points_are_kept() {
    let scratch = with_tgz();
    scratch.sh("tar cf - large last | zstd -1 > a.tar.zst
                fwmount ls --index-dir index a.tar.zst a.tar.d");
    assert_skips_the_pass(&scratch, "a.tar.zst", "ls -l m/a.tar m/a.tar.d/last");
}

#[test]
fn pax_headers_and_long_names_are_kept() {
    let scratch = with_tgz();
    let path = "a-long-name/".repeat(60) + "last";
    for format in ["pax", "gnu"] {
        scratch.sh(&format!(
            "tar --format {format} --transform 's|^last|{path}|' -cf - large last |
                 zstd -1 > {format}.tar.zst
             fwmount ls -R --index-dir index {format}.tar.zst {format}.tar.d"
        ));
        let script = format!("ls -l m/{format}.tar.d/{path}");
        assert_skips_the_pass(&scratch, &format!("{format}.tar.zst"), &script);
    }
}

#[test]
fn millions_of_empty_deflate_blocks_do_not_hang_it() {
    /// Four blocks of ten bits each: a header for the fixed codes, and the end of the block.
    const EMPTY_BLOCKS: [u8; 5] = [0x02, 0x08, 0x20, 0x80, 0x00];
    const LAST_BLOCK: [u8; 2] = [0x03, 0x00];
    let data = noise(1, 30 * 32768);
    let mut gzip = vec![0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 3];
    for block in data.chunks(32768) {
        let stored_header = [0, 0x00, 0x80, 0xff, 0x7f];
        gzip.extend([&stored_header, block].concat());
    }
    gzip.extend(EMPTY_BLOCKS.repeat(600_000));
    gzip.extend(LAST_BLOCK);
    gzip.extend(le32(&[crc32fast::hash(&data), data.len() as u32]));
    let scratch = Scratch::with("a.gz", gzip);
    scratch.sh(&format!("{CAPPED} cat --index-dir index a.gz a > decoded"));
    scratch.sh("gzip -dc a.gz | cmp - decoded");
}

#[test]
fn the_layers_inside_a_stream_are_kept_too() {
    let scratch = with_firmware();
    let script = "cmp m/by-name/vendor/build.prop fw/tree/vendor/build.prop";
    scratch.bytes_read("--index-dir index fw/in/samsung.zip", script);
    let with_index = scratch.bytes_read("--index-dir index fw/in/samsung.zip", script);
    assert!(with_index < scratch.bytes_read("fw/in/samsung.zip", script) * 2 / 3);
}

/// Asserts that the index is refused in one line that has `cause`, and is whole again afterwards.
#[track_caller]
fn assert_rebuilt(scratch: &Scratch, cause: &str) {
    let ran = scratch.run(&format!("fwmount cat {INDEXED} a.tgz.d/last"));
    assert_eq!(ran.out, scratch.text("last"));
    assert_eq!(ran.err.lines().count(), 1, "{}", ran.err);
    assert_has(&ran.err, &["is ignored and will be rebuilt", cause]);
    assert_skips_the_pass(scratch, "a.tgz", READ_LAST);
}

#[test]
fn a_damaged_cut_or_newer_index_is_rebuilt() {
    let scratch = with_index();
    let name = index_name(&scratch);
    let good = scratch.read(&name);
    for (bad, cause) in [
        (flipped(good.clone(), 5000), "damaged"),
        (good[..good.len() / 2].to_vec(), "incomplete"),
        (patched(good.clone(), 8, &[2]), "version 2"),
        (Vec::new(), "not an index"),
    ] {
        scratch.write(&name, bad);
        assert_rebuilt(&scratch, cause);
    }
}

#[test]
fn an_index_that_others_could_have_written_is_rebuilt() {
    let scratch = with_index();
    for change in ["chown 1 index/*", "chmod o+w index/*"] {
        scratch.sh(change);
        assert_rebuilt(&scratch, "another user");
    }
}

#[test]
fn a_change_that_keeps_the_size_and_the_time_makes_it_stale() {
    let scratch = Scratch::with("large", noise(1, 12 * MIB));
    scratch.write("last", "before");
    scratch.write("end", noise(2, MIB));
    // Stored blocks keep the size, and `dd` keeps the inode.
    let pack = "tar --mtime @0 -cf - large last end | python3 -c 'import sys, gzip; \
                sys.stdout.buffer.write(gzip.compress(sys.stdin.buffer.read(), 0, mtime=0))' |
                dd of=a.tgz conv=notrunc status=none; touch -d @0 a.tgz";
    scratch.sh(&format!("{pack}; fwmount ls {INDEXED} a.tgz.d"));
    scratch.write("last", "after!");
    scratch.sh(pack);
    assert_rebuilt(&scratch, "the file has changed");
}

/// The CRC of the index is made right again after `edit`, as a forger would do.
fn forge(scratch: &Scratch, edit: impl FnOnce(&mut Vec<u8>)) {
    let mut index = scratch.read(&index_name(scratch));
    index.truncate(index.len() - 4);
    edit(&mut index);
    index.extend(crc32fast::hash(&index).to_le_bytes());
    scratch.write(&index_name(scratch), index);
}

/// Where each record of `kind` starts.
fn records(index: &[u8], kind: u8) -> Vec<usize> {
    let next = |&at: &usize| {
        let data_len = u32::from_le_bytes(index[at + 20..at + 24].try_into().unwrap());
        Some(at + 56 + data_len as usize).filter(|&next| next + 56 <= index.len())
    };
    std::iter::successors(Some(48), next).filter(|&at| index[at + 16] == kind).collect()
}

#[test]
fn verify_never_trusts_it() {
    let scratch = with_index();
    let claim_one_byte = |index: &mut Vec<u8>| {
        let end = records(index, 1)[0];
        index[end + 32..end + 40].copy_from_slice(&1_u64.to_le_bytes());
    };
    forge(&scratch, claim_one_byte);
    let info = scratch.json(&format!("fwmount info --json {INDEXED}"));
    assert_eq!(info["layers"][0]["decoded_size"], 1);
    let options = Options::default().index_dir(scratch.path("index"));
    let firmware = Firmware::open_unexamined([scratch.path("a.tgz")], &options).unwrap();
    let report = firmware.verify(&VerifyOptions::default(), &()).unwrap();
    let whole = scratch.sh("gzip -dc a.tgz | wc -c");
    assert_has(&report.checks[0].detail, &[whole.trim()]);
    forge(&scratch, claim_one_byte);
    assert_has(&scratch.sh(&format!("fwmount verify {INDEXED}")), &[whole.trim()]);
    assert_skips_the_pass(&scratch, "a.tgz", READ_LAST);
}

#[test]
fn bytes_that_differ_from_when_it_was_saved_give_an_error() {
    let scratch = with_index();
    forge(&scratch, |index| {
        let point = records(index, 2)[1];
        index[point + 48] ^= 1;
    });
    scratch.refused(
        &format!("fwmount cat {INDEXED} a.tgz.d/large > /dev/null"),
        &["differs from when"],
    );
    assert_same(&scratch.cat(&format!("{INDEXED} a.tgz.d/large")), &large());
}

#[test]
fn forged_records_never_panic() {
    let scratch = with_index();
    let good = scratch.read(&index_name(&scratch));
    let starts = [1, 2, 3].map(|kind| records(&good, kind)).concat();
    let mut rng = Rng(1);
    for _ in 0..30 {
        scratch.write(&index_name(&scratch), &good);
        forge(&scratch, |index| {
            let field = starts[rng.below(starts.len())] + 24 + 8 * rng.below(5);
            let value = [0, 1, rng.next() >> 38, rng.next() >> 2, u64::MAX][rng.below(5)];
            let len = 8.min(index.len() - field);
            index[field..field + len].copy_from_slice(&value.to_le_bytes()[..len]);
        });
        let ran = scratch.run(&format!("{CAPPED} cat {INDEXED} a.tgz.d/large > /dev/null"));
        assert!(matches!(ran.status, 0 | 1), "status {}: {}", ran.status, ran.err);
        assert!(!ran.err.contains("internal error"), "{}", ran.err);
    }
}

#[test]
fn a_stream_that_fails_its_checksum_fails_in_the_next_run_too() {
    let scratch = with_tgz();
    let tgz = scratch.read("a.tgz");
    let crc = tgz.len() - 8;
    scratch.write("a.tgz", flipped(tgz, crc));
    let read_most = "dd if=m/a.tgz.d/large bs=1M skip=30 count=1 of=/dev/null";
    scratch.bytes_read(&format!("--first-match {INDEXED}"), read_most);
    for _ in 0..2 {
        scratch.refused(&format!("fwmount ls {INDEXED} a.tgz.d"), &["incorrect data check"]);
    }
}

#[test]
fn processes_may_share_the_folder() {
    let scratch = with_tgz();
    let output = scratch.sh(&format!(
        "for n in 1 2 3 4; do
             fwmount cat {INDEXED} a.tgz.d/last 2>&1 &
             readers[n]=$!
         done
         for n in 1 2 3 4; do
             wait ${{readers[n]}}
         done
         ls -A index | wc -l"
    ));
    assert_eq!(output, scratch.text("last").repeat(4) + "1\n");
    assert_skips_the_pass(&scratch, "a.tgz", READ_LAST);
}

#[test]
fn a_full_or_read_only_folder_costs_a_warning() {
    let scratch = with_tgz();
    for (options, cause) in [("size=4k", "No space left"), ("ro", "Read-only")] {
        scratch.sh(&format!("mkdir -p index; mount -t tmpfs -o {options} none index"));
        let ran = scratch.run(&format!("fwmount cat {INDEXED} a.tgz.d/last; ls -A index"));
        assert_eq!((ran.status, ran.out), (0, scratch.text("last")));
        assert_has(&ran.err, &["warning", "cannot save the index", cause]);
    }
}

#[test]
fn the_indexes_that_were_used_longest_ago_make_way() {
    let scratch = with_tgz();
    // Each run prints the number of indexes, and whether it has had to write its own.
    let script = "cp a.tgz b.tgz; cp a.tgz c.tgz; touch mark
        list() {
            sleep 0.05; touch mark; sleep 0.05
            fwmount ls --index-dir index --index-size $limit $1.tgz $1.tgz.d > /dev/null
            echo $1 $(ls index | wc -l) $(find index -type f -newer mark | wc -l)
        }
        limit=1G; list a
        limit=$(($(stat -c %s index/*) * 5 / 2))
        list b; list a; list c; list a; list b";
    assert_eq!(scratch.sh(script), "a 1 1\nb 2 1\na 2 0\nc 2 1\na 2 0\nb 2 1\n");
}

#[test]
fn only_abandoned_files_of_ours_are_cleared_from_the_folder() {
    let scratch = with_tgz();
    let others = "index/.unfinished-recent index/.unfinished-thesis.txt index/notes.fwindex";
    scratch.sh(&format!(
        "mkdir index; truncate -s 2G {others} index/.unfinished-killed
         touch -d '2 hours ago' index/.unfinished-{{killed,thesis.txt}} index/notes.fwindex
         fwmount ls --index-dir index a.tgz a.tgz.d
         ls {others}"
    ));
    assert!(!scratch.path("index/.unfinished-killed").exists());
}

#[cfg(feature = "http")]
mod by_url {
    use std::sync::{Arc, Mutex};

    use crate::common::{servers::*, *};

    const INPUT: &[u8] = include_bytes!("../data/index-v1/input.zip");
    const INDEX: &[u8] = include_bytes!("../data/index-v1/input.fwindex");

    /// Serves the input with the header lines that the result holds.
    fn serve(headers: &str) -> (Scripted, Arc<Mutex<String>>) {
        let headers = Arc::new(Mutex::new(headers.to_string()));
        let sent = headers.clone();
        let answer = move |_, request: &str| {
            partial_content(INPUT, wanted_range(request), &sent.lock().unwrap())
        };
        (Scripted::start(answer), headers)
    }

    /// Reads the last member of each tar, and returns the warnings.
    fn read_all(scratch: &Scratch, server: &Scripted) -> String {
        let ran = scratch.run(&format!(
            "for path in a.tar.d a.tar.d/b.tar.d c.tgz.d; do
                 fwmount cat --index-dir index {}/input.zip $path/last
             done",
            server.url
        ));
        assert_eq!(ran.out, "in zip\nin lz4\nin gzip\n", "{}", ran.err);
        ran.err
    }

    /// A file that is not written anew has had the answer to every question.
    #[test]
    fn an_index_of_version_1_is_used_whole() {
        let (server, _) = serve("ETag: \"1\"");
        let scratch = Scratch::new();
        read_all(&scratch, &server);
        let name = super::index_name(&scratch);
        scratch.write(&name, INDEX);
        scratch.sh("touch -d @0 index/*");
        assert_eq!(read_all(&scratch, &server), "");
        assert_eq!(scratch.sh("stat -c %Y index/*"), "0\n");
        save_seed("index", "v1", INDEX);
    }

    fn read_last(scratch: &Scratch, url: &str) {
        let ran = scratch.run(&format!("fwmount cat --index-dir index '{url}' c.tgz.d/last"));
        assert_eq!((&*ran.out, &*ran.err), ("in gzip\n", ""));
    }

    #[test]
    fn a_link_that_is_signed_anew_finds_its_index() {
        let (server, _) = serve("ETag: \"1\"");
        let scratch = Scratch::new();
        read_last(&scratch, &format!("{}/input.zip?signature=1", server.url));
        scratch.sh("touch -d @0 index/*");
        read_last(&scratch, &format!("{}/input.zip?signature=2", server.url));
        assert_eq!(scratch.sh("stat -c %Y index/*"), "0\n");
    }

    #[test]
    fn files_that_a_query_chooses_have_an_index_each() {
        let (server, headers) = serve("");
        let scratch = Scratch::new();
        for id in [1, 2, 1] {
            *headers.lock().unwrap() = format!("ETag: \"{id}\"");
            read_last(&scratch, &format!("{}/input.zip?id={id}", server.url));
        }
        assert_eq!(scratch.sh("ls index | wc -l"), "2\n");
    }

    #[test]
    fn a_released_index_is_found_under_the_whole_of_its_link() {
        let (server, _) = serve("ETag: \"1\"");
        let url = format!("{}/input.zip?signature=1", server.url);
        let scratch = Scratch::new();
        let digest = scratch.sh(&format!("printf %s '{url}' | sha256sum"));
        scratch.write(&format!("index/{}.fwindex", &digest[..32]), INDEX);
        scratch.sh("touch -d @0 index/*");
        read_last(&scratch, &url);
        assert_eq!(scratch.sh("stat -c %Y index/*"), "0\n");
    }

    #[test]
    fn damage_since_it_was_saved_fails_a_small_file_too() {
        let scratch = Scratch::new();
        for number in 0..6 {
            scratch.write(&format!("f{number}"), noise(number, MIB));
        }
        scratch.sh("tar czf a.tgz f?");
        let sound = scratch.read("a.tgz");
        let served = Arc::new(Mutex::new(sound.clone()));
        let sent = served.clone();
        let server = Scripted::start(move |_, request: &str| {
            partial_content(&sent.lock().unwrap(), wanted_range(request), "ETag: \"1\"")
        });
        let input = format!("{}/a.tgz", server.url);
        scratch.sh(&format!("fwmount ls --index-dir saved {input} a.tgz.d"));
        for number in 0..6 {
            let at = position(&sound, &noise(number, MIB)[300_000..][..8]);
            *served.lock().unwrap() = flipped(sound.clone(), at);
            scratch.sh("rm -rf index; cp -a saved index");
            let cat =
                format!("fwmount cat --index-dir index {input} a.tgz.d/f{number} > /dev/null");
            assert_eq!(scratch.run(&cat).status, 1, "f{number}");
        }
    }

    #[test]
    fn another_version_on_the_server_makes_it_stale() {
        let (server, headers) = serve("ETag: \"1\"");
        let scratch = Scratch::new();
        read_all(&scratch, &server);
        *headers.lock().unwrap() = "ETag: \"2\"".into();
        assert_has(&read_all(&scratch, &server), &["the file has changed"]);
    }

    #[test]
    fn a_url_without_validators_gets_none() {
        let scratch = Scratch::new();
        read_all(&scratch, &serve("Server: test").0);
        assert!(!scratch.path("index").exists());
    }
}
