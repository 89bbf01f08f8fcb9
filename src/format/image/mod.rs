//! The forms of a partition or a disk: sparse, compressed, or cut into further partitions.

pub mod completeness;
pub mod compressed;
mod disk;
pub mod ewf;
pub mod gpt;
pub mod lp;
pub mod mbr;
pub mod sparse;
