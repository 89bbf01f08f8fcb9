//! The rules by which inputs and their layers become a tree.

use fwmount::Options;

use crate::common::{
    build::{Chunk::*, *},
    *,
};

#[test]
fn a_sparse_image_deflated_in_a_zip_inside_a_zip_reads() {
    let chunks = [Raw(mixed(1, 2 * MIB)), Skip(9), Fill(2, [9; 4])];
    let inner = zip(&[("system.img", DEFLATED, &sparse(&chunks))]);
    let scratch = Scratch::with("a.zip", zip(&[("x/inner.zip", DEFLATED, &inner)]));
    scratch.sh("fwmount a.zip m");
    assert_same(&scratch.read("m/x/inner.zip.d/system.img.raw"), &expand(4096, &chunks, 0));
}

#[test]
fn derived_names_follow_the_rules() {
    let table = dt_table(0, &[(dtb("A"), 0)]);
    let image = sparse_with(
        4,
        0,
        &[Raw([&table[..], &[0; 3]].concat()[..table.len().next_multiple_of(4)].to_vec())],
    );
    let firmware = open(
        "a.zip",
        zip(&[
            ("a.img.gz.xz", STORED, &filter("gzip | xz", &image)),
            ("no-suffix", STORED, &filter("gzip", &table)),
            ("fake.gz", STORED, b"not compressed"),
        ]),
    );
    let expected =
        "a.img a.img.d a.img.gz a.img.gz.xz a.img.raw fake.gz no-suffix no-suffix.d no-suffix.raw";
    assert_eq!(names(&firmware, "").join(" "), expected);
    assert_same(&read(&firmware, "a.img"), &image);
    assert_eq!(read(&firmware, "a.img.d/00.dtb.d/model"), b"A\0");
    assert_same(&read(&firmware, "no-suffix.raw"), &table);
}

#[test]
fn a_stored_name_beats_a_derived_one() {
    let members: [(_, _, &[u8]); 5] = [
        ("a", STORED, b"stored"),
        ("a.gz", STORED, &filter("gzip", b"gz")),
        ("a.xz", STORED, &filter("xz", b"xz")),
        ("b", STORED, &sparse_with(4, 0, &[Raw(b"data".to_vec())])),
        ("b.raw", STORED, b"stored"),
    ];
    assert_eq!(
        names(&open("a.zip", zip(&members)), "").join(" "),
        "a a.gz a.xz a~1 a~2 b b.raw b.raw~1"
    );
    for (name, contents) in
        [("a", "stored"), ("a~1", "gz"), ("a~2", "xz"), ("b.raw", "stored"), ("b.raw~1", "data")]
    {
        assert_eq!(read(&open("a.zip", zip(&members)), name), contents.as_bytes());
    }
}

#[test]
fn a_lookup_touches_only_the_file_named_and_a_listing_only_heads() {
    let big = filter("gzip -1", &noise(1, 4 * MIB));
    let package = zip(&[
        ("a.gz", STORED, &big),
        ("b", DEFLATED, &noise(2, 4 * MIB)),
        ("c", STORED, b"small"),
    ]);
    let scratch = Scratch::with("a.zip", &package);
    let (firmware, input) = Watched::open("a.zip", package, &Options::default());
    input.take();
    assert_eq!(read(&firmware, "c"), b"small");
    assert!(input.take().iter().all(|range| range.start > 8 * MIB));
    assert_eq!(names(&firmware, ""), ["a", "a.gz", "b", "c"]);
    assert!(input.count() < 100_000);
    scratch.sh("fwmount a.zip m
                ls -f m");
    assert!(scratch.server_figure("m", "io", "rchar") < 200_000);
    assert_eq!(scratch.sh("stat -c %s m/a"), format!("{}\n", 4 * MIB));
}

#[test]
fn a_damaged_nested_container_costs_only_its_derived_entries() {
    let image = sparse(&[Raw(noise(1, 8192))]);
    let inner = zip(&[("a", STORED, b"text")]);
    let scratch = Scratch::with(
        "a.zip",
        zip(&[("cut.img", STORED, &image[..5000]), ("cut.zip", STORED, &inner[..50])]),
    );
    scratch.sh("fwmount --log-file log a.zip m");
    assert_same(&scratch.read("m/cut.img"), &image[..5000]);
    scratch.assert_eio("m/cut.img.raw");
    scratch.assert_eio("m/cut.zip.d/a");
    assert_has(
        &scratch.text("log"),
        &["cut.img.raw: sparse chunk 0 at byte 0x1c", "cut.zip.d", "central directory"],
    );
}

#[test]
fn depth_counts_the_folders_named_d() {
    let package =
        (0..3).fold(zip(&[("file", STORED, b"")]), |inner, _| zip(&[("z", STORED, &inner)]));
    for (depth, deepest) in [(0, ""), (2, "z.d/z.d")] {
        let firmware = open_with("a.zip", package.clone(), &Options::default().depth(depth));
        assert_eq!(names(&firmware, deepest), ["z"]);
        assert!(firmware.find(deepest).unwrap().child("z.d").is_err());
    }
}

#[test]
fn several_inputs_are_listed_by_name() {
    let scratch = Scratch::with("in/a.zip", zip(&[("one", STORED, b"1")]));
    scratch.write("in/sub/notes", "text");
    scratch.write("other/a.zip", zip(&[("two", STORED, b"2")]));
    scratch.sh("fwmount in/a.zip other/a.zip in/sub/notes m");
    assert_eq!(scratch.text("m/a.zip.d/one"), "1");
    assert_eq!(scratch.text("m/a.zip~1.d/two"), "2");
    assert_eq!(scratch.text("m/notes"), "text");
}

#[test]
fn a_folder_mounts_inside_itself() {
    let scratch = Scratch::with("in/a.zip", zip(&[("one", STORED, b"1")]));
    scratch.write("in/sub/notes", "text");
    scratch.sh("fwmount in in/inside");
    assert_eq!(scratch.text("in/inside/sub/notes"), "text");
}
