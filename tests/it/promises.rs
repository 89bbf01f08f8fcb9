//! The promises of `docs/forensics.md` that no test of a format or a command covers.

use std::ops::Range;

use fwmount::Firmware;

use crate::common::{
    avb::*,
    build::{Chunk::*, *},
    images::*,
    payload::*,
    *,
};

#[test]
fn an_input_is_opened_read_only() {
    let scratch = Scratch::with("a.img", sparse(&[Raw(noise(1, BLOCK))]));
    scratch.sh("fwmount a.img m");
    // The mode of a link in this folder is that with which its file was opened.
    let find = format!("find /proc/{}/fd -lname '*/a.img' -printf %M", scratch.server("m"));
    assert_eq!(scratch.sh(&find), "lr-x------");
}

#[test]
fn an_input_of_another_user_opens_though_its_access_time_cannot_be_kept() {
    let scratch = Scratch::with("a.zip", zip(&[("a", STORED, b"text")]));
    scratch.sh(&format!(
        "chmod 644 a.zip
         install {BINARY} program"
    ));
    let as_nobody = "setpriv --reuid 65534 --regid 65534 --clear-groups";
    assert_eq!(scratch.sh(&format!("{as_nobody} ./program cat a.zip a")), "text");
}

#[test]
fn the_log_names_the_path_the_layer_the_offset_and_the_cause() {
    let packed = filter("lz4 -q -B4 -BX", &noise(1, 3 * 65536));
    let scratch = Scratch::with("a.zip", zip(&[("logo.lz4", STORED, &flipped(packed, 70_000))]));
    scratch.sh("fwmount --log-file log a.zip m");
    scratch.assert_eio("m/logo");
    assert_has(&scratch.text("log"), &["logo: ", "lz4 at byte 0x10000", "its checksum"]);
}

#[test]
fn what_has_no_time_of_its_own_has_that_of_the_input() {
    let scratch = Scratch::with("super.img", lp::simple("odm", &noise(1, BLOCK)));
    scratch.sh("touch -d @1000 super.img
                fwmount super.img m");
    let times = scratch.sh(r"find m -printf '%As\n%Ts\n%Cs\n' | sort -u");
    assert_eq!(times, "1000\n");
}

/// Reads a few bytes at `offset` of the file at `path`.
fn probe(firmware: &Firmware, path: &str, offset: usize) -> Result<usize, String> {
    let read = || firmware.find(path)?.open()?.read_at(offset as u64, &mut [0; 16]);
    read().map_err(|error| error.to_string())
}

/// Asserts that damage just before 4 MiB fails a read at 3 MiB, in the same unit, and no later one.
#[track_caller]
fn assert_unit_is_checked_first(pack: impl Fn(&[u8]) -> Vec<u8>) {
    let data = noise(1, 6 * MIB);
    let packed = pack(&data);
    let near_end = position(&packed, &data[4 * MIB - 100..][..16]);
    let firmware = open("a", flipped(packed, near_end));
    assert!(probe(&firmware, "a.raw", 3 * MIB).is_err());
    assert_eq!(probe(&firmware, "a.raw", 5 * MIB), Ok(16));
}

#[test]
fn an_lz4_block_is_checked_before_any_of_it_is_served() {
    assert_unit_is_checked_first(|data| filter("lz4 -q -B6 -BX", data));
}

#[test]
fn one_of_several_xz_blocks_is_checked_before_any_of_it_is_served() {
    assert_unit_is_checked_first(|data| filter("xz -0 --block-size 2M", data));
}

#[test]
fn one_of_several_zstd_frames_is_checked_before_any_of_it_is_served() {
    let frame = |part: &[u8]| filter(&format!("zstd -q --stream-size {}", part.len()), part);
    let pack = |data: &[u8]| data.chunks(2 * MIB).flat_map(frame).collect();
    assert_unit_is_checked_first(pack);
}

/// A zip whose member `a`, of `len` bytes, does not have the CRC that its directory states.
fn zip_with_wrong_crc(method: u16, len: usize) -> Vec<u8> {
    let archive = zip(&[("a", method, &noise(1, len))]);
    let crc_field = archive.len() - 22 - 47 + 16;
    flipped(archive, crc_field)
}

#[test]
fn once_a_stream_has_failed_its_checksum_what_read_before_fails_too() {
    let firmware = open("a.zip", zip_with_wrong_crc(DEFLATED, 3 * MIB));
    let file = firmware.find("a").unwrap().open().unwrap();
    assert!(file.read_at(MIB as u64, &mut [0]).is_ok());
    assert!(file.read_at(3 * MIB as u64 - 1, &mut [0]).is_err());
    assert!(file.read_at(MIB as u64, &mut [0]).is_err());
}

#[test]
fn a_zip_member_of_1_mib_is_checked_before_any_of_it_is_served() {
    let firmware = open("a.zip", zip_with_wrong_crc(DEFLATED, MIB));
    assert_has(&probe(&firmware, "a", 0).unwrap_err(), &["CRC-32"]);
}

#[test]
fn a_partition_of_a_payload_is_checked_by_cat_but_not_in_a_mount() {
    let image = noise(1, BLOCK);
    let lying = Part { fields: image_info(7, &noise(2, BLOCK)), ..full("odm", &image, BLOCK) };
    let scratch = Scratch::with("payload.bin", payload(&[lying]));
    scratch.refused("fwmount cat payload.bin odm.img", &["SHA-256"]);
    scratch.sh("fwmount payload.bin m");
    assert_same(&scratch.read("m/odm.img"), &image);
}

#[test]
fn an_ext4_extent_block_is_checked_when_it_is_loaded() {
    // The holes make more extents than an inode has room for.
    let file = [noise(1, BLOCK), vec![0; BLOCK]].concat().repeat(6);
    let image = ext4(&[("file", file)]);
    let is_extent_block = |block: &[u8]| block.starts_with(&[0x0a, 0xf3, 6, 0]);
    let block = image.chunks(BLOCK).position(is_extent_block).unwrap();
    let firmware = open("a.img", flipped(image, block * BLOCK + 2000));
    assert_has(&try_read(&firmware, "a.img.d/file").unwrap_err(), &["checksum"]);
}

#[test]
fn a_superblock_that_fails_its_checksum_is_only_a_warning() {
    let files = [("file", b"text".to_vec())];
    for image in [flipped(ext4(&files), 1024 + 0x78), flipped(erofs("", &files), 1024 + 50)] {
        let ran = Scratch::with("a.img", image).run("fwmount cat a.img a.img.d/file");
        assert_eq!(ran.out, "text");
        assert_has(&ran.err, &["superblock", "fails its checksum"]);
    }
}

/// Asserts that `image`, as the only input, gives an error that cites `evidence`.
#[track_caller]
fn assert_evidence(image: Vec<u8>, evidence: &str) {
    let error = try_read(&open("a.img", image), "a.img.raw").map(drop).unwrap_err();
    assert_has(&error, &["a piece seems to be missing", evidence]);
}

/// Asserts that `image`, as the only input, reads to its end.
#[track_caller]
fn assert_no_evidence(image: Vec<u8>) {
    assert_eq!(try_read(&open("a.img", image), "a.img.raw").err(), None);
}

/// The first and the last third of an image in no known format, under these names.
fn outer_pieces(first: &str, last: &str) -> Scratch {
    let parts = pieces(&noise(1, 12 * BLOCK), 3);
    let scratch = Scratch::with(&format!("in/{first}"), &parts[0]);
    scratch.write(&format!("in/{last}"), &parts[2]);
    scratch
}

#[test]
fn numbers_that_skip_at_a_gap_are_evidence() {
    outer_pieces("odm_1.img", "odm_3.img")
        .refused("fwmount cat in odm.img.raw", &["seems to be missing", "would write"]);
}

#[test]
fn block_addresses_that_skip_are_no_evidence() {
    outer_pieces("odm_4096.img", "odm_8192.img").sh("fwmount cat in odm.img.raw");
}

#[test]
fn a_number_that_is_missing_after_img_is_refused_unless_salvaged() {
    let scratch = outer_pieces("odm.img.0", "odm.img.2");
    scratch.refused("fwmount in m", &["odm.img.1 is missing", "--salvage"]);
    scratch.sh("fwmount --salvage in m");
    scratch.assert_eio("m/odm.img.raw");
}

#[test]
fn one_file_without_a_number_may_start_late() {
    assert_no_evidence(sparse(&[Skip(4), Raw(noise(1, BLOCK))]));
}

#[test]
fn the_pieces_of_a_super_image_may_leave_its_first_4_kib_unwritten() {
    let image = lp::simple("odm", &noise(1, 4 * BLOCK));
    let scratch = Scratch::with("super_1.img", piece(&image, 1..10, Zeros::Raw));
    scratch.write("super_2.img", piece(&image, 10..12, Zeros::Raw));
    assert_same(&scratch.cat(". super.img.raw"), &image);
}

/// A sparse super image that writes nothing to its last partition, `name`.
fn super_without(name: &str) -> Vec<u8> {
    whole(&super_of(&[("odm_a", &noise(1, BLOCK)), (name, &[0; 4 * BLOCK])]), Zeros::DontCare)
}

#[test]
fn a_partition_that_starts_in_a_gap_is_evidence() {
    assert_evidence(super_without("vendor_a"), "the partition vendor_a");
}

#[test]
fn the_other_slot_scratch_and_snapshots_may_lie_in_a_gap() {
    for name in ["odm_b", "scratch", "odm_a-cow"] {
        assert_no_evidence(super_without(name));
    }
}

#[test]
fn a_super_table_in_a_gap_is_evidence() {
    let image = lp::simple("odm", &noise(1, BLOCK));
    assert_evidence(piece(&image, 0..4, Zeros::Raw), "its tables");
}

/// An ext4 whose tables all come before the data of its files, which are of `len` bytes each.
struct Volume {
    image: Vec<u8>,
    /// The block at which the data of the files starts.
    data: usize,
}

impl Volume {
    fn with_files(count: u64, len: usize) -> Self {
        let scratch = Scratch::new();
        (0..count).for_each(|seed| scratch.write(&format!("tree/f{seed}"), noise(seed, len)));
        let features = "^has_journal,^flex_bg,^resize_inode";
        scratch.sh(&format!("mke2fs -q -t ext4 -b 4096 -O {features} -d tree image 4M"));
        let image = scratch.read("image");
        let start = |seed| position(&image, &noise(seed, 16)) / BLOCK;
        let data = (0..count).map(start).min().unwrap();
        Self { image, data }
    }

    fn piece(&self, blocks: Range<usize>) -> Vec<u8> {
        piece(&self.image, blocks, Zeros::DontCare)
    }

    fn without_data(&self) -> Vec<u8> {
        self.piece(0..self.data)
    }
}

#[test]
fn an_inode_in_a_gap_is_evidence() {
    let volume = Volume::with_files(1, BLOCK);
    // The superblock, the group descriptors and two bitmaps come first.
    let inode_table = 4;
    assert_evidence(volume.piece(0..inode_table), "has its");
}

#[test]
fn a_folder_in_a_gap_is_evidence() {
    let volume = Volume::with_files(1, BLOCK);
    let root_folder = position(&volume.image, b"lost+found") / BLOCK;
    assert_evidence(volume.piece(0..root_folder), "the folder / has its entries");
}

#[test]
fn compressed_data_in_a_gap_is_evidence() {
    let image = erofs("-zlz4", &[("file", b"text".repeat(64 * BLOCK))]);
    assert_evidence(piece(&image, 0..1, Zeros::DontCare), "the file file has data");
}

#[test]
fn a_file_that_is_cut_off_in_mid_data_is_evidence() {
    let volume = Volume::with_files(1, 2 * BLOCK);
    assert_evidence(volume.piece(0..volume.data + 1), "the file f0 has data");
}

#[test]
fn eight_files_in_a_gap_may_be_zeros_that_the_writer_left_out() {
    assert_no_evidence(Volume::with_files(8, BLOCK).without_data());
}

#[test]
fn nine_files_in_a_gap_are_evidence() {
    assert_evidence(Volume::with_files(9, BLOCK).without_data(), "has data");
}

#[test]
fn one_file_in_a_gap_is_evidence_if_the_writer_stores_zeros() {
    let volume = Volume::with_files(1, BLOCK);
    for zeros in [Zeros::Fill, Zeros::Raw] {
        assert_evidence(piece(&volume.image, 0..volume.data, zeros), "the file f0 has data");
    }
}

#[test]
fn one_file_after_the_last_piece_is_evidence_if_its_size_is_no_multiple_of_512() {
    for (len, status) in [(1000, "failed"), (1024, "not checked")] {
        let volume = Volume::with_files(1, len);
        let scratch = Scratch::with("odm_1.img", volume.piece(0..2));
        scratch.write("odm_2.img", volume.piece(2..volume.data));
        scratch.assert_status(".", "completeness", status);
    }
}

#[test]
fn a_vbmeta_catches_a_missing_piece_that_left_no_evidence() {
    let image = [labelled("text"), noise(1, 4 * BLOCK)].concat();
    let scratch = Scratch::with("odm_1.img", piece(&image, 0..512, Zeros::Fill));
    scratch.write("odm_2.img", piece(&image, 512..1024, Zeros::Fill));
    scratch.write("vbmeta.img", vbmeta(None, &hash_descriptor("odm", &image)));
    scratch.assert_status(".", "completeness", "not checked");
    scratch.assert_status(".", "avb-hash", "failed");
}

#[test]
fn completeness_is_not_reported_for_one_whole_sparse_file() {
    let scratch = Scratch::with("a.img", whole(&labelled("text"), Zeros::DontCare));
    assert_eq!(scratch.findings("a.img", "completeness"), []);
}

#[test]
fn an_unsupported_feature_is_not_checked() {
    let ppmd = 98;
    let scratch = Scratch::with("a.zip", zip(&[("a", ppmd, b"text")]));
    scratch.assert_status("a.zip", "zip-crc", "not checked");
    scratch.sh("fwmount verify a.zip");
}

#[test]
fn the_offsets_of_the_streaming_property_files_are_checked() {
    for (offset, status) in [(31, "passed"), (32, "failed")] {
        let metadata = format!("ota-streaming-property-files=a:{offset}:4\n");
        let members = [
            ("a", STORED, &b"text"[..]),
            ("META-INF/com/android/metadata", STORED, metadata.as_bytes()),
        ];
        Scratch::with("a.zip", zip(&members)).assert_status("a.zip", "ota-property-files", status);
    }
}

#[test]
fn a_compressed_partition_passes_as_decoded() {
    let image = noise(1, 2 * BLOCK);
    let scratch = Scratch::with("logo.img", filter("gzip", &image));
    scratch.write("vbmeta.img", vbmeta(None, &hash_descriptor("logo", &image)));
    scratch.assert_status(".", "avb-hash", "passed");
}

#[test]
fn a_page_that_is_partly_lost_gives_eio_as_a_whole() {
    let image = sparse(&[Raw(noise(1, 2 * BLOCK))]);
    let scratch = Scratch::with("a.img", &image[..image.len() - 100]);
    scratch.sh("fwmount --salvage a.img m
                dd if=m/a.img.raw bs=1 count=1 skip=4095");
    scratch.refused("dd if=m/a.img.raw bs=1 count=1 skip=4096", &["Input/output error"]);
}

#[test]
fn a_salvaged_tar_has_the_members_on_both_sides_of_a_bad_header() {
    let scratch = Scratch::new();
    scratch.sh("touch a b c
                tar cf whole.tar a b c");
    scratch.write("a.tar", flipped(scratch.read("whole.tar"), 512));
    assert_eq!(scratch.ls("--salvage a.tar"), "a by-name c");
}

#[test]
fn the_container_in_a_truncated_stream_reads_as_far_as_the_stream_decodes() {
    let scratch = Scratch::with("first", noise(1, 300_000));
    scratch.write("second", noise(2, MIB));
    for command in ["gzip -1", "xz -0", "zstd -q", "lz4 -q -B4", "bzip2 -1"] {
        scratch.sh(&format!(
            "tar c first second | {command} > packed
             truncate -s 800K packed"
        ));
        scratch.sh("fwmount cat --salvage packed packed.d/first | cmp - first");
        scratch.refused("fwmount cat --salvage packed packed.d/second > /dev/null", &["truncated"]);
    }
}
