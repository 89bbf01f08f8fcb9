//! The encodings that Linux's file systems share.

use super::{
    check::Verdict,
    files::{DirEntry, FileSystem, Kind, Listing, Xattr},
};
use crate::{
    error::{Context, Error, Result},
    limits::{self, MAX_ENTRIES},
    source::{Fields, Origin, Src},
};

/// The kernel's `crc32c`, which inverts neither the seed nor the result.
pub fn crc32c(seed: u32, bytes: &[u8]) -> u32 {
    !crc32c::crc32c_append(!seed, bytes)
}

/// Major and minor from the 32-bit form of a device number.
pub fn device(number: u32) -> (u32, u32) {
    (number >> 8 & 0xfff, (number & 0xff) | (number >> 12 & 0xf_ff00))
}

/// ext4 and F2FS keep a small device number in the first word, and a large one in the second.
pub fn device_in(words: &[u8]) -> Result<(u32, u32)> {
    Ok(match words.le32(0)? {
        0 => device(words.le32(4)?),
        old => (old >> 8 & 0xff, old & 0xff),
    })
}

/// The names of the set bits of `flags`. One that `names` lacks is given as a number.
pub fn feature_names(flags: u32, names: &[(u32, &str)]) -> Vec<String> {
    let name = |bit: u32| {
        names
            .iter()
            .find(|known| known.0 == bit)
            .map_or_else(|| format!("{bit:#x}"), |known| known.1.into())
    };
    (0..32).map(|shift| 1 << shift).filter(|bit| flags & bit != 0).map(name).collect()
}

pub fn uuid(bytes: &[u8; 16]) -> String {
    [0..4, 4..6, 6..8, 8..10, 10..16].map(|range| crate::source::hex(&bytes[range])).join("-")
}

/// An attribute whose prefix is stored as `index`, or `None` for those that the kernel hides.
pub fn xattr(index: u8, name: &[u8], value: &[u8]) -> Option<Xattr> {
    let prefix: &[u8] = match index {
        1 => b"user.",
        2 => b"system.posix_acl_access",
        3 => b"system.posix_acl_default",
        4 => b"trusted.",
        6 => b"security.",
        _ => return None,
    };
    let name = [prefix, name].concat();
    let value = if matches!(index, 2 | 3) {
        widen_acl(value).unwrap_or_else(|| value.to_vec())
    } else {
        value.to_vec()
    };
    (!name.contains(&0) && name.len() <= 255).then_some((name, value))
}

/// ext4 and F2FS store version 1 of an ACL, with no id where none is needed. Programs expect
/// version 2.
fn widen_acl(stored: &[u8]) -> Option<Vec<u8>> {
    let (mut rest, mut acl) = (stored.strip_prefix(&[1, 0, 0, 0])?, vec![2, 0, 0, 0]);
    while let Some(entry) = rest.split_off(..4) {
        let has_id = matches!(entry[0], 2 | 8);
        acl.extend(entry.iter().chain(if has_id { rest.split_off(..4)? } else { &[0xff; 4] }));
    }
    Some(acl)
}

/// Collects the entries of a folder block by block. A damaged block costs only its own entries.
pub struct FolderReader<'a> {
    files: &'a dyn FileSystem,
    inode: u64,
    entries: Vec<DirEntry>,
    damage: Option<Error>,
}

impl<'a> FolderReader<'a> {
    pub fn new(files: &'a dyn FileSystem, inode: u64) -> Self {
        Self { files, inode, entries: Vec::new(), damage: None }
    }

    /// Adds an entry with the type `code` that folders store.
    pub fn add(&mut self, name: &[u8], inode: u64, code: u8) -> Result<()> {
        use Kind::*;
        if !matches!(name, b"." | b"..") {
            let listed = [File, Directory, CharDevice, BlockDevice, Fifo, Socket, Symlink]
                .get(usize::from(code).wrapping_sub(1));
            let kind = listed
                .copied()
                .unwrap_or_else(|| self.files.stat(inode).map_or(File, |stat| stat.kind));
            self.entries.push(DirEntry { name: name.into(), inode, kind });
        }
        limits::check("the number of entries in a folder", self.entries.len() as u64, MAX_ENTRIES)
    }

    /// Runs `parse` on the entries at `offset`, and notes its failure.
    pub fn parse(
        &mut self,
        offset: u64,
        parse: impl FnOnce(&mut Self) -> Result<()>,
    ) -> Result<()> {
        let inode = self.inode;
        match parse(self).at(|| format!("folder inode {inode} at byte {offset:#x}")) {
            Err(error) if error.kind() == crate::error::ErrorKind::Limit || !error.is_lasting() => {
                return Err(error);
            }
            Err(error) => _ = self.damage.get_or_insert(error),
            Ok(()) => {}
        }
        Ok(())
    }

    /// Runs `parse` on each block of `data` that is not a hole.
    pub fn parse_blocks(
        &mut self,
        data: &Src,
        block_size: u64,
        parse: impl Fn(&mut Self, &[u8]) -> Result<()>,
    ) -> Result<()> {
        /// Far more than the hashed levels of any real folder hold.
        const MOST_BYTES: u64 = 1 << 28;
        let (len, mut offset, mut read) = (data.len()?, 0, 0);
        while let Some(span) = data.span_at(offset)? {
            // Only the folder's own holes: zeros from a layer below are a block that has been wiped.
            if matches!(span.origin, Origin::Hole(_)) {
                offset += span.len;
                continue;
            }
            read += block_size;
            limits::check("the size of a folder", read, MOST_BYTES)?;
            self.parse(offset, |reader| {
                parse(reader, &data.read_vec(offset, block_size.min(len - offset))?)
            })?;
            offset += block_size;
        }
        Ok(())
    }

    pub fn finish(self) -> std::sync::Arc<Listing> {
        Listing::new(self.entries, self.damage)
    }
}

/// A warning for an image that is shorter than its file system.
pub fn shortfall(image: &Src, size: u64) -> Option<String> {
    let found = image.known_len().filter(|&found| found < size)?;
    Some(format!(
        "the file system has {size} bytes, but the image only {found}; whatever lies past its \
         end gives EIO"
    ))
}

/// The verdict on a superblock's checksum, which may be absent.
pub fn judge_superblock(holds: Option<bool>) -> Verdict {
    match holds {
        Some(true) => Verdict::Passed("the CRC-32C holds".into()),
        Some(false) => Verdict::Failed("the CRC-32C is wrong".into()),
        None => Verdict::NotChecked("the superblock has no checksum".into()),
    }
}
