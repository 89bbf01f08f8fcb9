//! `verify` holds partitions against their vbmeta.

use crate::common::{
    avb::*, boot_images::boot_v4, images::verity_root, payload::sha256, signing::with_keys, *,
};

#[test]
fn the_signature_and_the_hash_in_a_footer_are_checked() {
    let scratch = with_keys();
    let data = noise(1, 8192);
    let image =
        with_footer(&data, &vbmeta(Some((&scratch, "rsa")), &hash_descriptor("boot", &data)));
    assert_catches_flips("avb-hash", &image, &[5000]);
    assert_catches_flips(
        "avb-signature",
        &image,
        &[8192 + 31, 8192 + 119, 8192 + 256, 8192 + 300, 8192 + 576 + 140],
    );
    scratch.write("boot.img", image);
    let footer = &scratch.json("fwmount info --json boot.img")["avb_footer"];
    assert_eq!(from_hex(footer["key_sha256"].as_str().unwrap()), sha256(&avb_key(&scratch, "rsa")));
    assert_eq!(footer["descriptors"][0]["partition"], "boot");
}

#[test]
fn hash_trees_made_by_veritysetup_are_checked() {
    let data = mixed(1, 300 * 4096);
    for algorithm in ["sha1", "sha256", "sha512"] {
        let scratch = Scratch::with("data", &data);
        let root = verity_root(&scratch, &format!("-h {algorithm} --salt 73616c74 data tree"));
        let tree = scratch.read("tree");
        let descriptor = hashtree_descriptor("odm", algorithm, &data, &tree, &from_hex(&root));
        let image = with_footer(&[&data[..], &tree].concat(), &vbmeta(None, &descriptor));
        assert_catches_flips("avb-hashtree", &image, &[data.len() - 1, data.len() + 5000]);
        Scratch::with("a.img", image).assert_status("a.img", "avb-signature", "not checked");
    }
}

#[test]
fn vbmeta_is_checked_against_the_partitions_present() {
    let scratch = with_keys();
    let data = noise(1, 8192);
    let chaining_to = |key: &[u8]| {
        let descriptors = [hash_descriptor("odm", &data), chain_descriptor("system", key)];
        vbmeta(Some((&scratch, "rsa")), &descriptors.concat())
    };
    scratch.write("vbmeta.img", chaining_to(&avb_key(&scratch, "other")));
    scratch.write("super.img", lp::simple("odm_a", &data));
    scratch.write("system.img", with_footer(&data, &vbmeta(Some((&scratch, "other")), &[])));
    for check in ["avb-hash", "avb-chain"] {
        scratch.assert_status("vbmeta.img", check, "not checked");
        scratch.assert_status("*.img", check, "passed");
    }
    scratch.write("super.img", lp::simple("odm_a", &flipped(data.clone(), 5)));
    scratch.write("vbmeta.img", chaining_to(&flipped(avb_key(&scratch, "other"), 100)));
    for check in ["avb-hash", "avb-chain"] {
        scratch.assert_status("*.img", check, "failed");
    }
}

#[test]
fn a_footer_with_two_digests_is_checked_by_its_own_whatever_the_file_is_called() {
    let data = boot_v4(&noise(1, 4096), b"");
    for other_len in [100, data.len()] {
        let descriptors =
            [hash_descriptor("dtbo", &noise(2, other_len)), hash_descriptor("boot", &data)];
        assert_catches_flips(
            "avb-hash",
            &with_footer(&data, &vbmeta(None, &descriptors.concat())),
            &[5000],
        );
    }
}

#[test]
fn a_vbmeta_is_checked_against_dumps() {
    let data = noise(1, 8192);
    for (vbmeta_name, name) in
        [("vbmeta.bin", "logo.bin"), ("vbmeta.img", "logo.bin"), ("VBMETA.IMG", "LOGO.IMG")]
    {
        let scratch = Scratch::with(vbmeta_name, vbmeta(None, &hash_descriptor("logo", &data)));
        scratch.write(name, &data);
        scratch.assert_status(".", "avb-hash", "passed");
        scratch.write(name, flipped(data.clone(), 5));
        scratch.assert_status(".", "avb-hash", "failed");
    }
}

#[test]
fn a_vbmeta_is_held_only_against_its_own_slot() {
    let current = noise(1, 8192);
    let scratch = Scratch::with("super.img", lp::simple("system_a", &current));
    scratch.write("vbmeta_a.img", vbmeta(None, &hash_descriptor("system", &current)));
    scratch.write("vbmeta_b.img", vbmeta(None, &hash_descriptor("system", &noise(2, 8192))));
    let statuses: Vec<_> =
        scratch.findings(".", "avb-hash").into_iter().map(|found| found.0).collect();
    assert_eq!(statuses, ["passed", "not checked"]);
    scratch.write("system_b.img", &current);
    scratch.assert_status(".", "avb-hash", "failed");
}

#[test]
fn a_partition_that_is_a_gzip_file_is_checked_as_stored() {
    let logo = filter("gzip", &mixed(1, 9000));
    let padded_logo = padded(logo, 8192);
    let descriptor = hash_descriptor("logo", &padded_logo);
    assert_catches_flips(
        "avb-hash",
        &with_footer(&padded_logo, &vbmeta(None, &descriptor)),
        &[8000],
    );

    let scratch = Scratch::with("logo.img", padded_logo);
    scratch.write("vbmeta.img", vbmeta(None, &descriptor));
    scratch.assert_status(".", "avb-hash", "passed");
}
