//! The tree that users see: detection, derived names and sets, opened lazily.

mod base;
mod blob;
mod by_name;
mod companions;
pub mod copy;
mod derive;
mod examine;
pub mod info;
mod input;
mod inputs;
mod naming;
mod node;
mod open;
mod options;
mod partition;
mod path;
mod sets;
mod shared;
pub mod verify;
mod volume;
pub mod walk;

pub use node::{Metadata, Node};
pub use open::{Scrutiny, Tree};
pub use options::{Options, Slot};
