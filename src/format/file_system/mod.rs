//! File systems, which are read an inode at a time.

pub mod erofs;
pub mod ext4;
pub mod f2fs;
pub mod fat;
