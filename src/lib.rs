//! Reads files out of Android firmware, without mounting, converting or extracting it.
//!
//! [`Firmware`] is the same tree that the `fwmount` program mounts. Opening it reads the input's
//! own index and nothing more; each nested container is opened when a path first leads into it.
//!
//! ```no_run
//! use std::io::Read;
//!
//! let firmware = fwmount::Firmware::open(["ota.zip"], &fwmount::Options::default())?;
//! let mut text = String::new();
//! firmware.find("by-name/system/build.prop")?.open()?.read_to_string(&mut text)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The commands are methods too: [`Firmware::summary`], [`Firmware::diff`],
//! [`Firmware::partitions`], [`Firmware::inventory`], [`Firmware::info`], [`Firmware::verify`], [`Firmware::extract`] and
//! [`Node::map`]. Their reports implement `serde::Serialize`, and give the JSON that the commands
//! print.

#[macro_use]
mod error;

mod api;
mod cli;
mod codec;
mod format;
mod fuse;
#[cfg(fuzzing)]
pub mod fuzzing;
mod jobs;
mod limits;
mod platform;
mod source;
mod tree;

pub use api::{File, Firmware, Node, ReadAt};
/// The entry point of the program, which is not part of the library's interface.
#[doc(hidden)]
pub use cli::main as __main;
pub use error::{Error, ErrorKind, Result};
pub use format::files::Kind;
pub use jobs::{
    Progress,
    partitions::{InventoryEntry, Partition},
    sums::FileSum,
};
pub use tree::{FileRole, Metadata, Options, Slot};

/// The options and the result of [`Firmware::diff`].
pub mod diff {
    pub use crate::jobs::diff::{Change, ChangeKind, Diff, DiffOptions, Difference, Trouble};
}

/// The options and the result of [`Firmware::extract`].
pub mod extract {
    pub use crate::jobs::extract::{ExtractOptions, Extraction};
}

/// The result of [`Firmware::info`] and [`Node::info`].
pub mod info {
    pub use crate::jobs::info::{Info, LayerInfo, LostRange, RenamedEntry, Subject};
}

/// The result of [`Node::map`].
pub mod map {
    pub use crate::jobs::map::{LayerOffset, MappedRange, RangeKind, Ranges};
}

/// The result of [`Firmware::summary`].
pub mod summary {
    pub use crate::jobs::summary::{PartitionSummary, Summary};
}

/// The options and the result of [`Firmware::verify`].
pub mod verify {
    pub use crate::jobs::verify::{Finding, Fingerprint, Status, Verification, VerifyOptions};
}
