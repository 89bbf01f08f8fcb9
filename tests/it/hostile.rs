//! Mutated inputs of every format, and what the fuzzers have found.

use fwmount::{Firmware, Kind, Node, Options};

use crate::common::{
    avb::*,
    boot_images::*,
    build::{Chunk::*, *},
    payload::*,
    *,
};

/// One small input of each format, with checksums off where they would stop a mutation at the door.
pub fn fixtures() -> Vec<(&'static str, Vec<u8>)> {
    let data = mixed(1, 3 * 4096);
    let scratch = Scratch::with("tree/dir/file", mixed(2, 40_000));
    scratch.sh("cd tree
                ln -s dir link
                echo small > small
                truncate -s 99999 holes
                echo x >> holes
                setfattr -n user.a -v b small
                mke2fs -q -t ext4 -b 1024 -N 24 -d . \
                    -O ^has_journal,^metadata_csum,^resize_inode,inline_data ../ext4 128K 2>&1
                mke2fs -q -t ext2 -b 1024 -N 24 -O ^resize_inode -d . ../ext2 128K 2>&1
                mkfs.erofs --quiet -zlz4 -C8192 -Eztailpacking ../erofs .
                mkfs.erofs --quiet --chunksize=4096 ../chunked .
                tar -S -b1 -H pax -cf ../tar .
                find . | cpio --quiet -o -H newc > ../cpio
                truncate -s 64M ../raw
                mkfs.f2fs -q ../raw
                sload.f2fs -f . ../raw || [ $? = 1 ]
                img2simg ../raw ../f2fs");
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
        ("qcdt", qcdt(2, 4, 0)),
        ("boot", boot_v4(b"ramdisk", b"signature")),
        ("boot", vendor_boot(4)),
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
        ("avb", vbmeta(None, &hash_descriptor("", &data))),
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
    fixtures.extend(vendor_fixtures());
    fixtures.extend(disk_fixtures());
    fixtures
}

fn vendor_fixtures() -> Vec<(&'static str, Vec<u8>)> {
    let data = [1; 8192];
    let texts = lists::KINDS.map(|(name, write)| (name, write(&[("lk_a", "lk.bin")])));
    let mut flash_lists = vec![("lk.bin", STORED, &b"image"[..])];
    flash_lists.extend(texts.iter().map(|(name, text)| (*name, STORED, text.as_bytes())));
    let list = vendor::rawprogram(&[("system_1.img", 40, 1), ("system_1.img", 44, 1)]);
    let table = vendor::gpt_template(512, 16);
    let definition = vendor::super_def("a.img");
    let mut fixtures = vendor::packages(&data);
    fixtures.extend([
        ("mtk", [vendor::mediatek("lk", b"one"), vendor::mediatek("cert", b"two")].concat()),
        ("dhtb", vendor::dhtb(b"data")),
        ("krnl", vendor::krnl(b"data")),
        ("boot", vendor::pxa_boot(&[b"kernel".to_vec(), dtb("A")].concat(), b"dt")),
        ("sin", vendor::sin(&data[..200])),
        ("amlogic-dtb", vendor::amlogic_dtb(&dtb("A"))),
        ("rsce", vendor::rsce("a/b", b"data")),
        ("flash_list", zip(&flash_lists)),
        (
            "qfil",
            zip(&[
                ("rawprogram0.xml", STORED, list.as_bytes()),
                ("gpt_main0.bin", STORED, &table),
                ("system_1.img", STORED, &[0; 512]),
            ]),
        ),
        (
            "super-def",
            zip(&[("super_def.0.json", STORED, definition.as_bytes()), ("a.img", STORED, b"data")]),
        ),
    ]);
    fixtures
}

fn disk_fixtures() -> Vec<(&'static str, Vec<u8>)> {
    let scratch = Scratch::with("A long name", mixed(1, 3000));
    scratch.sh("truncate -s 64K gpt mbr fat
                sgdisk -a 1 -n 1:40:50 -c 1:boot gpt
                printf '2,10,83\\n20,90,5\\n30,10,83\\n' | sfdisk -q mbr
                mformat -i fat -T 128 -h 1 -s 32 -c 1 -r 1 ::
                mmd -i fat ::folder
                mcopy -i fat 'A long name' ::folder
                ewfacquire -u -q -c fast -t evidence $PWD/fat
                mv evidence.E01 ewf");
    ["gpt", "mbr", "fat", "ewf"].map(|format| (format, scratch.read(format))).into()
}

/// Uses up to `budget` nodes in every way, and returns how many reads succeeded.
fn exercise(node: &Node, budget: &mut u32) -> usize {
    let size = node.metadata().map_or(0, |metadata| metadata.size);
    let _ = node.xattrs();
    let _ = node.read_link();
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

/// The offsets at which `bytes` have something to say, as opposed to padding.
fn live_offsets(bytes: &[u8]) -> Vec<usize> {
    let around = |at: usize| &bytes[at.saturating_sub(6)..bytes.len().min(at + 3)];
    (0..bytes.len()).filter(|&at| around(at).iter().any(|&byte| byte != 0)).collect()
}

/// `good` with a few fields at `live` offsets overwritten, and now and then cut short.
fn mutated(good: &[u8], live: &[usize], rng: &mut Rng) -> Vec<u8> {
    let mut bad = good.to_vec();
    for _ in 0..1 + rng.below(4) {
        let reach = [live.len(), live.len().min(600)][rng.below(2)];
        let at = live[rng.below(reach)];
        let len = [1, 1, 2, 4, 8][rng.below(5)].min(bad.len() - at);
        bad[at..at + len].fill([0, 0xff, 0x7f, 0x80, 1, rng.next() as u8][rng.below(6)]);
    }
    bad.truncate(if rng.below(8) == 0 { rng.below(good.len()) } else { good.len() });
    bad
}

fn exercise_if_it_opens(bytes: Vec<u8>, salvage: bool) {
    let options = Options::default().salvage(salvage);
    if let Ok(firmware) = Firmware::from_reader("a.img", bytes, &options) {
        exercise(&firmware.root(), &mut 200);
    }
}

/// Asserts that `fwmount ARGUMENTS` succeeds or refuses, and does not crash, hang or panic.
#[track_caller]
fn assert_ends_in_order(scratch: &Scratch, arguments: &str, what: &str) {
    let ran = scratch.run(&format!("{CAPPED} {arguments}"));
    assert!(matches!(ran.status, 0 | 1), "{what}: status {}: {}", ran.status, ran.err);
    assert!(!ran.err.contains("internal error"), "{what}: {}", ran.err);
}

#[test]
fn mutated_fixtures_never_panic() {
    for (seed, (format, good)) in (0..).zip(fixtures()) {
        assert!(exercise(&open("a.img", good.clone()).root(), &mut 200) > 0, "{format}");
        let live = live_offsets(&good);
        let mut rng = Rng(seed);
        let scratch = Scratch::new();
        for round in 0..400 {
            let bad = mutated(&good, &live, &mut rng);
            if round % 40 == 0 {
                scratch.write("a.img", &bad);
                for arguments in ["info --salvage a.img", "info a.img"] {
                    assert_ends_in_order(&scratch, arguments, &format!("{format} {round}"));
                }
            }
            exercise_if_it_opens(bad, round % 2 == 0);
        }
    }
}

/// The fuzzers found these inputs to panic, hang or exhaust memory.
#[test]
fn fuzz_findings_stay_fixed() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/findings");
    let findings: Vec<_> = std::fs::read_dir(folder).unwrap().map(Result::unwrap).collect();
    assert!(!findings.is_empty());
    let scratch = Scratch::new();
    for finding in findings {
        let path = finding.path().display().to_string();
        scratch.sh(&format!("xz -dc {path} > a.img"));
        for salvage in [false, true] {
            exercise_if_it_opens(scratch.read("a.img"), salvage);
        }
        for arguments in ["verify a.img", "info a.img", "info --salvage a.img"] {
            assert_ends_in_order(&scratch, arguments, &path);
        }
    }
}

/// `fuzz/run` starts from these.
#[test]
fn fixtures_are_saved_as_fuzzing_seeds() {
    for (index, (format, bytes)) in fixtures().into_iter().enumerate() {
        assert!(
            Firmware::from_reader("a.img", bytes.clone(), &Options::default()).is_ok(),
            "{format}"
        );
        save_seed(format, &index.to_string(), &bytes);
    }
}
