//! Archives and updates.

pub mod block_ota;
pub mod cpio;
mod ota_metadata;
pub mod payload;
pub mod tar;
pub mod zip;
