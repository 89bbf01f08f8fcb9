//! Small inputs that declare or decode to more than any machine has.

use crate::common::{
    build::{Chunk::*, *},
    payload::*,
    *,
};

#[test]
fn counts_and_sizes_past_the_limits_are_refused() {
    let image = sparse(&[Skip(1)]);
    let table = dt_table(0, &[(dtb("A"), 0)]);
    let empty_operations = metadata(
        &message(
            13,
            &[message(1, b"odm"), message(8, &number(1, ZERO)).repeat(5_000_000)].concat(),
        ),
        0,
    );
    let zip64 = [
        le32(&[0x0606_4b50, 44, 0, 0, 0, 0, 0, 1, 0, 1, 0, 0, 0, 0, 0x0706_4b50, 0, 0, 0, 1]),
        zip::<&str>(&[]),
    ]
    .concat();
    for (bytes, cause) in [
        (patched(image.clone(), 20, &[0xff; 4]), "number of sparse chunks is 4294967295"),
        (patched(image, 20, &le32(&[16_000_000])), "truncated"),
        (patched(payload(&[]), 12, &(1_u64 << 40).to_be_bytes()), "manifest is 1099511627776"),
        (empty_operations, "number of operations"),
        (patched(table, 16, &[0xff; 4]), "number of DT table entries"),
        (patched(dtb("A"), 4, &[0xff; 4]), "size of a device tree"),
        ([b"PK\x03\x04".to_vec(), patched(zip64, 48, &[4])].concat(), "number of zip members"),
    ] {
        Scratch::with("a", bytes).refused(&format!("{CAPPED} a m"), &[cause]);
    }
}

/// A gibibyte of zeros as one zstd frame.
static BOMB: std::sync::LazyLock<Vec<u8>> =
    std::sync::LazyLock::new(|| filter("head -c 1G /dev/zero | zstd -q", b""));

#[test]
fn a_bomb_in_a_dt_table_is_refused() {
    let scratch = Scratch::with("dtbo.img", dt_table(1, &[(BOMB.clone(), 1)]));
    scratch.refused(&format!("{CAPPED} cat dtbo.img 00.dtb >/dev/null"), &["limit"]);
}

#[test]
fn a_bomb_in_a_payload_is_refused_whatever_size_it_declares() {
    for (blocks, cause) in [(1, "more than the 4096 bytes"), (1 << 18, "limit")] {
        let ops = vec![op(REPLACE_ZSTD, BOMB.clone(), &[(0, blocks)])];
        let odm = Part { name: "odm".into(), ops, fields: Vec::new() };
        let scratch = Scratch::with("payload.bin", payload(&[odm]));
        scratch.refused(&format!("{CAPPED} cat payload.bin odm.img"), &[cause]);
    }
}

#[test]
fn a_bomb_mounts_and_lists_but_is_not_measured() {
    let scratch = Scratch::with("bomb.zst", BOMB.repeat(1000));
    scratch.sh(&format!(
        "{CAPPED} bomb.zst m
         ls -f m"
    ));
    scratch.refused(&format!("{CAPPED} ls -l bomb.zst"), &["decompression bomb"]);
}

#[test]
fn verify_does_not_hash_a_petabyte_that_a_few_bytes_declare() {
    let report = Scratch::with("a.img", sparse_with(1 << 20, 0, &[Skip(1 << 30)]))
        .sh(&format!("{CAPPED} verify a.img"));
    assert_has(&report, &["not checked  read: its 1125899906842624 bytes are over the limit"]);
}

#[test]
fn endless_nesting_ends() {
    let nested = (0..40).fold(b"core".to_vec(), |inner, _| zip(&[("z", STORED, &inner)]));
    let scratch = Scratch::with("a.zip", nested);
    scratch.sh(&format!("{CAPPED} a.zip m"));
    assert_eq!(scratch.sh("find m -name z | wc -l"), "17\n");
    scratch.refused(
        &format!("{CAPPED} cat a.zip {}z", "z.d/".repeat(20)),
        &["depth of nesting is 17"],
    );
    scratch.refused(&format!("{CAPPED} verify a.zip"), &["depth of nesting is 17"]);
}

#[test]
fn nesting_that_fans_out_ends() {
    // Four copies at each of twelve levels make sixteen million zips.
    let wide = (0..12).fold(b"core".to_vec(), |inner, _| {
        let packed = filter("zstd -q", &inner);
        zip(&["a", "b", "c", "d"].map(|name| (name, STORED, &packed[..])))
    });
    let scratch = Scratch::with("wide.zip", wide);
    assert_has(&scratch.run(&format!("{CAPPED} ls wide.zip by-name")).err, &["number of packages"]);
    scratch.refused(&format!("{CAPPED} verify wide.zip"), &["number of containers"]);
}

#[test]
fn seventeen_encodings_open_and_eighteen_do_not() {
    let onion = (0..17).fold(b"core".to_vec(), |inner, _| filter("gzip", &inner));
    assert_eq!(Scratch::with("a", &onion).sh("fwmount cat a a.raw"), "core");
    Scratch::with("a", filter("gzip", &onion))
        .refused("fwmount cat a a.raw", &["number of encodings"]);
}
