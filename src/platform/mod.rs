//! What is specific to Linux. A port starts here.

pub mod files;
pub mod mounts;
pub mod watch;
