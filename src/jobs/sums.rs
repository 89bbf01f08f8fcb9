//! Takes the SHA-256 of each file in a folder.

use std::{ffi::OsString, os::unix::ffi::OsStringExt, path::PathBuf};

use sha2::{Digest, Sha256};

use super::{
    parallel,
    read::{Stretch, read_through},
    walk::{Follow, Visit, Walk},
};
use crate::{
    error::{Result, catch_panic},
    format::files::Kind,
    source::holes,
    tree::Node,
};

/// This many files are hashed together, in the order of their stored data.
const BATCH: usize = 16 << 10;

/// The SHA-256 of a file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct FileSum {
    /// Its path from the folder that was asked about.
    pub path: PathBuf,
    /// Its digest, or why it or the rest of a folder cannot be read.
    pub sha256: Result<[u8; 32]>,
}

/// The sums of the stored regular files in `top`, in name order, or of the file `top` itself.
pub fn sums(
    top: &Node,
    is_recursive: bool,
    follow: Follow,
) -> impl Iterator<Item = FileSum> + use<> {
    let itself = (top.kind() != Kind::Directory)
        .then(|| Visit { path: top.name().to_vec(), node: Ok(top.clone()) });
    let mut walk = Walk::new(top, false).following(follow);
    let below = std::iter::from_fn(move || {
        loop {
            let visit = walk.next()?;
            match &visit.node {
                Ok(node) if node.kind() == Kind::File => return Some(visit),
                Ok(node) if is_recursive => walk.enter(node, visit.path),
                Ok(_) => {}
                Err(_) => return Some(visit),
            }
        }
    });
    let mut visits = itself.into_iter().chain(below);
    let batches = std::iter::from_fn(move || {
        let batch: Vec<_> = visits.by_ref().take(BATCH).collect();
        (!batch.is_empty()).then(|| hash_all(batch))
    });
    batches.flatten()
}

fn hash_all(batch: Vec<Visit>) -> Vec<FileSum> {
    let position = |visit: &Visit| visit.node.as_ref().ok().map(Node::stored_position);
    parallel::by_key(batch, position, |Visit { path, node }| FileSum {
        path: OsString::from_vec(path).into(),
        sha256: catch_panic(|| sha256(&node?)),
    })
}

fn sha256(file: &Node) -> Result<[u8; 32]> {
    let mut hasher = Sha256::new();
    read_through(file, |stretch| {
        match stretch {
            Stretch::Data(bytes) => hasher.update(bytes),
            Stretch::Zeros(len) => holes::zeros(len).for_each(|zeros| hasher.update(zeros)),
        }
        Ok(())
    })?;
    Ok(hasher.finalize().into())
}
