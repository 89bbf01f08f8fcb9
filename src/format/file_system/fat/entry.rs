//! The entries of a FAT folder, and their short and long names.

use bitflags::bitflags;
use zerocopy::{
    FromBytes,
    little_endian::{U16, U32},
};

use crate::format::{
    NameEncoding,
    files::{Kind, Stat, Times, dos_time},
    utf16,
};

/// The first byte of a name may mark the end of the folder, or a deleted entry.
pub const END: u8 = 0;
pub const DELETED: u8 = 0xe5;
/// This stands for a first byte that really is [`DELETED`].
const ESCAPED_DELETED: u8 = 0x05;
/// This marks the entry with the end of a long name, which comes first.
const LAST_LONG_ENTRY: u8 = 0x40;

bitflags! {
    #[derive(Clone, Copy, PartialEq, Eq)]
    struct Attributes: u8 {
        const READ_ONLY = 0x01;
        const HIDDEN = 0x02;
        const SYSTEM = 0x04;
        const VOLUME_ID = 0x08;
        const DIRECTORY = 0x10;
        const ARCHIVE = 0x20;
        /// This combination, which DOS skips, marks a part of a long name.
        const LONG_NAME = 0x0f;
    }

    /// Windows NT stores a name such as `modem.mdt` as a short name with these flags.
    struct Case: u8 {
        const LOWER_BASE = 0x08;
        const LOWER_EXTENSION = 0x10;
    }
}

#[derive(FromBytes)]
#[repr(C)]
pub struct RawEntry {
    pub name: [u8; 11],
    attr: u8,
    nt_res: u8,
    _creation_and_access: [u8; 7],
    fst_clus_hi: U16,
    wrt_time: U16,
    wrt_date: U16,
    fst_clus_lo: U16,
    file_size: U32,
}

#[derive(FromBytes)]
#[repr(C)]
pub struct RawLongEntry {
    ord: u8,
    name1: [u8; 10],
    _attr: u8,
    _type: u8,
    chksum: u8,
    name2: [u8; 12],
    _fst_clus_lo: U16,
    name3: [u8; 4],
}

impl RawEntry {
    fn attributes(&self) -> Attributes {
        Attributes::from_bits_truncate(self.attr)
    }

    pub fn is_long_name(&self) -> bool {
        self.attributes() == Attributes::LONG_NAME
    }

    /// Whether it is a file or folder, rather than the volume's label, `.` or `..`.
    pub fn is_listed(&self) -> bool {
        !self.attributes().contains(Attributes::VOLUME_ID) && self.name[0] != b'.'
    }

    pub fn kind(&self) -> Kind {
        if self.attributes().contains(Attributes::DIRECTORY) { Kind::Directory } else { Kind::File }
    }

    /// Outside FAT32, the high word has other uses.
    pub fn first_cluster(&self, is_fat32: bool) -> u32 {
        let high = if is_fat32 { self.fst_clus_hi.get() } else { 0 };
        u32::from(high) << 16 | u32::from(self.fst_clus_lo.get())
    }

    pub fn stat(&self) -> Stat {
        let size = if self.kind() == Kind::File { self.file_size.get().into() } else { 0 };
        let times = dos_time(self.wrt_date.get(), self.wrt_time.get()).map(Times::all);
        Stat { times, ..Stat::plain(self.kind(), size) }
    }

    pub fn short_name(&self, encoding: NameEncoding) -> String {
        let mut name = self.name;
        if name[0] == ESCAPED_DELETED {
            name[0] = DELETED;
        }
        let case = Case::from_bits_truncate(self.nt_res);
        let parts = [(&name[..8], Case::LOWER_BASE), (&name[8..], Case::LOWER_EXTENSION)];
        let [base, extension] = parts.map(|(bytes, lower)| {
            let text = encoding.decode(bytes.trim_ascii_end());
            if case.contains(lower) { text.to_lowercase() } else { text }
        });
        if extension.is_empty() { base } else { format!("{base}.{extension}") }
    }

    fn name_checksum(&self) -> u8 {
        self.name.iter().fold(0, |sum, &byte| sum.rotate_right(1).wrapping_add(byte))
    }
}

/// Collects a long name, whose parts come last to first before the entry that it belongs to.
#[derive(Default)]
pub struct LongName {
    utf16: Vec<u8>,
    /// The number of the part that came last, and the checksum that it had.
    latest: Option<(u8, u8)>,
}

impl LongName {
    pub fn add(&mut self, part: &RawLongEntry) {
        let number = part.ord & !LAST_LONG_ENTRY;
        let is_start = part.ord & LAST_LONG_ENTRY != 0;
        let continues = self.latest == Some((number.wrapping_add(1), part.chksum));
        if is_start || !continues {
            *self = Self::default();
        }
        if is_start || continues {
            self.utf16 = [&part.name1[..], &part.name2, &part.name3, &self.utf16].concat();
            self.latest = Some((number, part.chksum));
        }
    }

    /// The name, if it is whole and is that of `entry`. A system without long names leaves stale ones.
    pub fn take(&mut self, entry: &RawEntry) -> Option<String> {
        let name = std::mem::take(self);
        let is_whole = name.latest == Some((1, entry.name_checksum()));
        if is_whole { Some(utf16(&name.utf16)) } else { None }
    }
}
