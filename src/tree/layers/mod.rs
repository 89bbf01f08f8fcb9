//! Opens a file as its format, and a container as its files, each once and only when asked.
//!
//! A [`Layer`] opens into another layer or into a [`Container`], whose [`Folder`]s hold further
//! layers. These types refer to each other because firmware nests in just that way.

mod container;
mod folder;
mod image;
mod layer;
mod location;
mod recent;
mod sets;
mod state;

pub use container::Container;
pub use folder::Folder;
pub use image::ImageOrigin;
pub use layer::{Inner, Layer};
pub use location::Location;
pub use sets::{SetImage, Sets};
pub use state::{ADDED_FOLDER, ListingKey, TreeState};
