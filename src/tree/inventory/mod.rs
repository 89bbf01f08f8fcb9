//! Accounts for every stored file of an input, through all its packages. `by-name/` and the jobs
//! are views of this.
//!
//! 1. [`item`] is one file, and what its name and its head suggest. [`image`] gives its bytes.
//! 2. [`statements`] gathers what the lists and sets of a package say of its files.
//! 3. [`search`] goes through the packages, no further than a lookup needs.
//! 4. [`naming`] settles which partition has which name, and [`roles`] what each file is.

mod by_name;
mod first_match;
mod image;
mod item;
mod naming;
mod package;
mod released_names;
mod roles;
mod search;
mod statements;
mod whole;

pub use by_name::{BY_NAME, IMAGE_SUFFIX};
pub use item::Item;
pub use naming::split_slot;
pub use roles::{Account, FileRole};
pub use search::Search;
pub use whole::Inventory;
