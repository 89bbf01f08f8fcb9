//! Device trees that are appended to a kernel, as in `Image.gz-dtb`.

use std::sync::Arc;

use super::{
    dtb_list::{self, Dtb},
    fdt,
};
use crate::{
    error::Result,
    format::{Clues, Env, Opened, Request, boot::kernel},
    limits::{self, MAX_DEVICE_TREES, MIB},
    source::{Src, Window},
};

/// Only so much of a kernel's end is searched to tell whether it has trees. A tree has up to 1 MiB.
const TAIL: u64 = 2 * MIB;
/// The most padding that may lie between two trees, or after the last.
const PADDING: u64 = 4096;

/// Whether `source` is called like a kernel or starts as one does, and ends in a device tree.
pub fn has_trees(source: &Src, head: &[u8], clues: &Clues, _: &Arc<Env>) -> bool {
    if !kernel::is_named(clues.name) && !kernel::has_magic(head) {
        return false;
    }
    let Ok(len) = source.len() else { return false };
    final_run(source, len.saturating_sub(TAIL)).is_ok_and(|trees| !trees.is_empty())
}

pub fn open(request: &Request) -> Result<Opened> {
    // The trees are of use even if the kernel before them is damaged.
    let facts = match kernel::facts(request) {
        Err(error) if error.is_lasting() => {
            log::warn!("the kernel's version and config are left out: {error}");
            Vec::new()
        }
        other => other?,
    };
    dtb_list::finish(request, final_run(request.source, 0)?, None, facts)
}

/// The trees from `position` on that follow each other up to the end. A kernel may have a tree built
/// in, and that is not one of them.
fn final_run(source: &Src, mut position: u64) -> Result<Vec<Dtb>> {
    let len = source.len()?;
    let mut window = Window::new(source);
    let mut trees = Vec::new();
    let mut end = 0;
    while let Some(offset) = window.find(position, &fdt::MAGIC)? {
        position = offset + 1;
        let Ok(header) = fdt::Header::parse(window.up_to(offset, fdt::HEADER_SIZE)?) else {
            continue;
        };
        if header.size > len - offset {
            continue;
        }
        if offset > end + PADDING {
            trees.clear();
        }
        trees.push(Dtb { offset, size: header.size, ids: Vec::new() });
        limits::check("the number of device trees", trees.len() as u64, MAX_DEVICE_TREES)?;
        end = offset + header.size;
        position = end;
    }
    Ok(if len <= end + PADDING { trees } else { Vec::new() })
}
