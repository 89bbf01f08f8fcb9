//! Samsung's tars need no list: Odin flashes each member at their top, whatever it holds.

use std::collections::HashSet;

use bstr::ByteSlice;

use crate::{
    error::Result,
    format::{
        flash_list::Flash,
        layers,
        names::without_compression_suffix,
        packaging,
        partition_names::{Hint, ParsedName},
        set::{FolderView, Found},
    },
};

/// The slots of Odin, after which Samsung names its tars.
const SLOTS: [&str; 6] = ["ap", "bl", "cp", "csc", "home_csc", "userdata"];
/// Only Samsung compresses such files one by one, so they tell a tar that has been renamed.
const OWN_SUFFIXES: [&str; 4] = [".bin.lz4", ".elf.lz4", ".mbn.lz4", ".melf.lz4"];
/// What people pack beside the images.
const NOT_FLASHED: [&str; 8] = [".zip", ".tar", ".tgz", ".txz", ".tbz2", ".7z", ".rar", ".txt"];

fn is_odin_tar(name: &[u8]) -> bool {
    let name = without_compression_suffix(name).unwrap_or(name).to_str_lossy().to_lowercase();
    let starts_with_slot = SLOTS
        .iter()
        .any(|slot| name.strip_prefix(slot).is_some_and(|rest| rest.starts_with(['_', '.'])));
    name.ends_with(".tar.md5") || (starts_with_slot && name.ends_with(".tar"))
}

fn has_suffix(name: &[u8], suffixes: &[&str]) -> bool {
    let name = name.to_ascii_lowercase();
    suffixes.iter().any(|suffix| name.ends_with(suffix.as_bytes()))
}

/// The table that Odin goes by is seldom in the same tar, so a file's name stands for its partition.
fn partition_of(name: &[u8]) -> Vec<u8> {
    let ParsedName { mut stem, hint } = ParsedName::of(name);
    if hint == Hint::None
        && let Some(dot @ 1..) = stem.rfind_byte(b'.')
    {
        stem.truncate(dot);
    }
    stem
}

pub fn find(folder: &FolderView) -> Result<Found> {
    let mut found = Found::default();
    let Some(("tar", tar_name)) = folder.package else { return Ok(found) };
    if !is_odin_tar(tar_name) && !folder.names.iter().any(|name| has_suffix(name, &OWN_SUFFIXES)) {
        return Ok(found);
    }
    let listed: HashSet<_> = folder.flashes.iter().map(|flash| &flash.path[..]).collect();
    for name in folder.names {
        if !listed.contains(name)
            && !packaging::is_packaging(name)
            && !layers::is_list_name(name, folder.env)
            && !has_suffix(without_compression_suffix(name).unwrap_or(name), &NOT_FLASHED)
        {
            let file = folder.listed_file(name)?;
            found.flashes.push(Flash::of(b"", &partition_of(name), &file));
        }
    }
    Ok(found)
}
