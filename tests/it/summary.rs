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
    assert_eq!(scratch.json("fwmount summary --json old")["model"], "mainline");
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
