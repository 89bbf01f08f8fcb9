//! Device trees that follow each other, bare or behind a vendor's table that is not understood.

use std::sync::Arc;

use serde_json::{Value, json};

use super::fdt;
use crate::{
    error::{Context, ErrorKind, Result},
    format::{
        Opened, Report, Request,
        archive::{Archive, Entry},
        extend,
    },
    limits::{self, MAX_DEVICE_TREES},
    source::{Fields, Slicing, Src, Window},
};

/// One tree, and what its table says of it.
pub struct Tree {
    pub offset: u64,
    pub size: u64,
    /// Attribute names and values.
    pub ids: Vec<(&'static str, u32)>,
}

struct List {
    info: Value,
    trees: Vec<(String, Tree, Src)>,
}

/// Samsung's and Spreadtrum's tables start with a magic and a small version.
pub fn probe_vendor_table(head: &[u8]) -> bool {
    (head.starts_with(b"DTBH") || head.starts_with(b"SPRD")) && head.has(5, &[0; 3])
}

pub fn open(request: &Request) -> Result<Opened> {
    finish(request, scan(request)?, json!({}))
}

/// Finds every valid tree. The search resumes after each, since a property may hold the magic.
///
/// A last tree that is cut short is in the list too, so that reading it fails.
pub fn scan(request: &Request) -> Result<Vec<Tree>> {
    let (source, mut window) = (request.source, Window::new(request.source));
    let (mut trees, mut position) = (Vec::new(), 0);
    while let Some(offset) = window.find(position, &fdt::MAGIC).or_else(|error| {
        if request.env.salvage && error.is_lasting() { Ok(None) } else { Err(error) }
    })? {
        let place = || format!("device tree at byte {offset:#x}");
        match fdt::Header::parse(window.up_to(offset, fdt::HEADER_SIZE)?) {
            Ok(header) => {
                if trees.is_empty() && !request.env.salvage {
                    source.require(offset, header.size).at(place)?;
                }
                trees.push(Tree { offset, size: header.size, ids: Vec::new() });
                limits::check("the number of device trees", trees.len() as u64, MAX_DEVICE_TREES)?;
                position = offset + header.size;
            }
            Err(error) if error.kind() == ErrorKind::Truncated && !trees.is_empty() => {
                trees.push(Tree { offset, size: fdt::HEADER_SIZE as u64, ids: Vec::new() });
                break;
            }
            // Skipping a tree that is due here would give the later ones wrong numbers.
            Err(error)
                if offset == trees.last().map_or(0, |tree: &Tree| tree.offset + tree.size)
                    && !request.env.salvage =>
            {
                return Err(error).at(place);
            }
            Err(_) => position = offset + 1,
        }
    }
    ensure!(!trees.is_empty(), Damaged, "there is no valid device tree in the file");
    Ok(trees)
}

/// Presents `trees` by index.
pub fn finish(request: &Request, trees: Vec<Tree>, info: Value) -> Result<Opened> {
    let named = |(index, tree): (usize, Tree)| {
        let data = request.source.slice("dtb-list", tree.offset, tree.size);
        (format!("{index:02}.dtb"), tree, data)
    };
    let trees: Vec<_> = trees.into_iter().enumerate().map(named).collect();
    let entries = trees.iter().map(|(name, tree, data)| {
        let with_id =
            |entry: Entry, (key, value): &(&str, u32)| entry.with(key, format!("{value:#010x}"));
        (name.clone(), tree.ids.iter().fold(Entry::file(data.clone()), with_id))
    });
    Ok(Opened::files(Archive::of(entries)?, Arc::new(List { info, trees })))
}

impl Report for List {
    fn info(&self) -> Result<Value> {
        let describe = |(name, tree, data): &(String, Tree, Src)| {
            let mut entry = json!({ "name": name, "offset": tree.offset, "size": tree.size });
            tree.ids.iter().for_each(|&(key, value)| entry[key] = value.into());
            extend(&mut entry, fdt::identity(data));
            entry
        };
        let mut info = self.info.clone();
        info["entries"] = self.trees.iter().map(describe).collect();
        Ok(info)
    }

    fn damage(&self) -> Option<String> {
        let (name, tree, data) = self.trees.last()?;
        let error = data.read_vec(tree.size - 1, 1).err()?;
        (error.kind() == ErrorKind::Truncated).then(|| {
            format!("{name} at byte {:#x} is truncated, and its end gives EIO", tree.offset)
        })
    }

    fn warnings(&self) -> Vec<String> {
        self.damage().into_iter().collect()
    }
}
