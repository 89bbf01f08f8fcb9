//! What is specific to Linux. A port starts here.

pub mod files;
pub mod fusermount;
pub mod mounts;
pub mod process;
pub mod syslog;
pub mod watch;
