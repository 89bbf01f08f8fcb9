//! Incremental updates on their base.

use fwmount::Options;

use crate::common::{build::*, payload::*, *};

/// The same patch as BSDF2, with its control and extra streams in Brotli.
fn bsdf2(patch: &[u8]) -> Vec<u8> {
    let len = |at: usize| u64::from_le_bytes(patch[at..at + 8].try_into().unwrap()) as usize;
    let (control, rest) = patch[32..].split_at(len(8));
    let (diff, extra) = rest.split_at(len(16));
    let [control, extra] = [control, extra].map(|stream| filter("bzip2 -d | brotli -q 5", stream));
    [
        b"BSDF2\x02\x01\x02",
        &(control.len() as u64).to_le_bytes()[..],
        &patch[16..32],
        &control,
        diff,
        &extra,
    ]
    .concat()
}

fn edited(bytes: &[u8], seed: u64) -> Vec<u8> {
    let mut new = bytes.to_vec();
    let mut rng = Rng(seed);
    for _ in 0..20 {
        let at = rng.below(new.len() - 300);
        new[at..at + 200].rotate_left(rng.below(200));
        new[at + 200..at + 220].copy_from_slice(&noise(rng.next(), 20));
    }
    new
}

const DATA_BLOCKS: u64 = 300;

/// `data` with the hash tree and the error correction that veritysetup gives it.
fn with_verity(data: &[u8], algorithm: &str, roots: u64) -> (Vec<u8>, Vec<u8>) {
    let scratch = Scratch::with("data", data);
    let fec = format!("--fec-device fec --fec-roots {roots}");
    images::verity_root(&scratch, &format!("-h {algorithm} --salt 73616c74 {fec} data tree"));
    let tree = scratch.read("tree");
    let fec = scratch.read("fec");
    let tree_blocks = tree.len() as u64 / 4096;
    let fec_blocks = fec.len() as u64 / 4096;
    let fields = [
        extent(10, (0, DATA_BLOCKS)),
        extent(11, (DATA_BLOCKS, tree_blocks)),
        message(12, algorithm.as_bytes()),
        message(13, b"salt"),
        extent(14, (0, DATA_BLOCKS + tree_blocks)),
        extent(15, (DATA_BLOCKS + tree_blocks, fec_blocks)),
        number(16, roots),
    ];
    ([data, &tree, &fec].concat(), fields.concat())
}

/// The next build of `old`, and the update to it. It copies the old hash tree into the new data,
/// so that a chain depends on that being right.
fn next_build(old: &[u8], seed: u64, algorithm: &str, roots: u64) -> (Vec<u8>, Part) {
    let moved = [(200, 95), (DATA_BLOCKS, 5)];
    let first = [(0, 100)];
    let second = [(150, 40), (100, 50)];
    let changed = [edited(&blocks(old, &first), seed), edited(&blocks(old, &second), seed)];
    let data = [
        &blocks(old, &moved)[..],
        &changed[0],
        &changed[1][45 * 4096..],
        &changed[1][..45 * 4096],
        &[0; 10 * 4096],
    ]
    .concat();
    let ops = vec![
        op(SOURCE_COPY, Vec::new(), &[(0, 30), (30, 70)]).from(&moved, Some(old)),
        op(SOURCE_BSDIFF, bsdiff(&blocks(old, &first), &changed[0]), &[(100, 100)])
            .from(&first, Some(old)),
        op(
            BROTLI_BSDIFF,
            bsdf2(&bsdiff(&blocks(old, &second), &changed[1])),
            &[(245, 45), (200, 45)],
        )
        .from(&second, None),
        op(ZERO, Vec::new(), &[(290, 10)]),
    ];
    let (new, verity) = with_verity(&data, algorithm, roots);
    let mut part = delta("system", old, &new, ops);
    part.fields.extend(verity);
    (new, part)
}

fn ota(parts: &[Part]) -> Vec<u8> {
    zip(&[
        ("payload.bin", STORED, &payload(parts)[..]),
        ("META-INF/com/android/metadata", STORED, b"pre-build=example/march:15/1\n"),
    ])
}

#[test]
fn a_chain_of_two_deltas_matches_its_manifest_hashes() {
    let march = with_verity(&mixed(1, 300 * 4096), "sha256", 2).0;
    let odm = noise(2, 8192);
    let (april, to_april) = next_build(&march, 3, "sha1", 2);
    let (may, to_may) = next_build(&april, 4, "sha256", 5);
    let swapped = blocks(&odm, &[(1, 1), (0, 1)]);
    let odm_delta = delta(
        "odm",
        &odm,
        &swapped,
        vec![op(SOURCE_COPY, Vec::new(), &[(0, 2)]).from(&[(1, 1), (0, 1)], Some(&odm))],
    );
    let scratch =
        Scratch::with("march.zip", ota(&[full("system", &march, 65536), full("odm", &odm, 4096)]));
    scratch.write("april.zip", ota(&[to_april]));
    scratch.write("may.zip", ota(&[to_may, odm_delta]));
    let chain = "--base march.zip --base april.zip may.zip";
    let ran = scratch.run(&format!(
        "fwmount {chain} m
         fwmount extract {chain} -C out
         fwmount verify {chain}
         fwmount map {chain} by-name/system.img"
    ));
    assert_eq!((ran.status, &*ran.err), (0, ""));
    assert_has(
        &ran.out,
        &["passed       payload-partition system", "hash-tree unit", "base: ", "march.zip at"],
    );
    for (path, image) in
        [("m/by-name/system.img", &may), ("out/system.img", &may), ("m/by-name/odm.img", &swapped)]
    {
        assert_same(&scratch.read(path), image);
    }
}

/// `delta.bin`, which keeps only the second block of odm, and that odm as several kinds of base.
fn with_bases(old: &[u8]) -> Scratch {
    let copy = op(SOURCE_COPY, Vec::new(), &[(0, 1)]).from(&[(1, 1)], None);
    let scratch =
        Scratch::with("delta.bin", payload(&[delta("odm", old, &old[4096..], vec![copy])]));
    scratch.write("folder/odm.img", [old, b"a dump may be longer"].concat());
    scratch.write("slots/odm_a.img", noise(2, 8192));
    scratch.write("slots/odm_b.img", old);
    scratch.write("super.img", lp::simple("odm_a", old));
    scratch.sh("img2simg super.img sparse.img
                zip -q inner.zip sparse.img
                zip -q0 factory.zip inner.zip");
    scratch
}

#[test]
fn a_base_is_anything_that_opens() {
    let old = noise(1, 8192);
    let scratch = with_bases(&old);
    for base in ["folder", "folder/odm.img", "slots --slot b", "super.img", "factory.zip"] {
        assert_same(&scratch.cat(&format!("--base {base} delta.bin odm.img")), &old[4096..]);
    }
}

#[test]
fn extract_never_overwrites_a_base() {
    let extract = "fwmount extract --force --base slots --base folder delta.bin -C folder";
    with_bases(&noise(1, 8192)).refused(extract, &["it is an input"]);
}

#[test]
fn an_absent_base_is_refused_by_name() {
    let scratch = with_bases(&noise(1, 8192));
    scratch.refused("fwmount --base absent delta.bin m", &["--base: absent: No such file"]);
}

#[test]
fn a_wrong_base_yields_no_bytes_and_names_the_build_expected() {
    let old = noise(1, 8192);
    let new = noise(2, 4096);
    let ops = |hashed: Option<&[u8]>| {
        vec![
            op(SOURCE_COPY, Vec::new(), &[(0, 1)]).from(&[(0, 1)], hashed),
            op(SOURCE_BSDIFF, bsdiff(&old[..4096], &new), &[(1, 1)]).from(&[(0, 1)], hashed),
        ]
    };
    for hashed in [Some(&old[..]), None] {
        let scratch = Scratch::with(
            "ota.zip",
            ota(&[delta("odm", &old, &[&old[..4096], &new].concat(), ops(hashed))]),
        );
        // The base is all holes, and not even `cp` may take them over unchecked.
        scratch.write("wrong/odm.img", sparse(&[Chunk::Skip(2)]));
        scratch.write("lacking/boot.img", "boot");
        scratch.sh("fwmount --log-file log --base wrong ota.zip m");
        for block in [0, 1] {
            assert_has(
                &scratch.run(&format!("dd if=m/by-name/odm.img bs=4096 skip={block} count=1")).err,
                &["Input/output error", "0 bytes"],
            );
        }
        scratch.refused("cp m/by-name/odm.img copy", &["Input/output error"]);
        assert_has(
            &scratch.text("log"),
            &["wrong base: odm in wrong differs", "example/march:15/1"],
        );
        assert_eq!(scratch.run("fwmount verify --base wrong ota.zip").status, 1);
        assert_has(
            &scratch.run("fwmount --base lacking ota.zip n").err,
            &["no partition odm", "example/march:15/1"],
        );
    }
}

#[test]
fn an_in_place_operation_costs_only_its_blocks_and_its_share_is_told() {
    let old = noise(1, 4 * 4096);
    let ops = vec![
        op(SOURCE_COPY, Vec::new(), &[(0, 3)]).from(&[(0, 3)], Some(&old)),
        op(IN_PLACE_BSDIFF, vec![1], &[(3, 1)]).from(&[(3, 1)], Some(&old)),
    ];
    let scratch = Scratch::with("ota.zip", ota(&[delta("odm", &old, &old, ops)]));
    scratch.write("old/odm.img", &old);
    assert_has(
        &scratch.run("fwmount --base old ota.zip m").err,
        &["4096 of the 16384 bytes of odm (25.0%)", "need BSDIFF"],
    );
    scratch.sh("dd if=m/by-name/odm.img bs=4096 count=3 | cmp -n 12288 - old/odm.img");
    scratch.assert_eio("m/by-name/odm.img");
    assert_has(&scratch.sh("fwmount info ota.zip"), &["25.0%"]);
}

/// The header's description of a file that is `skipped` bytes and then deflate, and its puffed
/// form, both by another implementation.
fn puffed_by_reference(file: &[u8], skipped: u64, stream: &[u8]) -> (Vec<u8>, Vec<u8>) {
    let (mut deflates, mut puffs, len) = puffdiff::_debug_locate(stream).unwrap();
    deflates.iter_mut().for_each(|range| range.0 += 8 * skipped);
    puffs.iter_mut().for_each(|range| range.0 += skipped);
    let len = len + (file.len() - stream.len()) as u64;
    let fields = deflates
        .iter()
        .map(|&range| extent(1, range))
        .chain(puffs.iter().map(|&(start, len)| extent(2, (8 * start, 8 * len))));
    (
        [fields.collect::<Vec<_>>().concat(), number(3, len)].concat(),
        puffdiff::_debug_stream_puff(file, &deflates, &puffs, len).unwrap(),
    )
}

/// `text` deflated by zlib, with an empty block where it flushes.
fn deflated(text: &[u8], level: u8, strategy: u8) -> Vec<u8> {
    let command = format!(
        "python3 -c 'import sys, zlib\n\
         z = zlib.compressobj({level}, 8, -15, 9, {strategy})\n\
         text = sys.stdin.buffer.read()\n\
         sys.stdout.buffer.write(z.compress(text[:999]) + z.flush(2))\n\
         sys.stdout.buffer.write(z.compress(text[999:]) + z.flush())'"
    );
    filter(&command, text)
}

/// A file that has `text` deflated between other data, and what the reference makes of the file.
fn file_and_puffed_side(text: &[u8], level: u8, strategy: u8) -> (Vec<u8>, (Vec<u8>, Vec<u8>)) {
    let stream = deflated(text, level, strategy);
    let file = padded([b"header", &stream[..], b"trailer"].concat(), 4096);
    let side = puffed_by_reference(&file, 6, &stream);
    (file, side)
}

#[test]
fn puffdiff_agrees_with_a_port_of_the_reference() {
    let text = [mixed(1, 300_000), noise(2, 70_000), vec![7; 5000], mixed(3, 50)].concat();
    // These give dynamic, fixed, literal-only and stored blocks.
    for (level, strategy) in [(9, 0), (1, 4), (6, 2), (0, 0)] {
        let (old, old_side) = file_and_puffed_side(&text, level, strategy);
        let (new, new_side) = file_and_puffed_side(&edited(&text, 5), level, strategy);
        let header = [number(1, 1), message(2, &old_side.0), message(3, &new_side.0)].concat();
        let patch = [
            &b"PUF1"[..],
            &be32(&[header.len() as u32]),
            &header,
            &bsdf2(&bsdiff(&old_side.1, &new_side.1)),
        ]
        .concat();
        let whole = |image: &[u8]| [(0, image.len() as u64 / 4096)];
        let scratch = Scratch::with(
            "delta.bin",
            payload(&[delta(
                "odm",
                &old,
                &new,
                vec![op(PUFFDIFF, patch, &whole(&new)).from(&whole(&old), Some(&old))],
            )]),
        );
        scratch.write("old/odm.img", &old);
        assert_same(&scratch.cat("--base old delta.bin odm.img"), &new);
    }
}

#[test]
fn a_small_cache_does_not_decode_a_large_operation_twice() {
    let old = vec![7; 40 * MIB];
    let count = 40 * MIB as u64 / 4096;
    let sections =
        [&[(40 * MIB) as u64, 0, 0].map(u64::to_le_bytes).concat()[..], &vec![1; 40 * MIB], &[]]
            .map(|stream| filter("brotli -q 1", stream));
    let lengths = [sections[0].len(), sections[1].len(), 40 * MIB]
        .map(|len| (len as u64).to_le_bytes())
        .concat();
    let patch = [b"BSDF2\x02\x02\x02", &lengths[..], &sections.concat()].concat();
    // The halves of the two operations alternate.
    let half = count / 2;
    let ops = [0, half].map(|first| {
        op(BROTLI_BSDIFF, patch.clone(), &[(first, half), (first + count, half)])
            .from(&[(0, count)], Some(&old))
    });
    let scratch = Scratch::with("odm.img", &old);
    let options = Options::default().cache_size(0).base(scratch.path(""));
    let (firmware, input) = Watched::open(
        "delta.bin",
        payload(&[delta("odm", &old, &vec![8; 80 * MIB], ops.into())]),
        &options,
    );
    input.take();
    assert_same(&read(&firmware, "odm.img"), &vec![8; 80 * MIB]);
    assert_eq!(input.count(), 2 * patch.len());
}

#[test]
fn a_base_image_that_looks_like_another_format_is_taken_as_it_is() {
    let archive = zip(&[("file", STORED, &noise(1, 5000)[..])]);
    let compressed = filter("gzip", &noise(1, 5000));
    for old in [padded(archive, 4096), padded(compressed, 4096)] {
        let copy = op(SOURCE_COPY, Vec::new(), &[(0, 2)]).from(&[(0, 2)], Some(&old));
        let scratch = Scratch::with("delta.bin", payload(&[delta("odm", &old, &old, vec![copy])]));
        scratch.write("old/odm.img", &old);
        assert_same(&scratch.cat("--base old delta.bin odm.img"), &old);
    }
}
