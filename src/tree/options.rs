//! The choices that affect how inputs are read.

use std::{path::PathBuf, time::Duration};

use super::input::Input;
use crate::{
    codec::saved::Trust,
    error::Result,
    format::NameEncoding,
    limits::{MAX_NESTING, MIB},
    source::url::Remote,
};

/// One of the two sets of partitions on an A/B device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Slot {
    /// The first, with the suffix `_a`.
    A,
    /// The second, with the suffix `_b`.
    B,
}

/// How to read the inputs. Each method matches the command-line option of the same name.
#[derive(Clone)]
#[must_use]
pub struct Options {
    pub(super) join: bool,
    pub(super) hole_fill: u8,
    pub(super) salvage: bool,
    pub(super) assume_complete: bool,
    pub(crate) first_match: bool,
    pub(crate) rootfs: bool,
    pub(super) depth: u32,
    pub(crate) slot: Slot,
    pub(super) name_encoding: NameEncoding,
    pub(super) cache_size: u64,
    pub(super) split_size: Option<u64>,
    /// The inputs of each base, oldest first.
    pub(super) bases: Vec<Vec<Input>>,
    pub(super) remote: Remote,
    pub(crate) index_dir: Option<PathBuf>,
    pub(super) index_size: u64,
    pub(crate) index_trust: Trust,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            join: false,
            hole_fill: 0,
            salvage: false,
            assume_complete: false,
            first_match: false,
            rootfs: false,
            depth: MAX_NESTING,
            slot: Slot::A,
            name_encoding: NameEncoding::Dos(437),
            cache_size: 256 * MIB,
            split_size: None,
            bases: Vec::new(),
            remote: Remote { headers: Vec::new(), timeout: Duration::from_secs(15) },
            index_dir: None,
            index_size: 1024 * MIB,
            index_trust: Trust::Use,
        }
    }
}

impl Options {
    /// Overlays the sparse inputs in the order given, as simg2img does.
    pub fn join(self, join: bool) -> Self {
        Self { join, ..self }
    }

    /// Sets what don't-care blocks of sparse images read as.
    pub fn hole_fill(self, hole_fill: u8) -> Self {
        Self { hole_fill, ..self }
    }

    /// Opens truncated or damaged inputs. Reading what is lost fails.
    pub fn salvage(self, salvage: bool) -> Self {
        Self { salvage, ..self }
    }

    /// Reads what no piece of a sparse image writes as don't-care, even where a piece seems to be
    /// missing.
    pub fn assume_complete(self, assume_complete: bool) -> Self {
        Self { assume_complete, ..self }
    }

    /// Lets the first member of a name in a tar count rather than the last, so that a tar in a
    /// compressed stream is decoded only as far as a lookup needs.
    pub fn first_match(self, first_match: bool) -> Self {
        Self { first_match, ..self }
    }

    /// Shows the tree that the phone sees: each partition at its mount point, the APEXes open in
    /// `apex/`, and links that stay inside.
    pub fn rootfs(self, rootfs: bool) -> Self {
        Self { rootfs, ..self }
    }

    /// Allows at most `depth` folders named `X.d` in a path.
    pub fn depth(self, depth: u32) -> Self {
        Self { depth, ..self }
    }

    /// Chooses the metadata slot that super images are read by, and the slot that a partition's
    /// plain name means where both have data.
    pub fn slot(self, slot: Slot) -> Self {
        Self { slot, ..self }
    }

    /// Sets the character set of zip names that are not UTF-8. Fails for an unknown `label`.
    pub fn name_encoding(self, label: &str) -> Result<Self> {
        Ok(Self { name_encoding: NameEncoding::for_label(label)?, ..self })
    }

    /// Adds the build that an incremental update applies to. For a chain, add the oldest first.
    pub fn base(self, input: impl Into<PathBuf>) -> Self {
        self.base_inputs([input.into()])
    }

    /// Like [`Options::base`], for one build that is made of several inputs, or of readers.
    pub fn base_inputs(mut self, inputs: impl IntoIterator<Item = impl Into<Input>>) -> Self {
        self.bases.push(inputs.into_iter().map(Into::into).collect());
        self
    }

    /// Adds a header to the requests for URLs. It is not sent on after a redirect to another host.
    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.remote.headers.push((name.into(), value.into()));
        self
    }

    /// Sets how long a server may stay silent before a request is tried again.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.remote.timeout = timeout.min(Duration::from_secs(86_400));
        self
    }

    /// Also offers each partition as sparse files of at most this many bytes, in
    /// `by-name/NAME.sparse/`.
    pub fn split_size(self, split_size: u64) -> Self {
        Self { split_size: Some(split_size), ..self }
    }

    /// Sets the budget for decoded data, in bytes.
    pub fn cache_size(self, cache_size: u64) -> Self {
        Self { cache_size, ..self }
    }

    /// Keeps in `folder` what passes over compressed streams learn, and uses what it has. The index is
    /// written when the [`Firmware`](crate::Firmware) is dropped. Only paths and URLs have one.
    pub fn index_dir(self, folder: impl Into<PathBuf>) -> Self {
        let folder = folder.into();
        Self { index_dir: Some(std::path::absolute(&folder).unwrap_or(folder)), ..self }
    }

    /// Sets the most that all indexes in [`Options::index_dir`] may take, in bytes. Whenever one is
    /// saved, those that were used longest ago are removed until the rest fit. The default is 1 GiB.
    pub fn index_size(self, index_size: u64) -> Self {
        Self { index_size, ..self }
    }

    /// Reads nothing from a saved index, but writes one anew.
    pub(crate) fn distrusting_index(self) -> Self {
        Self { index_trust: Trust::Rebuild, ..self }
    }

    /// A base is read as it was flashed, and searched to any depth.
    pub(super) fn for_base(&self) -> Self {
        Self {
            join: false,
            rootfs: false,
            hole_fill: 0,
            depth: MAX_NESTING,
            bases: Vec::new(),
            ..self.clone()
        }
    }
}
