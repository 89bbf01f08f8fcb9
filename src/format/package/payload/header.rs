//! The header of a payload, which the zip around it also reads to check what it says of it.

use zerocopy::{
    FromBytes,
    big_endian::{U32, U64},
};

/// The manifest follows the header, then the signature over both, and then the blobs. In major
/// version 1 the header ends before `metadata_signature_size`.
#[derive(FromBytes)]
#[repr(C)]
pub struct RawHeader {
    _magic: [u8; 4],
    pub file_format_version: U64,
    pub manifest_size: U64,
    pub metadata_signature_size: U32,
}

impl RawHeader {
    /// The size of the header and the manifest together, in major version 2.
    pub fn metadata_size(&self) -> u64 {
        self.manifest_size.get().saturating_add(size_of::<Self>() as u64)
    }
}
