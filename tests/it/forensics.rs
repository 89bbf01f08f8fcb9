//! `map`, `--salvage`, and leaving the evidence untouched.

use std::os::unix::fs::FileExt;

use serde_json::Value;

use crate::common::{
    build::{Chunk::*, *},
    payload::*,
    trees::*,
    *,
};

/// Puts a file together from its map alone, with dd and other people's decoders.
fn rebuild(scratch: &Scratch, ranges: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    for range in ranges.as_array().unwrap() {
        let number = |key: &str| range[key].as_u64().unwrap() as usize;
        let (text, len) = (|key: &str| range[key].as_str().unwrap(), number("length"));
        assert_eq!(number("offset"), bytes.len());
        match text("kind") {
            "data" => {
                scratch.sh(&format!(
                    "dd if={} of=cut iflag=skip_bytes,count_bytes bs=1M skip={} count={len}",
                    text("input"),
                    number("input_offset")
                ));
                bytes.extend(scratch.read("cut"));
            }
            "fill" | "hole" => {
                let pattern = text("pattern")
                    .as_bytes()
                    .chunks(2)
                    .map(|pair| u8::from_str_radix(str::from_utf8(pair).unwrap(), 16).unwrap());
                bytes.extend(pattern.cycle().take(len));
            }
            _ => {
                let stored = rebuild(scratch, &range["stored"]);
                let decoded = match text("codec") {
                    "deflate" => filter(
                        "python3 -c 'import sys, zlib; sys.stdout.buffer.write(zlib.decompress(sys.stdin.buffer.read(), -15))'",
                        &stored,
                    ),
                    "lz4" => filter(
                        "lz4 -dc",
                        &[le32(&[0x184c_2102, stored.len() as u32]), stored].concat(),
                    ),
                    codec => filter(&format!("{codec} -dc"), &stored),
                };
                assert_eq!(decoded.len(), number("unit_size"));
                bytes.extend(&decoded[number("unit_offset")..][..len]);
            }
        }
    }
    bytes
}

#[test]
fn a_file_can_be_cut_out_of_the_input_by_its_map() {
    let data = [mixed(1, 150_000), vec![0; 20_000], vec![7; 20_000], noise(2, 5000)].concat();
    let scratch = Scratch::with("tree/file", &data);
    scratch.sh("mke2fs -q -t ext4 -b 4096 -O ^has_journal -d tree raw 1M");
    scratch.write("raw-super", lp::simple("odm_a", &scratch.read("raw")));
    scratch.write("payload.bin", payload(&[full("odm", &scratch.read("raw"), 65536)]));
    scratch.sh("img2simg raw-super super.img; mkdir set; simg2simg super.img set/super.img_sparsechunk 60000; zip -q0 stored.zip super.img
                zip -q deflated.zip payload.bin super.img; lz4 -q -B4 super.img super.img.lz4; tar cf a.tar super.img.lz4");
    for input in ["super.img", "set", "stored.zip", "payload.bin", "deflated.zip", "a.tar"] {
        let map = scratch.json(&format!("fwmount map --json {input} by-name/odm/file"));
        assert_same(&rebuild(&scratch, &map["ranges"]), &data);
    }
    assert_has(
        &scratch.sh("fwmount map stored.zip by-name/odm/file"),
        &["data stored.zip at ", "(through ext4, super, sparse, zip)", "fill 07070707"],
    );
}

/// Checks that `path` reads as `whole` except in the ranges that `info` calls lost, which give
/// EIO, and returns how many bytes survive.
#[track_caller]
fn survivors(scratch: &Scratch, input: &str, path: &str, whole: &[u8]) -> usize {
    scratch.refused(&format!("fwmount {input} m"), &["--salvage"]);
    let info = scratch.json(&format!("fwmount info --salvage --json {input}"));
    let number = |value: &Value| value.as_u64().unwrap() as usize;
    let lost = info["lost"].as_array().unwrap().iter().filter(|range| range["path"] == path);
    let lost: Vec<_> = lost
        .map(|range| number(&range["offset"])..number(&range["offset"]) + number(&range["length"]))
        .collect();
    scratch.sh(&format!("fwmount --salvage {input} m"));
    let (file, mut count) = (std::fs::File::open(scratch.path(&format!("m/{path}"))).unwrap(), 0);
    let len = file.metadata().unwrap().len() as usize;
    for start in (0..len).step_by(4096) {
        let end = len.min(start + 4096);
        let (mut page, is_lost) =
            (vec![0; end - start], lost.iter().any(|range| range.start < end && start < range.end));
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

#[test]
fn salvage_of_sparse_images_and_sets() {
    let chunks = [Raw(noise(1, 8192)), Skip(1), Raw(noise(2, 16384)), Fill(2, [1; 4])];
    let (image, whole) = (sparse(&chunks), expand(4096, &chunks, 0));
    assert_eq!(
        survivors(&Scratch::with("a.img", &image[..18000]), "a.img", "a.img.raw", &whole),
        5 * 4096
    );
    let damaged = Scratch::with("a.img", flipped(image, 28 + 12 + 8192 + 12));
    damaged.sh("fwmount --salvage a.img m; head -c 12288 m/a.img.raw > start");
    assert_same(&damaged.read("start"), &whole[..12288]);
    damaged.assert_eio("m/a.img.raw");

    let (scratch, whole) = (Scratch::new(), noise(3, 10 * 4096));
    for (number, piece) in pieces(&whole, 5).iter().enumerate().filter(|(number, _)| *number != 2) {
        scratch.write(&format!("set/a.img_sparsechunk.{number}"), piece);
    }
    assert_eq!(survivors(&scratch, "set", "a.img.raw", &whole), 8 * 4096);
}

#[test]
fn half_an_ota_download_still_gives_boot() {
    let scratch = with_firmware();
    let (boot, system) = (scratch.read("fw/raw/boot.img"), scratch.read("fw/raw/system.img"));
    scratch.sh("for name in ota.zip payload.bin; do head -c $(($(stat -c %s fw/in/$name) / 2)) fw/in/$name > $name; done");
    for (input, folder) in [("ota.zip", "payload.bin.d/"), ("payload.bin", "")] {
        assert_eq!(survivors(&scratch, input, &format!("{folder}boot.img"), &boot), boot.len());
        assert!((2 * MIB..system.len()).contains(&survivors(
            &scratch,
            input,
            &format!("{folder}system.img"),
            &system
        )));
        scratch
            .sh(&format!("fwmount cat --salvage {input} by-name/boot.img | cmp - fw/raw/boot.img"));
    }
}

#[test]
fn salvage_of_tars_and_of_zips_with_and_without_descriptors() {
    let (first, second) = (mixed(1, 100_000), mixed(2, 3 * MIB));
    let scratch = Scratch::with("first", &first);
    scratch.write("second", &second);
    for make in [
        "tar cf whole first second",
        "zip -q whole.zip first second; mv whole.zip whole",
        "zip -q - first second | cat > whole",
        "zip -q0 - first second | cat > whole",
    ] {
        scratch.sh(&format!("{make}; head -c $(($(stat -c %s whole) * 2 / 3)) whole > cut"));
        assert_eq!(survivors(&scratch, "cut", "first", &first), first.len(), "{make}");
        assert!(
            (3 * MIB / 2..3 * MIB).contains(&survivors(&scratch, "cut", "second", &second)),
            "{make}"
        );
        scratch.refused("fwmount cat --salvage cut second > /dev/null", &["truncated"]);
    }
    scratch.sh("tar cf a.tar first first second");
    scratch.write("a.tar", flipped(scratch.read("a.tar"), 512 + 100_352));
    scratch.sh("fwmount cat --salvage a.tar second | cmp - second");
}

#[test]
fn inputs_keep_their_times_and_block_devices_and_read_only_media_work() {
    let scratch = Scratch::with("media/a.img", sparse(&[Raw(noise(1, 8192))]));
    let times = scratch.sh("truncate -s 16K media/a.img; touch -d @1000 media/a.img; stat -c '%x %y %z' media/a.img
                            fwmount media/a.img m >/dev/null; cat m/a.img.raw > raw; fwmount verify media/a.img >/dev/null
                            stat -c '%x %y %z' media/a.img");
    assert_eq!(times.lines().next(), times.lines().nth(1));
    assert_same(&scratch.read("raw"), &noise(1, 8192));
    scratch.sh("mkdir ro; mount -o bind,ro media ro; fwmount cat ro/a.img a.img.raw | cmp - raw
                device=$(losetup -r -f --show media/a.img); trap 'losetup -d $device' EXIT
                fwmount $device block; cmp raw block/*.raw; fwmount unmount block");
}

#[test]
fn two_mounts_agree_on_names_times_and_contents() {
    let scratch = with_firmware();
    scratch.sh("fwmount fw/in/ota.zip a; cat a/by-name/vendor/build.prop; sleep 1.1; TZ=Asia/Tokyo fwmount fw/in/ota.zip b");
    assert_same_tree(&scratch.path("a"), &scratch.path("b"), true, "two mounts");
}

/// `a.img.gz` in `a.img`: 64 ranges that lie in one gzip stream, which is stored in many ranges.
fn fragmented_stream() -> Scratch {
    let ranges = (0..64).flat_map(|seed| [Raw(noise(seed, 4096)), Skip(1)]);
    let mut packed = filter("gzip", &sparse(&ranges.collect::<Vec<_>>()));
    packed.resize(packed.len().next_multiple_of(4096), 0);
    let fragments: Vec<_> = packed.chunks(4096).map(|block| Raw(block.to_vec())).collect();
    Scratch::with("a.img", sparse(&fragments))
}

#[test]
fn the_text_map_and_the_compact_json_give_each_unit_once() {
    let scratch = fragmented_stream();
    assert!(scratch.sh("fwmount map a.img a.img.raw").lines().count() < 200);

    let full = scratch.json("fwmount map --json a.img a.img.raw");
    let compact = scratch.json("fwmount map --json --compact a.img a.img.raw");
    assert_eq!(compact["ranges"][0], full["ranges"][0]);
    assert_eq!(compact["ranges"][2]["unit"], compact["ranges"][0]["unit"]);
    assert!(compact["ranges"][2]["stored"].is_null());
    assert_eq!(full["ranges"][2]["stored"], full["ranges"][0]["stored"]);
}

#[test]
fn json_escapes_control_characters_and_direction_overrides() {
    let name = "a\u{9b}31m\u{202e}\u{7f}b";
    let scratch = Scratch::with("a.zip", zip(&[(name, STORED, b"text")]));
    for command in [
        "ls a.zip".into(),
        "info a.zip".into(),
        "verify a.zip".into(),
        format!("map a.zip '{name}'"),
    ] {
        let printed = scratch.sh(&format!("fwmount {command} --json"));
        assert!(printed.is_ascii(), "{printed}");
        assert_has(&printed, &[r"a\u009b31m\u202e\u007fb"]);
    }
}
