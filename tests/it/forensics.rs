//! `map`, and leaving the evidence untouched.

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
        let len = integer(&range["length"]);
        assert_eq!(integer(&range["offset"]), bytes.len());
        match text(&range["kind"]) {
            "data" => {
                let input = text(&range["input"]);
                let skip = integer(&range["input_offset"]);
                let extent = format!("iflag=skip_bytes,count_bytes skip={skip} count={len}");
                scratch.sh(&format!("dd if={input} of=cut bs=1M {extent}"));
                bytes.extend(scratch.read("cut"));
            }
            "fill" | "hole" => {
                let pattern = from_hex(text(&range["pattern"]));
                bytes.extend(pattern.iter().cycle().take(len));
            }
            _ => {
                let decoded = decode(text(&range["codec"]), rebuild(scratch, &range["stored"]));
                assert_eq!(decoded.len(), integer(&range["unit_size"]));
                bytes.extend(&decoded[integer(&range["unit_offset"])..][..len]);
            }
        }
    }
    bytes
}

fn decode(codec: &str, stored: Vec<u8>) -> Vec<u8> {
    match codec {
        "deflate" => filter(INFLATE, &stored),
        "lz4" => filter("lz4 -dc", &[le32(&[0x184c_2102, stored.len() as u32]), stored].concat()),
        codec => filter(&format!("{codec} -dc"), &stored),
    }
}

const INFLATE: &str = "python3 -c 'import sys, zlib
sys.stdout.buffer.write(zlib.decompress(sys.stdin.buffer.read(), -15))'";

fn integer(value: &Value) -> usize {
    value.as_u64().unwrap() as usize
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

#[test]
fn a_file_can_be_cut_out_of_the_input_by_its_map() {
    let data = [mixed(1, 150_000), vec![0; 20_000], vec![7; 20_000], noise(2, 5000)].concat();
    let scratch = Scratch::with("tree/file", &data);
    scratch.sh("mke2fs -q -t ext4 -b 4096 -O ^has_journal -d tree raw 1M");
    scratch.write("raw-super", lp::simple("odm_a", &scratch.read("raw")));
    scratch.write("payload.bin", payload(&[full("odm", &scratch.read("raw"), 65536)]));
    scratch.sh("img2simg raw-super super.img
                mkdir set
                simg2simg super.img set/super.img_sparsechunk 60000
                zip -q0 stored.zip super.img
                zip -q deflated.zip payload.bin super.img
                lz4 -q -B4 super.img super.img.lz4
                tar cf a.tar super.img.lz4");
    for input in ["super.img", "set", "stored.zip", "payload.bin", "deflated.zip", "a.tar"] {
        let map = scratch.json(&format!("fwmount map --json {input} by-name/odm/file"));
        assert_same(&rebuild(&scratch, &map["ranges"]), &data);
    }
    assert_has(
        &scratch.sh("fwmount map stored.zip by-name/odm/file"),
        &["data stored.zip at ", "(through ext4, super, sparse, zip)", "fill 07070707"],
    );
}

/// `media/a.img`, a sparse image that is padded to whole sectors, and `raw`, which it holds.
fn with_evidence() -> Scratch {
    let image = sparse(&[Raw(noise(1, 8192))]);
    let scratch = Scratch::with("media/a.img", padded(image, 16384));
    scratch.write("raw", noise(1, 8192));
    scratch
}

#[test]
fn inputs_keep_their_times() {
    let scratch = with_evidence();
    let times = || scratch.sh("stat -c '%x %y %z' media/a.img");
    scratch.sh("touch -d @1000 media/a.img");
    let before = times();
    scratch.sh("fwmount media/a.img m
                cmp raw m/a.img.raw
                fwmount verify media/a.img");
    assert_eq!(times(), before);
}

#[test]
fn an_input_may_be_on_read_only_media() {
    with_evidence().sh("mkdir ro
                        mount -o bind,ro media ro
                        fwmount cat ro/a.img a.img.raw | cmp - raw");
}

#[test]
fn an_input_may_be_a_block_device() {
    with_evidence().sh("device=$(losetup -r -f --show media/a.img)
                        trap 'losetup -d $device' EXIT
                        fwmount $device m
                        cmp raw m/*.raw
                        fwmount unmount m");
}

#[test]
fn two_mounts_agree_on_names_times_and_contents() {
    let scratch = with_firmware();
    scratch.sh("fwmount fw/in/ota.zip a
                cat a/by-name/vendor/build.prop
                sleep 1.1
                TZ=Asia/Tokyo fwmount fw/in/ota.zip b");
    assert_same_tree(&scratch.path("a"), &scratch.path("b"), true, "two mounts");
}

/// `b.img` in `a.img`: 64 ranges that lie in one gzip stream, which is stored in many ranges.
fn fragmented_stream() -> Scratch {
    let ranges = (0..64).flat_map(|seed| [Raw(noise(seed, 4096)), Skip(1)]);
    let packed = filter("gzip", &sparse(&ranges.collect::<Vec<_>>()));
    let outer = images::ext4(&[("b.img", packed)]);
    let fragments: Vec<_> = outer.chunks(4096).map(|block| Raw(block.to_vec())).collect();
    Scratch::with("a.img", sparse(&fragments))
}

#[test]
fn the_text_map_and_the_compact_json_give_each_unit_once() {
    let scratch = fragmented_stream();
    assert!(scratch.sh("fwmount map a.img a.img.d/b.img.raw").lines().count() < 200);

    let full = scratch.json("fwmount map --json a.img a.img.d/b.img.raw");
    let compact = scratch.json("fwmount map --json --compact a.img a.img.d/b.img.raw");
    assert!(full["ranges"][0]["unit"].is_number());
    assert!(full["ranges"][0]["stored"].is_array());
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
