//! `fwmount summary`.

use serde_json::json;

use crate::common::{build::*, payload::*, phone::*, *};

#[test]
fn values_follow_the_order_of_the_partitions() {
    let scratch = with_phone();
    let summary = scratch.json("fwmount summary --json old");
    for (key, value) in [
        ("device", "wren"),
        ("brand", "acme"),
        ("model", "Wren 5"),
        ("fingerprint", "acme/wren_eea/wren:14/UP1A/77:user/release-keys"),
        ("android_version", "14"),
        ("security_patch", "2024-03-05"),
        ("build_date", "Tue Mar  5 10:00:00 UTC 2024"),
        ("kernel_version", "6.1.25-test"),
    ] {
        assert_eq!(summary[key], value);
    }
    assert_eq!(summary["sources"]["model"], "/product/etc/build.prop: ro.product.product.model");
    let system = json!({"name": "system", "size": 6 * MIB, "file_system": "ext4"});
    assert!(summary["partitions"].as_array().unwrap().contains(&system));
    assert_has(&scratch.sh("fwmount summary old"), &["Wren 5", "from /vendor/build.prop", "erofs"]);
}

#[test]
fn the_build_may_give_another_order() {
    let scratch = with_phone();
    scratch.sh("echo ro.product.property_source_order=system,vendor >> t/system/system/build.prop");
    pack(&scratch, "t", "old");
    assert_eq!(scratch.json("fwmount summary --json old")["model"], "Base");
}

#[test]
fn what_an_unreadable_partition_may_override_is_left_out() {
    let scratch = with_phone();
    scratch.write("old/product.img", noise(1, 8192));
    let summary = scratch.json("fwmount summary --json old");
    assert_eq!(summary.get("model"), None);
    assert_eq!(summary["security_patch"], "2024-03-05");
    assert_has(summary["warnings"][0].as_str().unwrap(), &["partition product"]);
}

#[test]
fn an_incremental_without_its_base_gives_its_metadata() {
    let old = noise(1, 4096);
    let copy = op(SOURCE_COPY, Vec::new(), &[(0, 1)]).from(&[(0, 1)], Some(&old));
    let update = payload(&[delta("system", &old, &old, vec![copy])]);
    let metadata = b"pre-device=wren\npost-build=acme/wren_eea/wren:15/AP1/9:user/release-keys\n\
                     post-security-patch-level=2025-01-05\npost-timestamp=1736035200\n";
    let members =
        [("payload.bin", STORED, &update[..]), ("META-INF/com/android/metadata", STORED, metadata)];
    let summary = Scratch::with("ota.zip", zip(&members)).json("fwmount summary --json ota.zip");
    assert_eq!(summary["device"], "wren");
    assert_eq!(summary["android_version"], "15");
    assert_eq!(summary["security_patch"], "2025-01-05");
    assert_eq!(summary["build_date"], "2025-01-05T00:00:00Z");
    assert_eq!(summary["partitions"], json!([{"name": "system", "size": 4096}]));
    assert_eq!(summary.get("model"), None);
}

#[test]
fn a_lone_boot_image_gives_its_kernel_and_header() {
    let scratch = with_phone();
    scratch.write("t/boot-options", "--os_version 13.0.0 --os_patch_level 2023-06");
    pack(&scratch, "t", "old");
    let summary = open("patched.img", scratch.read("old/boot.img")).summary().unwrap();
    assert_eq!(summary.kernel_version.as_deref(), Some("6.1.25-test"));
    assert_eq!(summary.security_patch.as_deref(), Some("2023-06"));
    assert_eq!(summary.device, None);
}

#[test]
fn before_android_10_the_first_value_counts() {
    for (level, model) in [(28, "First"), (29, "Second")] {
        let system = format!("ro.build.version.sdk={level}\nro.product.model=First\n");
        let scratch = Scratch::with("in/system.img", images::labelled(&system));
        scratch.write("in/vendor.img", images::labelled("ro.product.model=Second\n"));
        assert_eq!(scratch.json("fwmount summary --json in")["model"], model);
    }
}

/// The summary of a build with these files, each at `PARTITION/PATH`.
fn summary_of(files: &[(&str, &str)]) -> serde_json::Value {
    let scratch = Scratch::new();
    for (path, text) in files {
        scratch.write(&format!("t/{path}"), text);
    }
    scratch.sh("mkdir in; cd t; for name in *; do mkfs.erofs --quiet ../in/$name.img $name; done");
    scratch.json("fwmount summary --json in")
}

/// What a system partition that serves many phones has.
const SHARED_SYSTEM: &str = "
    ro.product.system.brand=generic
    ro.product.system.name=mainline
    ro.product.system.device=qssi
    ro.product.system.model=Generic System
    ro.system.build.fingerprint=generic/mainline/qssi:14/UP1A/7:user/release-keys
    ro.build.version.sdk=34
    ro.build.version.release=14
    ro.build.id=UP1A
    ro.build.version.incremental=7
    ro.build.type=user
    ro.build.tags=release-keys
";
const SYSTEM: (&str, &str) = ("system/system/build.prop", SHARED_SYSTEM);

#[test]
fn up_to_android_9_product_is_read_before_system() {
    let system = ("system/system/build.prop", "ro.build.version.sdk=28\nro.product.model=Late");
    let summary = summary_of(&[system, ("product/build.prop", "ro.product.model=Early")]);
    assert_eq!(summary["model"], "Early");
}

#[test]
fn an_import_has_a_filter_and_variables() {
    let vendor = "ro.board=kite
                  import   /vendor/${ro.board}.prop ro.product.m*
                  import /vendor/${ro.boot.sku:-plain}.prop ro.product.brand";
    let summary = summary_of(&[
        SYSTEM,
        ("vendor/build.prop", vendor),
        (
            "vendor/kite.prop",
            "ro.product.model=Kite\nro.product.device=no\nimport /vendor/more.prop",
        ),
        ("vendor/plain.prop", "ro.product.brand=acme\nro.product.model=No"),
        ("vendor/more.prop", "ro.product.model=No"),
    ]);
    assert_eq!([&summary["brand"], &summary["model"]], ["acme", "Kite"]);
    assert_eq!(summary.get("device"), None);
}

#[test]
fn what_every_variant_sets_for_itself_is_unknown() {
    let vendor =
        "ro.product.model=board\nro.product.device=wren\nimport /vendor/sku_${ro.boot.sku}.prop";
    let summary = summary_of(&[
        SYSTEM,
        ("vendor/build.prop", vendor),
        ("vendor/sku_eu.prop", "ro.product.model=W1\nro.product.device=wren_eu"),
        ("vendor/sku_in.prop", "ro.product.model=W2"),
    ]);
    assert_eq!(summary.get("model"), None);
    assert_eq!(summary["device"], "wren");
    assert_has(&summary["warnings"].to_string(), &["sku_${ro.boot.sku}", "device, model"]);
}

#[test]
fn a_vendors_own_partitions_name_the_phone() {
    let vendor = ("vendor/build.prop", "ro.product.vendor.device=ossi");
    let named = "ro.product.device=wren";
    for own in [
        [("my_product/build.prop", named), ("odm/etc/build.prop", "")],
        [("my_manifest/build.prop", named), ("odm/etc/build.prop", "")],
        [
            ("my_region/a.prop", named),
            ("odm/etc/build.prop", "import /mnt/vendor/my_region/a.prop"),
        ],
        [("cust/a.prop", named), ("odm/etc/build.prop", "import /oem/a.prop")],
        [
            ("own/etc/build.prop", named),
            ("odm/etc/build.prop", "ro.product.property_source_order=own,vendor"),
        ],
    ] {
        assert_eq!(summary_of(&[SYSTEM, vendor, own[0], own[1]])["device"], "wren", "{own:?}");
    }
}

#[test]
fn a_placeholder_is_no_answer() {
    let summary =
        summary_of(&[SYSTEM, ("vendor/build.prop", "ro.product.vendor.device=oplus6877")]);
    for key in ["device", "brand", "model", "fingerprint"] {
        assert_eq!(summary.get(key), None, "{key}");
    }
}

#[test]
fn a_lone_image_gives_its_own_fingerprint() {
    let system =
        format!("{SHARED_SYSTEM}ro.product.brand=a\nro.product.name=b\nro.product.device=c");
    let summary = summary_of(&[("system/system/build.prop", &system)]);
    assert_eq!(summary["fingerprint"], "generic/mainline/qssi:14/UP1A/7:user/release-keys");
}

#[test]
fn the_vendor_has_a_patch_level_of_its_own() {
    let vendor = ("vendor/build.prop", "ro.vendor.build.security_patch=2020-03-05");
    assert_eq!(summary_of(&[SYSTEM, vendor])["vendor_security_patch"], "2020-03-05");
}

#[test]
fn the_metadata_overrules_the_properties_aloud() {
    let system =
        images::labelled("ro.product.device=board\nro.build.fingerprint=a/b/board:9/I/1:user/keys");
    for (stated, device, warnings) in [("wren", "wren", 2), ("wren,board", "board", 1)] {
        let metadata = format!("pre-device={stated}\npost-build=a/b/wren:9/I/1:user/keys");
        let members = [
            ("system.img", STORED, &system[..]),
            ("META-INF/com/android/metadata", STORED, metadata.as_bytes()),
        ];
        let summary =
            Scratch::with("ota.zip", zip(&members)).json("fwmount summary --json ota.zip");
        assert_eq!(summary["device"], device);
        assert_eq!(summary["fingerprint"], "a/b/wren:9/I/1:user/keys");
        assert_eq!(summary["warnings"].as_array().unwrap().len(), warnings);
    }
}

#[test]
fn an_unreadable_system_does_not_cost_what_vendor_says() {
    let scratch = with_phone();
    scratch.write("old/system.img", noise(1, 8192));
    let summary = scratch.json("fwmount summary --json old");
    assert_eq!(summary["device"], "wren");
    assert_has(&summary["warnings"].to_string(), &["partition system"]);
}

#[test]
fn countless_properties_are_refused() {
    let text: String = (0..50_000).map(|number| format!("{number}=1\n")).collect();
    let summary = summary_of(&[("system/build.prop", &text)]);
    assert_has(&summary["warnings"].to_string(), &["the number of properties"]);
}

#[test]
fn a_lone_boot_image_gives_what_its_ramdisk_knows() {
    for (path, key) in [
        ("default.prop", "ro.product.device"),
        ("system/etc/ramdisk/build.prop", "ro.product.bootimage.device"),
    ] {
        let scratch = with_phone();
        scratch.write(&format!("t/ramdisk/{path}"), format!("{key}=kite"));
        pack(&scratch, "t", "old");
        assert_eq!(scratch.json("fwmount summary --json old/boot.img")["device"], "kite");
    }
}

#[test]
fn the_kernel_may_be_in_a_partition_of_any_name() {
    let scratch = with_phone();
    scratch.sh("mv old/boot.img old/kern.img");
    assert_eq!(scratch.json("fwmount summary --json old")["kernel_version"], "6.1.25-test");
}

#[test]
fn the_fingerprint_of_an_older_vendor_is_not_the_phones() {
    let vendor = "ro.vendor.build.fingerprint=acme/wren/wren:11/RKQ1/7:user/release-keys";
    assert_eq!(summary_of(&[SYSTEM, ("vendor/build.prop", vendor)]).get("fingerprint"), None);
}

#[test]
fn sony_and_vivo_state_the_fingerprint_in_places_of_their_own() {
    let system =
        ("system/build.prop", "ro.build.version.sdk=26\nro.build.fingerprint=a/board/board:8");
    let sony = ("oem/system-properties/cust.prop", "ro.build.fingerprint=a/wren/wren:8");
    assert_eq!(summary_of(&[system, sony])["fingerprint"], "a/wren/wren:8");
    let vivo = ("vendor/build.prop", "ro.build.representative.fingerprint=a/wren/wren:14");
    assert_eq!(summary_of(&[SYSTEM, vivo])["fingerprint"], "a/wren/wren:14");
}

#[test]
fn a_placeholder_in_the_metadata_overrules_nothing() {
    let system = images::labelled("ro.product.device=wren");
    let metadata = b"pre-device=qssi\npost-build=qti/qssi/qssi:14/I/1:user/keys";
    let members =
        [("system.img", STORED, &system[..]), ("META-INF/com/android/metadata", STORED, metadata)];
    let summary = Scratch::with("ota.zip", zip(&members)).json("fwmount summary --json ota.zip");
    assert_eq!(summary["device"], "wren");
    assert_eq!([summary.get("brand"), summary.get("fingerprint")], [None, None]);
}
