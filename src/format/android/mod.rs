//! What Android itself does with its partitions: where it mounts them, and what it reads there.

pub mod apex;
pub mod file_trees;
pub mod mounts;
pub mod properties;
pub mod stated;
mod vendors;
