//! The limit on the memory that the names in an archive take.

use crate::{
    error::Result,
    limits::{self, MAX_NAME_BYTES, NAME_BYTES, NAME_BYTES_PER_MEMBER},
};

/// Bounds the names of an archive as a whole. Each may be long, but they cannot all be.
#[derive(Default)]
pub struct NameBudget {
    members: u64,
    bytes: u64,
}

impl NameBudget {
    /// Counts a member with a name of `bytes`.
    pub fn add_member(&mut self, bytes: usize) -> Result<()> {
        self.members += 1;
        self.spend(bytes)
    }

    /// Counts further `bytes` that are held for a member.
    pub fn spend(&mut self, bytes: usize) -> Result<()> {
        self.bytes += bytes as u64;
        let limit = (NAME_BYTES + self.members * NAME_BYTES_PER_MEMBER).min(MAX_NAME_BYTES);
        limits::check("the size of the archive's names", self.bytes, limit)
    }
}
