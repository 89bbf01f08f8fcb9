//! Resident memory stays within the cache plus 64 MiB.

use std::{fs::File, os::unix::fs::FileExt};

use crate::common::{build::*, payload::*, *};

/// Runs `read` on `count` threads at once. A reader that fails fails the test.
fn in_parallel(count: usize, read: impl Fn(usize) + Sync) {
    std::thread::scope(|scope| {
        for index in 0..count {
            let read = &read;
            scope.spawn(move || read(index));
        }
    });
}

#[track_caller]
fn assert_reads(file: &File, offset: usize, expected: &[u8]) {
    let mut found = vec![0; expected.len()];
    file.read_exact_at(&mut found, offset as u64).unwrap();
    assert_same(&found, expected);
}

#[track_caller]
fn assert_peak_within(scratch: &Scratch, cache_mib: usize) {
    let peak = scratch.server_memory("m", "VmHWM");
    assert!(peak < (cache_mib + 64) * MIB, "{} MiB with a cache of {cache_mib}", peak / MIB);
}

#[test]
fn sequential_readers_of_a_payload_stay_within_the_budget() {
    let data = mixed(1, 2 * MIB);
    let blob = filter("zstd -1q", &data);
    let ops = (0..200).map(|index| op(REPLACE_ZSTD, blob.clone(), &[(index * 512, 512)])).collect();
    let system = Part { name: "system".into(), ops, fields: Vec::new() };
    let scratch = Scratch::with("payload.bin", payload(&[system]));
    scratch.sh("fwmount --cache-size 16M payload.bin m");
    in_parallel(4, |reader| {
        let file = File::open(scratch.path("m/system.img")).unwrap();
        (50 * reader..50 * (reader + 1)).for_each(|op| assert_reads(&file, op * 2 * MIB, &data));
    });
    assert_peak_within(&scratch, 16);
}

#[test]
fn eight_readers_of_large_frames_in_one_file_or_in_eight() {
    let frame = [noise(1, 12 * MIB), vec![0; 12 * MIB]].concat();
    let scratch = Scratch::with("frame", &frame);
    scratch.sh("zstd -1q frame
                mkdir in
                for n in $(seq 16); do
                    cat frame.zst
                done > in/0.zst
                for n in $(seq 7); do
                    ln in/0.zst in/$n.zst
                done");
    for files in [1, 8] {
        scratch.sh("fwmount --cache-size 64M in m");
        in_parallel(8, |reader| {
            let file = File::open(scratch.path(&format!("m/{}", reader % files))).unwrap();
            for index in [2 * reader, 2 * reader + 1] {
                assert_reads(&file, index * frame.len(), &frame[..4096]);
            }
        });
        assert_peak_within(&scratch, 64);
        scratch.sh("fwmount unmount m");
    }
}

#[test]
fn thirty_two_readers_compare_every_byte_of_nested_packages() {
    let data = mixed(1, 32 * MIB);
    let scratch = Scratch::with("raw", lp::simple("odm_a", &data));
    scratch.write("payload.bin", payload(&[full("oem", &data, 2 * MIB)]));
    scratch.write("cache.img", &data);
    scratch.sh("img2simg raw super.img
                lz4 -q -B7 super.img super.img.lz4
                tar cf AP.tar super.img.lz4
                xz -0 --block-size 3M payload.bin
                zstd -1q cache.img
                zip -q1 a.zip AP.tar payload.bin.xz cache.img.zst
                fwmount --cache-size 8M --direct-io --log-file log a.zip m");
    in_parallel(32, |reader| {
        let mut rng = Rng(reader as u64);
        let first = rng.below(3);
        for name in ["odm", "oem", "cache"].into_iter().cycle().skip(first).take(3) {
            let file = File::open(scratch.path(&format!("m/by-name/{name}.img"))).unwrap();
            for offset in [reader * MIB, reader * MIB + MIB / 2] {
                assert_reads(&file, offset, &data[offset..][..MIB / 2]);
            }
        }
    });
    assert_eq!(scratch.text("log"), "");
    assert_peak_within(&scratch, 8);
}

/// Packs the tar that the Python statements `add` write to `t`, and tries to list it.
fn assert_refused_within_the_budget(add: &str, cause: &str) {
    let script = format!(
        "import sys, tarfile\n\
         t = tarfile.open(fileobj=sys.stdout.buffer, mode='w|')\n\
         {add}\n\
         t.close()"
    );
    let scratch = Scratch::with("make.py", script);
    scratch.sh("python3 make.py | zstd -q > a.tar.zst");
    scratch.sh("fwmount --cache-size 8M --log-file log a.tar.zst m");
    scratch.assert_eio("m/a.tar.d/any");
    assert_has(&scratch.text("log"), &[cause]);
    assert_peak_within(&scratch, 8);
}

const NAMES: &str = "the size of the archive's names";

#[test]
fn long_names_are_bounded_as_a_whole() {
    let add = "for i in range(100): t.addfile(tarfile.TarInfo(str(i) + 'n' * 1000000))";
    assert_refused_within_the_budget(add, NAMES);
}

#[test]
fn link_targets_are_bounded_as_a_whole() {
    let add = "for i in range(100):\n \
               m = tarfile.TarInfo(str(i))\n \
               m.type = b'2'\n \
               m.linkname = 'n' * 1000000\n \
               t.addfile(m)";
    assert_refused_within_the_budget(add, NAMES);
}

#[test]
fn implied_folders_are_bounded_as_a_whole() {
    let add = "for i in range(2000): t.addfile(tarfile.TarInfo(str(i) + '/a' * 250))";
    assert_refused_within_the_budget(add, NAMES);
}

#[test]
fn sparse_ranges_are_bounded_as_a_whole() {
    let add = "import io\nfor i in range(30):\n \
               m = tarfile.TarInfo(str(i))\n \
               m.size = 100000\n \
               ranges = ','.join(f'{2 * n},1' for n in range(m.size))\n \
               m.pax_headers = {'GNU.sparse.size': '200000', 'GNU.sparse.map': ranges}\n \
               t.addfile(m, io.BytesIO(bytes(m.size)))";
    assert_refused_within_the_budget(add, "the number of sparse ranges");
}

#[test]
fn the_names_in_a_zip_are_bounded_as_a_whole() {
    let members: Vec<_> =
        (0..100).map(|n| (format!("{n}{}", "n".repeat(60_000)), STORED, &b""[..])).collect();
    Scratch::with("a.zip", zip(&members)).refused("fwmount ls a.zip", &[NAMES]);
}

#[test]
fn a_stream_is_dropped_behind_a_reader_whatever_the_size_of_its_reads() {
    let gzip = filter("gzip -1", &noise(1, 64 * MIB));
    let (firmware, input) = Watched::open("a.gz", gzip, &fwmount::Options::default());
    let file = firmware.find("a").unwrap().open().unwrap();
    let mut buffer = vec![0; 4 * MIB];
    for offset in (0..64 * MIB).step_by(buffer.len()) {
        file.read_at(offset as u64, &mut buffer).unwrap();
    }
    let is_decoded_again = |mib: &usize| {
        input.take();
        file.read_at((mib * MIB) as u64, &mut [0]).unwrap();
        input.count() > 0
    };
    let dropped = (16..48).rev().filter(is_decoded_again).count();
    assert!(dropped >= 24, "{dropped} of 32");
}
