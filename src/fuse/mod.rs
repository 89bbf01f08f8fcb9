//! A thin adaptor from the tree to FUSE, and the life of a mount.

mod adaptor;
pub mod daemon;
mod inodes;
pub mod mount;
pub mod mount_point;
pub mod unmount;
