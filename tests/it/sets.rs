//! Which files are pieces of one image, and which only look so by their names.

use fwmount::Options;

use crate::common::{build::*, images::*, *};

/// How vendors and users spell the piece with a number.
pub const SPELLINGS: [fn(usize) -> String; 7] = [
    |number| format!("super.img_sparsechunk.{number}"),
    |number| format!("super.img.{number}"),
    |number| format!("super_{}.img", number + 1),
    |number| format!("super.{number:03}"),
    |number| format!("super.{number}.{:08x}.img", Rng(number as u64).next() as u32),
    |number| format!("super-part{}.simg", number + 1),
    |number| format!("super ({number}).bin"),
];

/// Writes `image` as three pieces, under the names that `name` gives for 0 to 2.
fn write_pieces(scratch: &Scratch, image: &[u8], name: impl Fn(usize) -> String) {
    for (number, piece) in pieces(image, 3).iter().enumerate() {
        scratch.write(&name(number), piece);
    }
}

fn image(seed: u64) -> Vec<u8> {
    noise(seed, 12 * BLOCK)
}

#[test]
fn every_spelling_gives_the_image_from_a_folder_a_zip_or_one_piece() {
    for spelling in SPELLINGS {
        let scratch = Scratch::new();
        write_pieces(&scratch, &image(1), |number| format!("in/{}", spelling(number)));
        scratch.sh("zip -qr in.zip in");
        for input in ["in".into(), "in.zip".into(), format!("'in/{}'", spelling(1))] {
            assert_eq!(scratch.ls(&format!("{input} by-name")), "super.img");
            assert_same(&scratch.cat(&format!("{input} by-name/super.img")), &image(1));
        }
    }
}

#[test]
fn the_numbers_need_not_count_or_ascend() {
    let scratch = Scratch::new();
    write_pieces(&scratch, &image(1), |number| format!("odm_{}.img", [700, 20, 4096][number]));
    assert_same(&scratch.cat(". by-name/odm.img"), &image(1));
}

#[test]
fn the_first_piece_may_have_no_number() {
    let scratch = Scratch::new();
    write_pieces(&scratch, &image(1), |number| {
        ["odm.img", "odm_2.img", "odm_3.img"][number].into()
    });
    assert_same(&scratch.cat(". by-name/odm.img"), &image(1));
}

#[test]
fn shares_may_interleave() {
    let block = |index: usize| Chunk::Raw(image(1)[index * BLOCK..][..BLOCK].to_vec());
    let scratch = Scratch::with("a_1.img", sparse(&[block(0), Chunk::Skip(1), block(2)]));
    scratch.write("a_2.img", sparse(&[Chunk::Skip(1), block(1), Chunk::Skip(1)]));
    assert_same(&scratch.cat(". by-name/a.img"), &image(1)[..3 * BLOCK]);
}

#[test]
fn sets_that_differ_in_another_number_stay_apart() {
    for build in ["v", "2024010"] {
        let scratch = Scratch::new();
        for seed in [1, 2] {
            write_pieces(&scratch, &image(seed), |number| {
                format!("odm_{build}{seed}_{number}.img")
            });
        }
        for seed in [1, 2] {
            let path = format!("odm_{build}{seed}.img.raw");
            assert_same(&scratch.cat(&format!(". {path}")), &image(seed));
        }
    }
}

#[test]
fn in_a_deflated_zip_the_heads_of_the_pieces_decide() {
    let image = noise(1, 24 * MIB);
    let parts = pieces(&image, 6);
    let members: Vec<_> =
        (0..6).map(|n| (format!("odm_{n}.img"), DEFLATED, &parts[n][..])).collect();
    let (firmware, input) = Watched::open("a.zip", zip(&members), &Options::default());
    assert_eq!(names(&firmware, "by-name"), ["odm.img"]);
    assert!(input.count() < 2 * MIB);

    let mut block = [0; BLOCK];
    let file = firmware.find("by-name/odm.img").unwrap().open().unwrap();
    file.read_at(20 * MIB as u64, &mut block).unwrap();
    assert_same(&block, &image[20 * MIB..][..BLOCK]);
    assert!(input.count() < 2 * MIB);
}

#[test]
fn an_overlap_that_the_heads_do_not_show_gives_eio() {
    let first = sparse(&[Chunk::Raw(noise(1, MIB)), Chunk::Fill(512, [1; 4])]);
    let second = sparse(&[Chunk::Skip(512), Chunk::Raw(noise(2, MIB))]);
    let members = [("a_1.img", DEFLATED, &first[..]), ("a_2.img", DEFLATED, &second[..])];
    let scratch = Scratch::with("a.zip", zip(&members));
    scratch
        .refused("fwmount cat a.zip by-name/a.img", &["a_1.img writes into the share", "--join"]);
}

#[test]
fn downloads_that_wget_numbered_are_no_set() {
    let scratch = Scratch::new();
    let files = ["system.img", "system.img.1", "system.img.2"];
    for (seed, file) in (0..).zip(files) {
        scratch.write(&format!("in/{file}"), whole(&image(seed), Zeros::Raw));
    }
    for (seed, file) in (0..).zip(files) {
        assert_same(&scratch.cat(&format!("in {file}.raw")), &image(seed));
        assert_same(&scratch.cat(&format!("in/{file} by-name/system.img")), &image(seed));
    }
    assert_eq!(scratch.ls("in by-name"), "system.img system~1.img system~2.img");
    scratch.sh("rm in/system.img.2");
    assert_same(&scratch.cat("in by-name/system.img"), &image(0));
    assert_same(&scratch.cat("in system.img.1.raw"), &image(1));
}

/// Two regions' pieces in `in/`. They differ in the last, which is `aa` or `bb`.
fn regions() -> (Scratch, [Vec<u8>; 2]) {
    let scratch = Scratch::new();
    let first = image(1);
    let second = [&first[..8 * BLOCK], &noise(2, 4 * BLOCK)].concat();
    for (image, last) in [(&first, "aa"), (&second, "bb")] {
        write_pieces(&scratch, image, |n| {
            format!("in/super.{n}.12ab34{}.img", ["00", "11", last][n])
        });
    }
    (scratch, [first, second])
}

pub const SUPER_MAP: &str = "nv_id,nv_text,super_0_path,super_1_path,super_2_path\r\n\
    00011011,IN,super.0.12ab3400.img,super.1.12ab3411.img,super.2.12ab34aa.img\r\n\
    01000100,EU,super.0.12ab3400.img,super.1.12ab3411.img,super.2.12ab34bb.img\r\n";

#[test]
fn alternatives_without_a_map_are_ambiguous() {
    let (scratch, [_, second]) = regions();
    for input in ["in", "in/super.0.12ab3400.img", "in/super.2.12ab34aa.img"] {
        scratch.refused(&format!("fwmount {input} m"), &["ambiguous", "--join"]);
    }
    scratch.sh("fwmount --join in/super.[01].* in/*bb.img m");
    assert_same(&scratch.read("m/super.0.12ab3400.img.raw"), &second);
}

#[test]
fn the_map_gives_its_first_row_and_offers_the_others() {
    for map in ["in/super_map.csv", "super_map.csv.txt"] {
        let (scratch, [first, second]) = regions();
        scratch.write(map, SUPER_MAP);
        assert_eq!(scratch.ls(". by-name"), "super.img");
        assert_same(&scratch.cat(". by-name/super.img"), &first);
        assert_same(&scratch.cat(". in/super.01000100.img.raw"), &second);
    }
}

#[test]
fn a_map_that_went_through_a_spreadsheet() {
    let (scratch, [_, second]) = regions();
    let row = "\"super.2.12ab34bb.img\";EU;super.0.12ab3400.img;1000100;super.1.12ab3411.img";
    scratch.write("in/super_map.csv", format!("\u{feff}Regions\r{row}\r"));
    assert_same(&scratch.cat("in by-name/super.img"), &second);
}

#[test]
fn a_named_piece_picks_its_row() {
    for map in ["in/super_map.csv", "super_map.csv"] {
        let (scratch, [first, second]) = regions();
        scratch.write(map, SUPER_MAP);
        assert_same(&scratch.cat("in/super.1.12ab3411.img by-name/super.img"), &first);
        assert_same(&scratch.cat("in/super.2.12ab34bb.img by-name/super.img"), &second);
    }
}

#[test]
fn a_row_that_lacks_a_piece_is_passed_over_or_refused() {
    let (scratch, [_, second]) = regions();
    scratch.write("in/super_map.csv", SUPER_MAP);
    scratch.sh("rm in/*aa.img");
    assert_same(&scratch.cat("in by-name/super.img"), &second);
    scratch.sh("rm in/*bb.img");
    scratch.refused("fwmount in m", &["super.2.12ab34aa.img", "is missing"]);
}

#[test]
fn what_macos_adds_is_listed_but_is_no_member_or_partition() {
    let scratch = Scratch::new();
    write_pieces(&scratch, &image(1), |number| format!("in/odm.img_sparsechunk.{number}"));
    for path in ["in/._odm.img_sparsechunk.0", "in/._boot.img", "in/__MACOSX/boot.img"] {
        scratch.write(path, b"\0\x05\x16\x07");
    }
    assert_has(&scratch.ls("in"), &["._boot.img", "__MACOSX"]);
    assert_eq!(scratch.ls("in by-name"), "odm.img");
    scratch.sh("fwmount verify in");
}

#[test]
fn a_set_is_its_bytes_even_if_they_begin_like_gzip() {
    let mut image = filter("gzip", b"a logo");
    image.resize(12 * BLOCK, 0);
    let scratch = Scratch::new();
    write_pieces(&scratch, &image, |number| format!("logo_{number}.img"));
    assert_same(&scratch.cat(". by-name/logo.img"), &image);
}

#[test]
fn naming_a_first_piece_without_a_number_opens_its_set() {
    let scratch = Scratch::new();
    for (name, piece) in ["odm.img", "odm_1.img", "odm_2.img"].into_iter().zip(pieces(&image(1), 3))
    {
        scratch.write(name, piece);
    }
    assert_same(&scratch.cat("odm.img by-name/odm.img"), &image(1));
}
