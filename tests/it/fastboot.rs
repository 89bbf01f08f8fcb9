//! `--split-size`, against simg2img and the real fastboot.

use crate::common::{
    bootloader::*,
    build::{Chunk::*, *},
    *,
};

#[test]
fn pieces_fit_join_with_simg2img_and_mount_as_a_set() {
    let scratch = with_firmware();
    for package in ["ota.zip", "factory.zip", "block-ota.zip", "split"] {
        scratch.while_mounted(
            &format!("--split-size 1500K fw/in/{package}"),
            "pieces=$(ls -v m/by-name/system.sparse/*)
             test -e m/by-name/system.sparse/system.img.10
             test $(stat -c %s $pieces | sort -n | tail -1) -le 1536000
             simg2img $pieces joined
             cmp joined fw/raw/system.img
             fwmount m/by-name/system.sparse/system.img.0 set
             cmp set/system.img.raw fw/raw/system.img
             fwmount unmount set",
        );
    }
}

#[test]
fn pieces_are_listed_only_with_split_size() {
    let scratch = with_firmware();
    assert_has(
        &scratch.sh("fwmount ls --split-size 1M fw/in/ota.zip by-name"),
        &["boot.img\nboot.sparse\n"],
    );
    assert!(!scratch.sh("fwmount ls fw/in/ota.zip by-name").contains("sparse"));
}

#[test]
fn a_split_size_with_no_room_for_a_block_is_a_usage_error() {
    assert_eq!(with_firmware().run("fwmount ls --split-size 4K fw/in/ota.zip").status, 2);
}

#[test]
fn fills_and_dont_care_stay_what_they_are() {
    let image = sparse(&[
        Raw(noise(1, 8192)),
        Fill(1 << 20, [1, 2, 3, 4]),
        Skip(5),
        Fill(3, [0; 4]),
        Raw(noise(2, 4096)),
        Skip(1),
    ]);
    let options = fwmount::Options::default().split_size(1 << 20);
    let firmware = open_with("a.zip", zip(&[("odm.img", DEFLATED, &image)]), &options);
    assert_same(&read(&firmware, "by-name/odm.sparse/odm.img.0"), &image);
}

#[test]
fn odd_block_sizes_and_lengths_and_the_holes_of_a_tar_join_to_the_image() {
    let chunks = [
        Raw(noise(1, 1536)),
        Fill(20, [1, 2, 3, 4]),
        Skip(13),
        Raw(noise(2, 20 * 512)),
        Fill(1, [9; 4]),
    ];
    let scratch = Scratch::with("in/a.img", sparse_with(512, 0, &chunks));
    scratch.write("in/b.img", noise(3, 5000));
    scratch.sh("truncate -s 1M c.img
                tar -Scf in/c.tar c.img
                fwmount --split-size 8K in m
                for name in a b; do
                    simg2img $(ls -v m/by-name/$name.sparse/*) $name
                done");
    assert_same(&scratch.read("a"), &expand(512, &chunks, 0));
    assert_same(&scratch.read("b"), &[noise(3, 5000), vec![0; 3192]].concat());
    assert_same(&scratch.read("m/by-name/c.sparse/c.img.0"), &sparse(&[Fill(256, [0; 4])]));
}

#[test]
fn the_real_fastboot_flashes_them_straight_out_of_a_package() {
    let scratch = with_firmware();
    let system = scratch.read("fw/raw/system.img");
    for package in ["ota.zip", "AP.tar.md5"] {
        let device = Device::start(system.len());
        let fastboot = format!("timeout 60 fastboot -s tcp:{}", device.address);
        let script = format!(
            "ls m/by-name/system.sparse
             for piece in m/by-name/system.sparse/*; do
                 {fastboot} flash system $piece
             done
             {fastboot} reboot"
        );
        let pieces = scratch
            .while_mounted(&format!("--split-size {DOWNLOAD_LIMIT} fw/in/{package}"), &script);
        let (flash, downloads) = device.wait_for_reboot();
        assert_same(&flash, &system);
        assert_eq!(downloads, pieces.lines().count());
    }
}
