//! Containers that fwmount knows but does not read, so that the refusal can say what to do.

use Nature::{Image, Package, Page, Pointer, Program, Table};

use crate::source::Fields;

const UNPACK: &str = "unpack it with a tool for that format, then mount the images in it";
const DECRYPT: &str = "decrypt it first, then mount the result";
const ARCHIVE: &str = "unpack it with 7-Zip, then mount the folder";
const EXPORT: &str = "convert it to E01 or raw with ewfexport";
const PULL: &str = "fetch the real file with `git lfs pull`";
const WHOLE_DISK: &str = "give fwmount the whole disk, or the folder of the package";
const SEGMENTS: &str = "put all segments in one folder, as NAME.E01, NAME.E02 and so on";
const RESTORE: &str = "split it into its .win files with a tool such as twrpabx, then mount those";
const DOWNLOAD: &str = "the download went wrong, so fetch the file again";

/// What a file in no supported format is to the package that holds it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Nature {
    /// It may hold partitions.
    Package,
    /// It can be flashed, though its files cannot be shown.
    Image,
    /// It may be an image, but so many programs look the same that nothing is made of it.
    Program,
    /// It is a partition table, which either comes alone or is that of a damaged disk.
    Table,
    /// It is a page, which may stand where the download of a file failed.
    Page,
    /// It stands in the place of a file that is not there.
    Pointer,
}

/// A kind of file that fwmount knows but does not read.
#[derive(Clone, Copy)]
pub struct Foreign {
    pub nature: Nature,
    what: &'static str,
    cure: &'static str,
}

const fn known(nature: Nature, what: &'static str, cure: &'static str) -> Foreign {
    Foreign { nature, what, cure }
}

/// Allwinner's packer has one key, so the start of its header always encrypts to this.
const ENCRYPTED_IMAGEWTY: &[u8] =
    b"\x36\xd7\xa9\x54\xf5\x98\xaa\xaf\x76\x57\x5e\x5f\x54\xa3\x15\x5d";

const LONE_GPT: Foreign =
    known(Table, "a GPT that is damaged or comes without its disk", WHOLE_DISK);
const WEB_PAGE: Foreign = known(Page, "a web page", DOWNLOAD);

/// The offset and the magic of each.
const BY_MAGIC: &[(usize, &[u8], Foreign)] = &[
    (0, b"OPPOENCRYPT!", known(Package, "an encrypted Oppo or Realme .ozip", DECRYPT)),
    (0, b"7z\xbc\xaf\x27\x1c", known(Package, "a 7z archive", ARCHIVE)),
    (0, b"Rar!\x1a\x07", known(Package, "a RAR archive", ARCHIVE)),
    (0, b"EVF\x09\x0d\x0a", known(Package, "one of several segments of an E01 file", SEGMENTS)),
    (0, b"EVF2\x0d\x0a", known(Package, "an Ex01 evidence file", EXPORT)),
    (0, b"TWRP\0\0\0\0twstream", known(Package, "a TWRP backup made over adb", RESTORE)),
    (0, ENCRYPTED_IMAGEWTY, known(Package, "an encrypted Allwinner image", DECRYPT)),
    (0, b"hsqs", known(Image, "a SquashFS image", "mount it with squashfuse")),
    (0, b"UBI#", known(Image, "a UBI image", UNPACK)),
    (512, b"EFI PART", LONE_GPT),
    (4096, b"EFI PART", LONE_GPT),
    (0, b"<!DOCTYPE html", WEB_PAGE),
    (0, b"<!doctype html", WEB_PAGE),
    (0, b"<html", WEB_PAGE),
    (0, b"version https://git-lfs", known(Pointer, "a Git LFS pointer", PULL)),
];

/// These have no magic that tells them, so only the name does.
const BY_SUFFIX: &[(&str, Foreign)] = &[
    (".ofp", known(Package, "an encrypted Oppo or Realme .ofp", DECRYPT)),
    (".ops", known(Package, "an encrypted OnePlus .ops", DECRYPT)),
    (".enc2", known(Package, "an encrypted Samsung download", DECRYPT)),
    (".enc4", known(Package, "an encrypted Samsung download", DECRYPT)),
    (".kdz", known(Package, "probably an old, encrypted LG .kdz", DECRYPT)),
    (".pac", known(Package, "probably an encrypted Unisoc .pac", DECRYPT)),
    (".sin", known(Package, "probably a Sony .sin of version 1 or 2", UNPACK)),
];

impl Foreign {
    /// What a file in no supported format is, if that is known.
    pub fn identify(name: &str, head: &[u8]) -> Option<Self> {
        let name = name.to_lowercase();
        if let Some((.., kind)) = BY_MAGIC.iter().find(|(at, magic, _)| head.has(*at, magic)) {
            return Some(*kind);
        }
        if let Some((_, kind)) = BY_SUFFIX.iter().find(|(suffix, _)| name.ends_with(suffix)) {
            return Some(*kind);
        }
        let is_boot_image = ["boot", "kernel", "recovery"].iter().any(|word| name.contains(word));
        if is_boot_image && head.starts_with(b"\x7fELF") {
            return Some(known(Program, "probably one of Sony's ELF boot images", UNPACK));
        }
        if name.ends_with(".img") && has_encrypted_padding(head) {
            return Some(known(Package, "probably an encrypted Allwinner image", DECRYPT));
        }
        None
    }

    /// Says what it is, and what to do with it.
    pub fn advice(&self) -> String {
        format!("this is {}, which fwmount does not read; {}", self.what, self.cure)
    }
}

/// Other packers encrypt all of Allwinner's header of 1024 bytes in blocks of 16, each on its own. So the zeros that
/// fill most of the header become one block that repeats.
fn has_encrypted_padding(head: &[u8]) -> bool {
    let Some(header) = head.get(..1024) else { return false };
    let (fields, padding) = header.as_chunks::<16>().0.split_at(8);
    let is_pattern = padding[0].chunks(4).all(|word| *word == padding[0][..4]);
    !is_pattern && fields[0] != padding[0] && padding.iter().all(|block| *block == padding[0])
}

/// Whether a 7z or RAR archive starts anywhere in `bytes`, as it does in a self-extractor.
pub fn has_archive(bytes: &[u8]) -> bool {
    let mut archives = BY_MAGIC.iter().filter(|(.., kind)| kind.cure == ARCHIVE);
    archives.any(|(_, magic, ..)| memchr::memmem::find(bytes, magic).is_some())
}

pub fn is_web_page(head: &[u8]) -> bool {
    let start = head.trim_ascii_start();
    let start = start[..start.len().min(16)].to_ascii_lowercase();
    start.starts_with(b"<!doctype html") || start.starts_with(b"<html")
}
