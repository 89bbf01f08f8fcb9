//! `--salvage` gives what is left of a damaged input, and EIO for the rest.

use std::{ops::Range, os::unix::fs::FileExt};

use crate::common::{
    build::{Chunk::*, *},
    *,
};

/// The ranges of `path` that `info` calls lost.
fn lost_ranges(scratch: &Scratch, input: &str, path: &str) -> Vec<Range<usize>> {
    let info = scratch.json(&format!("fwmount info --salvage --json {input}"));
    let to_range = |lost: &serde_json::Value| {
        let offset = lost["offset"].as_u64().unwrap() as usize;
        offset..offset + lost["length"].as_u64().unwrap() as usize
    };
    let all = info["lost"].as_array().unwrap().iter();
    all.filter(|lost| lost["path"] == path).map(to_range).collect()
}

/// Checks that `path` reads as `whole` except in the ranges that `info` calls lost, which give
/// EIO, and returns how many bytes survive.
#[track_caller]
fn surviving_bytes(scratch: &Scratch, input: &str, path: &str, whole: &[u8]) -> usize {
    scratch.refused(&format!("fwmount {input} m"), &["--salvage"]);
    let lost = lost_ranges(scratch, input, path);
    scratch.sh(&format!("fwmount --salvage {input} m"));
    let file = std::fs::File::open(scratch.path(&format!("m/{path}"))).unwrap();
    let mut count = 0;
    let len = file.metadata().unwrap().len() as usize;
    for start in (0..len).step_by(4096) {
        let end = len.min(start + 4096);
        let mut page = vec![0; end - start];
        let is_lost = lost.iter().any(|range| range.start < end && start < range.end);
        match file.read_exact_at(&mut page, start as u64) {
            Ok(()) => {
                assert!(!is_lost, "{path} at {start}");
                assert_same(&page, &whole[start..end]);
                count += page.len();
            }
            Err(error) => {
                assert_eq!((error.raw_os_error(), is_lost), (Some(5), true), "{path} at {start}")
            }
        }
    }
    drop(file);
    scratch.sh("fwmount unmount m");
    count
}

fn sample_chunks() -> [Chunk; 4] {
    [Raw(noise(1, 8192)), Skip(1), Raw(noise(2, 16384)), Fill(2, [1; 4])]
}

#[test]
fn a_truncated_sparse_image_keeps_its_whole_blocks() {
    let scratch = Scratch::with("a.img", &sparse(&sample_chunks())[..18000]);
    let whole = expand(4096, &sample_chunks(), 0);
    assert_eq!(surviving_bytes(&scratch, "a.img", "a.img.raw", &whole), 5 * 4096);
}

#[test]
fn a_sparse_image_reads_up_to_a_damaged_chunk_header() {
    let third_header = 28 + 12 + 8192 + 12;
    let scratch = Scratch::with("a.img", flipped(sparse(&sample_chunks()), third_header));
    scratch.sh("fwmount --salvage a.img m
                head -c 12288 m/a.img.raw > start");
    assert_same(&scratch.read("start"), &expand(4096, &sample_chunks(), 0)[..12288]);
    scratch.assert_eio("m/a.img.raw");
}

#[test]
fn a_set_loses_only_the_share_of_a_missing_piece() {
    let scratch = Scratch::new();
    let whole = noise(3, 10 * 4096);
    let pieces = pieces(&whole, 5);
    for number in [0, 1, 3, 4] {
        scratch.write(&format!("set/a.img_sparsechunk.{number}"), &pieces[number]);
    }
    assert_eq!(surviving_bytes(&scratch, "set", "a.img.raw", &whole), 8 * 4096);
}

#[test]
fn half_an_ota_download_still_gives_boot() {
    let scratch = with_firmware();
    let boot = scratch.read("fw/raw/boot.img");
    let system = scratch.read("fw/raw/system.img");
    scratch.sh("for name in ota.zip payload.bin; do
                    head -c $(($(stat -c %s fw/in/$name) / 2)) fw/in/$name > $name
                done");
    for (input, folder) in [("ota.zip", "payload.bin.d/"), ("payload.bin", "")] {
        assert_eq!(
            surviving_bytes(&scratch, input, &format!("{folder}boot.img"), &boot),
            boot.len()
        );
        let surviving = surviving_bytes(&scratch, input, &format!("{folder}system.img"), &system);
        assert!((2 * MIB..system.len()).contains(&surviving));
        scratch
            .sh(&format!("fwmount cat --salvage {input} by-name/boot.img | cmp - fw/raw/boot.img"));
    }
}

#[test]
fn salvage_of_tars_and_of_zips_with_and_without_descriptors() {
    let first = mixed(1, 100_000);
    let second = mixed(2, 3 * MIB);
    let scratch = Scratch::with("first", &first);
    scratch.write("second", &second);
    for make in [
        "tar cf whole first second",
        "zip -q whole.zip first second; mv whole.zip whole",
        "zip -q - first second | cat > whole",
        "zip -q0 - first second | cat > whole",
    ] {
        scratch.sh(&format!(
            "{make}
             head -c $(($(stat -c %s whole) * 2 / 3)) whole > cut"
        ));
        assert_eq!(surviving_bytes(&scratch, "cut", "first", &first), first.len(), "{make}");
        assert!(
            (3 * MIB / 2..3 * MIB).contains(&surviving_bytes(&scratch, "cut", "second", &second)),
            "{make}"
        );
        scratch.refused("fwmount cat --salvage cut second > /dev/null", &["truncated"]);
    }
}

#[test]
fn a_tar_reads_on_after_a_damaged_header() {
    let scratch = Scratch::with("first", mixed(1, 100_000));
    scratch.write("second", mixed(2, 3 * MIB));
    scratch.sh("tar cf a.tar first first second");
    scratch.write("a.tar", flipped(scratch.read("a.tar"), 512 + 100_352));
    scratch.sh("fwmount cat --salvage a.tar second | cmp - second");
}
