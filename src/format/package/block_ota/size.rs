//! The size of the image, which a transfer list does not state.

use super::{Files, list::BLOCK, replay::Before};
use crate::{
    error::Result,
    format::{boot::avb::Vbmeta, decode_text, file_system::ext4},
    limits::MIB,
    source::{Origin, Src},
};

/// The size that the package gives the partition. Lists from third-party tools may stop short of
/// it.
fn resized_to(files: &Files) -> Option<u64> {
    let bytes =
        files.op_list.as_ref()?.stored().ok()?.read_all("the list of partitions", MIB).ok()?;
    decode_text(&bytes).lines().rev().find_map(|line| {
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["resize", name, size] if name == files.partition => size.parse().ok(),
            _ => None,
        }
    })
}

/// The size that an ext4 superblock gives, if that is near the start of `new.dat`.
fn file_system_size(image: &Src) -> Option<u64> {
    // Compressed data would have to be decoded up to the superblock, wherever that lies.
    let origin = image.span_at(ext4::SUPERBLOCK_OFFSET).ok()??.origin;
    if !matches!(origin, Origin::Raw { offset, .. } if offset < 16 * MIB) {
        return None;
    }
    ext4::size_in_superblock(image)
}

/// The size of the image, of which `listed` is as much as the list names.
pub fn of_image(files: &Files, listed: &Src, before: &Before) -> Result<u64> {
    let named = listed.len()?;
    Ok(named.max(match before {
        Before::Nothing => resized_to(files).or_else(|| file_system_size(listed)).unwrap_or(0),
        Before::Old(old) => resized_to(files).unwrap_or(old.len()?),
        Before::Unknown(_) => match resized_to(files).or_else(|| file_system_size(listed)) {
            Some(size) => size,
            // An AVB footer is always at the very end of its partition.
            None if matches!(Vbmeta::from_footer(listed), Ok(Some(_))) => named,
            // The old image may be longer. A last block that cannot be read keeps the named part
            // from passing for the whole image.
            None => named + BLOCK,
        },
    }))
}
