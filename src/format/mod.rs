//! One module per format. A format turns bytes into other bytes or into files, and knows nothing
//! of FUSE, the command line or the names that the tree derives.
//!
//! A new format is a module in one of the groups below and a row in [`registry`]. The module has
//! `probe` and `open`, for a [`set`] of files `find` and `companions`, and for a [`flash_list`]
//! `is_list` and `parse`.

pub mod android;
mod boot;
mod device_tree;
mod file_system;
mod flash_lists;
mod image;
mod package;
mod plumbing;
pub mod registry;
mod vendor;

pub use plumbing::{
    archive, check,
    definition::{Clues, Format, PartitionImage, Recognition, Splitter, TextForm},
    files, flash_list, foreign, layers,
    name_encoding::NameEncoding,
    names, packaging, partition_names,
    report::{Details, Footprint, Report, details},
    request::{Base, Content, Env, Opened, Parsed, Request},
    role::Role,
    set,
    spelling::Spelling,
    subtree,
};
use plumbing::{
    bundle,
    report::{PlainReport, as_fields},
    text::{decode_text, read_list_text, utf16},
    unix, xml,
};
