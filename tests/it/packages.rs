//! Whole packages, as `tests/make-firmware` packs them, and `by-name/`.

use fwmount::Options;

use crate::common::{build::*, payload::*, *};

pub const PACKAGES: [(&str, &str); 9] = [
    ("ota.zip", "boot dtbo system vendor"),
    ("payload.bin", "boot dtbo system vendor"),
    ("factory.zip", "boot dtbo super system vendor"),
    ("images.zip", "boot dtbo super system vendor"),
    ("AP.tar.md5", "boot dtbo super system vendor"),
    ("split", "super system vendor"),
    ("super.img", "super system vendor"),
    ("system.img", "system"),
    ("block-ota.zip", "system"),
];

#[test]
fn every_package_gives_its_raw_images() {
    let scratch = with_firmware();
    for (package, images) in PACKAGES {
        let script = format!(
            "for name in {images}; do
                 cmp fw/raw/$name.img m/by-name/$name.img
             done
             cd m/by-name
             echo *.img"
        );
        let listed = scratch.while_mounted(&format!("fw/in/{package}"), &script);
        assert_eq!(listed.trim().replace(".img", ""), images, "{package}");
    }
}

#[test]
fn system_and_vendor_loop_mount_straight_out_of_an_ota() {
    with_firmware().sh("fwmount fw/in/ota.zip m
                        for name in system vendor; do
                            mkdir $name
                            mount -o ro,loop m/by-name/$name.img $name
                            diff -r --no-dereference -x lost+found fw/tree/$name $name
                        done");
}

#[test]
fn links_are_relative_and_lead_to_the_raw_image_and_its_folder() {
    let scratch = with_firmware();
    let targets = scratch.while_mounted(
        "fw/in/AP.tar.md5",
        "cd m/by-name
         readlink boot.img boot super.img super system.img",
    );
    let expected = [
        "../boot.img",
        "../boot.img.d",
        "../super.img.raw",
        "../super.img.d",
        "../super.img.d/system_a.img",
    ];
    assert_eq!(targets.lines().collect::<Vec<_>>(), expected);
}

#[test]
fn a_lone_boot_or_dtbo_image_has_no_by_name() {
    with_firmware().sh("for name in boot dtbo; do
                            fwmount fw/in/$name.img $name
                            test ! -e $name/by-name
                        done");
}

#[test]
fn names_drop_a_lone_slot_and_number_clashes() {
    let inner = zip(&[("boot.img", STORED, b"deeper")]);
    let firmware = open(
        "a.zip",
        zip(&[
            ("a.zip", STORED, &inner[..]),
            ("x/boot.img", STORED, b"shallow"),
            ("boot~1.img", STORED, b"stored"),
            ("lone_b.simg", STORED, b"b"),
            ("lone_a.img", STORED, b""),
            ("both_a.img", STORED, b"a"),
            ("both_b.img", STORED, b"b"),
            ("userdata.bin", STORED, &sparse(&[Chunk::Fill(1, [7; 4])])),
            ("notes.txt", STORED, b"text"),
        ]),
    );
    assert_eq!(read(&firmware, "by-name/boot~2.img"), b"deeper");
    assert_eq!(read(&firmware, "by-name/boot.img"), b"shallow");
    assert_eq!(read(&firmware, "by-name/userdata.bin.img"), [7; 4096]);
    assert_eq!(
        names(&firmware, "by-name").join(" "),
        "boot.img boot~1.img boot~2.img both.img both_a.img both_b.img lone.img userdata.img"
    );
}

#[test]
fn a_stored_by_name_keeps_its_name() {
    let firmware =
        open("a.zip", zip(&[("by-name", STORED, b"stored"), ("boot.img", STORED, b"boot")]));
    assert_eq!(read(&firmware, "by-name"), b"stored");
    assert_eq!(read(&firmware, "by-name~1/boot.img"), b"boot");
}

#[test]
fn a_damaged_package_inside_gives_its_reason_and_spares_the_rest() {
    let cut = &payload(&[full("system", &noise(1, 8192), 4096)])[..5000];
    let firmware =
        open("a.zip", zip(&[("payload.bin", STORED, cut), ("boot.img", STORED, b"boot")]));
    assert_has(
        &try_read(&firmware, "by-name/system.img").unwrap_err(),
        &["payload.bin", "truncated"],
    );
    assert_eq!(names(&firmware, "by-name"), ["boot.img"]);
}

#[test]
fn behind_lz4_a_sparse_image_is_indexed_only_as_far_as_it_is_read() {
    let image = lp::simple("odm_a", &mixed(1, 24 * MIB));
    let chunks: Vec<_> = image.chunks(65536).map(|data| Chunk::Raw(data.to_vec())).collect();
    let packed = filter("lz4 -q -B6", &sparse(&chunks));
    let (firmware, input) =
        Watched::open("a.zip", zip(&[("super.img.lz4", STORED, &packed)]), &Options::default());
    firmware.find("by-name/odm.img").unwrap().open().unwrap().read_at(0, &mut [0; 4096]).unwrap();
    assert!(input.count() < packed.len() / 4);
}
