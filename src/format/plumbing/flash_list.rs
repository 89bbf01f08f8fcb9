//! What a package's own list says: which file is flashed to which partition.
//!
//! The format of a list only parses it into [`Step`]s. Finding the files is the same for all.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use bstr::ByteSlice;

use super::{
    check::{Check, Verdict},
    definition::{Format, Recognition},
    names::make_safe,
    set::{File, FolderView, Found},
};
use crate::{
    codec::digest::Algorithm,
    error::{Context, Result, Tolerance},
    limits::{self, MAX_LIST_BYTES, MAX_LISTS, MAX_PIECES},
    source::Src,
};

/// These are flashed as partitions are, but hold a partition table or checksums.
const NOT_PARTITIONS: [&str; 6] = ["gpt", "pgpt", "sgpt", "partition", "crclist", "sparsecrclist"];
/// The memory that an entry of a list takes besides its text.
const ENTRY_BYTES: u64 = 256;

pub type ParseList = fn(&Src) -> Result<Vec<Step>>;

/// One entry of a list, in the list's own spelling.
pub struct Step {
    pub partition: String,
    /// The path from the folder of the list.
    pub file: String,
    pub md5: Option<Vec<u8>>,
}

/// A file that is flashed, by the word of a list or by a vendor's rule.
#[derive(Clone)]
pub struct Flash {
    /// The name of the list. It is empty where the kind of package is all that says so.
    pub list: Arc<[u8]>,
    /// With any slot suffix. What is flashed as a table or as checksums has none.
    pub partition: Option<Vec<u8>>,
    /// The path from the folder.
    pub path: Vec<u8>,
    /// The file, unless it is absent.
    pub file: Option<File>,
    pub md5: Option<Vec<u8>>,
}

impl Step {
    pub fn new(partition: &str, file: &str) -> Self {
        Self { partition: partition.into(), file: file.into(), md5: None }
    }

    /// The partitions that it writes. Xiaomi's bootloaders take `NAME_ab` for both slots.
    pub fn partitions(&self) -> Vec<Vec<u8>> {
        let name = self.partition.to_lowercase();
        if NOT_PARTITIONS.contains(&name.split(':').next().unwrap_or_default()) {
            return Vec::new();
        }
        let names = match name.strip_suffix("_ab") {
            Some(plain) => vec![format!("{plain}_a"), format!("{plain}_b")],
            None => vec![name],
        };
        names.iter().map(|name| make_safe(name.as_bytes())).collect()
    }
}

impl Flash {
    /// `file`, which is there, as the image of `partition`.
    pub fn of(list: &[u8], partition: &[u8], file: &File) -> Self {
        Self {
            list: list.into(),
            partition: Some(make_safe(partition)),
            path: file.path.clone(),
            file: Some(file.clone()),
            md5: None,
        }
    }

    /// The check of the file against the digest in the list, if both are there.
    pub fn check(&self) -> Option<Check> {
        let declared = self.md5.clone()?;
        let stored = self.file.as_ref()?.stored();
        let bytes = stored.as_ref().map_or(0, |stored| stored.known_len().unwrap_or(0));
        Some(Check::new("flash-list-md5", self.list.to_str_lossy(), bytes, move || {
            let found = Algorithm::Md5.of_source(&[], &*stored?)?;
            Ok(Verdict::compare("MD5", &found, &declared))
        }))
    }
}

/// The memory that the entries of all the lists of one input take.
#[derive(Default)]
pub struct ListMemory(AtomicU64);

/// The share of one list, which is given back when this is dropped.
pub struct ListShare {
    memory: Arc<ListMemory>,
    bytes: u64,
}

impl ListMemory {
    /// Takes the share of a list whose entries have texts of these lengths.
    pub fn take(self: &Arc<Self>, text_lengths: impl Iterator<Item = usize>) -> Result<ListShare> {
        let bytes = text_lengths.map(|len| ENTRY_BYTES + 2 * len as u64).sum();
        let total = self.0.fetch_add(bytes, Relaxed) + bytes;
        let share = ListShare { memory: self.clone(), bytes };
        limits::check("the memory for all flash lists", total, MAX_LIST_BYTES)?;
        Ok(share)
    }
}

impl Drop for ListShare {
    fn drop(&mut self) {
        self.memory.0.fetch_sub(self.bytes, Relaxed);
    }
}

/// What the lists of `format` in `folder` say.
pub fn find(format: &Format, parse: ParseList, folder: &FolderView) -> Result<Found> {
    let names: Vec<_> = folder.names.iter().filter(|name| (format.is_list_name)(name)).collect();
    limits::check("the number of flash lists in a folder", names.len() as u64, MAX_LISTS)?;
    let mut found = Found::default();
    for name in names {
        let Some(steps) = found.read_list(name, || read(parse, &folder.listed_file(name)?))? else {
            continue;
        };
        let lengths = steps.iter().map(|step| step.partition.len() + step.file.len());
        found.shares.push(folder.env.list_memory.take(lengths).at(|| name.escape_ascii())?);
        add_steps(folder, name, &steps, &mut found)?;
    }
    Ok(found)
}

/// The steps of the list in `file`.
pub fn read(parse: ParseList, file: &File) -> Result<Vec<Step>> {
    let steps = parse(&file.stored()?)?;
    limits::check("the number of entries", steps.len() as u64, MAX_PIECES)?;
    Ok(steps)
}

fn add_steps(folder: &FolderView, list: &[u8], steps: &[Step], found: &mut Found) -> Result<()> {
    let list: Arc<[u8]> = list.into();
    let mut seen = HashSet::new();
    for step in steps {
        let Some(path) = folder.described_path("", &step.file)? else { continue };
        let file = folder.permitted_file(&path)?;
        let mut partitions: Vec<_> = step.partitions().into_iter().map(Some).collect();
        if partitions.is_empty() {
            partitions.push(None);
        }
        for partition in partitions {
            // A scatter file repeats its table for each kind of storage.
            if seen.insert((partition.clone(), path.clone())) {
                found.flashes.push(Flash {
                    list: list.clone(),
                    partition,
                    path: path.clone(),
                    file: file.clone(),
                    md5: step.md5.clone(),
                });
            }
        }
    }
    Ok(())
}

/// The list `name` and the files that it flashes, if there are any.
pub fn companions(
    format: &Format,
    parse: ParseList,
    folder: &FolderView,
    name: &[u8],
) -> Result<Vec<Vec<u8>>> {
    let found = find(format, parse, &FolderView { names: &[name], ..*folder })?;
    let present = found.flashes.into_iter().filter(|flash| flash.file.is_some());
    let mut paths: Vec<_> = present.map(|flash| flash.path).collect();
    if !paths.is_empty() {
        paths.push(name.to_vec());
    }
    Ok(paths)
}

/// The lists of `format` that flash `piece`. They may show that its set lacks a last piece.
pub fn lists_of_piece(format: &Format, folder: &FolderView, piece: &[u8]) -> Result<Vec<Vec<u8>>> {
    let Recognition::FlashList { parse } = format.recognition else {
        return Ok(Vec::new());
    };
    let mut names = folder.names.to_vec();
    // A server has no listing, and the usual name of a list may say where to look.
    if !folder.is_listed {
        names = (format.usual_list_name)(piece).into_iter().collect();
    }
    let mut lists = Vec::new();
    for name in names.into_iter().filter(|name| (format.is_list_name)(name)) {
        let Some(file) = folder.permitted_file(name)? else { continue };
        let steps = read(parse, &file).or_if_damaged(Vec::new())?;
        if steps.iter().any(|step| step.file.as_bytes().eq_ignore_ascii_case(piece)) {
            lists.push(name.to_vec());
        }
    }
    Ok(lists)
}
