//! The tree that users see: its names, and opening what lies behind a name when it is first used.
//!
//! Each part uses only those before it in this list. `docs/architecture.md` has a picture.
//!
//! 1. [`inputs`] gathers the files, URLs and readers that the user gave.
//! 2. [`layers`] opens a file as its format, and a container as its files.
//! 3. [`derived`] gives the names `X`, `X.raw` and `X.d` to what those layers hold.
//! 4. [`node`] joins stored and derived names into one tree.
//! 5. [`inventory`] accounts for the files in that tree, and adds `by-name/` to it.
//! 6. [`file_trees`] finds the partitions that are stored as files.
//! 7. [`rootfs`] grafts the partitions together as the phone does.
//! 8. [`open`] puts all of these together.

mod derived;
mod file_trees;
mod input;
mod inputs;
mod inventory;
mod layers;
mod node;
mod open;
mod options;
mod paths;
mod rootfs;

pub use file_trees::{FileTrees, Storage};
pub use input::Input;
pub use inventory::{Account, FileRole, IMAGE_SUFFIX, Inventory, Item, split_slot};
pub use layers::{Folder, ImageOrigin, Inner, Layer};
pub use node::{Metadata, Node};
pub use open::{Tree, Validation, check_recognised};
pub use options::{Options, Slot};
pub use paths::{follow_by_spelling, join, last_name};
pub use rootfs::is_root_folder;
