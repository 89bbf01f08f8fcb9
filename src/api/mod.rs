//! The library's interface, which the commands use too.

mod firmware;
mod node;
mod reader;

pub use firmware::Firmware;
pub use node::{File, Node};
pub use reader::ReadAt;
