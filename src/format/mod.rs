//! One module per format. A format turns bytes into other bytes or into files, and knows nothing
//! of FUSE, the command line or the names that the tree derives.
//!
//! A new format is a module and a row in [`registry`]. The module has `probe` and `open`, or for a
//! [`set`] of files `find` and `companions`.

pub mod archive;
pub mod avb;
mod block_ota;
mod boot;
pub mod check;
mod completeness;
mod compressed;
mod cpio;
mod definition;
mod dt_table;
mod dtb_list;
mod erofs;
mod ext4;
mod f2fs;
mod fdt;
pub mod files;
pub mod foreign;
pub mod layers;
mod lp;
pub mod names;
mod payload;
mod qcdt;
pub mod registry;
pub mod set;
mod signing;
pub mod sparse;
mod super_map;
mod tar;
mod unix;
pub mod zip;

use std::sync::Arc;

use serde_json::Value;

use crate::{codec::Decoding, error::Result, source::Src};
use check::{Check, Signer, Verifier};
pub use definition::{Format, Recognition, Role};
use files::FileSystem;

/// The user's choices and the shared memory, the same for every layer of a mount.
pub struct Env {
    pub decoding: Arc<Decoding>,
    /// The registry, for formats that look into other files.
    pub formats: &'static [&'static Format],
    pub hole_fill: u8,
    /// Whether signs that an image lacks a piece are ignored.
    pub assume_complete: bool,
    pub salvage: bool,
    /// The metadata slot of super images: 0 for a, 1 for b.
    pub slot: u32,
    pub name_encoding: zip::NameEncoding,
    pub base: Option<Arc<dyn Base>>,
}

/// The build that incremental updates apply to.
pub trait Base: Send + Sync {
    /// The image of a partition, and the name of the input that it is from.
    fn partition(&self, name: &str) -> Result<Option<(Src, String)>>;
}

/// What a format is asked to open.
pub struct Request<'a> {
    pub source: &'a Src,
    /// The name of the stored file that the bytes come from.
    pub name: &'a [u8],
    pub env: &'a Arc<Env>,
    /// The decoded bytes of another file, by its path from this one's folder.
    pub sibling: &'a dyn Fn(&str) -> Result<Option<Src>>,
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

/// What a layer has to say about itself.
pub trait Report: Send + Sync {
    /// A JSON object for `info`. Its keys are part of the released interface.
    fn info(&self) -> Result<Value>;

    /// What the user should hear when the layer is opened.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// What is wrong with a layer that opened all the same, as it may with `--salvage`.
    fn damage(&self) -> Option<String> {
        None
    }

    /// What `verify` can check of this layer, not counting the layers inside it.
    fn checks(self: Arc<Self>, _verifier: &Verifier) -> Vec<Check> {
        Vec::new()
    }

    /// What `verify` can check of the image that this layer gives. A member of a set gives none.
    fn image_checks(self: Arc<Self>) -> Vec<Check> {
        Vec::new()
    }

    /// What a whole image of this format must hold, besides its files.
    fn footprint(&self) -> Footprint {
        Footprint::default()
    }

    /// Whether this layer has a signature over all of it, valid or not.
    fn is_signed(&self) -> bool {
        false
    }

    /// The key that this layer carries for its own signatures and those inside it.
    fn signer(&self) -> Option<Signer> {
        None
    }
}

/// See [`Report::footprint`].
#[derive(Default)]
pub struct Footprint {
    /// How far from its start the format accounts for every byte, as used or as free.
    pub size: u64,
    /// The offsets of records that are always written, each with what it is.
    pub landmarks: Vec<(u64, &'static str)>,
    /// In a table of partitions, the files of those that may have space but no contents.
    pub may_be_blank: Vec<String>,
}

impl Report for Value {
    fn info(&self) -> Result<Value> {
        Ok(self.clone())
    }
}

/// Adds the members of the JSON object `more` to `object`.
pub fn extend(object: &mut Value, more: impl Into<Value>) {
    if let (Value::Object(object), Value::Object(more)) = (object, more.into()) {
        object.extend(more);
    }
}

/// A text file that may have passed through an editor: UTF-8, or what its byte-order mark says.
fn decode_text(bytes: &[u8]) -> std::borrow::Cow<'_, str> {
    encoding_rs::UTF_8.decode(bytes).0
}

/// The build that an update applies to, if its `META-INF/com/android/metadata` names one.
fn earlier_build(metadata: &str) -> Option<String> {
    let value = |key| metadata.lines().find_map(|line| line.strip_prefix(key));
    Some(value("pre-build=").or_else(|| value("pre-build-incremental="))?.trim().into())
}
