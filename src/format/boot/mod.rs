//! Boot images, and Verified Boot.

pub mod android;
pub mod avb;
pub mod kernel;
