//! Where a phone mounts its partitions.

use bstr::ByteSlice;

use crate::format::names::is_safe;

pub const SYSTEM: &str = "system";
pub const APEX: &str = "apex";

/// The partitions that are known to be mounted at `/NAME`, and so must hold a file system. These
/// are also the ones that may have APEXes, the later overriding the earlier.
pub const STANDARD: [&str; 5] = [SYSTEM, "system_ext", "product", "vendor", "odm"];

/// An older phone has a link of this name to a folder in /system, unless it has such a partition.
pub const LINKED_INTO_SYSTEM: [&str; 4] = ["etc", "system_ext", "product", "vendor"];

/// Partitions with a file system that a phone mounts elsewhere, or not at all.
const ELSEWHERE: &[&str] = &[
    "system_other",
    "userdata",
    "persist",
    "logfs",
    "efs",
    "efs_backup",
    "sec_efs",
    "nvdata",
    "nvcfg",
    "protect1",
    "protect2",
    "prodnv",
    "prodpersist",
    "tzapp",
    "qmcs",
    "vm-bootsys",
    "oplusreserve2",
    "opporeserve2",
];
/// The same for firmware, by the start of the partition's name or of the name of its file.
const FIRMWARE: &[&str] = &[
    "modem",
    "non-hlos",
    "non_hlos",
    "nonhlos",
    "apnhlos",
    "bluetooth",
    "btfm",
    "dsp",
    "adspso",
    "firmware",
];

/// Vendors' own partitions, by the start of their names. A folder may be one without a `build.prop`.
const VENDORS_OWN: [&str; 8] =
    ["my_", "tr_", "mi_ext", "oem", "cust", "prism", "optics", "preload"];

/// A folder that has one of these beside `system/` is a phone's root.
pub const SIGNS_OF_A_ROOT: [&str; 6] = [INIT, "init.rc", "init.environ.rc", APEX, "bin", "etc"];
/// The folders of a root that only a running phone fills.
pub const FILLED_AT_RUN_TIME: [&str; 10] =
    [APEX, "data", "cache", "metadata", "dev", "proc", "sys", "mnt", "storage", "linkerconfig"];

/// The root of a phone that does not have system as its root, from `by-name/`.
pub const RAMDISK: &str = "boot/ramdisk.d";
/// A ramdisk is a root only if it has this.
pub const INIT: &str = "init";
/// Only a system partition that is mounted at /system has this at its top.
pub const BUILD_PROP: &str = "build.prop";

pub fn must_have_files(partition: &[u8]) -> bool {
    STANDARD.iter().any(|name| name.as_bytes() == partition) || partition.ends_with(b"_dlkm")
}

/// Whether a file system in `partition` appears under that name. So do vendors' own.
pub fn is_mounted_by_name(partition: &[u8]) -> bool {
    let name = partition.to_str_lossy().to_lowercase();
    let is_firmware = FIRMWARE.iter().any(|start| name.starts_with(start));
    !is_firmware && !ELSEWHERE.contains(&&*name) && !name.contains('~')
}

/// Whether a folder of this name beside `system/` is a partition.
pub fn is_folder_of_partition(name: &[u8]) -> bool {
    must_have_files(name) || VENDORS_OWN.iter().any(|start| name.starts_with(start.as_bytes()))
}

pub fn is_init_script(name: &[u8]) -> bool {
    name.starts_with(b"init.") && name.ends_with(b".rc")
}

/// The name and the target of each link that an init script makes at the root as the phone starts.
pub fn links_at_root(script: &[u8]) -> Vec<(Vec<u8>, Vec<u8>)> {
    let mut links = Vec::new();
    let mut is_at_start = false;
    for line in script.to_str_lossy().lines() {
        let words = line.split_whitespace().take_while(|word| !word.starts_with('#'));
        match words.collect::<Vec<_>>()[..] {
            ["on", trigger] => is_at_start = !trigger.contains(':') && trigger != "charger",
            ["on" | "service", ..] => is_at_start = false,
            ["symlink", target, path] if is_at_start && !line.contains(['$', '\0']) => {
                let name = path.strip_prefix('/').filter(|name| is_safe(name.as_bytes()));
                links.extend(name.map(|name| (name.into(), target.into())));
            }
            _ => {}
        }
    }
    links
}

/// Whether a folder of this name in a package holds a phone's own files.
pub fn is_folder_of_phone(name: &[u8]) -> bool {
    must_have_files(name) || matches!(name, b"data" | b"sdcard")
}
