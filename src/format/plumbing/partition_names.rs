//! What a file's name says about the partition in it.

use super::names::without_compression_suffix;

/// Samsung names some images `NAME.img.ext4`.
const IMAGE_SUFFIXES: [&[u8]; 3] = [b".img", b".simg", b".img.ext4"];
/// What TWRP calls its copy of a raw partition.
const BACKUP_SUFFIXES: [&[u8]; 3] = [b".emmc.win", b".mmc.win", b".mtd.win"];
/// What flashing tools call a dump, and everybody else any file at all.
const DUMP_SUFFIX: &[u8] = b".bin";
const VAGUE_SUFFIXES: [&[u8]; 7] =
    [b".e01", b".raw", b".dd", b".dump", b".ext4", b".erofs", b".f2fs"];

/// What a file's name says about its being a partition.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hint {
    /// `boot.img`: it is one.
    Image,
    /// `BOOT.IMG` or `boot.emmc.win`: it is one, but a `boot.img` has the better right to the name.
    Backup,
    /// `boot.bin`: it is one if it looks like one, or if another such file in its folder does.
    Dump,
    /// `boot`, `system.raw` or wget's `boot.img.1`: it is one if it looks like one.
    Vague,
    /// Any other name: it is one only if it is a disk image, and keeps its whole name.
    None,
}

impl Hint {
    /// Whether the name makes a file a partition, unless that is a package.
    pub fn is_certain(self) -> bool {
        matches!(self, Self::Image | Self::Backup)
    }
}

/// A file's name, read as that of a partition.
#[derive(Clone)]
pub struct ParsedName {
    /// With its slot suffix, if it has one.
    pub stem: Vec<u8>,
    pub hint: Hint,
}

/// Whether `stem` can be the name of a file.
pub fn is_usable(stem: &&[u8]) -> bool {
    !matches!(*stem, b"" | b"." | b"..")
}

pub fn without_compression(mut file: &[u8]) -> &[u8] {
    while let Some(stem) = without_compression_suffix(file) {
        file = stem;
    }
    file
}

/// `name` without the `.1` that wget adds to a second download.
fn without_download_number(name: &[u8]) -> Option<&[u8]> {
    let dot = name.iter().rposition(|&byte| byte == b'.')?;
    let is_number =
        matches!(&name[dot + 1..], [b'1'..=b'9', rest @ ..] if rest.iter().all(u8::is_ascii_digit));
    is_number.then(|| &name[..dot])
}

/// `system` for Sony's `system.sin` and `system_X-FLASH-ALL-B083.sin`.
fn sony_partition(name: &[u8]) -> Option<&[u8]> {
    let stem = name.strip_suffix(b".sin")?;
    let noise =
        [&b"_X-FLASH"[..], b"_S1-"].into_iter().find_map(|mark| memchr::memmem::find(stem, mark));
    Some(&stem[..noise.unwrap_or(stem.len())]).filter(is_usable)
}

impl ParsedName {
    pub fn of(file: &[u8]) -> Self {
        let name = without_compression(file);
        let stem = IMAGE_SUFFIXES.iter().find_map(|suffix| name.strip_suffix(*suffix));
        if let Some(stem) = stem.filter(is_usable) {
            return Self { stem: stem.to_vec(), hint: Hint::Image };
        }
        let other_suffixes: [(&[&[u8]], Hint); 4] = [
            (&IMAGE_SUFFIXES, Hint::Backup),
            (&BACKUP_SUFFIXES, Hint::Backup),
            (&[DUMP_SUFFIX], Hint::Dump),
            (&VAGUE_SUFFIXES, Hint::Vague),
        ];
        for (suffixes, hint) in other_suffixes {
            if let Some(stem) = stem_in_any_case(name, suffixes) {
                return Self { stem, hint };
            }
        }
        if let Some(download) = without_download_number(name)
            && let Some(stem) = stem_in_any_case(download, &IMAGE_SUFFIXES)
        {
            return Self { stem, hint: Hint::Vague };
        }
        if let Some(stem) = sony_partition(name) {
            return Self { stem: stem.to_vec(), hint: Hint::Vague };
        }
        let hint = if name.contains(&b'.') { Hint::None } else { Hint::Vague };
        Self { stem: name.to_vec(), hint }
    }
}

fn stem_in_any_case(name: &[u8], suffixes: &[&[u8]]) -> Option<Vec<u8>> {
    let lower = name.to_ascii_lowercase();
    let lower_stem =
        suffixes.iter().find_map(|suffix| lower.strip_suffix(*suffix)).filter(is_usable)?;
    let stem = &name[..lower_stem.len()];
    // FAT and DOS-era tools write names in capitals.
    let is_capitals = !stem.iter().any(u8::is_ascii_lowercase);
    Some(if is_capitals { lower_stem } else { stem }.to_vec())
}

/// Whether `file` is an application: a zip that holds no partitions, and of which a package may
/// have thousands.
pub fn is_application(file: &[u8]) -> bool {
    [".apk", ".jar", ".apex", ".capex"].iter().any(|suffix| file.ends_with(suffix.as_bytes()))
}

/// Whether the name `file` says that it is the image of `partition`, in whichever slot.
pub fn is_image_of(file: &[u8], partition: &str) -> bool {
    let parsed_name = ParsedName::of(file);
    let plain = partition.strip_suffix("_a").or_else(|| partition.strip_suffix("_b"));
    let stem = parsed_name.stem;
    parsed_name.hint.is_certain()
        && (stem == partition.as_bytes() || plain.map(str::as_bytes) == Some(&stem))
}

/// Whether what is flashed to `partition` is an archive of images, as HTC's bootloader takes it.
pub fn is_whole_update(partition: &[u8]) -> bool {
    partition == b"zip"
}
