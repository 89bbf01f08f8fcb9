//! The figures in `docs/limits.md`, and what it says takes a whole pass.

use fwmount::{Firmware, Options};

use crate::common::{
    build::{Chunk::*, *},
    images::BLOCK,
    payload::*,
    *,
};

const MOST_ENTRIES: usize = 4_194_304;

/// The words that refuse a `what` which is one more than `limit`.
fn one_over(what: &str, limit: usize) -> String {
    format!("{what} is {}, over the limit of {limit}", limit + 1)
}

/// Asserts that `input` is refused for a `what` which is one more than `limit`.
#[track_caller]
fn assert_one_over(input: Vec<u8>, what: &str, limit: usize) {
    Scratch::with("a", input).refused("fwmount ls -l a", &[&one_over(what, limit)]);
}

#[test]
fn a_sparse_image_has_at_most_16_777_216_chunks() {
    let image = patched(sparse(&[Skip(1)]), 20, &le32(&[16_777_217]));
    assert_one_over(image, "sparse chunks", 16_777_216);
}

#[test]
fn a_zip_has_at_most_4_194_304_members() {
    let count = MOST_ENTRIES as u32 + 1;
    let end = le32(&[0x0606_4b50, 44, 0, 0, 0, 0, count, 0, count, 0, 0, 0, 4, 0]);
    let locator = le32(&[0x0706_4b50, 0, 4, 0, 1]);
    let archive = [b"PK\x03\x04".to_vec(), end, locator, zip::<&str>(&[])].concat();
    assert_one_over(archive, "zip members", MOST_ENTRIES);
}

#[test]
fn a_payload_has_at_most_4_194_304_operations() {
    let operations = message(8, &number(1, ZERO)).repeat(MOST_ENTRIES + 1);
    let manifest = message(13, &[message(1, b"odm"), operations].concat());
    assert_one_over(metadata(&manifest, 0), "operations", MOST_ENTRIES);
}

fn crc(bytes: &[u8]) -> Vec<u8> {
    le32(&[crc32fast::hash(bytes)])
}

#[test]
fn an_xz_file_has_at_most_4_194_304_blocks() {
    let header = &filter("xz", b"")[..12];
    // The count is a varint, which has the same form in protobuf.
    let index = [&number(0, MOST_ENTRIES as u64 + 1)[..], &[0; 3]].concat();
    let footer = [&le32(&[2]), &header[6..8]].concat();
    let file = [header, &index, &crc(&index), &crc(&footer), &footer, b"YZ"].concat();
    assert_one_over(file, "xz blocks", MOST_ENTRIES);
}

#[test]
fn a_zstd_file_has_at_most_4_194_304_frames() {
    let frame = filter("zstd -q --no-check --stream-size 1", b"a");
    assert_one_over(frame.repeat(MOST_ENTRIES + 1), "zstd frames", MOST_ENTRIES);
}

#[test]
fn an_lz4_file_is_refused_at_the_limit_of_4_194_304_blocks() {
    let header = &filter("lz4 -q --no-frame-crc", b"a")[..7];
    let stored_block = b"\x01\0\0\x80a";
    let file = [header, &stored_block.repeat(MOST_ENTRIES + 2), &[0; 4]].concat();
    assert_one_over(file, "lz4 blocks", MOST_ENTRIES);
}

#[test]
fn a_table_has_at_most_65_536_device_trees() {
    let table = patched(dt_table(0, &[(dtb("A"), 0)]), 16, &be32(&[65_537]));
    assert_one_over(table, "DT table entries", 65_536);
}

#[test]
fn a_payload_has_at_most_4096_partitions() {
    let parts: Vec<_> = (0..4097).map(|n| part(&format!("p{n}"), b"", Vec::new())).collect();
    assert_one_over(payload(&parts), "partitions", 4096);
}

/// `record` with its SHA-256 in the blank field at `at`.
fn sealed(record: Vec<u8>, at: usize) -> Vec<u8> {
    let digest = sha256(&record);
    patched(record, at, &digest)
}

/// A `super_empty.img` with `count` blank partitions and one block device.
fn empty_super(count: u32) -> Vec<u8> {
    let geometry = [le32(&[0x616c_4467, 52]), vec![0; 32], le32(&[MIB as u32, 2, 4096])];
    let tables = vec![0; 52 * count as usize + 64];
    let header = [
        le32(&[0x414c_5030, 10, 128]),
        vec![0; 32],
        le32(&[tables.len() as u32]),
        sha256(&tables),
        le32(&[0, count, 52, 0, 0, 24, 0, 0, 48, 52 * count, 1, 64]),
    ];
    [sealed(geometry.concat(), 8), vec![0; 4096 - 52], sealed(header.concat(), 12), tables].concat()
}

#[test]
fn a_super_image_has_at_most_4096_partitions() {
    assert_one_over(empty_super(4097), "partitions", 4096);
}

#[test]
fn a_set_has_at_most_4096_pieces() {
    let piece = |n| sparse(&[Skip(n), Fill(1, [1; 4]), Skip(4097 - n)]);
    let pieces: Vec<_> = (0..4097).map(piece).collect();
    let member = |n: usize| (format!("odm.img_sparsechunk.{n}"), STORED, &pieces[n][..]);
    let scratch = Scratch::with("a.zip", zip(&(0..4097).map(member).collect::<Vec<_>>()));
    scratch.refused("fwmount cat a.zip odm.img.raw > out", &[&one_over("pieces", 4096)]);
}

#[test]
fn by_name_searches_at_most_1024_packages() {
    let inner = zip(&[("notes", STORED, b"text")]);
    let members: Vec<_> = (0..1025).map(|n| (format!("{n}.zip"), STORED, &inner[..])).collect();
    let ran = Scratch::with("a.zip", zip(&members)).run("fwmount ls a.zip by-name");
    assert_has(&ran.err, &[&one_over("packages searched for partitions", 1024)]);
}

/// `a.xz`, whose stream holds "text" and is followed by `len` bytes of other data.
fn xz_followed_by(len: usize) -> Scratch {
    let scratch = Scratch::with("a.xz", [&filter("xz", b"text")[..], b"other data"].concat());
    scratch.sh(&format!(
        "truncate -s +{} a.xz
         printf end >> a.xz",
        len - 13
    ));
    scratch
}

#[test]
fn the_end_of_an_xz_stream_is_searched_for_in_the_last_128_mib() {
    assert_eq!(xz_followed_by(128 * MIB - 12).sh("fwmount cat a.xz a"), "text");
    assert_eq!(xz_followed_by(128 * MIB + 1).run("fwmount cat a.xz a").status, 1);
}

#[test]
fn folders_read_to_a_depth_of_2048_and_are_refused_at_2050() {
    let scratch = Scratch::with("commands", "mkdir d\ncd d\n".repeat(2050));
    scratch.sh("mke2fs -q -t ext4 -b 1024 -N 2100 a.img 8M
                debugfs -w -f commands a.img");
    let list = |depth| format!("fwmount ls a.img a.img.d{}", "/d".repeat(depth));
    scratch.sh(&list(2048));
    scratch.refused(&list(2050), &[&one_over("depth of folders", 2048)]);
}

/// `a.dtb`, with `depth` nodes inside each other. The root is one of them.
fn nested_nodes(depth: usize) -> Scratch {
    let source = format!("/dts-v1/; / {{ {} {}", "n { ".repeat(depth - 1), "}; ".repeat(depth));
    Scratch::with("a.dtb", filter("dtc -q -O dtb", source.as_bytes()))
}

#[test]
fn nodes_in_a_device_tree_are_at_most_64_deep() {
    let list = "fwmount ls a.dtb 00.dtb.d";
    nested_nodes(64).sh(list);
    nested_nodes(65).refused(list, &[&one_over("depth of the device tree", 64)]);
}

#[test]
fn a_path_in_an_archive_is_flattened_below_256_levels() {
    let folders = "d/".repeat(255);
    let members =
        [(format!("{folders}kept"), STORED, &b""[..]), (format!("{folders}too/deep"), STORED, b"")];
    assert_eq!(names(&open("a.zip", zip(&members)), &folders), ["kept", "too_deep"]);
}

#[test]
fn a_manifest_has_at_most_64_mib() {
    let bytes = patched(payload(&[]), 12, &be32(&[0, 64 * MIB as u32 + 1]));
    assert_one_over(bytes, "manifest", 64 * MIB);
}

#[test]
fn a_device_tree_has_at_most_64_mib() {
    let tree = patched(dtb("A"), 4, &be32(&[64 * MIB as u32 + 1]));
    assert_one_over(tree, "size of a device tree", 64 * MIB);
}

#[test]
fn a_transfer_list_has_at_most_64_mib() {
    let scratch = Scratch::with("odm.transfer.list", "4\n1\n0\n0\nnew 2,0,1\n");
    scratch.write("odm.new.dat", noise(1, BLOCK));
    scratch.sh(&format!("truncate -s {} odm.transfer.list", 64 * MIB + 1));
    scratch.refused("fwmount ls -l odm.transfer.list", &[&one_over("the list", 64 * MIB)]);
}

#[test]
fn a_payload_operation_decodes_to_at_most_256_mib() {
    let blocks = (256 * MIB / BLOCK) as u64 + 1;
    let ops = vec![op(REPLACE_ZSTD, filter("zstd -q", b"text"), &[(0, blocks)])];
    let bytes = payload(&[Part { name: "odm".into(), ops, fields: Vec::new() }]);
    Scratch::with("a", bytes)
        .refused("fwmount cat a odm.img > /dev/null", &["a unit", "over the limit of 268435456"]);
}

/// An xz file of "text" that declares the dictionary size with this `code`.
fn xz_with_dictionary(code: u8) -> Scratch {
    let file = patched(filter("xz -T1", b"text"), 16, &[code]);
    let header_crc = crc(&file[12..20]);
    Scratch::with("a.xz", patched(file, 20, &header_crc))
}

#[test]
fn an_xz_window_of_more_than_256_mib_is_refused() {
    let code_of_192_mib = 31;
    let code_of_384_mib = 33;
    assert_eq!(xz_with_dictionary(code_of_192_mib).sh("fwmount cat a.xz a"), "text");
    xz_with_dictionary(code_of_384_mib).refused("fwmount cat a.xz a", &["limit of 268435456"]);
}

#[test]
fn a_zstd_window_has_at_most_256_mib() {
    let packed = |log| Scratch::with("a.zst", filter(&format!("zstd -q --long={log}"), b"text"));
    assert_eq!(packed(28).sh("fwmount cat a.zst a"), "text");
    packed(29).refused("fwmount cat a.zst a", &["limit of 268435456"]);
}

#[test]
fn a_folder_has_at_most_256_mib() {
    // The three extents all lie in the same 128 MiB of free space.
    let tree = [0x3_f30a, 4, 0, 0, 32768, 9000, 32768, 32768, 9000, 65536, 1, 9000];
    let set_word = |(index, word)| format!("sif dir block[{index}] {word}\n");
    let words: String = tree.into_iter().enumerate().map(set_word).collect();
    let size = 256 * MIB + BLOCK;
    let scratch = Scratch::with("commands", format!("mkdir dir\n{words}sif dir size {size}\n"));
    scratch.sh("mke2fs -q -t ext4 -b 4096 -O ^metadata_csum,^has_journal a.img 200M");
    scratch.sh("debugfs -w -f commands a.img");
    scratch.refused("fwmount ls a.img a.img.d/dir", &["size of a folder", "limit of 268435456"]);
}

#[test]
fn a_side_of_a_puffdiff_operation_has_at_most_512_mib() {
    let old = noise(1, BLOCK);
    let header = message(3, &number(3, 512 * MIB as u64 + 1));
    let patch = [&b"PUF1"[..], &be32(&[header.len() as u32]), &header].concat();
    let ops = vec![op(PUFFDIFF, patch, &[(0, 1)]).from(&[(0, 1)], Some(&old))];
    let scratch = Scratch::with("a", payload(&[delta("odm", &old, &old, ops)]));
    scratch.write("old/odm.img", old);
    scratch.refused("fwmount cat --base old a odm.img", &[&one_over("puffed data", 512 * MIB)]);
}

#[test]
fn the_attributes_of_a_file_have_at_most_1_mib() {
    let scratch = Scratch::with("tree/file", "text");
    scratch.sh("mke2fs -q -t ext4 -I 256 -O ^metadata_csum -d tree a.img 4M");
    scratch.sh("debugfs -w -R 'ea_set file user.oversized value' a.img");
    let image = scratch.read("a.img");
    // The inode that holds the value, and the value's size, come 12 bytes before the name.
    let holder_field = position(&image, b"oversized") - 12;
    let firmware = open("a.img", patched(image, holder_field, &le32(&[12, MIB as u32 + 1])));
    let error = firmware.find("a.img.d/file").unwrap().xattrs().unwrap_err();
    assert_has(&error.to_string(), &[&one_over("attributes", MIB)]);
}

#[test]
fn verify_leaves_a_partition_of_more_than_32_gib_unchecked() {
    let scratch = Scratch::with("userdata.img", sparse(&[Skip((32 << 18) + 1)]));
    let findings = scratch.findings("userdata.img", "read");
    assert_eq!(findings[0].0, "not checked");
    assert_has(&findings[0].1, &["limit of 34359738368 and 10000 times the input"]);
}

/// How many bytes of `input` are read to open it and to do `work`.
fn bytes_read(name: &str, input: Vec<u8>, work: impl FnOnce(&Firmware)) -> usize {
    let (firmware, input) = Watched::open(name, input, &Options::default());
    work(&firmware);
    input.count()
}

#[test]
fn the_size_of_a_stream_that_does_not_record_it_takes_a_whole_pass() {
    let data = mixed(1, 4 * MIB);
    for command in ["gzip -1", "bzip2 -1", "lz4 -q -B4", "zstd -q"] {
        let packed = filter(command, &data);
        let stored = packed.len();
        let stat = |firmware: &Firmware| {
            let size = firmware.find("a.raw").unwrap().metadata().unwrap().size;
            assert_eq!(size, data.len() as u64, "{command}");
        };
        assert!(bytes_read("a", packed, stat) >= stored, "{command}");
    }
}

#[test]
fn a_file_in_a_compressed_image_is_read_without_the_size_of_the_image() {
    let image = [images::labelled("text"), noise(1, 12 * MIB)].concat();
    for command in ["gzip -1", "lz4 -q -B4", "zstd -q"] {
        let packed = filter(command, &image);
        for path in ["odm.img.d/build.prop", "by-name/odm/build.prop"] {
            let cat = |firmware: &Firmware| assert_eq!(read(firmware, path), b"text");
            assert!(bytes_read("odm.img", packed.clone(), cat) < 6 * MIB, "{command}, {path}");
        }
    }
}

#[test]
fn a_tar_in_a_compressed_stream_is_listed_after_a_whole_pass() {
    let scratch = Scratch::with("first", noise(1, 4 * MIB));
    scratch.sh("touch last
                tar czf a.tar.gz first last");
    let list = |firmware: &Firmware| assert_eq!(names(firmware, "a.tar.d"), ["first", "last"]);
    assert!(bytes_read("a.tar.gz", scratch.read("a.tar.gz"), list) > 4 * MIB);
}

#[test]
fn the_first_read_far_into_a_stream_decodes_up_to_there_and_no_further() {
    let data = noise(1, 12 * MIB);
    let read_block = |firmware: &Firmware| {
        let mut block = [0; BLOCK];
        firmware.find("a").unwrap().open().unwrap().read_at(5 * MIB as u64, &mut block).unwrap();
        assert_same(&block, &data[5 * MIB..][..BLOCK]);
    };
    let count = bytes_read("a.zip", zip(&[("a", DEFLATED, &data)]), read_block);
    assert!((5 * MIB..8 * MIB).contains(&count), "{count}");
}
