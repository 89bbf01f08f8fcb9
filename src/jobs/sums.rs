//! Takes the SHA-256 of each file in a folder.

use std::{ffi::OsString, os::unix::ffi::OsStringExt, path::PathBuf};

use sha2::{Digest, Sha256};

use super::{
    parallel,
    read::read_through,
    walk::{Follow, Visit, Walk},
};
use crate::{
    error::{Result, catch_panic},
    format::files::{Checksum, Kind},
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
    let mut walk = Walk::new(top, false).following(follow);
    let mut batch = Vec::new();
    if top.kind() != Kind::Directory {
        batch.push(Visit { path: top.name().to_vec(), node: Ok(top.clone()) });
    }
    let batches = std::iter::from_fn(move || {
        while batch.len() < BATCH
            && let Some(visit) = walk.next()
        {
            match &visit.node {
                Ok(node) if node.kind() == Kind::File => batch.push(visit),
                Ok(node) if is_recursive => walk.enter(node, visit.path),
                Ok(_) => {}
                Err(_) => batch.push(visit),
            }
        }
        if batch.is_empty() { None } else { Some(hash_all(std::mem::take(&mut batch))) }
    });
    batches.flatten()
}

fn hash_all(batch: Vec<Visit>) -> Vec<FileSum> {
    parallel::by_key(
        batch,
        |visit| visit.node.as_ref().ok().map(Node::stored_position),
        |Visit { path, node }| FileSum {
            path: OsString::from_vec(path).into(),
            sha256: catch_panic(|| sha256(&node?)),
        },
    )
}

fn sha256(file: &Node) -> Result<[u8; 32]> {
    // Reading a file through checks a declared digest, which is then known to be the right one.
    if let Some(Checksum::Sha256(declared)) = file.checksum()
        && let Ok(digest) = declared[..].try_into()
    {
        read_through(file, |_| Ok(()))?;
        return Ok(digest);
    }
    let mut hasher = Sha256::new();
    read_through(file, |part| part.feed(|bytes| hasher.update(bytes)))?;
    Ok(hasher.finalize().into())
}
