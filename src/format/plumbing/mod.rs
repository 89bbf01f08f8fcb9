//! What all formats are built from. Nothing here names a format that fwmount reads.

pub mod archive;
pub mod bundle;
pub mod check;
pub mod definition;
pub mod files;
pub mod flash_list;
pub mod foreign;
pub mod layers;
pub mod name_encoding;
pub mod names;
pub mod packaging;
pub mod partition_names;
pub mod report;
pub mod request;
pub mod role;
pub mod set;
pub mod spelling;
pub mod subtree;
pub mod text;
pub mod unix;
pub mod xml;
