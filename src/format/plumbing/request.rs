//! What a format is given to open, and what it gives back.

use std::{any::Any, sync::Arc};

use super::{
    definition::Format, files::FileSystem, flash_list::ListMemory, name_encoding::NameEncoding,
    report::Report,
};
use crate::{codec::Decoding, error::Result, source::Src, sync::Mutex};

/// The user's choices and the shared memory, the same for every layer of a mount.
pub struct Env {
    pub decoding: Arc<Decoding>,
    /// The registry, for formats that look into other files.
    pub formats: &'static [&'static Format],
    pub hole_fill: u8,
    /// Whether signs that an image lacks a piece are ignored.
    pub assume_complete: bool,
    pub salvage: bool,
    /// Whether the first member of a name counts rather than the last, so that a lookup can stop there.
    pub first_match: bool,
    /// The metadata slot of super images: 0 for a, 1 for b.
    pub slot: u32,
    pub name_encoding: NameEncoding,
    pub base: Option<Arc<dyn Base>>,
    pub list_memory: Arc<ListMemory>,
}

/// The build that incremental updates apply to.
pub trait Base: Send + Sync {
    /// The image of a partition, and the name of the input that it is from.
    ///
    /// A partition may hold what looks like an archive or a compressed file, and `expected_size`
    /// tells whether it does.
    fn partition(&self, name: &str, expected_size: Option<u64>) -> Result<Option<(Src, String)>>;
}

/// What a format is asked to open.
pub struct Request<'a> {
    pub source: &'a Src,
    /// The name of the stored file that the bytes come from.
    pub name: &'a [u8],
    pub env: &'a Arc<Env>,
    pub parsed: &'a Parsed,
    /// The decoded bytes of another file, by its path from this one's folder.
    pub sibling: &'a dyn Fn(&str) -> Result<Option<Src>>,
}

impl Request<'_> {
    /// Fails if the range is known to reach past the end. With `--salvage` it fails only when read.
    pub fn require(&self, offset: u64, len: u64) -> Result<()> {
        if self.env.salvage { Ok(()) } else { self.source.require(offset, len) }
    }
}

/// What a format has parsed in order to confirm a file, kept so that opening need not do it again.
#[derive(Default)]
pub struct Parsed(Mutex<Option<Box<dyn Any + Send>>>);

impl Parsed {
    pub fn keep(&self, value: impl Any + Send) {
        *self.0.lock() = Some(Box::new(value));
    }

    /// The value that was kept, or else what `parse` gives, as on a second try after a network error.
    pub fn take_or<T: Any>(&self, parse: impl FnOnce() -> Result<T>) -> Result<T> {
        let kept = self.0.lock().take();
        match kept.and_then(|value| value.downcast().ok()) {
            Some(value) => Ok(*value),
            None => parse(),
        }
    }
}

/// One layer, opened.
pub struct Opened {
    pub content: Content,
    pub report: Arc<dyn Report>,
}

pub enum Content {
    Bytes(Src),
    Files(Arc<dyn FileSystem>),
    /// The format only describes other things.
    Nothing,
}

impl Opened {
    pub fn bytes(source: Src, report: Arc<dyn Report>) -> Self {
        Self { content: Content::Bytes(source), report }
    }

    pub fn files(files: Arc<dyn FileSystem>, report: Arc<dyn Report>) -> Self {
        Self { content: Content::Files(files), report }
    }
}
