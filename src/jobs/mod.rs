//! What is done with a tree. Each job returns a typed result, and prints nothing.

pub mod diff;
pub mod extract;
pub mod info;
pub mod map;
mod parallel;
pub mod partitions;
pub mod read;
pub mod summary;
pub mod sums;
pub mod verify;
pub mod walk;
