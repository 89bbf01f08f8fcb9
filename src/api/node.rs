//! The entries of the tree.

use std::{
    ffi::{OsStr, OsString},
    fmt,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::PathBuf,
    sync::Arc,
};

use bstr::ByteSlice;

use crate::{
    error::{Context, Result},
    format::files::Kind,
    jobs::{
        info::{self, Info},
        map::Ranges,
        sums::{FileSum, sums},
        walk::Follow,
    },
    tree::{self, Metadata, join},
};

/// A file, folder, link or device node in a [`Firmware`](crate::Firmware). It stays usable after
/// that is dropped. Its errors name it by the path under which it was asked for.
#[derive(Clone)]
pub struct Node {
    pub(super) inner: tree::Node,
    pub(super) asked_for: Arc<[u8]>,
}

impl Node {
    pub(super) fn new(inner: tree::Node, asked_for: &[u8]) -> Self {
        Self { inner, asked_for: asked_for.into() }
    }

    pub(super) fn here<T>(&self, outcome: Result<T>) -> Result<T> {
        at_path(outcome, &self.asked_for)
    }

    /// The last part of the path. The root's is empty.
    pub fn name(&self) -> &OsStr {
        OsStr::from_bytes(self.inner.name())
    }

    /// The path from the root, with no link in it.
    pub fn path(&self) -> PathBuf {
        OsString::from_vec(self.inner.path()).into()
    }

    /// The type, which is known without reading anything.
    pub fn kind(&self) -> Kind {
        self.inner.kind()
    }

    /// Whether the input holds this entry under this name. Otherwise fwmount derives it, as it
    /// does `X.raw`, `X.d` and `by-name/`.
    ///
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// assert!(firmware.find("payload.bin")?.is_stored());
    /// assert!(!firmware.find("payload.bin.d")?.is_stored());
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn is_stored(&self) -> bool {
        self.inner.is_stored()
    }

    /// The size, owner, mode and times. For a stream that does not record its size, this decodes it.
    pub fn metadata(&self) -> Result<Metadata> {
        self.here(self.inner.metadata())
    }

    /// The names in a folder, sorted. Fails if the folder is damaged, even in part.
    pub fn names(&self) -> Result<Vec<OsString>> {
        let listing = self.here(self.inner.entries())?;
        self.here(listing.damage.clone().map_or(Ok(()), Err))?;
        Ok(listing.entries.iter().map(|entry| OsStr::from_bytes(&entry.name).into()).collect())
    }

    /// The entry `name` of a folder, without following a link.
    pub fn child(&self, name: impl AsRef<OsStr>) -> Result<Self> {
        let name = name.as_ref().as_bytes();
        let path = join(&self.asked_for, name);
        match at_path(self.inner.lookup(name), &path)? {
            Some(child) => Ok(Self::new(child, &path)),
            None => at_path(Err(error!(NotFound, "no such file or folder")), &path),
        }
    }

    /// The target of a symbolic link, as stored.
    pub fn read_link(&self) -> Result<PathBuf> {
        Ok(OsString::from_vec(self.here(self.inner.stored_link_target())?).into())
    }

    /// The target that a mount shows. With [`Options::rootfs`](crate::Options::rootfs) it is
    /// relative, and stays inside the tree.
    pub fn read_link_as_mounted(&self) -> Result<PathBuf> {
        Ok(OsString::from_vec(self.here(self.inner.link_target())?).into())
    }

    /// The extended attributes, as names and values.
    pub fn xattrs(&self) -> Result<Vec<(OsString, Vec<u8>)>> {
        Ok(self
            .here(self.inner.xattrs())?
            .into_iter()
            .map(|(name, value)| (OsString::from_vec(name), value))
            .collect())
    }

    /// Describes this entry, as `fwmount info INPUT PATH` does. See
    /// [`Firmware::info`](crate::Firmware::info) for an example.
    pub fn info(&self) -> Result<Info> {
        info::of_node(&self.inner)
    }

    /// Where each range of this file lies in the input, as `fwmount map` lists it.
    ///
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
    /// use fwmount::map::RangeKind;
    ///
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// for range in firmware.find("by-name/system/build.prop")?.map()? {
    ///     let range = range?;
    ///     if let RangeKind::Data { input, input_offset, .. } = &range.kind {
    ///         println!("{} bytes are at {input_offset} in {input}", range.length);
    ///     }
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn map(&self) -> Result<Ranges> {
        self.here(self.inner.source().and_then(Ranges::of))
    }

    /// The SHA-256 of each stored regular file below this folder, in name order, as
    /// `fwmount ls -R --sha256` lists them. Links are not followed.
    ///
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// for file in firmware.find("by-name/vendor")?.sha256_sums() {
    ///     println!("{:02x?} {}", file.sha256?, file.path.display());
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn sha256_sums(&self) -> impl Iterator<Item = FileSum> + use<> {
        sums(&self.inner, true, Follow::Never)
    }
}

pub(super) fn at_path<T>(outcome: Result<T>, path: &[u8]) -> Result<T> {
    outcome.at(|| if path.is_empty() { b".".as_bstr() } else { path.as_bstr() })
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.path()).finish()
    }
}
