//! Finds the partitions, however deep they lie, and offers them in `by-name/`.

mod by_name;
mod file;
mod list;
mod naming;
mod search;

pub use by_name::{BY_NAME, IMAGE_SUFFIX};
pub use file::PartitionFile;
pub use list::Partitions;
pub use naming::split_slot;
pub use search::PartitionSearch;
