//! The files that only serve to deliver a build. `docs/tree.md` has the same list.
//!
//! `diff` does not compare these, so a name belongs here only if no phone runs or keeps its file.

use bstr::ByteSlice;

use crate::error::Result;

/// Patterns for [`matches()`], in lower case.
const NAMES: &[&str] = &[
    // Scripts, and what their tools read.
    "flash*.sh",
    "flash*.bat",
    "flash*.cmd",
    "android-info.txt",
    "payload_properties.txt",
    "care_map.*",
    "apex_info.pb",
    "compatibility.zip",
    "dynamic_partitions_op_list",
    "package-file",
    // Signatures and checksums.
    "*.md5",
    "*.sha1",
    "*.sha2",
    "*.sha256",
    "*.sig",
    "*.cms",
    "*.verify",
    "md5sum*",
    "sha1sum*",
    "sha256sum*",
    "checksum.ini",
    "crclist.txt",
    "sparsecrclist.txt",
    "all-in-one-signature.bin",
    "sha256rsa",
    "crc",
    // Templates of partition tables.
    "gpt_main*.bin",
    "gpt_backup*.bin",
    "gpt_both*.bin",
    "gpt_empty*.bin",
    "patch?.xml",
    "partition.xml",
    "*.pit",
    "sys_partition.fex",
    FILLER,
];
/// Qualcomm's lists write these over what is to be blank.
const FILLER: &str = "zeros_*.bin";

/// What signs and runs an update, by its path from `META-INF/`.
const IN_META_INF: &[&str] = &[
    "manifest.mf",
    "*.sf",
    "*.rsa",
    "*.dsa",
    "*.ec",
    "com/android/*",
    "com/google/android/update-binary",
    "com/google/android/updater-script",
];

/// `pattern` may have one `*`, which stands for anything, or one `?`, which stands for a number.
fn matches(pattern: &str, name: &str) -> bool {
    let Some((start, end)) = pattern.split_once(['*', '?']) else { return pattern == name };
    let middle = name.strip_prefix(start).and_then(|rest| rest.strip_suffix(end));
    middle.is_some_and(|middle| pattern.contains('*') || middle.parse::<u32>().is_ok())
}

/// Whether the file at `path` in a package is packaging by its name.
pub fn is_packaging(path: &[u8]) -> bool {
    let path = format!("/{}", path.to_str_lossy().to_lowercase());
    if let Some((_, inside)) = path.split_once("/meta-inf/") {
        return IN_META_INF.iter().any(|pattern| matches(pattern, inside));
    }
    let name = path.rsplit('/').next().unwrap_or_default();
    NAMES.iter().any(|pattern| matches(pattern, name))
}

/// Whether a file that is named as packaging is may be a package instead. Samsung's end in a checksum.
pub fn may_be_package(name: &[u8]) -> bool {
    name.to_ascii_lowercase().ends_with(b".md5")
}

/// For a file that has not opened as a package. Fails if it is named as Samsung's tars are, and is
/// not just the checksum of one.
pub fn refuse_damaged_package(name: &[u8], head: &[u8]) -> Result<()> {
    let is_checksum = head.get(..32).is_some_and(|sum| sum.iter().all(u8::is_ascii_hexdigit));
    let is_named_so = name.to_ascii_lowercase().ends_with(b".tar.md5");
    ensure!(
        !is_named_so || is_checksum || head.starts_with(b"MD5 ("),
        Damaged,
        "it has no tar header at byte 0"
    );
    Ok(())
}

pub fn is_filler(name: &[u8]) -> bool {
    matches(FILLER, &name.to_str_lossy().to_lowercase())
}

pub fn is_meta_folder(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"META-INF")
}
