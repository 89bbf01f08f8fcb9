//! Full updates in `payload.bin`.

use fwmount::Options;

use crate::common::{build::*, payload::*, *};

#[test]
fn every_full_operation_type_and_extent_order() {
    let code = std::fs::read("/bin/bash").unwrap();
    let mut image =
        [&mixed(1, 8 * 4096)[..], &code[200_000..][..8 * 4096], &[0; 4 * 4096]].concat();
    image[4000..4096].fill(0);
    image[3 * 4096 - 50..3 * 4096].fill(0);
    let packed = |kind, command, extents: &[(u64, u64)]| {
        op(kind, filter(command, &blocks(&image, extents)), extents)
    };
    let ops = vec![
        op(REPLACE, noise(9, 8192), &[(4, 2)]),
        op(REPLACE, image[..4000].to_vec(), &[(0, 1)]),
        op(REPLACE_BZ, filter("bzip2", &image[4096..3 * 4096 - 50]), &[(1, 2)]),
        packed(REPLACE_ZSTD, "zstd -q", &[(6, 2), (3, 1)]),
        packed(REPLACE_XZ, "xz -C crc32", &[(5, 1), (4, 1)]),
        packed(REPLACE_XZ, "xz -C none --x86 --lzma2", &[(8, 4)]),
        packed(REPLACE_XZ, "xz -C none --armthumb --lzma2", &[(12, 4)]),
        op(ZERO, Vec::new(), &[(16, 1), (18, 2)]),
        op(DISCARD, Vec::new(), &[(17, 1)]),
        op(REPLACE, noise(9, 4096), &[(u64::MAX, 1)]),
    ];
    let bare = payload(&[part("odm", &image, ops)]);
    for package in
        [zip(&[("payload.bin", STORED, &bare)]), zip(&[("payload.bin", DEFLATED, &bare)]), bare]
    {
        let firmware = open("ota", package);
        assert_same(&read(&firmware, "by-name/odm.img"), &image);
        assert_random_reads(&firmware, "by-name/odm.img", &image, 4, 50);
    }
}

#[test]
fn offsets_past_4_gib() {
    let far = (5 << 30) / 4096;
    let ops = vec![
        op(ZERO, Vec::new(), &[(0, far)]),
        op(REPLACE_XZ, filter("xz", &noise(1, 4096)), &[(far, 1)]),
    ];
    let scratch = Scratch::with(
        "payload.bin",
        payload(&[Part {
            name: "big".into(),
            ops,
            fields: message(7, &number(1, (far + 1) * 4096)),
        }]),
    );
    scratch.sh("fwmount payload.bin m
                tail -c 4096 m/big.img > last");
    assert_eq!(scratch.sh("stat -c %b m/big.img"), "8\n");
    assert_same(&scratch.read("last"), &noise(1, 4096));
}

#[test]
fn mounting_decodes_nothing_and_boot_touches_no_byte_of_system() {
    let boot = noise(1, 6 * MIB);
    let system = noise(2, 16 * MIB);
    let package = zip(&[(
        "payload.bin",
        STORED,
        &payload(&[full("boot", &boot, 2 * MIB), full("system", &system, 2 * MIB)]),
    )]);
    let blobs = position(&package, &system[..16])..package.len() - 5000;
    let (firmware, input) = Watched::open("ota.zip", package, &Options::default());
    let size = |path| firmware.find(path).unwrap().metadata().unwrap().size;
    assert_eq!(size("payload.bin.d/system.img"), system.len() as u64);
    assert!(input.count() < 32 << 10);
    // Only its first operation tells system from the block device of a retrofit super image.
    assert_eq!(size("by-name/system.img"), system.len() as u64);
    assert!(input.count() < 2 * MIB + (32 << 10));
    assert_same(&read(&firmware, "by-name/boot.img"), &boot);
    assert!(input.take().iter().all(|read| read.end <= blobs.start || read.start >= blobs.end));
}

#[test]
fn only_a_sequential_reader_is_decoded_ahead_of() {
    let image = noise(1, 40 * MIB);
    let (firmware, input) =
        Watched::open("payload.bin", payload(&[full("system", &image, MIB)]), &Options::default());
    let file = firmware.find("system.img").unwrap().open().unwrap();
    let mut buffer = vec![0; MIB / 8];
    input.take();
    for unit in [30, 20, 35, 25] {
        file.read_at((unit * MIB) as u64, &mut buffer).unwrap();
    }
    assert_eq!(input.take().len(), 4);
    for step in 0..32 {
        file.read_at((step * MIB / 8) as u64, &mut buffer).unwrap();
    }
    let mut operations = 0;
    wait_until(|| {
        operations += input.take().len();
        operations >= 7
    });
}

#[test]
fn a_bad_operation_costs_only_its_blocks() {
    let image = noise(1, 5 * 4096);
    let block = |index: u64| blocks(&image, &[(index, 1)]);
    let ops = vec![
        op(REPLACE, block(0), &[(0, 1)]),
        op(REPLACE, block(1), &[(1, 1)]),
        op(REPLACE_ZSTD, filter("zstd -q", &block(2)), &[(2, 1)]),
        op(99, block(3), &[(3, 1)]),
        op(REPLACE_XZ, filter("xz", &vec![0; MIB]), &[(4, 1)]),
    ];
    let good = payload(&[part("odm", &image, ops)]);
    let raw = position(&good, &block(1)[..16]);
    let packed = position(&good, &block(2)[..16]);
    let file = open("payload.bin", flipped(flipped(good, raw + 4000), packed))
        .find("odm.img")
        .unwrap()
        .open()
        .unwrap();
    let outcome =
        |index: u64| file.read_at(index * 4096, &mut [0; 16]).map_err(|error| error.to_string());
    assert_eq!(outcome(0), Ok(16));
    for (index, cause) in
        [(1, "SHA-256"), (2, "SHA-256"), (3, "type 99"), (4, "more than the 4096 bytes")]
    {
        assert_has(
            &outcome(index).unwrap_err(),
            &["odm.img", &format!("operation {index}"), cause],
        );
    }
}

#[test]
fn an_incremental_update_says_up_front_which_partitions_need_a_base() {
    let image = noise(1, 4096);
    let delta = part(
        "system",
        &image,
        vec![op(SOURCE_COPY, Vec::new(), &[(0, 1)]).from(&[(0, 1)], Some(&image))],
    );
    let scratch = Scratch::with(
        "ota.zip",
        zip(&[("payload.bin", STORED, &payload(&[full("boot", &image, 4096), delta]))]),
    );
    let said = scratch.run("fwmount ota.zip m").err;
    assert_has(&said, &["incremental", "system"]);
    assert!(!said.contains("boot"));
    assert_same(&scratch.read("m/by-name/boot.img"), &image);
    scratch.assert_eio("m/by-name/system.img");
    let partitions =
        &scratch.json("fwmount info --json ota.zip payload.bin")["layers"][0]["partitions"];
    assert_eq!(partitions[0]["needs_base"], false);
    assert_eq!(partitions[1]["needs_base"], true);
}

#[test]
fn version_1_has_a_root_and_a_kernel() {
    let image = noise(1, 4096);
    let operation = [number(1, REPLACE), number(2, 0), number(3, 4096), extent(6, (0, 1))].concat();
    let manifest = [message(2, &operation), image_info(7, &image)].concat();
    let bytes = [
        b"CrAU",
        &1_u64.to_be_bytes()[..],
        &(manifest.len() as u64).to_be_bytes(),
        &manifest,
        &image,
    ]
    .concat();
    assert_same(&read(&open("payload.bin", bytes), "kernel.img"), &image);
}

#[test]
fn partition_names_are_made_safe() {
    assert_eq!(
        names(&open("payload.bin", payload(&[full("../x", &[1; 4096], 4096)])), ""),
        [".._x.img"]
    );
}
