//! What vendors' builds do that AOSP's init does not. This is data, taken from real phones.

/// The files that a vendor's init loads after the standard ones, and that override those.
pub struct FurtherFiles {
    /// A build is this vendor's if it has one of these.
    pub signs: &'static [&'static str],
    pub files: &'static [&'static str],
}

pub const FURTHER_FILES: [FurtherFiles; 2] = [
    // Oppo, OnePlus and Realme.
    FurtherFiles {
        signs: &["my_product/build.prop", "my_manifest/build.prop"],
        files: &["odm/build.prop", "my_product/build.prop", "my_manifest/build.prop"],
    },
    // Sony.
    FurtherFiles {
        signs: &["oem/system-properties/cust.prop"],
        files: &["oem/system-properties/cust.prop"],
    },
];

/// Vivo states the fingerprint under this key, and it differs from the one that init would join.
pub const OTHER_FINGERPRINT_KEY: &str = "ro.build.representative.fingerprint";

/// The start of a path on the phone, and where those files are if nothing is mounted there.
pub const OTHER_PLACES: [(&str, &str); 6] = [
    ("mnt/vendor/my_", "my_"),
    // Vivo mounts its partition cust at /oem.
    ("oem/", "cust/"),
    // A dump may have lost the links that stand for partitions which the phone does not have.
    ("odm/", "vendor/odm/"),
    ("vendor/", "system/vendor/"),
    ("product/", "system/product/"),
    ("system_ext/", "system/system_ext/"),
];

/// What an image that serves many phones has in the place of a brand, a name or a model.
const PLACEHOLDERS: [&str; 10] =
    ["alps", "android", "common", "generic", "mainline", "oplus", "ossi", "qti", "ssi", "unknown"];
const PLACEHOLDER_STARTS: [&str; 10] = [
    "generic_",
    "generic ",
    "gsi",
    "mainline_",
    "missi",
    "mssi",
    "oplus_mssi",
    "qssi",
    "sys_",
    "tssi",
];
/// These are followed by the number of a chip.
const CHIP_STARTS: [&str; 2] = ["oplus", "oppo"];

pub fn is_placeholder(value: &str) -> bool {
    let value = value.to_lowercase();
    let mut chips = CHIP_STARTS.iter().filter_map(|start| value.strip_prefix(start));
    PLACEHOLDERS.contains(&&*value)
        || PLACEHOLDER_STARTS.iter().any(|start| value.starts_with(start))
        || chips.any(|number| number.parse::<u32>().is_ok())
}
