//! Reads a whole file in order, and checks it against what its container declares.

use sha2::{Digest, Sha256};

use super::{Node, node::What};
use crate::{
    error::Result,
    format::files::Checksum,
    limits::{KIB, MIB},
    source::{hex, holes},
};

/// Shorter holes are read, which keeps the reads large.
const SHORTEST_HOLE: u64 = 64 * KIB;

/// A stretch of a file.
pub enum Stretch<'a> {
    Data(&'a [u8]),
    Zeros(u64),
}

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

impl Node {
    /// The stored zip members that this file is decoded or cut from, and whose CRCs are all that
    /// protects it. A payload's partitions have hashes of their own.
    pub fn carriers(&self) -> Vec<Self> {
        let carrier = |node: &Self| {
            let What::Derived(derived) = node.what() else { return None };
            let (place, parent) = (&derived.blob.place, node.parent()?);
            let folder = place
                .folder()
                .ok()
                .filter(|folder| folder.volume.files.checksum(place.inode).is_some())?;
            parent
                .lookup(
                    &folder.listing.entries.iter().find(|entry| entry.inode == place.inode)?.name,
                )
                .ok()?
        };
        let has_own = matches!(self.what(), What::Stored { volume, inode, .. } if volume.files.checksum(*inode).is_some());
        self.ancestors().filter(|_| !has_own).filter_map(carrier).collect()
    }

    /// Hands the file to `sink`. A wrong checksum shows only after the last stretch.
    pub fn read_through(&self, mut sink: impl FnMut(Stretch) -> Result<()>) -> Result<()> {
        let checksum = match self.what() {
            What::Stored { volume, inode, .. } => volume.files.checksum(*inode),
            _ => None,
        };
        let mut tally = checksum.map(|checksum| match checksum {
            Checksum::Crc32(crc) => Tally::Crc32(crc32fast::Hasher::new(), *crc),
            Checksum::Sha256(digest) => Tally::Sha256(Sha256::new(), digest),
        });
        let source = self.source()?;
        let len = source.known_len().unwrap_or(u64::MAX);
        let (mut buffer, mut offset) = (vec![0; len.min(MIB) as usize], 0);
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
            tally.iter_mut().for_each(|tally| tally.add(&buffer[..count]));
            sink(Stretch::Data(&buffer[..count]))?;
            offset += count as u64;
        }
        tally.map_or(Ok(()), Tally::check)
    }
}
