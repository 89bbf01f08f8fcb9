//! Finds what is lost of a salvaged input.

use super::LostRange;
use crate::{
    error::Result,
    format::files::Kind,
    jobs::{
        map::{MappedRange, RangeKind, Ranges},
        walk::Walk,
    },
    limits::MAX_VERIFIED,
    tree::Node,
};

/// What is lost of `top`, or of the files below it. File systems are not entered: `map` tells
/// for any one file in them.
pub fn below(top: &Node) -> Vec<LostRange> {
    let mut lost = if top.kind() == Kind::File { in_file(top) } else { Vec::new() };
    let mut walk = Walk::new(top, true);
    let mut containers = 0;
    while let Some(visit) = walk.next() {
        let Ok(node) = visit.node else { continue };
        if node.kind() == Kind::File {
            lost.extend(in_file(&node));
        } else if containers < MAX_VERIFIED
            && node.folder().is_ok_and(|folder| !folder.container.role().shows_files_as_stored())
        {
            containers += u64::from(!node.is_stored());
            walk.enter(&node, visit.path);
        }
    }
    lost
}

fn in_file(node: &Node) -> Vec<LostRange> {
    lost_ranges(node).unwrap_or_else(|cause| {
        vec![LostRange { path: node.label(), offset: 0, length: None, cause: cause.to_string() }]
    })
}

/// The ranges whose stored bytes are not there, each with the cause of its first byte's loss.
/// Bytes that are there but fail a checksum show only when they are read.
fn lost_ranges(node: &Node) -> Result<Vec<LostRange>> {
    let mut lost = Vec::new();
    for range in Ranges::of(node.source()?)? {
        let MappedRange { offset, length, kind, .. } = range?;
        let RangeKind::Missing { cause } = kind else { continue };
        if let Some(LostRange { offset: start, length: Some(so_far), .. }) = lost.last_mut()
            && *start + *so_far == offset
        {
            *so_far += length;
        } else {
            let cause = cause.to_string();
            lost.push(LostRange { path: node.label(), offset, length: Some(length), cause });
        }
    }
    Ok(lost)
}
