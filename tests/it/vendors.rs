//! Vendors' packages, and the headers that they put before boot images.

use std::os::unix::fs::FileExt;

use fwmount::{ErrorKind, Firmware, Options};

use crate::common::{boot_images::boot_v4, build::*, payload::sha256, vendor::*, *};

fn system() -> Vec<u8> {
    noise(1, 3 * 4096)
}

#[test]
fn each_package_gives_its_partition_by_name() {
    for (format, package) in packages(&system()) {
        let scratch = Scratch::with("firmware", package);
        assert_eq!(scratch.json("fwmount info --json firmware")["layers"][0]["format"], format);
        assert_eq!(scratch.ls("firmware by-name"), "system.img", "{format}");
        assert_same(&scratch.cat("firmware by-name/system.img"), &system());
        assert_has(&scratch.sh("fwmount map firmware by-name/system.img"), &["data firmware at"]);
        scratch.sh("fwmount verify firmware");
    }
}

#[test]
fn a_cut_package_is_refused() {
    for (format, package) in packages(&system()) {
        let cut = package[..package.len() - 3000].to_vec();
        let opened = Firmware::from_reader("firmware", cut, &Options::default());
        assert_eq!(
            opened.map(drop).map_err(|error| error.kind()),
            Err(ErrorKind::Truncated),
            "{format}"
        );
    }
}

#[test]
fn a_cut_package_is_salvaged_without_inventing_bytes() {
    for (format, package) in packages(&system()) {
        let cut = package[..package.len() - 3000].to_vec();
        let firmware = open_with("firmware", cut, &Options::default().salvage(true));
        let image =
            firmware.find("by-name/system.img").unwrap_or_else(|error| panic!("{format}: {error}"));
        let file = image.open().unwrap();
        let mut block = [0; 4096];
        let mut survivors = 0;
        for (offset, expected) in (0..).step_by(4096).zip(system().chunks(4096)) {
            if file.read_at(offset, &mut block).is_ok() {
                assert_same(&block, expected);
                survivors += 1;
            }
        }
        assert_eq!(survivors, 2, "{format}");
    }
}

#[test]
fn a_flipped_bit_fails_each_confirmed_checksum() {
    let data = system();
    for (check, file) in [
        ("update-app-crc", update_app(&[("SYSTEM", &data)])),
        ("pac-crc", pac(&data)),
        ("dz-md5", dz(&data)),
        ("amlogic-crc", amlogic(&data)),
        ("amlogic-sha1", amlogic(&data)),
        ("rockchip-crc", rkaf(&data)),
        ("rockchip-crc", krnl(&data)),
        ("rockchip-md5", rkfw(&data)),
        ("rsce-hash", rsce("logo.bmp", &data)),
        ("dhtb-hash", dhtb(&data)),
    ] {
        let in_data = position(&file, &data[100..120]);
        Scratch::with("a", &file).assert_status("a", check, "passed");
        Scratch::with("a", flipped(file, in_data)).assert_status("a", check, "failed");
    }
}

#[test]
fn a_checksum_of_unknown_meaning_is_not_checked() {
    let data = system();
    for (check, file) in [
        ("fbpk-checksum", fbpk2(&data)),
        ("sin-hash", sin(&data)),
        ("imagewty-sum", imagewty(&data, 0)),
    ] {
        Scratch::with("a", file).assert_status("a", check, "not checked");
    }
}

#[test]
fn an_item_may_lie_past_4_gib() {
    let gap = 5 << 30;
    let scratch = Scratch::with("a.img", &imagewty(&system(), gap)[..4096]);
    let file = std::fs::File::options().write(true).open(scratch.path("a.img")).unwrap();
    file.write_all_at(&system(), 4096 + gap).unwrap();
    assert_same(&scratch.cat("a.img by-name/system.img"), &system());
}

#[test]
fn two_sparse_entries_of_one_name_are_one_image_in_either_order() {
    let image = noise(2, 8 * 4096);
    let halves = pieces(&image, 2);
    for [first, second] in [[0, 1], [1, 0]] {
        let package = update_app(&[("SUPER", &halves[first]), ("SUPER", &halves[second])]);
        assert_same(&read(&open("UPDATE.APP", package), "by-name/super.img"), &image);
    }
}

#[test]
fn other_data_after_the_last_huawei_entry_gets_a_warning() {
    let package = [update_app(&[("SYSTEM", &system())]), noise(2, 300)].concat();
    let ran = Scratch::with("UPDATE.APP", package).run("fwmount ls UPDATE.APP");
    assert_has(&ran.out, &["system.img"]);
    assert_has(&ran.err, &["is no entry"]);
}

#[test]
fn a_bootloader_pack_stays_a_partition_beside_those_in_it() {
    let pack = fbpk2(&system());
    let firmware = open("factory.zip", zip(&[("bootloader.img", STORED, &pack)]));
    assert_same(&read(&firmware, "by-name/bootloader.img"), &pack);
    assert_same(&read(&firmware, "by-name/system.img"), &system());
}

#[test]
fn a_header_is_taken_off_in_raw_but_stays_in_the_partition() {
    for wrapped in [mediatek("ROOTFS", &system()), dhtb(&system()), krnl(&system())] {
        let firmware = open("ramdisk.img", wrapped.clone());
        assert_same(&read(&firmware, "ramdisk.img.raw"), &system());
        assert_same(&read(&firmware, "by-name/ramdisk.img"), &wrapped);
    }
}

#[test]
fn a_boot_image_opens_through_its_vendors_headers() {
    let ramdisk = mediatek("ROOTFS", &filter("gzip", b"the ramdisk"));
    let firmware = open("boot.img", dhtb(&boot_v4(&ramdisk, b"")));
    assert_eq!(read(&firmware, "by-name/boot/ramdisk.raw"), b"the ramdisk");
}

#[test]
fn a_chain_of_mediatek_headers_is_a_folder() {
    let firmware = open("lk.img", [mediatek("lk", b"odd"), mediatek("cert1", b"signed")].concat());
    assert_eq!(names(&firmware, ""), ["cert1", "lk"]);
    assert_eq!(read(&firmware, "lk"), b"odd");
}

#[test]
fn marvells_boot_header_has_its_sections_elsewhere() {
    let firmware = open("boot.img", pxa_boot(b"the kernel", b"the trees"));
    assert_eq!(read(&firmware, "kernel"), b"the kernel");
    assert_eq!(read(&firmware, "dt"), b"the trees");
}

#[test]
fn trees_appended_to_a_kernel_are_its_folder_but_one_built_in_is_not() {
    let image = [noise(1, 9000), dtb("built in"), noise(2, 9000)].concat();
    for kernel in [image.clone(), filter("gzip", &image)] {
        let firmware = open("boot.img", pxa_boot(&[kernel, dtb("A"), dtb("B")].concat(), b""));
        assert_eq!(read(&firmware, "kernel.d/00.dtb"), dtb("A"));
        assert_eq!(read(&firmware, "kernel.d/01.dtb.d/model"), b"B\0");
    }
    assert_eq!(names(&open("boot.img", pxa_boot(&image, b"")), ""), ["kernel"]);
}

#[test]
fn amlogics_trees_are_cut_to_their_own_length() {
    let scratch = Scratch::with("dtb.img", amlogic_dtb(&dtb("A")));
    assert_eq!(scratch.cat("dtb.img 00.dtb"), dtb("A"));
    assert_eq!(
        scratch.json("fwmount info --json dtb.img")["layers"][0]["dt_ids"][0],
        "gxl_p212_1g"
    );
}

#[test]
fn a_sin_is_the_partition_that_its_name_starts_with() {
    let firmware = open("system_S1-SW-LIVE-1.sin", sin(&system()));
    assert_same(&read(&firmware, "by-name/system.img"), &system());
}

#[test]
fn a_lone_piece_in_a_sin_is_the_partition_of_its_name() {
    let scratch = Scratch::with("boot.000", system());
    scratch.sh("echo signature > boot.cms
                tar czf boot_X-FLASH-ALL-1.sin boot.cms boot.000");
    assert_same(&scratch.cat("boot_X-FLASH-ALL-1.sin by-name/boot.img"), &system());
}

#[test]
fn a_sparse_image_may_have_lz4_chunks() {
    let data = mixed(3, 2 * 4096);
    let block = lz4_block(&data);
    let header = le32(&[0xed26_ff3a, 1, 28 | 12 << 16, 4096, 3, 2, 0]);
    let chunks = [le32(&[0xcac3, 1, 12, 0xcac5, 2, 12 + block.len() as u32]), block].concat();
    let firmware = open("a.img", [header, chunks].concat());
    assert_same(&read(&firmware, "a.img.raw"), &[vec![0; 4096], data].concat());
}

#[test]
fn a_deflate64_member_reads_as_7zip_wrote_it() {
    // The repeat lies further back than plain deflate can reach.
    let data = [noise(1, 50_000).repeat(3), mixed(2, 3 * MIB)].concat();
    let scratch = Scratch::with("a.img", &data);
    scratch.sh("7zz a -mm=Deflate64 -mx=1 a.zip a.img");
    assert_has(&scratch.sh("fwmount info a.zip"), &["deflate64"]);
    assert_same(&scratch.cat("a.zip a.img"), &data);
}

fn with_two_regions() -> Scratch {
    let scratch = Scratch::with("in/META/super_def.01.json", super_def("IMAGES/one.img"));
    scratch.write("in/META/super_def.10.json", super_def("IMAGES/two.img"));
    scratch.write("in/IMAGES/one.img", "first region");
    scratch.write("in/IMAGES/two.img", "second region");
    scratch
}

#[test]
fn the_first_super_def_names_the_partitions_and_the_others_stay_reachable() {
    let scratch = with_two_regions();
    assert_eq!(scratch.cat("in by-name/system.img"), b"first region");
    assert_eq!(scratch.cat("in META/system_a.10.img.raw"), b"second region");
}

#[test]
fn naming_a_super_def_picks_its_region() {
    assert_eq!(
        with_two_regions().cat("in/META/super_def.10.json by-name/system.img"),
        b"second region"
    );
}

#[test]
fn a_super_def_cannot_lead_out_of_its_package() {
    let scratch = Scratch::with("in/META/super_def.01.json", super_def("../secret.img"));
    scratch.write("secret.img", "secret");
    scratch.refused("fwmount ls in/META/super_def.01.json", &["not recognised"]);
}

#[test]
fn text_that_starts_like_a_package_is_not_one() {
    for magic in ["RKFW", "RKAF", "RSCE", "KRNL", "DHTB", "FBPK", "AML_", "BOOTLDR!", "IMAGEWTY"] {
        let text = format!("{magic} is the magic of a format.\n").repeat(100);
        let opened = Firmware::from_reader("notes", text.into_bytes(), &Options::default());
        assert_eq!(opened.unwrap_err().kind(), ErrorKind::Unrecognised, "{magic}");
    }
}

#[test]
fn known_but_unread_kinds_are_refused_by_name() {
    let encrypted = [noise(1, 96), noise(2, 16).repeat(200)].concat();
    for (name, contents, what) in [
        ("firmware.img", encrypted, "encrypted Allwinner"),
        ("kernel.elf", record(999, &[(0, b"\x7fELF")]), "Sony's ELF"),
        ("backup.ab", record(999, &[(0, b"TWRP"), (8, b"twstreamheader")]), "TWRP backup"),
    ] {
        Scratch::with(name, contents).refused(&format!("fwmount ls {name}"), &[what]);
    }
}

#[test]
fn verify_holds_a_sin_against_its_list_of_hashes() {
    let data = noise(1, 3000);
    let entry = |block: &[u8]| [be32(&[block.len() as u32]), sha256(block)].concat();
    let list: Vec<_> = data.chunks(2000).flat_map(entry).collect();
    let fields = be32(&[128, 0, 2, 0, list.len() as u32]);
    let sound = [record(128, &[(0, b"\x03SIN"), (4, &fields), (24, &list)]), data].concat();
    for (file, status) in [(sound.clone(), "passed"), (flipped(sound, 2500), "failed")] {
        Scratch::with("a.sin", file).assert_status("a.sin", "sin-hash", status);
    }
}

#[test]
fn verify_holds_an_allwinner_item_against_its_sum() {
    let item = |name: &str, offset: u64, len: u32| {
        record(1024, &[(36, name.as_bytes()), (300, &le32(&[len])), (308, &offset.to_le_bytes())])
    };
    let header = record(1024, &[(0, b"IMAGEWTY\0\x03"), (56, &le32(&[1024, 2, 1024]))]);
    let data = b"\xff\xff\xff\xff\x03\0\0\0\x01";
    let items = [item("boot.fex", 3072, 9), item("Vboot.fex", 3081, 4)].concat();
    let sound = [&header[..], &items, data, &le32(&[3])].concat();
    for (file, status) in [(sound.clone(), "passed"), (flipped(sound, 3080), "failed")] {
        Scratch::with("a.img", file).assert_status("a.img", "imagewty-sum", status);
    }
}

#[test]
fn an_encrypted_allwinner_image_is_named_by_its_first_block() {
    let file = [from_hex("36d7a954f598aaaf76575e5f54a3155d"), noise(1, 8192)].concat();
    Scratch::with("a.img", file).refused("fwmount ls a.img", &["encrypted Allwinner"]);
}
