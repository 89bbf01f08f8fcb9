//! The library's interface, which the commands use too.

mod file;
mod firmware;
mod node;
mod walk;

pub use file::File;
pub use firmware::Firmware;
pub use node::Node;
pub use walk::{Walk, WalkEntry};
