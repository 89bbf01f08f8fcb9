//! Where a phone mounts its partitions.

pub const SYSTEM: &str = "system";
pub const APEX: &str = "apex";

/// The partitions that are known to be mounted at `/NAME`, and so must hold a file system. These
/// are also the ones that may have APEXes, the later overriding the earlier.
pub const STANDARD: [&str; 5] = [SYSTEM, "system_ext", "product", "vendor", "odm"];

/// A phone without such a partition has a link of its name, to a folder in /system.
pub const MAY_LIE_IN_SYSTEM: [&str; 3] = ["system_ext", "product", "vendor"];

/// Partitions with a file system that a phone mounts elsewhere, or not at all.
const ELSEWHERE: [&str; 8] =
    ["system_other", "userdata", "modem", "bluetooth", "dsp", "persist", "logfs", "apnhlos"];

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
    !ELSEWHERE.iter().any(|name| name.as_bytes() == partition) && !partition.contains(&b'~')
}

/// Whether a folder of this name in a package holds a phone's own files.
pub fn is_folder_of_phone(name: &[u8]) -> bool {
    must_have_files(name) || matches!(name, b"data" | b"sdcard")
}
