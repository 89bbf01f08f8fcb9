//! ZUCCHINI and LZ4DIFF operations, against patches that AOSP's own tools made.

use fwmount::{Firmware, Options};

use crate::common::{build::le32, deltas::*, payload::*, *};

/// `extract` compares each image with the hash in the manifest, which is that of the real image.
fn assert_all_apply(pattern: &str, count: usize) {
    let scratch = with_deltas();
    let samples = samples(&scratch, pattern);
    assert_eq!(samples.len(), count);
    for sample in samples {
        let ran =
            scratch.run(&format!("cd {sample}; fwmount extract --base old payload.bin -C new"));
        assert_eq!(ran.status, 0, "{sample}: {}", ran.err);
        assert_eq!(ran.err, "");
        let arguments = format!("--base {sample}/old {sample}/payload.bin");
        scratch.assert_status(&arguments, "payload-partition", "passed");
    }
}

#[test]
fn zucchini_applies_to_every_kind_of_executable_and_in_both_tie_orders() {
    assert_all_apply("zucchini-*", 17);
}

#[test]
fn puffdiff_applies_with_either_inner_patch() {
    assert_all_apply("puffdiff-*", 3);
}

#[test]
fn lz4diff_applies_with_every_compressor_padding_and_inner_patch() {
    assert_all_apply("lz4diff-*", 8);
}

#[test]
fn the_kernel_mounts_an_erofs_image_that_lz4diff_made() {
    with_deltas().sh("cd lz4diff-fixup
                      fwmount --base old payload.bin m
                      mkdir k
                      mount -o ro,loop m/system.img k
                      diff -r k m/system.img.d");
}

#[test]
fn info_and_map_know_the_operations() {
    let scratch = with_deltas();
    for (sample, name) in [("zucchini-x64", "ZUCCHINI"), ("lz4diff-lz4", "LZ4DIFF_BSDIFF")] {
        let arguments = format!("--base {sample}/old {sample}/payload.bin");
        let info = scratch.json(&format!("fwmount info --json {arguments}"));
        assert_eq!(info["layers"][0]["partitions"][0]["unsupported_bytes"], 0);
        assert_has(&scratch.sh(&format!("fwmount map {arguments} system.img")), &[name, "base: "]);
    }
}

fn first_patch(sample: &str, kind: u64) -> Patch {
    patches_of(&with_deltas(), sample).into_iter().find(|patch| patch.kind == kind).unwrap()
}

fn open_patches(patches: &[Patch]) -> (Firmware, Watched) {
    let (old, payload) = payload_of(patches);
    let scratch = Scratch::with("odm.img", old);
    Watched::open("delta.bin", payload, &Options::default().base(scratch.path("odm.img")))
}

fn read_block(firmware: &Firmware, offset: usize) -> fwmount::Result<usize> {
    firmware.find("odm.img")?.open()?.read_at(offset as u64, &mut [0; 4096])
}

#[test]
fn a_read_applies_only_the_operation_that_it_touches() {
    for patch in
        [first_patch("zucchini-arm64", ZUCCHINI), first_patch("lz4diff-lz4", LZ4DIFF_BSDIFF)]
    {
        let (firmware, input) = open_patches(&vec![patch.clone(); 50]);
        input.take();
        read_block(&firmware, 20 * patch.new_len).unwrap();
        read_block(&firmware, 21 * patch.new_len - 4096).unwrap();
        assert_eq!(input.count(), patch.blob.len());
    }
}

#[test]
fn one_payload_may_need_both_tie_orders() {
    let old = first_patch("zucchini-order-old", ZUCCHINI);
    let new = first_patch("zucchini-order-new", ZUCCHINI);
    let len = 2 * (old.new_len + new.new_len);
    let (firmware, _) = open_patches(&[old.clone(), new.clone(), old, new]);
    assert_eq!(read(&firmware, "odm.img").len(), len);
}

/// Asserts that `bad` fails with `cause`, and that `good` on either side of it still reads.
#[track_caller]
fn assert_costs_only_its_blocks(good: &Patch, bad: Patch, cause: &str) {
    let end = good.new_len + bad.new_len;
    let (firmware, _) = open_patches(&[good.clone(), bad, good.clone()]);
    assert_has(
        &read_block(&firmware, good.new_len).unwrap_err().to_string(),
        &["operation 1", cause],
    );
    read_block(&firmware, good.new_len - 4096).unwrap();
    read_block(&firmware, end).unwrap();
}

/// A Zucchini patch with `edit` done to the inside of its Brotli stream.
fn edited_inside(patch: &Patch, edit: impl FnOnce(Vec<u8>) -> Vec<u8>) -> Patch {
    let unpacked = edit(filter("brotli -d", &patch.blob));
    Patch { blob: filter("brotli -q 1", &unpacked), ..patch.clone() }
}

#[test]
fn a_bad_zucchini_patch_costs_only_its_blocks() {
    let good = first_patch("zucchini-arm64", ZUCCHINI);
    let with = |at, value| edited_inside(&good, |patch| patched(patch, at, &le32(&[value])));
    for (bad, cause) in [
        (with(4, 2), "version 2"),
        (with(12, 0), "the CRC-32 of the source"),
        (with(16, u32::MAX), "to 4294967295"),
        (with(20, 0), "the CRC-32 of the result"),
        (with(24, u32::MAX), "over the limit"),
        (with(44, u32::from_le_bytes(*b"Px64")), "`Px64` is unknown"),
        (edited_inside(&good, |patch| patch[..999].to_vec()), "ends early"),
        (edited_inside(&good, |_| vec![0; 8 * MIB]), "unpacked size"),
        (Patch { blob: good.blob[..999].to_vec(), ..good.clone() }, "ends early"),
    ] {
        assert_costs_only_its_blocks(&good, bad, cause);
    }
}

#[test]
fn a_wrong_crc_gives_eio_with_the_cause_in_the_log() {
    let scratch = with_deltas();
    scratch.sh("fwmount --log-file log --base zucchini-arm64/old zucchini-arm64/bad-crc.bin m");
    scratch.assert_eio("m/system.img");
    assert_has(&scratch.text("log"), &["(ZUCCHINI)", "the CRC-32 of the result"]);
}

/// An LZ4DIFF patch that says that its result was compressed at another level of LZ4HC.
fn at_level(patch: &Patch, level: u64) -> Patch {
    let algorithm = |level| message(1, &[number(1, 2), number(2, level)].concat());
    let stated = algorithm(9);
    let at = patch.blob.windows(stated.len()).rposition(|window| window == stated).unwrap();
    Patch { blob: patched(patch.blob.clone(), at, &algorithm(level)), ..patch.clone() }
}

#[test]
fn a_bad_lz4diff_patch_costs_only_its_blocks() {
    let good = first_patch("lz4diff-lz4hc", LZ4DIFF_BSDIFF);
    let with_blob = |blob| Patch { blob, ..good.clone() };
    for (bad, cause) in [
        (at_level(&good, 3), "does not compress it to the bytes that the patch states"),
        (at_level(&good, 2), "at LZ4HC level 2"),
        (with_blob(patched(good.blob.clone(), 11, &[0xff; 4])), "ends within its header"),
        (with_blob(good.blob[..good.blob.len() - 40].to_vec()), "bsdiff patch"),
        (Patch { new_len: good.new_len + 4096, ..good.clone() }, "its clusters are from"),
    ] {
        assert_costs_only_its_blocks(&good, bad, cause);
    }
}

/// An LZ4DIFF patch between files of one cluster, which has these lengths on both sides.
fn one_cluster(plain_len: u64, sha256: &[u8], inner: &[u8]) -> Vec<u8> {
    let side = message(2, &[number(2, plain_len), number(3, 4096), message(4, sha256)].concat());
    let header = [message(1, &side), message(2, &side)].concat();
    [b"LZ4DIFF", &build::be32(&[1, header.len() as u32])[..], &[0], &header, inner].concat()
}

#[test]
fn the_last_lz4diff_cluster_may_be_shorter_than_its_block() {
    let old = padded(noise(1, 1000), 4096);
    let new = padded(noise(2, 1000), 4096);
    let blob = one_cluster(1000, &sha256(&new), &bsdiff(&old[..1000], &new[..1000]));
    let (firmware, _) = open_patches(&[Patch { kind: LZ4DIFF_BSDIFF, blob, old, new_len: 4096 }]);
    assert_same(&read(&firmware, "odm.img"), &new);
}

#[test]
fn a_huge_lz4diff_cluster_is_refused_before_it_is_allocated() {
    let blob = one_cluster(1 << 40, &[], &[]);
    let patch = Patch { kind: LZ4DIFF_BSDIFF, blob, old: noise(1, 4096), new_len: 4096 };
    assert_has(&try_read(&open_patches(&[patch]).0, "odm.img").unwrap_err(), &["over the limit"]);
}

/// The CRC of the result is all that stands between a mutation and a wrong byte.
#[test]
fn a_mutated_zucchini_patch_gives_the_right_bytes_or_none() {
    for (seed, sample) in (0..).zip(["zucchini-ensemble", "zucchini-dex39", "zucchini-x86-textrel"])
    {
        let good = first_patch(sample, ZUCCHINI);
        let expected = read(&open_patches(std::slice::from_ref(&good)).0, "odm.img");
        let mut rng = Rng(seed);
        let mut mutate = |patch: Vec<u8>| {
            let at = rng.below(patch.len());
            flipped(patch, at)
        };
        let patches: Vec<_> = (0..40).map(|_| edited_inside(&good, &mut mutate)).collect();
        let file = open_patches(&patches).0.find("odm.img").unwrap().open().unwrap();
        for index in 0..patches.len() {
            let mut found = vec![0; good.new_len];
            if file.read_at((index * good.new_len) as u64, &mut found).is_ok() {
                assert_same(&found, &expected);
            }
        }
    }
}

/// `fuzz/run` starts from these. Each is the two lengths, the source and the patch.
#[test]
fn patches_are_saved_as_fuzzing_seeds() {
    let scratch = with_deltas();
    for (pattern, target) in
        [("zucchini-*", "zucchini"), ("lz4diff-*", "lz4diff"), ("puffdiff-*", "patch")]
    {
        for sample in samples(&scratch, pattern) {
            let patches = patches_of(&scratch, &sample);
            assert!(!patches.is_empty(), "{sample}");
            for (index, Patch { kind, blob, old, new_len }) in patches.into_iter().enumerate() {
                let patch = if kind == ZUCCHINI { filter("brotli -d", &blob) } else { blob };
                let lengths = le32(&[old.len() as u32, new_len as u32]);
                save_seed(target, &format!("{sample}-{index}"), &[lengths, old, patch].concat());
            }
        }
    }
}
