//! Incremental block OTAs on their base.

use fwmount::{Firmware, Options};

use crate::common::{
    build::*,
    deltas::{samples, with_deltas},
    payload::{blocks, bsdiff},
    *,
};

fn assert_applies(scratch: &Scratch, sample: &str) {
    let digest = scratch.while_mounted(
        &format!("--base {sample}/old {sample}/ota.zip"),
        "sha256sum < m/by-name/system.img",
    );
    assert_has(&digest, &[scratch.text(&format!("{sample}/new.sha256")).trim()]);
}

#[test]
fn lists_of_every_version_give_the_image_that_they_were_made_from() {
    let scratch = with_deltas();
    let samples = samples(&scratch, "block-v* block-chained");
    assert_eq!(samples.len(), 6);
    samples.iter().for_each(|sample| assert_applies(&scratch, sample));
}

/// This also shows that the deflater is classic zlib, and not zlib-rs under the same symbols.
#[cfg(feature = "imgdiff")]
#[test]
fn imgdiff_deflates_zip_and_gzip_members_back_to_the_same_bytes() {
    let scratch = with_deltas();
    assert_applies(&scratch, "block-imgdiff-zip");
    assert_applies(&scratch, "block-imgdiff-gzip");
}

#[test]
fn a_loose_list_brings_its_patches_along() {
    with_deltas().sh("cd block-v4
                      7zz x -oloose ota.zip
                      fwmount extract --base old loose/system.transfer.list -C new
                      sha256sum new/system.img | grep -f new.sha256");
}

#[test]
fn info_map_and_verify_cover_the_transfers() {
    let scratch = with_deltas();
    let arguments = "--base block-v4/old block-v4/ota.zip";
    let info = scratch.json(&format!("fwmount info --json {arguments} system.img.raw"));
    assert_has(&info.to_string(), &["\"incremental\":true"]);
    let map = scratch.sh(&format!("fwmount map {arguments} by-name/system.img"));
    assert_has(&map, &["bsdiff unit", "block-v4/old/system.img"]);
    let check = "block-ota-transfers";
    scratch.assert_status(arguments, check, "passed");
    scratch.assert_status("--base block-v4/other block-v4/ota.zip", check, "failed");
    scratch.assert_status("block-v4/ota.zip", check, "not checked");
    scratch.assert_status("--base block-v2/old block-v2/ota.zip", check, "not checked");
}

fn sha1(bytes: &[u8]) -> String {
    String::from_utf8(filter("sha1sum", bytes)).unwrap()[..40].into()
}

fn block(image: &[u8], number: u64) -> Vec<u8> {
    blocks(image, &[(number, 1)])
}

/// An update that patches each of the first eight blocks, moves block 9 to 8, writes 9 anew and
/// leaves 10 as it is.
struct Update {
    old: Vec<u8>,
    new: Vec<u8>,
    list: String,
    patches: Vec<Vec<u8>>,
}

impl Update {
    fn new(version: u32) -> Self {
        let old = noise(1, 11 * 4096);
        let new = [noise(2, 8 * 4096), block(&old, 9), noise(3, 4096), block(&old, 10)].concat();
        let hash =
            |image, number| if version > 2 { sha1(&block(image, number)) } else { "".into() };
        let mut list = format!("{version}\n10\n0\n0\n");
        let mut patches: Vec<Vec<u8>> = Vec::new();
        for number in 0..8 {
            let patch = bsdiff(&block(&old, number), &block(&new, number));
            let place = format!("{} {}", patches.concat().len(), patch.len());
            let hashes = format!("{} {}", hash(&old, number), hash(&new, number));
            let range = format!("2,{number},{}", number + 1);
            list += &format!("bsdiff {place} {hashes} {range} 1 {range}\n");
            patches.push(patch);
        }
        list += &format!("move {} 2,8,9 1 2,9,10\nnew 2,9,10\n", hash(&old, 9));
        Self { old, new, list, patches }
    }

    fn zip(&self, script: &str) -> Vec<u8> {
        zip(&[
            ("odm.transfer.list", STORED, self.list.as_bytes()),
            ("odm.new.dat", STORED, &block(&self.new, 9)),
            ("odm.patch.dat", STORED, &self.patches.concat()),
            ("META-INF/com/android/metadata", STORED, b"pre-build=example/march\n"),
            ("META-INF/com/google/android/updater-script", STORED, script.as_bytes()),
        ])
    }

    fn open(&self, base: &[u8], script: &str) -> (Firmware, Watched) {
        let scratch = Scratch::with("odm.img", base);
        Watched::open("a.zip", self.zip(script), &Options::default().base(scratch.path("odm.img")))
    }

    /// The number of each block that cannot be read, and the last cause. All others must be right.
    fn failures(&self, firmware: &Firmware) -> (Vec<u64>, String) {
        let file = firmware.find("odm.img.raw").unwrap().open().unwrap();
        let mut numbers = Vec::new();
        let mut cause = String::new();
        for number in 0..11 {
            let mut found = [0; 4096];
            match file.read_at(number * 4096, &mut found) {
                Ok(_) => assert_same(&found, &block(&self.new, number)),
                Err(error) => {
                    numbers.push(number);
                    cause = error.to_string();
                }
            }
        }
        (numbers, cause)
    }

    /// The script that Android 5 writes around the list.
    fn script(&self) -> String {
        let device = "\"/dev/block/by-name/odm\"";
        format!(
            "if range_sha1(\"/dev/block/by-name/odm2\", \"2,0,1\") == \"00\" then endif;
             if range_sha1({device}, \"2,0,11\") == \"{}\" then
             block_image_update({device}, package_extract_file(\"odm.transfer.list\"), \"odm.new.dat\");
             else (range_sha1({device}, \"2,0,11\") == \"{}\") || abort(); endif;",
            sha1(&self.old),
            sha1(&self.new)
        )
    }
}

const ALL_BUT_THE_NEW_BLOCK: [u64; 10] = [0, 1, 2, 3, 4, 5, 6, 7, 8, 10];

#[test]
fn a_read_applies_only_the_patch_that_it_touches() {
    let update = Update::new(4);
    let (firmware, input) = update.open(&update.old, "");
    let file = firmware.find("odm.img.raw").unwrap().open().unwrap();
    input.take();
    for number in [5, 5, 8, 10] {
        file.read_at(number * 4096, &mut [0; 4096]).unwrap();
    }
    assert_eq!(input.count(), update.patches[5].len());
}

#[test]
fn a_damaged_base_costs_the_commands_that_read_the_damage_and_the_untouched_blocks() {
    let update = Update::new(4);
    let base = flipped(flipped(update.old.clone(), 3 * 4096), 9 * 4096);
    let (numbers, cause) = update.failures(&update.open(&base, "").0);
    assert_eq!(numbers, [3, 8, 10]);
    assert_has(&cause, &["odm.transfer.list: line ", "wrong base", "example/march"]);
}

#[test]
fn another_base_does_not_give_the_blocks_that_no_command_names() {
    let update = Update::new(4);
    let (numbers, cause) = update.failures(&update.open(&noise(9, 11 * 4096), "").0);
    assert_eq!(numbers, ALL_BUT_THE_NEW_BLOCK);
    assert_has(&cause, &["leaves as they are", "wrong base"]);
}

#[test]
fn without_a_base_only_the_new_blocks_read() {
    let update = Update::new(4);
    let (numbers, cause) = update.failures(&open("a.zip", update.zip("")));
    assert_eq!(numbers, ALL_BUT_THE_NEW_BLOCK);
    assert_has(&cause, &["incremental", "example/march", "--base"]);
}

#[test]
fn a_patch_that_gives_other_bytes_costs_only_its_blocks() {
    let mut update = Update::new(4);
    update.list = update.list.replace(&sha1(&block(&update.new, 2)), &sha1(b"other"));
    let (numbers, cause) = update.failures(&update.open(&update.old, "").0);
    assert_eq!(numbers, [2]);
    assert_has(&cause, &["the result does not have the SHA-1"]);
}

#[test]
fn a_cut_patch_file_costs_only_the_patches_that_are_gone() {
    let mut update = Update::new(4);
    update.patches[7].truncate(100);
    let (numbers, cause) = update.failures(&update.open(&update.old, "").0);
    assert_eq!(numbers, [7]);
    assert_has(&cause, &["patch.dat", "truncated"]);
}

#[test]
fn the_updater_script_vouches_for_the_base_of_a_list_without_hashes() {
    let update = Update::new(2);
    let (numbers, _) = update.failures(&update.open(&update.old, &update.script()).0);
    assert!(numbers.is_empty());
    let base = flipped(update.old.clone(), 10 * 4096);
    let (numbers, cause) = update.failures(&update.open(&base, &update.script()).0);
    assert_eq!(numbers, ALL_BUT_THE_NEW_BLOCK);
    assert_has(&cause, &["wrong base", "range_sha1"]);
}

#[test]
fn a_base_that_nothing_vouches_for_is_warned_of() {
    let update = Update::new(2);
    let scratch = Scratch::with("old/odm.img", &update.old);
    scratch.write("bare.zip", update.zip(""));
    scratch.write("scripted.zip", update.zip(&update.script()));
    let warnings =
        |name| scratch.run(&format!("fwmount cat --base old {name} by-name/odm.img")).err;
    assert_has(&warnings("bare.zip"), &["no hash of the earlier build"]);
    assert_eq!(warnings("scripted.zip"), "");
}

#[test]
fn verify_finds_a_difference_in_blocks_that_no_command_names() {
    let update = Update::new(4);
    let scratch = Scratch::with("a.zip", update.zip(&update.script()));
    scratch.write("old/odm.img", &update.old);
    scratch.write("other/odm.img", flipped(update.old.clone(), 10 * 4096));
    for (base, status) in [("old", "passed"), ("other", "failed")] {
        let findings = scratch.findings(&format!("--base {base} a.zip"), "block-ota-script");
        assert_eq!(findings.iter().map(|finding| &finding.0).collect::<Vec<_>>(), [status; 2]);
    }
}

#[test]
fn a_whole_image_is_held_against_the_hash_in_the_script() {
    let update = Update::new(4);
    let scratch = Scratch::with("a.zip", update.zip(&update.script()));
    scratch.write("old/odm.img", &update.old);
    scratch.write("other/odm.img", flipped(update.old.clone(), 10 * 4096));
    assert_same(&scratch.cat("--base old a.zip by-name/odm.img"), &update.new);
    scratch.refused("fwmount extract --base other a.zip -C out", &["SHA-1"]);
}

#[test]
fn untouched_blocks_without_a_hash_are_not_checked() {
    let update = Update::new(4);
    let scratch = Scratch::with("a.zip", update.zip(""));
    scratch.write("old/odm.img", &update.old);
    assert_has(
        &scratch.sh("fwmount verify --base old a.zip"),
        &["not checked  block-ota-untouched"],
    );
}

/// Opens a list of version 2 with `commands` on `old`, and reads the image.
fn replay(old: &[u8], commands: &str) -> Result<Vec<u8>, String> {
    let list = format!("2\n0\n0\n0\n{commands}");
    let scratch = Scratch::with("odm.img", old);
    let options = Options::default().base(scratch.path("odm.img"));
    let package = zip(&[("odm.transfer.list", STORED, list.as_bytes())]);
    try_read(&open_with("a.zip", package, &options), "odm.img.raw")
}

#[test]
fn a_list_that_contradicts_itself_is_refused() {
    let chain = "bsdiff 0 0 2,0,1 1 2,0,1\n".repeat(40);
    for (commands, cause) in [
        ("move 2,0,1 1 - 7:2,0,1", "line 5: there is no stash 7"),
        ("stash 7 2,0,1\nfree 7\nmove 2,0,1 1 - 7:2,0,1", "there is no stash 7"),
        ("stash 7 2,0,1\nmove 2,0,2 2 2,1,2 2,0,1 7:2,0,1", "each of its blocks once"),
        ("move 2,0,2 2 2,0,1", "each of its blocks once"),
        ("move 2,0,2 1 2,0,1", "differ in length"),
        ("move 2,0,1", "malformed"),
        ("bsdiff 0 9 2,0,1 1 2,0,1", "odm.patch.dat is missing"),
        (&chain, "over the limit of 32"),
    ] {
        assert_has(&replay(&noise(1, 8192), commands).unwrap_err(), &[cause]);
    }
}

#[test]
fn a_list_that_doubles_its_ranges_with_each_line_is_refused() {
    let double = |power: u32| {
        let count = 1 << power;
        format!("move 2,{count},{} {count} 2,0,{count}\n", 2 * count)
    };
    let commands: String = (0..30).map(double).collect();
    assert_has(&replay(&noise(1, 4096), &commands).unwrap_err(), &["ranges that commands read"]);
}

/// `count` different blocks out of 24 in any order, and their range set.
fn some_blocks(rng: &mut Rng, count: usize) -> (Vec<usize>, String) {
    let mut all: Vec<_> = (0..24).collect();
    let chosen: Vec<_> = (0..count).map(|_| all.remove(rng.below(all.len().min(5)))).collect();
    let pairs: String = chosen.iter().map(|number| format!(",{number},{}", number + 1)).collect();
    (chosen, format!("{}{pairs}", 2 * count))
}

#[test]
fn the_map_equals_a_replay_in_place() {
    for seed in 0..30 {
        let mut rng = Rng(seed);
        let old = noise(seed, 24 * 4096);
        let mut disk: Vec<_> = old.chunks(4096).collect();
        let mut stash = Vec::new();
        let mut commands = String::new();
        for _ in 0..12 {
            let count = 1 + rng.below(12);
            let (source, source_set) = some_blocks(&mut rng, count);
            let mut buffer: Vec<_> = source.iter().map(|&number| disk[number]).collect();
            if rng.below(3) == 0 {
                commands += &format!("stash 0 {source_set}\n");
                stash = buffer;
                continue;
            }
            buffer.splice(..0, stash.clone());
            let len = buffer.len();
            let (target, target_set) = some_blocks(&mut rng, len);
            commands += &match stash.len() {
                0 => format!("move {target_set} {len} {source_set}\n"),
                kept => {
                    format!("move {target_set} {len} {source_set} 2,{kept},{len} 0:2,0,{kept}\n")
                }
            };
            target.into_iter().zip(buffer).for_each(|(number, bytes)| disk[number] = bytes);
        }
        assert_same(&replay(&old, &commands).unwrap(), &disk.concat());
    }
}

/// The two lengths, the source and the patch of the `imgdiff` command in `sample`.
fn imgdiff_seed(scratch: &Scratch, sample: &str) -> Vec<u8> {
    let list = scratch.text(&format!("{sample}/system.transfer.list"));
    let line = list.lines().find(|line| line.starts_with("imgdiff")).unwrap();
    let words: Vec<_> = line.split(' ').collect();
    let number = |index: usize| words[index].parse::<usize>().unwrap();
    let patches = scratch.read(&format!("{sample}/system.patch.dat"));
    // The source is had from a list that ends by moving it to the start of the image.
    let earlier = &list[..list.find(line).unwrap()];
    let count = number(6);
    let moved = format!("{earlier}move {} 2,0,{count} {}", words[3], words[6..].join(" "));
    scratch.write(&format!("{sample}/system.transfer.list"), moved);
    let arguments = format!("--salvage --base {sample}/old {sample}/system.transfer.list");
    let old = &scratch.cat(&format!("{arguments} system.img.raw"))[..count * 4096];
    [&le32(&[old.len() as u32, 1 << 16]), old, &patches[number(1)..][..number(2)]].concat()
}

/// `fuzz/run` starts from these.
#[test]
fn lists_and_imgdiff_patches_are_saved_as_fuzzing_seeds() {
    let scratch = with_deltas();
    for sample in samples(&scratch, "block-*") {
        scratch.sh(&format!("7zz x -o{sample} {sample}/ota.zip"));
        let list = scratch.read(&format!("{sample}/system.transfer.list"));
        let patches = scratch.read(&format!("{sample}/system.patch.dat"));
        save_seed("block_delta", &sample, &[list, vec![0], patches].concat());
        if sample.contains("imgdiff") {
            let seed = imgdiff_seed(&scratch, &sample);
            assert_has(&String::from_utf8_lossy(&seed), &["IMGDIFF2"]);
            save_seed("imgdiff", &sample, &seed);
        }
    }
}

/// A list of version 4 that zeroes `blocks` blocks and moves them onto themselves.
fn with_move_of_zeros(blocks: u64) -> Scratch {
    let hash = "1ceaf73df40e531df3bfb26b4fb7cd95fb7bff1d";
    let range = format!("2,0,{blocks}");
    let list = format!("4\n1\n0\n0\nzero {range}\nmove {hash} {range} {blocks} {range}\n");
    let scratch = Scratch::with("new/system.transfer.list", list);
    scratch.write("new/system.new.dat", "");
    scratch.write("new/system.patch.dat", "");
    scratch
}

#[test]
fn a_move_of_terabytes_is_refused_before_it_is_hashed() {
    let scratch = with_move_of_zeros(4_000_000_000);
    scratch.refused(&format!("{CAPPED} cat new system.img.raw"), &["the source of a command"]);
}

#[test]
fn hashes_that_cover_none_of_the_base_do_not_vouch_for_it() {
    let scratch = with_move_of_zeros(1);
    scratch.write("old/system.img", noise(1, 8192));
    let ran = scratch.run("fwmount cat --base old new system.img.raw > image");
    assert_eq!(ran.status, 0);
    assert_has(&ran.err, &["no hash of the earlier build"]);
}
