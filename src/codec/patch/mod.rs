//! The patches of incremental updates. Each turns old bytes into new ones, in memory and whole.

pub mod bsdiff;
pub mod puff;
