//! The tree that users see: detection, derived names and sets, opened lazily.

mod base;
mod blob;
mod by_name;
pub mod copy;
mod derive;
pub mod info;
mod inputs;
mod node;
mod open;
mod options;
mod path;
mod remote;
mod sets;
mod shared;
pub mod verify;
mod volume;
pub mod walk;

pub use node::{Metadata, Node};
pub use open::{Scrutiny, Tree};
pub use options::{Options, Slot};
