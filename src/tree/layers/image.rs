//! Decides which of a file's layers is the partition. Nothing else does.
//!
//! A partition may hold anything, so its bytes may begin as a compressed file or an archive does.
//! Whether to believe that depends on what else is known of them.

use std::sync::Arc;

use super::Layer;
use crate::{
    error::Result,
    format::{Format, Role},
};

/// Who says that some bytes are for a partition.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ImageOrigin {
    /// At most the name of a file does. People compress their images, so every encoding is undone.
    Unknown,
    /// A list, a package, a set or an image format does. A flashing tool expands a sparse image and
    /// takes off a signature, but it decompresses nothing.
    Flashed,
    /// They are a partition of a disk or an update, byte for byte.
    Table,
}

impl Layer {
    /// What is known of the bytes that this layer gives when it is opened as `format`.
    pub(super) fn origin_of_inner(&self, format: &Format) -> ImageOrigin {
        if self.is_set() || format.gives_partition { ImageOrigin::Flashed } else { self.origin }
    }

    pub fn is_flashed_whole(&self) -> bool {
        self.format().is_ok_and(|format| format.is_some_and(|format| format.is_flashed_whole))
    }

    /// Whether a device holds these very bytes, even if they are in an encoding.
    pub fn is_image(&self, origin: ImageOrigin) -> bool {
        let is_flashed = origin == ImageOrigin::Flashed || self.origin == ImageOrigin::Flashed;
        origin == ImageOrigin::Table
            || self.is_flashed_whole()
            || (is_flashed && matches!(self.role(), Ok(Some(Role::Compression))))
    }

    /// Whether it is in a format that a partition's own data may happen to start like.
    pub fn may_only_look_like_its_format(&self) -> bool {
        matches!(self.role(), Ok(Some(Role::Compression | Role::Package)))
            && !self.is_flashed_whole()
    }

    /// Whether these bytes are a partition, and so are not damaged if they fail as their format.
    pub fn is_sound_in_any_format(&self, origin: ImageOrigin) -> bool {
        let is_stated = origin != ImageOrigin::Unknown || self.origin != ImageOrigin::Unknown;
        is_stated && self.may_only_look_like_its_format()
    }

    /// The bytes that a device would hold of this file.
    pub fn image(self: &Arc<Self>) -> Result<Arc<Self>> {
        if self.is_image(ImageOrigin::Unknown) { Ok(self.clone()) } else { self.raw() }
    }

    /// What `X.raw` shows: the image, except that a stored file loses a header that is flashed with it.
    pub fn raw(self: &Arc<Self>) -> Result<Arc<Self>> {
        if self.encodings > 0 && self.is_image(ImageOrigin::Unknown) {
            return Ok(self.clone());
        }
        match self.inner_ready()? {
            Some(inner) => inner.raw(),
            None => Ok(self.clone()),
        }
    }
}
