//! The encodings that Linux's file systems share.

use bitflags::Flags;
use zerocopy::{FromBytes, IntoBytes};

use super::{
    check::Verdict,
    files::{DirEntry, FileSystem, Kind, Listing, Xattr},
};
use crate::{
    error::{Context, Error, Result},
    limits::{self, MAX_ENTRIES},
    source::{Fields, Origin, Src},
};

/// The bits of a mode that are not the type of the file.
pub const PERMISSION_BITS: u16 = 0o7777;

/// The numbers that stand for the prefixes of attribute names.
const INDEX_USER: u8 = 1;
const INDEX_POSIX_ACL_ACCESS: u8 = 2;
const INDEX_POSIX_ACL_DEFAULT: u8 = 3;
const INDEX_TRUSTED: u8 = 4;
const INDEX_SECURITY: u8 = 6;

/// The tags of the ACL entries that name a user or a group.
const ACL_USER: u8 = 2;
const ACL_GROUP: u8 = 8;

/// Reads a record that may be stored without its last fields. Those are then zero.
pub fn zero_extended<T: FromBytes + IntoBytes>(stored: &[u8]) -> T {
    let mut record = T::new_zeroed();
    let len = stored.len().min(size_of::<T>());
    record.as_mut_bytes()[..len].copy_from_slice(&stored[..len]);
    record
}

/// The kernel's `crc32c`, which inverts neither the seed nor the result.
pub fn crc32c(seed: u32, bytes: &[u8]) -> u32 {
    !crc32c::crc32c_append(!seed, bytes)
}

/// Splits the 32-bit form of a device number into major and minor. From its lowest bit up, it holds
/// 8 bits of the minor, the 12 of the major, and the other 12 of the minor.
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

/// The names of the set bits of `features`, lowest first. A bit without a constant is given as a
/// number.
///
/// A name is that of the constant in lower case, so renaming a constant changes what users see.
/// The underscore that lets a constant start with a digit is dropped.
pub fn feature_names<F: Flags<Bits = u32>>(features: F) -> Vec<String> {
    let mut names = Vec::new();
    for bit in (0..32).map(|shift| 1 << shift).filter(|bit| features.bits() & bit != 0) {
        names.push(match F::FLAGS.iter().find(|known| known.value().bits() == bit) {
            Some(known) => known.name().trim_start_matches('_').to_lowercase(),
            None => format!("{bit:#x}"),
        });
    }
    names
}

/// Fails if any of the `unreadable` features is set. `what` is the file system's word for one.
pub fn refuse_features(what: &str, unreadable: impl Flags<Bits = u32>) -> Result<()> {
    let names = feature_names(unreadable);
    ensure!(names.is_empty(), Unsupported, "the {what} {} is not supported", names.join(", "));
    Ok(())
}

/// Writes a UUID in its usual five groups.
pub fn uuid(bytes: &[u8; 16]) -> String {
    [0..4, 4..6, 6..8, 8..10, 10..16].map(|range| crate::source::hex(&bytes[range])).join("-")
}

/// An attribute whose prefix is stored as `index`, or `None` for those that the kernel hides.
pub fn xattr(index: u8, name: &[u8], value: &[u8]) -> Option<Xattr> {
    let prefix: &[u8] = match index {
        INDEX_USER => b"user.",
        INDEX_POSIX_ACL_ACCESS => b"system.posix_acl_access",
        INDEX_POSIX_ACL_DEFAULT => b"system.posix_acl_default",
        INDEX_TRUSTED => b"trusted.",
        INDEX_SECURITY => b"security.",
        _ => return None,
    };
    let name = [prefix, name].concat();
    let value = if matches!(index, INDEX_POSIX_ACL_ACCESS | INDEX_POSIX_ACL_DEFAULT) {
        widen_acl(value).unwrap_or_else(|| value.to_vec())
    } else {
        value.to_vec()
    };
    (!name.contains(&0) && name.len() <= 255).then_some((name, value))
}

/// ext4 and F2FS store version 1 of an ACL, with no id where none is needed. Programs expect
/// version 2.
fn widen_acl(stored: &[u8]) -> Option<Vec<u8>> {
    let mut rest = stored.strip_prefix(&[1, 0, 0, 0])?;
    let mut acl = vec![2, 0, 0, 0];
    while let Some(entry) = rest.split_off(..4) {
        // An entry has two bytes of tag and two of permissions.
        let has_id = matches!(entry[0], ACL_USER | ACL_GROUP);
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

    /// Adds an entry. `code` is the file type that the folder stores, from 1 to 7. With any other
    /// value, the type is taken from the inode.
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

    /// Runs `parse` on the entries at `offset`, and records its failure.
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
        /// This is far more than the hashed levels of any real folder hold.
        const MOST_BYTES: u64 = 1 << 28;
        let len = data.len()?;
        let mut offset = 0;
        let mut read = 0;
        while let Some(span) = data.span_at(offset)? {
            // Only the folder's own holes are skipped. Zeros that come from a layer below are a
            // block that has been wiped, which is damage.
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
