//! Compressed streams of every format, whole, joined and damaged.

use fwmount::Options;

use crate::common::{build::*, *};

/// Whether reading the decoded form of `stream` fails, when it is stored in a zip.
fn fails_to_decode(stream: &[u8]) -> bool {
    try_read(&open("a.zip", zip(&[("a", STORED, stream)])), "a.raw").is_err()
}

#[test]
fn every_form_reads_at_random_with_the_smallest_cache() {
    let data = mixed(1, 10 * MIB + 123);
    let scratch = Scratch::with("a", &data);
    scratch.sh("head -c 3000001 a > 1
                tail -c +3000002 a > 2");
    for (suffix, command) in [
        ("lz4", "lz4 -c a"),
        ("lz4", "lz4 -c -B4 -BX --content-size a"),
        ("lz4", "lz4 -c -B4 -BD a"),
        ("lz4", "lz4 -c -l a"),
        ("lz4", "lz4 -cl 1; lz4 -cl 2; head -c 99 /dev/zero"),
        ("lz4", r"lz4 -c -B5 --content-size 1; printf 'P*M\x18\3\0\0\0abc'; lz4 -c -BD -B4 2"),
        ("gz", "gzip -1c 1 2; echo trailing"),
        ("xz", "xz -0c a"),
        (
            "xz",
            "xz -0c --block-size 700K 1; head -c 8 /dev/zero; xz -0c -C sha256 --block-size 1M 2",
        ),
        ("zst", "zstd -c a"),
        ("zst", "zstd -c < a"),
        ("zst", "zstd -c 1 2"),
        ("bz2", "bzip2 -1c 1 2"),
    ] {
        scratch.sh(&format!("({command}) > packed"));
        let options = Options::default().cache_size(0);
        let firmware = open_with(&format!("a.{suffix}"), scratch.read("packed"), &options);
        assert_random_reads(&firmware, "a", &data, 3, 25);
        assert_same(&read(&firmware, "a"), &data);
    }
}

const COMPRESSORS: [&str; 7] =
    ["lz4 -q", "lz4 -ql", "gzip", "xz", "zstd -q", "bzip2", "xz -F lzma"];

#[test]
fn an_empty_stream_is_an_empty_file() {
    for command in COMPRESSORS {
        assert_eq!(read(&open("a", filter(command, b"")), "a.raw"), b"", "{command}");
    }
}

#[test]
fn a_kernel_may_have_its_size_appended() {
    let kernel = mixed(1, 70_001);
    for command in COMPRESSORS {
        let image = [filter(command, &kernel), le32(&[70_001])].concat();
        assert_same(&read(&open("kernel", image), "kernel.raw"), &kernel);
    }
}

#[test]
fn short_lz4_blocks_in_the_middle_of_a_frame_do_not_shift_what_follows() {
    let data = mixed(1, 3 * 65536 + 1000);
    let scratch = Scratch::with("a", &data);
    scratch.sh("lz4 -q -B4 --content-size --no-frame-crc a a.lz4");
    let block = |part: &[u8]| {
        let frame = filter("lz4 -q -B4 --no-frame-crc", part);
        frame[7..frame.len() - 4].to_vec()
    };
    let cuts = [0, 65536, 131_000, 131_000 + 65536, data.len()];
    let blocks: Vec<_> = cuts.windows(2).flat_map(|cut| block(&data[cut[0]..cut[1]])).collect();
    let firmware = open("a.lz4", [&scratch.read("a.lz4")[..15], &blocks, &[0; 4]].concat());
    assert_random_reads(&firmware, "a", &data, 1, 50);
}

#[test]
fn damage_and_truncation_never_read_as_whole() {
    let data = noise(1, 3 * MIB);
    for command in [
        "lz4 -q -B6",
        "lz4 -q -BX --no-frame-crc",
        "lz4 -q -BD -B4",
        "gzip -1",
        "xz -0",
        "xz -0 --block-size 1M",
        "zstd -q",
        "bzip2 -1",
    ] {
        let packed = filter(command, &data);
        assert!(!fails_to_decode(&packed), "{command}");
        for bad in [flipped(packed.clone(), MIB + 5000), packed[..2 * MIB].to_vec()] {
            assert!(fails_to_decode(&bad), "{command}");
        }
        Scratch::with("a", &packed[..5000]).refused("fwmount a m", &["truncated"]);
    }
}

#[test]
fn only_a_stream_without_restart_points_spills_and_its_file_is_unlinked() {
    let scratch = Scratch::with("a", mixed(1, 20 * MIB));
    for (command, spills) in [("zstd -1", 1), ("gzip -1", 0), ("lz4", 0)] {
        scratch.sh(&format!(
            "mkdir -p tmp
             {command} < a > packed
             TMPDIR=$PWD/tmp fwmount --cache-size 8M packed m
             cmp a m/packed.raw"
        ));
        let open_files = scratch.server_files("m");
        assert_eq!(scratch.sh("ls -A tmp"), "", "{command}");
        scratch.sh("fwmount unmount m");
        assert_eq!(open_files.matches("(deleted)").count(), spills, "{command}");
    }
}

#[test]
fn damage_between_streams_does_not_silently_shorten_the_file() {
    for command in ["gzip", "bzip2", "zstd -q --stream-size 200", "lz4 -q"] {
        let member = filter(command, &[b'a'; 200]);
        assert!(!fails_to_decode(&member.repeat(3)), "{command}");
        assert!(fails_to_decode(&flipped(member.repeat(3), member.len() + 1)), "{command}");
        assert!(fails_to_decode(&member.repeat(2)[..member.len() + 3]), "{command}");
    }
}

#[test]
fn a_zeroed_size_does_not_silently_shorten_the_file() {
    let zstd = filter("zstd -q --stream-size 200", &[b'a'; 200]);
    assert!(fails_to_decode(&patched(zstd.repeat(3), zstd.len() + 5, &[0])));
    let lz4 = filter("lz4 -q", &[b'a'; 200]);
    assert!(fails_to_decode(&patched(lz4, 7, &[0])));
}

#[test]
fn erased_flash_after_a_stream_is_no_damage() {
    assert!(!fails_to_decode(&[filter("xz", b"text"), vec![0xff; 5000]].concat()));
}

#[test]
fn linked_lz4_frames_and_legacy_ones_alternate() {
    let parts = [mixed(1, 200_000), mixed(2, 1000), mixed(3, 200_000), mixed(4, 1000)];
    let commands = ["lz4 -q -B4 -BD", "lz4 -ql"].into_iter().cycle();
    let packed = commands.zip(&parts).flat_map(|(command, part)| filter(command, part)).collect();
    let firmware = open("a.lz4", packed);
    assert_random_reads(&firmware, "a", &parts.concat(), 1, 50);
    assert_same(&read(&firmware, "a"), &parts.concat());
}

#[test]
fn the_frame_after_long_skippable_frames_tells_lz4_from_zstd() {
    let skippable = [le32(&[0x184d_2a50, 20_000]), noise(1, 20_000)].concat();
    for format in ["lz4", "zstd"] {
        let packed = [skippable.repeat(2), filter(&format!("{format} -q"), b"text")].concat();
        let scratch = Scratch::with("a", packed);
        assert_eq!(scratch.sh("fwmount cat a a.raw"), "text");
        assert_eq!(scratch.json("fwmount info --json a")["layers"][0]["format"], format);
    }
}

#[test]
fn a_later_lz4_frame_is_checked_though_the_first_has_no_checksum() {
    let first = filter("lz4 -q --no-frame-crc", b"first");
    let second = flipped(filter("lz4 -q", &noise(1, 100)), 50);
    let scratch = Scratch::with("a.lz4", [first, second].concat());
    scratch.refused("fwmount cat a.lz4 a", &["checksum"]);
    assert_eq!(scratch.run("fwmount verify a.lz4").status, 1);
}

#[test]
fn a_cut_xz_stream_after_a_whole_one_is_not_taken_for_other_data() {
    let stream = filter("xz", &noise(1, 5000));
    Scratch::with("a.xz", &stream.repeat(2)[..8000]).refused("fwmount cat a.xz a", &["truncated"]);
}
