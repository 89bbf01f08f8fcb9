//! The entry points of the targets in `fuzz/`, which reach further than the library's interface.

use std::sync::{LazyLock, OnceLock};

use crate::{
    codec::patch::{Patcher, bsdiff, imgdiff, lz4diff, puff, zucchini},
    format::files::Kind,
    jobs::{
        info,
        verify::{VerifyOptions, verify},
        walk::Walk,
    },
    source::{Cache, Fields, holes, trace},
    tree::{Input, Options, Tree, Validation},
};

/// Bounds that keep one run short. They cut the walk, not the work that one step may do.
const NODES: usize = 60;
const VERIFIED_BYTES: u64 = 1 << 20;
const LARGEST_RESULT: usize = 1 << 20;

/// Opens `bytes` with `magic` put at `offset`, so that every run reaches the parser meant.
pub fn file(bytes: &[u8], offset: usize, magic: &[u8]) {
    let mut bytes = bytes.to_vec();
    bytes.resize(bytes.len().max(offset + magic.len()), 0);
    bytes[offset..][..magic.len()].copy_from_slice(magic);
    for salvage in [false, true] {
        if let Ok(tree) = Tree::open(
            &[Input::from_read_at("a.img", bytes.clone())],
            &Options::default().salvage(salvage).depth(3),
            Validation::Full,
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
                let _ = verify(tree, &VerifyOptions::default());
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

/// Hands `apply` a source, a patch and a buffer for the result. `bytes` are the length of the source
/// and of the result, then the source, and then the patch.
fn with_patch(bytes: &[u8], apply: impl FnOnce(&Patcher, &[u8], &[u8], &mut [u8])) -> Option<()> {
    let new_len = (bytes.le32(4).ok()? as usize).min(LARGEST_RESULT);
    let (old, patch) = bytes[8..].split_at_checked(bytes.le32(0).ok()? as usize)?;
    apply(&Patcher::new(&Cache::new(0)), old, patch, &mut vec![0; new_len]);
    Some(())
}

/// Applies a patch as bsdiff and as puffdiff.
pub fn patch(bytes: &[u8]) {
    with_patch(bytes, |patcher, old, patch, output| {
        let _ = bsdiff::apply(old, patch, output);
        let _ = puff::apply(patcher, old.to_vec(), patch, output);
        puff::fuzz_blocks(patch, output);
    });
}

/// Applies a Zucchini patch, both as it is and as a Brotli stream.
pub fn zucchini(bytes: &[u8]) {
    with_patch(bytes, |patcher, old, patch, output| {
        let _ = zucchini::apply_unpacked(patcher, old, patch, output);
        let _ = zucchini::apply(patcher, old, patch, output);
    });
}

/// Applies an LZ4DIFF patch.
pub fn lz4diff(bytes: &[u8]) {
    with_patch(bytes, |patcher, old, patch, output| {
        let _ = lz4diff::apply(patcher, old.to_vec(), patch, output);
    });
}

/// Applies an IMGDIFF2 patch.
pub fn imgdiff(bytes: &[u8]) {
    with_patch(bytes, |patcher, old, patch, output| {
        let _ = imgdiff::apply(patcher, old, patch, output);
    });
}

/// Replays a transfer list on a base. `bytes` are the list, a zero and `patch.dat`.
pub fn block_delta(bytes: &[u8]) {
    static BASE: LazyLock<tempfile::TempDir> = LazyLock::new(|| {
        let folder = tempfile::tempdir().expect("there is a temporary folder");
        std::fs::write(folder.path().join("a.img"), vec![1; 1 << 18]).expect("it can be written");
        folder
    });
    let mut parts = bytes.splitn(2, |&byte| byte == 0);
    let package = cpio(&[
        ("a.transfer.list", parts.next().unwrap_or_default()),
        ("a.patch.dat", parts.next().unwrap_or_default()),
        ("a.new.dat", &[2; 1 << 16]),
        ("TRAILER!!!", &[]),
    ]);
    let options = Options::default().salvage(true).base(BASE.path());
    if let Ok(tree) =
        Tree::open(&[Input::from_read_at("a.cpio", package)], &options, Validation::Full)
    {
        exercise(&tree);
    }
}

fn cpio(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = Vec::new();
    for (inode, (name, data)) in members.iter().enumerate() {
        let fields = [inode, 0o100644, 0, 0, 1, 0, data.len(), 0, 0, 0, 0, name.len() + 1, 0];
        let header =
            format!("070701{}{name}\0", fields.map(|field| format!("{field:08x}")).concat());
        for part in [header.as_bytes(), data] {
            archive.extend(part);
            archive.resize(archive.len().next_multiple_of(4), 0);
        }
    }
    archive
}

/// Opens the input of the tests' index with `bytes` in the place of that index.
pub fn index(bytes: &[u8]) {
    const STAMP: std::ops::Range<usize> = 16..48;
    let input = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/index-v1/input.zip");
    let walk = move |folder: &std::path::Path| {
        let options = Options::default().index_dir(folder);
        if let Ok(tree) = Tree::open(&[input.into()], &options, Validation::Full) {
            for path in ["a.tar.d/b.tar.d/last", "c.tgz.d/last"] {
                let node = tree.root.resolve(path.as_bytes(), true);
                let _ = node.and_then(|node| node.source()?.read_up_to(0, 9));
            }
            tree.save_index();
        }
    };
    // A first run shows what the file is called, and which stamp it must have to be read at all.
    static REAL: OnceLock<(tempfile::TempDir, std::path::PathBuf, Vec<u8>)> = OnceLock::new();
    let (folder, path, real) = REAL.get_or_init(|| {
        let folder = tempfile::tempdir().expect("there is a temporary folder");
        walk(folder.path());
        let mut files = std::fs::read_dir(folder.path()).expect("it can be listed").flatten();
        let path = files.next().expect("an index has been saved").path();
        let real = std::fs::read(&path).expect("it can be read");
        (folder, path, real)
    });
    let mut bytes = bytes.to_vec();
    if let Some(stamp) = bytes.get_mut(STAMP) {
        stamp.copy_from_slice(&real[STAMP]);
    }
    std::fs::write(path, bytes).expect("it can be written");
    walk(folder.path());
}
