//! Device trees that follow each other, bare or behind a vendor's table that is not understood.

use std::sync::Arc;

use serde::Serialize;
use zerocopy::{FromBytes, little_endian::U32};

use super::fdt;
use crate::{
    error::{Context, ErrorKind, Result},
    format::{
        Details, Opened, Report, Request,
        archive::{Archive, Entry},
        as_fields, details,
    },
    limits::{self, MAX_DEVICE_TREES},
    source::{Slicing, Src, Window},
};

/// One tree, and what its table says of it.
#[derive(Serialize)]
pub struct Dtb {
    pub offset: u64,
    pub size: u64,
    /// The numbers by which a bootloader picks the tree, each with its name.
    #[serde(flatten, serialize_with = "as_fields")]
    pub ids: Vec<(&'static str, u32)>,
}

struct List {
    /// What the table in front of the trees says of itself, if it is understood.
    table: Option<Details>,
    trees: Vec<(String, Dtb, Src)>,
}

#[derive(Serialize)]
struct Info<'a> {
    #[serde(flatten)]
    table: Option<&'a Details>,
    entries: Vec<TreeInfo<'a>>,
}

#[derive(Serialize)]
struct TreeInfo<'a> {
    name: &'a str,
    #[serde(flatten)]
    tree: &'a Dtb,
    #[serde(flatten)]
    identity: fdt::Identity,
}

/// The start of Samsung's and of Spreadtrum's table.
#[derive(FromBytes)]
#[repr(C)]
struct RawVendorHeader {
    magic: [u8; 4],
    version: U32,
}

/// Text can start with these magics too, but does not go on with a small version.
pub fn probe_vendor_table(head: &[u8]) -> bool {
    RawVendorHeader::read_from_prefix(head).is_ok_and(|(header, _)| {
        matches!(&header.magic, b"DTBH" | b"SPRD") && header.version.get() <= u8::MAX.into()
    })
}

pub fn open(request: &Request) -> Result<Opened> {
    finish(request, scan(request)?, None, Vec::new())
}

/// Finds every valid tree. The search resumes after each, since a property may hold the magic.
///
/// A last tree that is cut short is in the list too, so that reading it fails.
pub fn scan(request: &Request) -> Result<Vec<Dtb>> {
    let Request { source, env, .. } = *request;
    let mut window = Window::new(source);
    let mut trees: Vec<Dtb> = Vec::new();
    let mut position = 0;
    loop {
        let offset = match window.find(position, &fdt::MAGIC) {
            Ok(Some(offset)) => offset,
            Ok(None) => break,
            Err(error) if env.salvage && error.is_lasting() => break,
            Err(error) => return Err(error),
        };
        let place = || format!("device tree at byte {offset:#x}");
        let is_due = offset == trees.last().map_or(0, |tree| tree.offset + tree.size);
        match fdt::Header::parse(window.up_to(offset, fdt::HEADER_SIZE)?) {
            Ok(header) => {
                if trees.is_empty() {
                    request.require(offset, header.size).at(place)?;
                }
                trees.push(Dtb { offset, size: header.size, ids: Vec::new() });
                limits::check("the number of device trees", trees.len() as u64, MAX_DEVICE_TREES)?;
                position = offset + header.size;
            }
            Err(error) if error.kind() == ErrorKind::Truncated && !trees.is_empty() => {
                trees.push(Dtb { offset, size: fdt::HEADER_SIZE as u64, ids: Vec::new() });
                break;
            }
            // Skipping a tree that is due here would give the later ones wrong numbers.
            Err(error) if is_due && !env.salvage => return Err(error).at(place),
            Err(_) => position = offset + 1,
        }
    }
    ensure!(!trees.is_empty(), Damaged, "there is no valid device tree in the file");
    Ok(trees)
}

/// Presents `trees` as files that are named by their index, with `others` beside them.
pub fn finish(
    request: &Request,
    trees: Vec<Dtb>,
    table: Option<Details>,
    others: Vec<(String, Entry)>,
) -> Result<Opened> {
    let mut list = List { table, trees: Vec::new() };
    let mut entries = Vec::new();
    for (index, tree) in trees.into_iter().enumerate() {
        let name = format!("{index:02}.dtb");
        let data = request.source.slice("dtb-list", tree.offset, tree.size);
        let mut entry = Entry::file(data.clone());
        for (key, value) in &tree.ids {
            entry = entry.with(key, format!("{value:#010x}"));
        }
        entries.push((name.clone(), entry));
        list.trees.push((name, tree, data));
    }
    entries.extend(others);
    Ok(Opened::files(Archive::of(entries)?, Arc::new(list)))
}

impl Report for List {
    fn info(&self) -> Result<Details> {
        let entries = self.trees.iter().map(|(name, tree, data)| TreeInfo {
            name,
            tree,
            identity: fdt::identity(data),
        });
        details(&Info { table: self.table.as_ref(), entries: entries.collect() })
    }

    fn damage(&self) -> Option<String> {
        let (name, tree, data) = self.trees.last()?;
        let error = data.read_vec(tree.size - 1, 1).err()?;
        if error.kind() != ErrorKind::Truncated {
            return None;
        }
        Some(format!("{name} at byte {:#x} is truncated, and its end gives EIO", tree.offset))
    }
}
