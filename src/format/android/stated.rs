//! What the parts of a package state about the build that it holds.

use std::collections::BTreeSet;

use bstr::ByteSlice;

use super::properties::{Properties, Sourced, is_real_name};
use crate::format::{Details, decode_text};

/// The metadata of an OTA package, from the root of the tree.
pub const METADATA: &str = "META-INF/com/android/metadata";
/// The partition that has the kernel, and the kernel's banner from the top of that.
pub const KERNEL_PARTITION: &str = "boot";
pub const BANNER: &str = "kernel.d/version";
/// The banner from the top of a kernel that is not in a boot image.
pub const OWN_BANNER: &str = "version";
pub const COMMAND_LINE: &str = "cmdline";
/// A recovery's kernel need not be the one that the phone runs.
pub const RECOVERY_PARTITION: &str = "recovery";

#[derive(Default)]
pub struct Stated {
    pub device: Option<Sourced>,
    pub brand: Option<Sourced>,
    pub model: Option<Sourced>,
    pub fingerprint: Option<Sourced>,
    pub android_version: Option<Sourced>,
    pub security_patch: Option<Sourced>,
    pub vendor_security_patch: Option<Sourced>,
    pub build_date: Option<Sourced>,
}

/// Seconds since 1970, as a date in UTC.
fn as_date(seconds: Sourced) -> Option<Sourced> {
    let time = jiff::Timestamp::from_second(seconds.value.parse().ok()?).ok()?;
    Some(Sourced { value: time.to_string(), ..seconds })
}

fn metadata_value(text: &str, key: &str) -> Option<Sourced> {
    let value = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('='))?.trim();
    let source = format!("{METADATA}: {key}");
    if value.is_empty() { None } else { Some(Sourced { value: value.into(), source }) }
}

/// A fingerprint is BRAND/PRODUCT/DEVICE:RELEASE/ID/INCREMENTAL:TYPE/TAGS. A package for several
/// devices has several, and then there is no answer.
fn fingerprint_part(fingerprint: Option<&Sourced>, index: usize) -> Option<Sourced> {
    let Sourced { value, source } = fingerprint?;
    let parts: [&str; 8] = value.split(['/', ':']).collect::<Vec<_>>().try_into().ok()?;
    Some(Sourced { value: parts[index].into(), source: source.clone() })
}

impl Stated {
    pub fn by_properties(properties: &Properties) -> Self {
        Self {
            device: properties.product("device"),
            brand: properties.product("brand"),
            model: properties.product("model"),
            fingerprint: properties.fingerprint(),
            android_version: properties.build("version.release"),
            security_patch: properties.get("ro.build.version.security_patch"),
            vendor_security_patch: properties
                .get("ro.vendor.build.security_patch")
                .or_else(|| properties.get("ro.vendor.build.version.security_patch")),
            build_date: properties.build("date").or_else(|| as_date(properties.build("date.utc")?)),
        }
    }

    pub fn by_metadata(metadata: &[u8]) -> Self {
        let text = decode_text(metadata);
        let fingerprint = metadata_value(&text, "post-build");
        let device = fingerprint_part(fingerprint.as_ref(), 2);
        let is_generic = device.as_ref().is_some_and(|device| !is_real_name(device));
        Self {
            device: metadata_value(&text, "pre-device").or(device).filter(is_real_name),
            brand: fingerprint_part(fingerprint.as_ref(), 0).filter(is_real_name),
            model: None,
            vendor_security_patch: None,
            android_version: fingerprint_part(fingerprint.as_ref(), 3),
            security_patch: metadata_value(&text, "post-security-patch-level"),
            build_date: metadata_value(&text, "post-timestamp").and_then(as_date),
            fingerprint: if is_generic { None } else { fingerprint },
        }
    }

    /// `report` is what `info` says of the boot image or the payload called `name`.
    pub fn by_header(name: &str, report: &Details) -> Self {
        let get = |key: &str| {
            let value = report.get(key)?.as_str()?.into();
            Some(Sourced { value, source: format!("the header of {name}: {key}") })
        };
        Self {
            android_version: get("os_version"),
            security_patch: get("os_patch_level").or_else(|| get("security_patch_level")),
            ..Self::default()
        }
    }

    /// Takes the device and the fingerprint from `metadata` where that names others, and says so. An
    /// OTA is made for what the running phone reports, which its files may not show.
    pub fn defer_to(&mut self, metadata: &Self) -> Vec<String> {
        let mut remarks = Vec::new();
        for (what, own, stated) in [
            ("device", &mut self.device, &metadata.device),
            ("fingerprint", &mut self.fingerprint, &metadata.fingerprint),
        ] {
            let (Some(own), Some(stated)) = (own, stated) else { continue };
            if !stated.value.split([',', '|']).any(|value| value.trim() == own.value) {
                remarks.push(format!(
                    "the {what} is taken from the OTA's metadata; the properties give {} (from {})",
                    own.value, own.source
                ));
                *own = stated.clone();
            }
        }
        remarks
    }

    /// Takes from `other` what this lacks.
    pub fn or(self, other: Self) -> Self {
        Self {
            device: self.device.or(other.device),
            brand: self.brand.or(other.brand),
            model: self.model.or(other.model),
            fingerprint: self.fingerprint.or(other.fingerprint),
            android_version: self.android_version.or(other.android_version),
            security_patch: self.security_patch.or(other.security_patch),
            vendor_security_patch: self.vendor_security_patch.or(other.vendor_security_patch),
            build_date: self.build_date.or(other.build_date),
        }
    }
}

/// The release that a kernel's banner names.
pub fn kernel_release(banner: &[u8]) -> Option<String> {
    let banner = banner.to_str_lossy();
    banner.strip_prefix("Linux version ")?.split_whitespace().next().map(String::from)
}

/// The fields of an image's header that are set on purpose, and do not follow from its sections.
pub const HEADER_SETTINGS: [&str; 10] = [
    "header_version",
    "os_version",
    "os_patch_level",
    "board",
    "page_size",
    "kernel_address",
    "ramdisk_address",
    "second_address",
    "tags_address",
    "dtb_address",
];

/// Where a partition keeps its own properties, from its top.
pub const OWN_PROPERTIES: [&str; 3] = ["build.prop", "system/build.prop", "etc/build.prop"];

/// The commands with which a block OTA changes the table of the super partition.
pub const OP_LIST: &str = "dynamic_partitions_op_list";

/// The partitions that the commands in `op_list` remove, and do not add again.
pub fn removed_partitions(op_list: &[u8]) -> Vec<Vec<u8>> {
    let mut removed = BTreeSet::new();
    for line in decode_text(op_list).lines() {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["remove", name] => _ = removed.insert(name.as_bytes().to_vec()),
            ["add", name, _group] => _ = removed.remove(name.as_bytes()),
            _ => {}
        }
    }
    removed.into_iter().collect()
}

/// Where a block OTA keeps a patch to a partition that its script applies, and fwmount does not.
pub fn script_patches(partition: &[u8]) -> [Vec<u8>; 2] {
    [[partition, b".img.p"].concat(), [b"patch/", partition, b".img.p"].concat()]
}
