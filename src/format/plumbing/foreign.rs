//! Containers that fwmount knows but does not read, so that the refusal can say what to do.

use crate::source::Fields;

const UNPACK: &str = "unpack it with a tool for that format, then mount the images in it";
const DECRYPT: &str = "decrypt it first, then mount the result";
const ARCHIVE: &str = "unpack it with 7-Zip, then mount the folder";
const LONE_GPT: &str = "a GPT that is damaged or comes without its disk";
const WHOLE_DISK: &str = "give fwmount the whole disk, or the folder of the package";
const SEGMENTS: &str = "put all segments in one folder, as NAME.E01, NAME.E02 and so on";
const RESTORE: &str = "split it into its .win files with a tool such as twrpabx, then mount those";
const DOWNLOAD: &str = "the download went wrong, so fetch the file again";

/// The offset, the magic, what the file is, and what to do with it.
const BY_MAGIC: &[(usize, &[u8], &str, &str)] = &[
    (0, b"OPPOENCRYPT!", "an encrypted Oppo or Realme .ozip", DECRYPT),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7z archive", ARCHIVE),
    (0, b"Rar!\x1a\x07", "a RAR archive", ARCHIVE),
    (0, b"EVF\x09\x0d\x0a", "one of several segments of an E01 file", SEGMENTS),
    (0, b"EVF2\x0d\x0a", "an Ex01 evidence file", "convert it to E01 or raw with ewfexport"),
    (0, b"TWRP\0\0\0\0twstream", "a TWRP backup made over adb", RESTORE),
    (0, b"hsqs", "a SquashFS image", "mount it with squashfuse"),
    (0, b"UBI#", "a UBI image", UNPACK),
    (512, b"EFI PART", LONE_GPT, WHOLE_DISK),
    (4096, b"EFI PART", LONE_GPT, WHOLE_DISK),
    (0, b"<!DOCTYPE html", "a web page", DOWNLOAD),
    (0, b"<!doctype html", "a web page", DOWNLOAD),
    (0, b"<html", "a web page", DOWNLOAD),
    (0, b"version https://git-lfs", "a Git LFS pointer", "fetch the real file with `git lfs pull`"),
];

/// These have no magic that tells them, so only the name does.
const BY_SUFFIX: &[(&str, &str, &str)] = &[
    (".ofp", "an encrypted Oppo or Realme .ofp", DECRYPT),
    (".ops", "an encrypted OnePlus .ops", DECRYPT),
    (".enc2", "an encrypted Samsung download", DECRYPT),
    (".enc4", "an encrypted Samsung download", DECRYPT),
    (".kdz", "probably an old, encrypted LG .kdz", DECRYPT),
    (".pac", "probably an encrypted Unisoc .pac", DECRYPT),
    (".sin", "probably a Sony .sin of version 1 or 2", UNPACK),
];

/// What a file in no supported format is, and what to do with it.
pub fn advice(name: &str, head: &[u8]) -> Option<String> {
    let name = name.to_lowercase();
    let by_magic = BY_MAGIC.iter().find(|(offset, magic, ..)| head.has(*offset, magic));
    let by_suffix = BY_SUFFIX.iter().find(|(suffix, ..)| name.ends_with(suffix));
    let is_boot_image =
        name.contains("boot") || name.contains("kernel") || name.contains("recovery");
    let (what, cure) = match (by_magic, by_suffix) {
        (Some(&(_, _, what, cure)), _) | (_, Some(&(_, what, cure))) => (what, cure),
        _ if is_boot_image && head.starts_with(b"\x7fELF") => {
            ("probably one of Sony's ELF boot images", UNPACK)
        }
        _ if name.ends_with(".img") && has_encrypted_padding(head) => {
            ("probably an encrypted Allwinner image", DECRYPT)
        }
        _ => return None,
    };
    Some(format!("this is {what}, which fwmount does not read; {cure}"))
}

/// Allwinner encrypts its header of 1024 bytes in blocks of 16, each on its own. So the zeros that
/// fill most of the header become one block that repeats.
fn has_encrypted_padding(head: &[u8]) -> bool {
    let Some(header) = head.get(..1024) else { return false };
    let (fields, padding) = header.as_chunks::<16>().0.split_at(8);
    let is_pattern = padding[0].chunks(4).all(|word| *word == padding[0][..4]);
    !is_pattern && fields[0] != padding[0] && padding.iter().all(|block| *block == padding[0])
}

/// Whether a 7z or RAR archive starts anywhere in `bytes`, as it does in a self-extractor.
pub fn has_archive(bytes: &[u8]) -> bool {
    let mut archives = BY_MAGIC.iter().filter(|(.., cure)| *cure == ARCHIVE);
    archives.any(|(_, magic, ..)| memchr::memmem::find(bytes, magic).is_some())
}

pub fn is_web_page(head: &[u8]) -> bool {
    let start = head.trim_ascii_start();
    let start = start[..start.len().min(16)].to_ascii_lowercase();
    start.starts_with(b"<!doctype html") || start.starts_with(b"<html")
}
