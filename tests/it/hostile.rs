//! Inputs past the limits, mutated inputs, and load.

use std::{
    os::unix::fs::FileExt,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use fwmount::{Firmware, Kind, Node, Options};

use crate::common::{
    build::{Chunk::*, *},
    payload::*,
    *,
};

/// With 1 GiB of address space. The time-out only turns a hang into a failure.
const CAPPED: &str = "ulimit -v 1048576; timeout 100 fwmount";

#[test]
fn counts_and_sizes_past_the_limits_are_refused() {
    let patched = |mut bytes: Vec<u8>, at: usize, value: &[u8]| {
        bytes[at..at + value.len()].copy_from_slice(value);
        bytes
    };
    let (image, table) = (sparse(&[Skip(1)]), dt_table(0, &[(dtb("A"), 0)]));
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

#[test]
fn decompression_bombs_are_refused_or_left_alone() {
    let zeros = |command: &str| filter(&format!("head -c 1G /dev/zero | {command}"), b"");
    let (blob, whole) = (zeros("zstd -q"), 1 << 18);
    let scratch = Scratch::with("dtbo.img", dt_table(1, &[(blob.clone(), 1)]));
    scratch.refused(&format!("{CAPPED} cat dtbo.img 00.dtb >/dev/null"), &["limit"]);
    for (blocks, cause) in [(1, "more than the 4096 bytes"), (whole, "limit")] {
        scratch.write(
            "payload.bin",
            payload(&[Part {
                name: "odm".into(),
                ops: vec![op(REPLACE_ZSTD, blob.clone(), &[(0, blocks)])],
                fields: Vec::new(),
            }]),
        );
        scratch.refused(&format!("{CAPPED} cat payload.bin odm.img"), &[cause]);
    }
    scratch.write("bomb.zst", blob.repeat(1000));
    scratch.sh(&format!("{CAPPED} bomb.zst m; ls -f m"));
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
    assert_eq!(scratch.sh(&format!("{CAPPED} a.zip m >/dev/null; find m -name z | wc -l")), "17\n");
    scratch.refused(
        &format!("{CAPPED} cat a.zip {}z", "z.d/".repeat(20)),
        &["depth of nesting is 17"],
    );
    scratch.refused(&format!("{CAPPED} verify a.zip"), &["depth of nesting is 17"]);

    // Four copies at each of twelve levels: sixteen million zips.
    let wide = (0..12).fold(b"core".to_vec(), |inner, _| {
        let packed = filter("zstd -q", &inner);
        zip(&["a", "b", "c", "d"].map(|name| (name, STORED, &packed[..])))
    });
    scratch.write("wide.zip", wide);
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

/// One small input of each format, with checksums off where they would stop a mutation at the door.
pub fn fixtures() -> Vec<(&'static str, Vec<u8>)> {
    let (data, scratch) = (mixed(1, 3 * 4096), Scratch::with("tree/dir/file", mixed(2, 40_000)));
    scratch.sh("cd tree; ln -s dir link; echo small > small; truncate -s 99999 holes; echo x >> holes; setfattr -n user.a -v b small
                mke2fs -q -t ext4 -b 1024 -N 24 -O ^has_journal,^metadata_csum,^resize_inode,inline_data -d . ../ext4 128K 2>&1
                mke2fs -q -t ext2 -b 1024 -N 24 -O ^resize_inode -d . ../ext2 128K 2>&1; mkfs.erofs --quiet -zlz4 -C8192 -Eztailpacking ../erofs .
                mkfs.erofs --quiet --chunksize=4096 ../chunked .; tar -S -b1 -H pax -cf ../tar .; find . | cpio --quiet -o -H newc > ../cpio
                truncate -s 64M ../raw; mkfs.f2fs -q ../raw; sload.f2fs -f . ../raw || [ $? = 1 ]; img2simg ../raw ../f2fs");
    let list = b"4\n3\n0\n0\nerase 2,0,9\nnew 4,5,7,0,1\nzero 2,1,2\n";
    let mut fixtures = vec![
        ("sparse", sparse_with(16, 4, &[Raw(noise(1, 64)), Fill(3, [1; 4]), Skip(2), Crc(0)])),
        (
            "zip",
            zip(&[
                ("a/b", STORED, &data[..50]),
                ("c", DEFLATED, &data[..300]),
                ("d", 95, &data[..300]),
            ]),
        ),
        ("dt_table", dt_table(1, &[(dtb("A"), 0), (filter("gzip", &dtb("B")), 2)])),
        ("dtb", [dtb("A"), dtb("B")].concat()),
        ("qcdt", crate::boot::qcdt(2, 4, 0)),
        ("boot", crate::boot::boot_v4(b"ramdisk", b"signature")),
        ("boot", crate::boot::vendor_boot(4)),
        (
            "payload",
            payload(&[
                full("boot", &[1; 8192], 4096),
                part(
                    "odm",
                    &[0; 8192],
                    vec![op(ZERO, Vec::new(), &[(0, 1)]), op(REPLACE, vec![0; 9], &[(1, 1)])],
                ),
            ]),
        ),
        ("super", lp::simple("odm", &data[..512])),
        (
            "block_ota",
            zip(&[
                ("odm.transfer.list", STORED, &list[..]),
                ("odm.new.dat.br", STORED, &filter("brotli", &[7; 3 * 4096])),
            ]),
        ),
        ("avb", crate::verify::vbmeta(None, &crate::verify::hash_descriptor("", &data))),
        ("lz4", filter("lz4 -q -B4 -BX", &[data[..200].to_vec(), vec![0; 140_000]].concat())),
        ("lz4", filter("lz4 -ql", &data[..500])),
        ("xz", filter("xz --block-size 200", &data[..500])),
        ("zstd", filter("zstd -q --stream-size 500", &data[..500]).repeat(2)),
    ];
    let made = [
        ("ext4", "ext4"),
        ("ext4", "ext2"),
        ("erofs", "erofs"),
        ("erofs", "chunked"),
        ("tar", "tar"),
        ("cpio", "cpio"),
        ("f2fs", "f2fs"),
    ];
    fixtures.extend(made.map(|(format, file)| (format, scratch.read(file))));
    fixtures
}

/// Uses up to `budget` nodes in every way, and returns how many reads succeeded.
fn exercise(node: &Node, budget: &mut u32) -> usize {
    let (size, _, _) =
        (node.metadata().map_or(0, |metadata| metadata.size), node.xattrs(), node.read_link());
    if node.kind() == Kind::File {
        let Ok(file) = node.open() else { return 0 };
        return [0, size / 2, size.saturating_sub(9000)]
            .iter()
            .filter(|&&offset| file.read_at(offset, &mut [0; 20_000]).is_ok())
            .count();
    }
    let mut reads = 0;
    for name in node.names().unwrap_or_default() {
        if let (Ok(child), Some(left)) = (node.child(name), budget.checked_sub(1)) {
            *budget = left;
            reads += exercise(&child, budget);
        }
    }
    reads
}

#[test]
fn mutated_fixtures_never_panic() {
    for (seed, (format, good)) in (0..).zip(fixtures()) {
        assert!(exercise(&open("a.img", good.clone()).root(), &mut 200) > 0, "{format}");
        // Where the fixture has something to say, as opposed to padding.
        let live: Vec<_> = (0..good.len())
            .filter(|&at| {
                good[at.saturating_sub(6)..good.len().min(at + 3)].iter().any(|&byte| byte != 0)
            })
            .collect();
        let (mut rng, scratch) = (Rng(seed), Scratch::new());
        for round in 0..400 {
            let mut bad = good.clone();
            for _ in 0..1 + rng.below(4) {
                let reach = [live.len(), live.len().min(600)][rng.below(2)];
                let at = live[rng.below(reach)];
                let len = [1, 1, 2, 4, 8][rng.below(5)].min(bad.len() - at);
                bad[at..at + len].fill([0, 0xff, 0x7f, 0x80, 1, rng.next() as u8][rng.below(6)]);
            }
            bad.truncate(if rng.below(8) == 0 { rng.below(good.len()) } else { good.len() });
            if round % 40 == 0 {
                scratch.write("a.img", &bad);
                let said =
                    scratch.run(&format!("({CAPPED} info --salvage a.img); {CAPPED} info a.img"));
                assert!(
                    said.status <= 1 && !said.err.contains("internal error"),
                    "{format} {round}: {}",
                    said.err
                );
            }
            if let Ok(firmware) =
                Firmware::from_reader("a.img", bad, &Options::default().salvage(round % 2 == 0))
            {
                exercise(&firmware.root(), &mut 200);
            }
        }
    }
}

/// Inputs that the fuzzers found to panic, hang or exhaust memory.
#[test]
fn fuzz_findings_stay_fixed() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/findings");
    let (scratch, mut count) = (Scratch::new(), 0);
    for entry in std::fs::read_dir(folder).unwrap() {
        scratch.sh(&format!("xz -dc {} > a.img", entry.as_ref().unwrap().path().display()));
        for salvage in [false, true] {
            if let Ok(firmware) = Firmware::from_reader(
                "a.img",
                scratch.read("a.img"),
                &Options::default().salvage(salvage),
            ) {
                exercise(&firmware.root(), &mut 200);
            }
            let said = scratch.run(&format!(
                "({CAPPED} verify a.img) || [ $? = 1 ] || exit 9; {CAPPED} info {} a.img",
                if salvage { "--salvage" } else { "" }
            ));
            assert!(
                said.status <= 1 && !said.err.contains("internal error"),
                "{entry:?}: {}",
                said.err
            );
        }
        count += 1;
    }
    assert!(count > 0);
}

/// `fuzz/run` starts from these.
#[test]
fn fixtures_are_saved_as_fuzzing_seeds() {
    let folder = std::path::Path::new(env!("CARGO_TARGET_TMPDIR")).join("seeds");
    for (index, (format, bytes)) in fixtures().into_iter().enumerate() {
        assert!(
            Firmware::from_reader("a.img", bytes.clone(), &Options::default()).is_ok(),
            "{format}"
        );
        std::fs::create_dir_all(folder.join(format)).unwrap();
        std::fs::write(folder.join(format).join(index.to_string()), bytes).unwrap();
    }
}

#[test]
fn thirty_two_readers_over_nested_layers_and_an_unmount_under_them() {
    let data = mixed(1, 20 * MIB);
    let scratch = Scratch::with("raw", lp::simple("odm_a", &data));
    scratch.write("payload.bin", payload(&[full("oem", &data, MIB)]));
    scratch.sh("img2simg raw super.img; lz4 -q -B5 super.img super.img.lz4; tar cf AP.tar super.img.lz4; zip -q1 a.zip AP.tar payload.bin
                fwmount --cache-size 64K --log-file log a.zip m");
    let (server, reads) = (scratch.server("m"), AtomicUsize::new(0));
    let files: Vec<_> = (0..32)
        .map(|n| {
            std::fs::File::open(scratch.path(["m/by-name/odm.img", "m/by-name/oem.img"][n % 2]))
                .unwrap()
        })
        .collect();
    std::thread::scope(|scope| {
        for (seed, file) in (0..).zip(files) {
            let (data, reads) = (&data, &reads);
            scope.spawn(move || {
                let mut rng = Rng(seed);
                for _ in 0..40 {
                    let (offset, mut buffer) =
                        (rng.below(data.len() - 70_000), vec![0; rng.below(70_000)]);
                    // Otherwise the kernel would soon answer everything itself.
                    rustix::fs::fadvise(
                        &file,
                        offset as u64 & !0xffff,
                        (MIB as u64).try_into().ok(),
                        rustix::fs::Advice::DontNeed,
                    )
                    .unwrap();
                    file.read_exact_at(&mut buffer, offset as u64).unwrap();
                    assert_same(&buffer, &data[offset..][..buffer.len()]);
                    reads.fetch_add(1, Relaxed);
                }
            });
        }
        wait_until(|| reads.load(Relaxed) > 500);
        scratch.sh("fwmount unmount --lazy m");
    });
    wait_until(|| std::fs::read_link(format!("/proc/{server}/exe")).is_err());
    assert_eq!((scratch.text("log"), scratch.path("m").exists()), (String::new(), false));
}
