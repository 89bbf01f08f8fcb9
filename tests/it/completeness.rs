//! An image that lacks a piece says so, and a whole one raises no alarm.

use fwmount::{Firmware, Options};

use crate::{
    common::{build::*, images::*, *},
    sets::SPELLINGS,
};

const SEEMS_MISSING: &str = "a piece seems to be missing";

/// The split super of `tests/make-firmware` in `in/`, renamed. Returns the names of the pieces.
fn respelt_super(scratch: &Scratch, spelling: fn(usize) -> String) -> Vec<String> {
    scratch.sh("rm -rf in out
                mkdir in");
    let count = std::fs::read_dir(scratch.path("fw/in/split")).unwrap().count();
    let copy = |number| {
        let name = format!("in/{}", spelling(number));
        let original = scratch.path(&format!("fw/in/split/super.img_sparsechunk.{number}"));
        std::fs::copy(original, scratch.path(&name)).unwrap();
        name
    };
    (0..count).map(copy).collect()
}

#[test]
fn a_split_super_reads_whole_and_verifies_under_every_spelling() {
    let scratch = with_firmware();
    for spelling in SPELLINGS {
        respelt_super(&scratch, spelling);
        scratch.sh("fwmount extract in -C out
                    cmp out/vendor.img fw/raw/vendor.img");
        scratch.sh("fwmount cat in by-name/super.img | cmp - fw/raw/super.img");
        scratch.assert_status("--no-fingerprints in", "completeness", "passed");
    }
}

#[test]
fn without_its_first_a_middle_or_its_last_piece_verify_and_extract_fail() {
    let scratch = with_firmware();
    for spelling in SPELLINGS {
        for position in [0.0, 0.5, 1.0] {
            let names = respelt_super(&scratch, spelling);
            let removed = &names[((names.len() - 1) as f64 * position) as usize];
            std::fs::remove_file(scratch.path(removed)).unwrap();
            assert_eq!(scratch.run("fwmount verify --no-fingerprints in").status, 1, "{removed}");
            scratch.refused("fwmount extract in -C out", &["missing"]);
        }
    }
}

#[test]
fn a_missing_middle_piece_shows_though_the_numbers_do_not_skip() {
    let scratch = with_firmware();
    let names = respelt_super(&scratch, SPELLINGS[2]);
    for pair in names[5..].windows(2) {
        std::fs::rename(scratch.path(&pair[1]), scratch.path(&pair[0])).unwrap();
    }
    scratch.assert_status("in", "completeness", "failed");
}

#[test]
fn the_first_piece_alone_gives_eio_whatever_it_is_called() {
    let scratch = with_firmware();
    scratch.sh("cp fw/in/split/super.img_sparsechunk.0 super.img
                fwmount --log-file log super.img m");
    scratch.assert_eio("m/by-name/vendor.img");
    assert_has(&scratch.text("log"), &[SEEMS_MISSING, "--assume-complete"]);
    scratch.assert_status("super.img", "completeness", "failed");
}

#[test]
fn assume_complete_reads_as_simg2img_does() {
    let scratch = with_firmware();
    scratch.sh("cp fw/in/split/super.img_sparsechunk.0 super.img
                simg2img super.img raw");
    scratch.sh("fwmount cat --assume-complete super.img super.img.raw | cmp - raw");
}

#[test]
fn pieces_that_leave_the_headers_unwritten_lack_the_first() {
    let parts = pieces(&noise(1, 12 * BLOCK), 3);
    for kept in [&[1, 2][..], &[2]] {
        let scratch = Scratch::new();
        kept.iter().for_each(|&n| scratch.write(&format!("in/oem_{n}.img"), &parts[n]));
        assert_has(&scratch.run("fwmount in m").err, &[SEEMS_MISSING, "first piece"]);
        scratch.assert_eio("m/oem.img.raw");
    }
}

#[test]
fn with_no_evidence_either_way_completeness_is_not_checked() {
    let scratch = Scratch::new();
    for (number, piece) in pieces(&noise(1, 12 * BLOCK), 3)[..2].iter().enumerate() {
        scratch.write(&format!("oem_{number}.img"), piece);
    }
    scratch.assert_status(".", "completeness", "not checked");
}

#[test]
fn an_f2fs_that_is_cut_off_is_noticed() {
    let scratch = Scratch::with("tree/file", noise(1, 3 * MIB));
    scratch.sh("truncate -s 64M image
                mkfs.f2fs -q image
                sload.f2fs -f tree image");
    let image = scratch.read("image");
    let middle_of_file = position(&image, &noise(1, 3 * MIB)[MIB..][..64]) / BLOCK;
    scratch.write("whole.img", whole(&image, Zeros::DontCare));
    scratch.write("cut.img", piece(&image, 0..middle_of_file, Zeros::DontCare));
    scratch.sh("fwmount cat whole.img whole.img.raw | cmp - image");
    scratch.assert_status("cut.img", "completeness", "failed");
}

#[test]
fn a_missing_copy_of_an_ext4_superblock_is_noticed() {
    let scratch = Scratch::new();
    scratch.sh("mke2fs -q -t ext4 -b 4096 -g 1024 -O ^has_journal,^resize_inode image 32M");
    scratch.write("cut.img", piece(&scratch.read("image"), 0..4096, Zeros::DontCare));
    scratch.refused("fwmount cat cut.img cut.img.raw", &[SEEMS_MISSING, "copy of its superblock"]);
}

#[test]
fn dont_care_in_whole_images_raises_no_alarm() {
    let scratch = Scratch::new();
    scratch.sh("mke2fs -q -t ext4 -b 4096 empty 16M");
    let zero_filled =
        erofs("", &[("a", noise(1, 20_000)), ("y", vec![0; 8 * BLOCK]), ("z", vec![0; MIB])]);
    let zero_padded = erofs("", &[("a", [noise(1, 20_000), vec![0; MIB - 20_000]].concat())]);
    let blank_slot_b = super_of(&[("system_a", &labelled("a")), ("system_b", &[0; 64 * BLOCK])]);
    for image in [scratch.read("empty"), zero_filled, zero_padded, blank_slot_b] {
        scratch.write("a.img", whole(&image, Zeros::DontCare));
        assert_same(&scratch.cat("a.img a.img.raw"), &image);
        scratch.sh("fwmount verify a.img");
    }
}

#[test]
fn the_first_file_is_read_without_looking_for_evidence() {
    let system = ext4(&[("build.prop", b"text".to_vec())]);
    let vendor = erofs("", &[("large", noise(1, 20 * MIB))]);
    let image = whole(&super_of(&[("system", &system), ("vendor", &vendor)]), Zeros::DontCare);
    let package = zip(&[("super.img", DEFLATED, &image)]);
    let (firmware, input) = Watched::open("a.zip", package, &Options::default());
    assert_eq!(read(&firmware, "by-name/system/build.prop"), b"text");
    assert!(input.count() < 4 * MIB);
}

/// The path and the contents of each file in an image.
type Files = Vec<(String, Vec<u8>)>;

/// Whole images, each with its files.
fn originals() -> Vec<(Vec<u8>, Files)> {
    let files = |seed: u64| {
        let file = |index| {
            (format!("d{}/f{index}", index % 5), mixed(seed + index, 3000 + 2000 * index as usize))
        };
        (0..30).map(file).collect::<Vec<_>>()
    };
    let under = |folder: &str, seed| {
        files(seed)
            .into_iter()
            .map(|(name, data)| (format!("{folder}/{name}"), data))
            .collect::<Vec<_>>()
    };
    let system = ext4(&files(100));
    let vendor = erofs("-zlz4", &files(200));
    let both =
        super_of(&[("system_a", &system), ("vendor_a", &vendor), ("system_b", &[0; 8 * BLOCK])]);
    vec![
        (both, [under("system_a.img.d", 100), under("vendor_a.img.d", 200)].concat()),
        (system, files(100)),
        (vendor, files(200)),
    ]
}

/// Cuts `image` at random places among its data, and returns the pieces.
fn cut_at_random(image: &[u8], rng: &mut Rng) -> Vec<Vec<u8>> {
    let zeros = [Zeros::Raw, Zeros::Fill, Zeros::DontCare][rng.below(3)];
    let blocks = image.chunks(BLOCK).enumerate().skip(2);
    let used: Vec<_> =
        blocks.filter(|(_, block)| *block != [0; BLOCK]).map(|(index, _)| index).collect();
    let mut cuts: Vec<_> = (0..1 + rng.below(6)).map(|_| used[rng.below(used.len())]).collect();
    cuts.extend([0, image.len() / BLOCK]);
    cuts.sort();
    cuts.dedup();
    cuts.windows(2).map(|share| piece(image, share[0]..share[1], zeros)).collect()
}

#[test]
fn no_subset_of_the_pieces_gives_wrong_bytes_and_all_of_them_raise_no_alarm() {
    let originals = originals();
    let mut compared = 0;
    for seed in 0..240 {
        let mut rng = Rng(seed);
        let (image, files) = &originals[rng.below(originals.len())];
        let spelling = SPELLINGS[rng.below(SPELLINGS.len())];
        let pieces = cut_at_random(image, &mut rng);
        let is_whole = seed % 4 == 0;
        let kept = (0..pieces.len()).filter(|_| is_whole || rng.below(3) > 0);
        let members: Vec<_> = kept.map(|n| (spelling(n), STORED, &pieces[n][..])).collect();
        let firmware = Firmware::from_reader("a.zip", zip(&members), &Options::default()).unwrap();

        let read_image = try_read(&firmware, "by-name/super.img");
        if is_whole {
            assert_eq!(read_image.as_ref().err(), None, "seed {seed}");
            assert_same(&read_image.unwrap(), image);
            for (path, contents) in files {
                assert_same(&read(&firmware, &format!("super.img.d/{path}")), contents);
            }
        }
        for (path, contents) in files {
            for folder in ["super.img.d".into(), format!("{}.d", spelling(0))] {
                let found = try_read(&firmware, &format!("{folder}/{path}"));
                assert!(found.is_err() || found.as_ref() == Ok(contents), "seed {seed}, {path}");
            }
        }
        if !is_whole {
            compared += assert_blocks_are_right_or_fail(&firmware, image, seed);
        }
    }
    assert!(compared > 0, "no block of any incomplete set could be read");
}

/// Every block of every raw image in `firmware` that reads at all is that of `image`.
/// Returns how many have been read.
fn assert_blocks_are_right_or_fail(firmware: &Firmware, image: &[u8], seed: u64) -> usize {
    let mut count = 0;
    for name in names(firmware, "").iter().filter(|name| name.ends_with(".raw")) {
        let Ok(file) = firmware.find(name).unwrap().open() else { continue };
        let mut found = [0; BLOCK];
        for (index, block) in image.chunks(BLOCK).enumerate() {
            let is_read = file.read_at((index * BLOCK) as u64, &mut found).is_ok();
            assert!(!is_read || found == block, "seed {seed}, block {index} of {name}");
            count += usize::from(is_read);
        }
    }
    count
}
