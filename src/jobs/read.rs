//! Reads a whole file in order, and checks it against what its container declares.

use std::sync::Arc;

use sha1::Sha1;
use sha2::{Digest, Sha256};

use crate::{
    error::Result,
    format::files::{Checksum, HashedRanges},
    limits::{KIB, MIB},
    progress::check_cancelled,
    source::{Slicing, Src, hex, holes},
    tree::Node,
};

/// Shorter holes are read, which keeps the reads large.
const SHORTEST_HOLE: u64 = 64 * KIB;

/// The next bytes of a file.
pub enum FilePart<'a> {
    Data(&'a [u8]),
    Zeros(u64),
}

impl FilePart<'_> {
    /// Hands the bytes to `sink`, zeros included.
    pub fn try_feed(self, mut sink: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        match self {
            Self::Data(bytes) => sink(bytes),
            // A hole may be many gigabytes long.
            Self::Zeros(len) => holes::zeros(len).try_for_each(|zeros| {
                check_cancelled()?;
                sink(zeros)
            }),
        }
    }

    pub fn feed(self, mut sink: impl FnMut(&[u8])) -> Result<()> {
        self.try_feed(|bytes| {
            sink(bytes);
            Ok(())
        })
    }
}

/// A checksum that is being taken, and what it should come to.
enum Tally<'a> {
    Crc32(crc32fast::Hasher, u32),
    Sha256(Sha256, &'a [u8]),
    Ranges(RangeTally<'a>),
}

struct RangeTally<'a> {
    hasher: Sha1,
    declared: &'a HashedRanges,
    /// How many of the ranges have been hashed whole.
    done: usize,
    /// The offset of the next byte of the file, and how much of the current range has been hashed.
    offset: u64,
    taken: u64,
}

impl RangeTally<'_> {
    fn add(&mut self, bytes: &[u8]) {
        let passing = self.offset..self.offset + bytes.len() as u64;
        self.offset = passing.end;
        while let Some(&(start, len)) = self.declared.ranges.get(self.done)
            && passing.contains(&(start + self.taken))
        {
            let rest = &bytes[(start + self.taken - passing.start) as usize..];
            let count = (len - self.taken).min(rest.len() as u64);
            self.hasher.update(&rest[..count as usize]);
            self.taken += count;
            if self.taken == len {
                (self.done, self.taken) = (self.done + 1, 0);
            }
        }
    }

    /// Ranges that are out of order have gone by before their turn, and are read again.
    fn finish(mut self, source: &Src) -> Result<Vec<u8>> {
        for &(start, len) in &self.declared.ranges[self.done..] {
            source.slice("range", start + self.taken, len - self.taken).scan(|bytes| {
                self.hasher.update(bytes);
                Ok(())
            })?;
            self.taken = 0;
        }
        Ok(self.hasher.finalize().to_vec())
    }
}

impl Tally<'_> {
    fn add(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc32(hasher, _) => hasher.update(bytes),
            Self::Sha256(hasher, _) => hasher.update(bytes),
            Self::Ranges(tally) => tally.add(bytes),
        }
    }

    fn check(self, source: &Src) -> Result<()> {
        let (name, found, declared) = match self {
            Self::Crc32(hasher, declared) => {
                ("CRC-32", hex(&hasher.finalize().to_be_bytes()), hex(&declared.to_be_bytes()))
            }
            Self::Sha256(hasher, declared) => ("SHA-256", hex(&hasher.finalize()), hex(declared)),
            Self::Ranges(tally) => {
                let declared = hex(&tally.declared.sha1);
                let found = hex(&tally.finish(source)?);
                ensure!(
                    found == declared,
                    Damaged,
                    "its SHA-1 is {found}, but the update's script demands {declared}; the base is wrong, or the update is damaged"
                );
                return Ok(());
            }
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

/// What a set declares of `node`, if that is its very image.
fn checksum_of_set(node: &Node) -> Result<Option<Checksum>> {
    let Some(set) = node.derived_from().filter(|layer| layer.is_set()) else { return Ok(None) };
    let layer = node.layer()?;
    if !set.inner()?.is_some_and(|image| Arc::ptr_eq(&image, &layer)) {
        return Ok(None);
    }
    Ok(set.open()?.and_then(|opened| opened.report.image_checksum()))
}

/// Hands the file `node` to `sink`. A wrong checksum shows only after the last part.
pub fn read_through(node: &Node, mut sink: impl FnMut(FilePart) -> Result<()>) -> Result<()> {
    let of_set = checksum_of_set(node)?;
    let mut tally = node.checksum().or(of_set.as_ref()).map(|checksum| match checksum {
        Checksum::Crc32(crc) => Tally::Crc32(crc32fast::Hasher::new(), *crc),
        Checksum::Sha256(digest) => Tally::Sha256(Sha256::new(), digest),
        Checksum::Sha1OfRanges(declared) => Tally::Ranges(RangeTally {
            hasher: Sha1::new(),
            declared,
            done: 0,
            offset: 0,
            taken: 0,
        }),
    });
    let source = node.source()?;
    let len = source.known_len().unwrap_or(u64::MAX);
    let mut buffer = vec![0; len.min(MIB) as usize];
    let mut offset = 0;
    while offset < len {
        check_cancelled()?;
        let run = holes::run_at(&*source, offset, len - offset);
        if run.zeros && run.len >= SHORTEST_HOLE {
            if let Some(tally) = &mut tally {
                FilePart::Zeros(run.len).feed(|zeros| tally.add(zeros))?;
            }
            sink(FilePart::Zeros(run.len))?;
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
        sink(FilePart::Data(&buffer[..count]))?;
        offset += count as u64;
    }
    node.tree().env.decoding.confirm_reads()?;
    tally.map_or(Ok(()), |tally| tally.check(&source))
}
