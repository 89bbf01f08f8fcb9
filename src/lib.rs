//! Reads files out of Android firmware, without mounting, converting or extracting it.
//!
//! [`Firmware`] is the same tree that the `fwmount` program mounts. Opening it reads the input's
//! own index and nothing more; each nested container is opened when a path first leads into it.
//!
//! ```
//! # std::env::set_current_dir("tests/data/doc")?;
//! use std::io::Read;
//!
//! let firmware = fwmount::Firmware::open(["ota.zip"], &fwmount::Options::default())?;
//! let mut text = String::new();
//! firmware.find("by-name/system/build.prop")?.open()?.read_to_string(&mut text)?;
//! assert!(text.contains("ro.product.device=wren"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! The commands are methods too: [`Firmware::summary`], [`Firmware::diff`],
//! [`Firmware::partitions`], [`Firmware::inventory`], [`Firmware::info`], [`Firmware::verify`],
//! [`Firmware::extract`] and [`Node::map`]. Their reports implement `serde::Serialize`, and give the
//! JSON that the commands print. [`Progress`] follows a job and cancels it.
//!
//! # What your program must set
//!
//! A library can choose neither its profile nor the allocator, so two promises of the `fwmount`
//! program hold for yours only with these settings.
//!
//! **No wrong byte from a hostile input** needs overflow checks. They turn arithmetic that a parser
//! failed to check into a panic, where it would otherwise read at a wrapped offset. Jobs report such
//! a panic as the error of one file, which needs the default `panic = "unwind"`. In `Cargo.toml`:
//!
//! ```toml
//! [profile.release.package.fwmount]
//! overflow-checks = true
//! ```
//!
//! **The bound on memory** needs glibc's malloc to share one arena among the threads, and to give
//! large buffers back. Otherwise each thread keeps what it has freed. Call `mallopt` before you
//! start a thread, or set these in the environment:
//!
//! ```text
//! MALLOC_ARENA_MAX=1 MALLOC_MMAP_THRESHOLD_=5242880 MALLOC_TRIM_THRESHOLD_=10485760
//! ```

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
mod progress;
mod source;
mod sync;
mod tree;

pub use api::{File, Firmware, Node, Walk, WalkEntry};
/// The entry point of the program, which is not part of the library's interface.
#[doc(hidden)]
pub use cli::main as __main;
pub use error::{Error, ErrorKind, Result};
pub use format::files::Kind;
pub use jobs::{
    partitions::{InventoryEntry, Partition},
    sums::FileSum,
};
pub use progress::{Pass, Progress, with_progress};
pub use source::input::ReadAt;
pub use tree::{FileRole, Input, Metadata, Options, Slot};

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
