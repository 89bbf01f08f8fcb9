//! Reads a whole file in order, and checks it against what its container declares.

use sha2::{Digest, Sha256};

use crate::{
    error::Result,
    format::files::Checksum,
    limits::{KIB, MIB},
    source::{hex, holes},
    tree::Node,
};

/// Shorter holes are read, which keeps the reads large.
const SHORTEST_HOLE: u64 = 64 * KIB;

/// A stretch of a file.
pub enum Stretch<'a> {
    Data(&'a [u8]),
    Zeros(u64),
}

/// A checksum that is being taken, and what it should come to.
enum Tally<'a> {
    Crc32(crc32fast::Hasher, u32),
    Sha256(Sha256, &'a [u8]),
}

impl Tally<'_> {
    fn add(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc32(hasher, _) => hasher.update(bytes),
            Self::Sha256(hasher, _) => hasher.update(bytes),
        }
    }

    fn check(self) -> Result<()> {
        let (name, found, declared) = match self {
            Self::Crc32(hasher, declared) => {
                ("CRC-32", hex(&hasher.finalize().to_be_bytes()), hex(&declared.to_be_bytes()))
            }
            Self::Sha256(hasher, declared) => ("SHA-256", hex(&hasher.finalize()), hex(declared)),
        };
        ensure!(
            found == declared,
            Damaged,
            "its {name} is {found}, but its container declares {declared}"
        );
        Ok(())
    }
}

/// The stored members that `node` is decoded or cut from, and whose checksums are all that protects
/// it. A file that has a checksum of its own needs none of them.
pub fn carriers(node: &Node) -> Vec<Node> {
    match node.checksum() {
        Some(_) => Vec::new(),
        None => node.ancestors().filter_map(Node::checksummed_origin).collect(),
    }
}

/// Hands the file `node` to `sink`. A wrong checksum shows only after the last stretch.
pub fn read_through(node: &Node, mut sink: impl FnMut(Stretch) -> Result<()>) -> Result<()> {
    let mut tally = node.checksum().map(|checksum| match checksum {
        Checksum::Crc32(crc) => Tally::Crc32(crc32fast::Hasher::new(), *crc),
        Checksum::Sha256(digest) => Tally::Sha256(Sha256::new(), digest),
    });
    let source = node.source()?;
    let len = source.known_len().unwrap_or(u64::MAX);
    let mut buffer = vec![0; len.min(MIB) as usize];
    let mut offset = 0;
    while offset < len {
        let run = holes::run_at(&*source, offset, len - offset);
        if run.zeros && run.len >= SHORTEST_HOLE {
            if let Some(tally) = &mut tally {
                holes::zeros(run.len).for_each(|zeros| tally.add(zeros));
            }
            sink(Stretch::Zeros(run.len))?;
            offset += run.len;
            continue;
        }
        let count = source.read_at(offset, &mut buffer)?;
        if count == 0 {
            break;
        }
        if let Some(tally) = &mut tally {
            tally.add(&buffer[..count]);
        }
        sink(Stretch::Data(&buffer[..count]))?;
        offset += count as u64;
    }
    tally.map_or(Ok(()), Tally::check)
}
