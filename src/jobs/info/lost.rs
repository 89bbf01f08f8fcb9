//! Finds what is lost of a salvaged input.

use super::LostRange;
use crate::{
    format::files::Kind, jobs::walk::Walk, limits::MAX_VERIFIED, source::trace, tree::Node,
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
    let path = node.label();
    let ranges = match node.source().and_then(|source| trace::lost(&source)) {
        Ok(ranges) => ranges,
        Err(cause) => {
            return vec![LostRange { path, offset: 0, length: None, cause: cause.to_string() }];
        }
    };
    let lost = ranges.into_iter().map(|(range, cause)| LostRange {
        path: path.clone(),
        offset: range.start,
        length: Some(range.end - range.start),
        cause: cause.to_string(),
    });
    lost.collect()
}
