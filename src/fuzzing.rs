//! The entry points of the targets in `fuzz/`, which reach further than the library's interface.

use crate::{
    format::files::Kind,
    jobs::{
        info,
        verify::{VerifyOptions, verify},
        walk::Walk,
    },
    source::{Memory, holes, trace},
    tree::{Options, Tree},
};

/// Bounds that keep one run short. They cut the walk, not the work that one step may do.
const NODES: usize = 60;
const VERIFIED_BYTES: u64 = 1 << 20;

/// Opens `bytes` with `magic` put at `offset`, so that every run reaches the parser meant.
pub fn file(bytes: &[u8], offset: usize, magic: &[u8]) {
    let mut bytes = bytes.to_vec();
    bytes.resize(bytes.len().max(offset + magic.len()), 0);
    bytes[offset..][..magic.len()].copy_from_slice(magic);
    for salvage in [false, true] {
        if let Ok(tree) = Tree::from_source(
            "a.img",
            Memory::source(&bytes[..]),
            &Options::default().salvage(salvage).depth(3),
        ) {
            exercise(&tree);
        }
    }
}

fn exercise(tree: &Tree) {
    let mut walk = Walk::new(&tree.root, true);
    let mut bytes = 0_u64;
    let mut buffer = [0; 9000];
    for _ in 0..NODES {
        let Some(visit) = walk.next() else {
            let _ = info::of_inputs(tree);
            if bytes < VERIFIED_BYTES {
                let _ = verify(tree, &VerifyOptions::default(), &());
            }
            return;
        };
        let Ok(node) = visit.node else { continue };
        let size = node.metadata().map_or(u64::MAX >> 1, |metadata| metadata.size);
        let _ = node.xattrs();
        let _ = node.link_target();
        if let (Kind::File, Ok(source)) = (node.kind(), node.source()) {
            bytes = bytes.saturating_add(size);
            for offset in [0, size / 2, size.saturating_sub(5000)] {
                let _ = source.read_at(offset, &mut buffer);
                holes::run_at(&*source, offset, 1);
            }
            let _ =
                source.len().map(|len| trace::Tracer::default().trace(source.clone(), len / 2, 1));
        }
        walk.enter(&node, visit.path);
    }
}

/// Applies `patch` as both kinds of patch, to a source that is the patch itself.
pub fn patch(patch: &[u8]) {
    let mut output = vec![0; 1 << 16];
    let _ = crate::codec::patch::bsdiff::apply(patch, patch, &mut output);
    let _ = crate::codec::patch::puff::apply(
        &Patcher::new(&Cache::new(0)),
        patch.to_vec(),
        patch,
        &mut output,
    );
    crate::codec::patch::puff::fuzz_blocks(patch, &mut output);
}
