//! What every container presents: numbered inodes that are loaded on demand.

use std::{
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use super::names;
use crate::{
    error::{Error, Result},
    source::{Src, trace},
};

/// Inode numbers stay below `1 << INODE_BITS`, so that the tree can number containers above.
pub const INODE_BITS: u32 = 40;

/// The files of a container.
pub trait FileSystem: Send + Sync {
    fn root(&self) -> u64;

    fn stat(&self, inode: u64) -> Result<Stat>;

    /// Whether [`FileSystem::stat`] would have to decode the file to find its size.
    fn stat_is_slow(&self, _inode: u64) -> bool {
        false
    }

    fn list(&self, inode: u64) -> Result<Arc<Listing>>;

    /// While the container is indexed only in part, the entries that have been met.
    fn list_so_far(&self, _inode: u64) -> Option<Arc<Listing>> {
        None
    }

    /// Indexes more of such a container. Fails if damage keeps it from going on.
    fn index_more(&self) -> Result<()> {
        Ok(())
    }

    /// The folder that holds the folder `inode`, if that is known without reading.
    fn parent(&self, _inode: u64) -> Option<u64> {
        None
    }

    /// The bytes of a file, or the target of a symbolic link.
    fn data(&self, inode: u64) -> Result<Src>;

    /// A number that orders files and folders as their data lies. Telling should read nothing that
    /// is stored beside the data, or all would be decoded just to put it in order.
    fn stored_position(&self, inode: u64) -> Option<u64> {
        trace::first_stored_offset(&*self.data(inode).ok()?)
    }

    fn xattrs(&self, _inode: u64) -> Result<Vec<Xattr>> {
        Ok(Vec::new())
    }

    /// What a whole file must add up to, where reading it does not check that by itself.
    fn checksum(&self, _inode: u64) -> Option<&Checksum> {
        None
    }

    /// For a file that is a difference, what the file that it applies to must add up to.
    fn base_checksum(&self, _inode: u64) -> Option<&Checksum> {
        None
    }

    /// The first checksum that has failed so far and has only cost a warning.
    fn tolerated_damage(&self) -> Option<Error> {
        None
    }

    /// The files that the table of a vendor's package calls partitions.
    fn stated_partitions(&self) -> &[StatedPartition] {
        &[]
    }

    /// For a container that is indexed on demand, the path of the member at `index` in stored order.
    /// It is indexed as far as that. Any other container gives none.
    fn path_in_stored_order(&self, _index: usize) -> Result<Option<Vec<u8>>> {
        Ok(None)
    }

    /// The path shown and the path stored, for every entry where they differ.
    fn renamed(&self) -> &[(Vec<u8>, Vec<u8>)] {
        &[]
    }
}

pub struct StatedPartition {
    pub inode: u64,
    /// The file that has the same bytes under their stored name, if that is shown too.
    pub stored_as: Option<u64>,
}

#[derive(PartialEq, Eq)]
pub enum Checksum {
    Crc32(u32),
    Sha256(Box<[u8]>),
    Sha1OfRanges(Box<HashedRanges>),
}

#[derive(PartialEq, Eq)]
pub struct HashedRanges {
    /// The offset and the length of each, in the order in which they are hashed.
    pub ranges: Vec<(u64, u64)>,
    pub sha1: Vec<u8>,
}

/// The name and the value of an extended attribute.
pub type Xattr = (Vec<u8>, Vec<u8>);

/// The type of an entry in the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A regular file.
    File,
    /// A folder.
    Directory,
    /// A symbolic link.
    Symlink,
    /// A character device node.
    CharDevice,
    /// A block device node.
    BlockDevice,
    /// A named pipe.
    Fifo,
    /// A Unix socket.
    Socket,
}

impl Kind {
    /// What the JSON of the commands calls it, such as `file` or `char-device`.
    pub fn name(self) -> &'static str {
        match self {
            Self::File => "file",
            Self::Directory => "directory",
            Self::Symlink => "symlink",
            Self::CharDevice => "char-device",
            Self::BlockDevice => "block-device",
            Self::Fifo => "fifo",
            Self::Socket => "socket",
        }
    }

    pub(crate) fn from_mode(mode: u32) -> Result<Self> {
        Ok(match mode & libc::S_IFMT {
            libc::S_IFREG => Self::File,
            libc::S_IFDIR => Self::Directory,
            libc::S_IFLNK => Self::Symlink,
            libc::S_IFCHR => Self::CharDevice,
            libc::S_IFBLK => Self::BlockDevice,
            libc::S_IFIFO => Self::Fifo,
            libc::S_IFSOCK => Self::Socket,
            _ => bail!(Damaged, "the mode {mode:#o} is no type of file"),
        })
    }
}

/// An inode as its container stores it.
#[derive(Clone, Copy)]
pub struct Stat {
    pub kind: Kind,
    pub permissions: u16,
    pub size: u64,
    /// Bytes that are not holes.
    pub allocated: u64,
    pub links: u32,
    /// User and group. `None` stands for the mounting user.
    pub owner: Option<(u32, u32)>,
    /// Major and minor number of a device node.
    pub device: (u32, u32),
    /// `None` stands for the times of the container.
    pub times: Option<Times>,
}

impl Stat {
    /// For a container that stores nothing but contents.
    pub fn plain(kind: Kind, size: u64) -> Self {
        let permissions = match kind {
            Kind::Directory => 0o755,
            Kind::Symlink => 0o777,
            _ => 0o644,
        };
        Self {
            kind,
            permissions,
            size,
            allocated: size,
            links: 1,
            owner: None,
            device: (0, 0),
            times: None,
        }
    }

    /// With the `permissions` of an archive member, which the mounting user can always read.
    pub fn readable_with(self, permissions: u16) -> Self {
        let least = if self.kind == Kind::Directory { 0o500 } else { 0o400 };
        Self { permissions: permissions & 0o7777 | least, ..self }
    }
}

#[derive(Clone, Copy)]
pub struct Times {
    pub modified: SystemTime,
    pub accessed: SystemTime,
    pub changed: SystemTime,
}

impl Times {
    pub fn all(time: SystemTime) -> Self {
        Self { modified: time, accessed: time, changed: time }
    }
}

/// A Unix time from an input, held to the years 1 to 9999 so that it can be printed.
pub fn time(seconds: i64, nanoseconds: u32) -> SystemTime {
    let whole = Duration::from_secs(seconds.clamp(-62_135_596_800, 253_402_000_000).unsigned_abs());
    let fraction = Duration::from_nanos(nanoseconds.min(999_999_999).into());
    if seconds < 0 { UNIX_EPOCH - whole + fraction } else { UNIX_EPOCH + whole + fraction }
}

#[derive(Clone)]
pub struct DirEntry {
    pub name: Box<[u8]>,
    pub inode: u64,
    pub kind: Kind,
}

/// The entries of a folder, sorted by name, each name safe and unique.
#[derive(Default)]
pub struct Listing {
    pub entries: Vec<DirEntry>,
    /// Why there may be entries that are not in the list.
    pub damage: Option<Error>,
}

impl Listing {
    /// Sorts `entries`. A name that is unsafe or taken is changed, and never displaces another.
    pub fn new(mut entries: Vec<DirEntry>, damage: Option<Error>) -> Arc<Self> {
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        let mut listing = Self { entries: Vec::with_capacity(entries.len()), damage };
        let mut losers = Vec::new();
        for entry in entries {
            let taken = listing.entries.last().is_some_and(|last| last.name == entry.name);
            if taken || !names::is_safe(&entry.name) {
                losers.push(entry);
            } else {
                listing.entries.push(entry);
            }
        }
        if !losers.is_empty() {
            let mut numbering = names::Numbering::default();
            for loser in &mut losers {
                let safe = names::make_safe(&loser.name);
                loser.name = numbering.free_name(&safe, |name| listing.find(name).is_some()).into();
            }
            listing.entries.append(&mut losers);
            listing.entries.sort_by(|a, b| a.name.cmp(&b.name));
        }
        Arc::new(listing)
    }

    pub fn find(&self, name: &[u8]) -> Option<&DirEntry> {
        self.starting_with(name).next().filter(|entry| *entry.name == *name)
    }

    pub fn starting_with<'a>(&'a self, prefix: &[u8]) -> impl Iterator<Item = &'a DirEntry> {
        let first = self.entries.partition_point(|entry| *entry.name < *prefix);
        self.entries[first..].iter().take_while(move |entry| entry.name.starts_with(prefix))
    }
}

/// The DOS time has no zone. It is taken as UTC, so that every mount shows the same.
///
/// From the top bit down, the date packs the year since 1980, the month and the day, and the time
/// packs the hour, the minute and half the second.
pub fn dos_time(date: u16, clock: u16) -> Option<SystemTime> {
    const MONTH_MASK: u16 = 0xf;
    const DAY_MASK: u16 = 0x1f;
    const MINUTE_MASK: u16 = 0x3f;
    const HALF_SECOND_MASK: u16 = 0x1f;
    let year = 1980 + (date >> 9) as i16;
    let month = (date >> 5 & MONTH_MASK) as i8;
    let day = jiff::civil::Date::new(year, month, (date & DAY_MASK) as i8).ok()?;
    let midnight = day.duration_since(jiff::civil::date(1970, 1, 1)).as_secs();
    let hour = i64::from(clock >> 11);
    let minute = i64::from(clock >> 5 & MINUTE_MASK);
    let second = i64::from(clock & HALF_SECOND_MASK) * 2;
    Some(time(midnight + hour * 3600 + minute * 60 + second, 0))
}
