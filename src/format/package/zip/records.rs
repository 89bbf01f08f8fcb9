//! The records of a zip, as PKWARE's APPNOTE.TXT lays them out.

use bitflags::bitflags;
use zerocopy::{
    FromBytes,
    little_endian::{U16, U32, U64},
};

pub const LOCAL_MAGIC: &[u8] = b"PK\x03\x04";
pub const DESCRIPTOR_MAGIC: &[u8] = b"PK\x07\x08";
pub const ENTRY_MAGIC: &[u8] = b"PK\x01\x02";
pub const END64_MAGIC: &[u8] = b"PK\x06\x06";
pub const LOCATOR_MAGIC: &[u8] = b"PK\x06\x07";
pub const END_MAGIC: &[u8] = b"PK\x05\x06";

pub const LOCAL_SIZE: u64 = size_of::<RawLocal>() as u64;

/// The compression methods that have a name here.
pub mod method {
    pub const STORED: u16 = 0;
    pub const DEFLATE: u16 = 8;
    pub const DEFLATE64: u16 = 9;
    pub const BZIP2: u16 = 12;
    pub const LZMA: u16 = 14;
    pub const DEPRECATED_ZSTD: u16 = 20;
    pub const ZSTD: u16 = 93;
    pub const XZ: u16 = 95;
    pub const PPMD: u16 = 98;
    pub const AES: u16 = 99;
}

bitflags! {
    /// The general-purpose flags of a member.
    #[derive(Clone, Copy)]
    pub struct Flags: u16 {
        const ENCRYPTED = 1;
        /// The CRC and the sizes are not in the local header, but after the data.
        const HAS_DESCRIPTOR = 1 << 3;
        const UTF8_NAME = 1 << 11;
    }
}

/// A local file header. The name, the extra fields and the data follow it.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawLocal {
    pub signature: [u8; 4],
    _version_needed: U16,
    pub common: RawCommon,
}

/// The start of a data descriptor that has its signature, which is optional. With zip64 the size
/// has eight bytes, and `stored_size` is the lower half.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawDescriptor {
    _signature: [u8; 4],
    _crc32: U32,
    pub stored_size: U32,
}

/// An entry of the central directory. The name, the extra fields and a comment follow it.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawEntry {
    pub signature: [u8; 4],
    _version_made_by: u8,
    pub host_system: u8,
    _version_needed: U16,
    pub common: RawCommon,
    pub comment_length: U16,
    _disk: U16,
    _internal_attributes: U16,
    pub external_attributes: U32,
    pub local_offset: U32,
}

/// The fields that a central entry and a local header share.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawCommon {
    flags: U16,
    pub method: U16,
    pub time: U16,
    pub date: U16,
    pub crc32: U32,
    pub stored_size: U32,
    pub size: U32,
    pub name_length: U16,
    pub extra_length: U16,
}

impl RawCommon {
    pub fn flags(&self) -> Flags {
        Flags::from_bits_retain(self.flags.get())
    }
}

/// The zip64 end of central directory record.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawEnd64 {
    pub signature: [u8; 4],
    _record_size: U64,
    _versions: U32,
    pub disk: U32,
    _directory_disk: U32,
    _disk_entries: U64,
    pub entries: U64,
    pub directory_size: U64,
    pub directory_offset: U64,
}

/// The pointer to a [`RawEnd64`], which lies right before the [`RawEnd`].
#[derive(FromBytes)]
#[repr(C)]
pub struct RawLocator {
    pub signature: [u8; 4],
    _end64_disk: U32,
    pub end64_offset: U64,
    _disks: U32,
}

/// The end of central directory record. The zip's comment follows it.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawEnd {
    _signature: U32,
    pub disk: U16,
    _directory_disk: U16,
    _disk_entries: U16,
    pub entries: U16,
    pub directory_size: U32,
    pub directory_offset: U32,
    pub comment_length: U16,
}
