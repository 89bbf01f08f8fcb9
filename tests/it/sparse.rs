//! Sparse images, alone and in sets.

use fwmount::Options;

use crate::common::{
    build::{Chunk::*, *},
    *,
};

fn sample() -> Vec<Chunk> {
    vec![
        Raw(noise(1, 8192)),
        Fill(3, [1, 2, 3, 4]),
        Skip(2),
        Crc(0),
        Fill(1, [0; 4]),
        Raw(noise(2, 4096)),
        Skip(1),
    ]
}

#[test]
fn every_header_and_block_size_matches_simg2img() {
    for (block_size, extra) in [(4096, 0), (4096, 4), (1024, 0), (12, 0), (65536, 8)] {
        let data = |seed| Raw(noise(seed, 3 * block_size as usize));
        let image =
            sparse_with(block_size, extra, &[data(1), Fill(3, [1, 2, 3, 4]), Skip(2), data(2)]);
        let scratch = Scratch::with("a.img", [image, b"a vendor's signature".to_vec()].concat());
        scratch.sh("simg2img a.img raw
                    fwmount a.img m
                    cmp raw m/a.img.raw
                    cmp a.img m/a.img");
    }
}

#[test]
fn ext4_loop_mounts_and_equals_its_source() {
    let scratch = Scratch::with("tree/bin/big", mixed(1, 3 * MIB));
    scratch.write("tree/build.prop", "ro.product.name=test\n");
    scratch.sh("ln -s build.prop tree/link
                mke2fs -q -t ext4 -d tree raw 16M
                img2simg raw system.img
                fwmount system.img m
                mkdir k
                mount -o ro,loop m/system.img.raw k
                diff -r --no-dereference -x lost+found tree k");
}

#[test]
fn hole_fill_changes_only_dont_care_blocks() {
    let scratch = Scratch::with("a.img", sparse(&sample()));
    scratch.sh("fwmount --hole-fill 0xff a.img m
                cp m/a.img.raw copy");
    assert_same(&scratch.read("copy"), &expand(4096, &sample(), 0xff));
}

#[test]
fn a_mostly_empty_100_gib_image_copies_with_its_holes() {
    let half = 50 << 18;
    let image = sparse(&[Raw(noise(1, 4096)), Skip(half), Raw(noise(2, 4096)), Fill(half, [0; 4])]);
    let scratch = Scratch::with("a.zip", zip(&[("a.img", DEFLATED, &image)]));
    scratch.write("a.img", image);
    for input in ["a.img", "a.zip"] {
        let second_data = half + 1;
        let script = format!(
            "cp m/a.img.raw copy
             dd if=copy of=block bs=4096 skip={second_data} count=1
             stat -c '%s %b' m/a.img.raw"
        );
        let sizes = scratch.while_mounted(input, &script);
        assert_eq!(sizes, format!("{} 16\n", (100_u64 << 30) + 8192));
        assert_same(&scratch.read("block"), &noise(2, 4096));
    }
}

#[test]
fn the_index_is_built_from_the_headers_alone() {
    let chunks: Vec<_> = (0..50).map(|seed| Raw(noise(seed, MIB / 4))).collect();
    let (_firmware, input) = Watched::open("a.img", sparse(&chunks), &Options::default());
    assert!(input.count() < 32 << 10);
}

#[test]
fn a_million_chunks_take_at_most_40_bytes_each() {
    let chunks: Vec<_> = (0..1_000_000_u32).map(|n| Fill(1, n.to_le_bytes())).collect();
    let scratch = Scratch::with("many.img", sparse(&chunks));
    scratch.write("one.img", sparse(&chunks[..1]));
    scratch.sh("fwmount many.img many
                fwmount one.img one");
    assert!(
        scratch.server_memory("many", "RssAnon") - scratch.server_memory("one", "RssAnon")
            <= 40_000_000
    );
    assert_eq!(scratch.sh("tail -c 4 many/many.img.raw | od -An -tu4").trim(), "999999");
}

#[test]
fn a_set_is_one_image_however_it_is_given() {
    let scratch = Scratch::with("raw", mixed(1, MIB));
    scratch.sh("mkdir set
                img2simg raw whole
                simg2simg whole set/oem.img_sparsechunk 70000
                test -e set/oem.img_sparsechunk.11
                zip -qr set.zip set
                cat set/* > joined.img
                zip -q joined.zip joined.img
                mkdir plain
                simg2simg whole plain/oem.img 70000");
    for (inputs, path) in [
        ("set/oem.img_sparsechunk.10", "oem.img.raw"),
        ("set/*", "oem.img.raw"),
        ("set", "oem.img.raw"),
        ("plain/oem.img.3", "oem.img.raw"),
        ("set.zip", "set/oem.img.raw"),
        ("joined.img", "joined.img.raw"),
        ("joined.zip", "joined.img.raw"),
    ] {
        let script = format!(
            "cmp raw m/{path}
             find m -name '*.raw'"
        );
        let raws = scratch.while_mounted(inputs, &script);
        assert_eq!(raws, format!("m/{path}\n"));
    }
}

#[test]
fn large_joined_pieces_read_through_deflate_in_any_order() {
    let image = mixed(1, 18 * MIB);
    let parts = pieces(&image, 3);
    let joined = [&parts[1][..], &parts[2], &parts[0]].concat();
    assert_same(&read(&open("a.zip", zip(&[("a.img", DEFLATED, &joined)])), "a.img.raw"), &image);
}

#[test]
fn a_gap_in_a_set_is_refused_by_name() {
    let scratch = Scratch::new();
    for (number, piece) in
        pieces(&noise(1, 5 * 4096), 5).iter().enumerate().filter(|(number, _)| *number != 3)
    {
        scratch.write(&format!("set/oem.img_sparsechunk.{number}"), piece);
    }
    for input in ["set", "set/oem.img_sparsechunk.0"] {
        scratch.refused(&format!("fwmount {input} m"), &["oem.img_sparsechunk.3 is missing"]);
    }
    scratch.sh("zip -qr set.zip set
                fwmount --log-file log set.zip m");
    scratch.assert_eio("m/set/oem.img.raw");
    assert_has(&scratch.text("log"), &["oem.img_sparsechunk.3 is missing"]);
}

#[test]
fn join_overlays_as_simg2img_does() {
    let scratch = Scratch::with("base.img", sparse(&[Raw(noise(1, 6 * 4096))]));
    scratch.write("short.img", sparse(&[Skip(1), Fill(1, [0; 4]), Skip(1), Raw(noise(2, 4096))]));
    scratch.write("long.img", sparse(&[Skip(7), Raw(noise(3, 4096))]));
    for inputs in ["base.img short.img", "base.img long.img", "base.img short.img long.img"] {
        scratch.sh(&format!("simg2img {inputs} raw"));
        scratch.while_mounted(&format!("--join {inputs}"), "cmp raw m/base.img.raw");
    }
}

#[test]
fn bad_images_are_refused_with_place_and_cause_and_leave_nothing() {
    let good = sparse(&sample());
    let with_byte = |at, byte| patched(good.clone(), at, &[byte]);
    for (image, parts) in [
        (
            good[..5000].to_vec(),
            &["chunk 0 at byte 0x1c", "8192", "4960", "truncated", "--salvage"][..],
        ),
        (good[..20].to_vec(), &["header", "truncated"]),
        (with_byte(28, 0xc6), &["chunk 0", "0xcac6"]),
        (with_byte(36, 0), &["chunk 0", "stored size"]),
        (with_byte(16, 3), &["chunk 1", "past the image"]),
        (with_byte(4, 2), &["major version 2"]),
        (with_byte(12, 1), &["block size 4097"]),
        (Vec::new(), &["empty"]),
        (noise(1, 9000), &["not recognised"]),
    ] {
        let scratch = Scratch::with("bad.img", &image);
        scratch.refused("fwmount bad.img m", &[&["fwmount: bad.img: "], parts].concat());
        assert_eq!(scratch.sh("ls -A"), "bad.img\n");
        assert_same(&scratch.read("bad.img"), &image);
    }
}

#[test]
fn info_counts_the_chunks() {
    let scratch = Scratch::with("a.img", sparse(&sample()));
    let layer = &scratch.json("fwmount info --json a.img")["layers"][0];
    assert_eq!(
        layer["chunks"],
        serde_json::json!({"total": 7, "raw": 2, "fill": 2, "dont_care": 2, "crc": 1})
    );
    assert_eq!(layer["block_size"], 4096);
    assert_eq!(layer["image_size"], 40960);
    assert_has(
        &scratch.sh("fwmount info a.img"),
        &["format: sparse", "block size: 4096", "dont care: 2"],
    );
}

#[test]
fn sets_of_one_name_from_two_folders_are_not_mixed() {
    let scratch = Scratch::with("old/a.img_sparsechunk.0", sparse(&sample()));
    scratch.sh("cp -r old new");
    scratch.refused("fwmount old/* new/* m", &["would get mixed"]);
}
