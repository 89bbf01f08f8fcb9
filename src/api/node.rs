//! The entries of the tree, and reading them.

use std::{
    ffi::{OsStr, OsString},
    fmt, io,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::PathBuf,
};

use crate::{
    error::{Context, Result},
    format::files::Kind,
    jobs::{
        info::{self, Info},
        map::Ranges,
        sums::{FileSum, sums},
        walk::Follow,
    },
    source::{Src, clamp},
    tree::{self, Metadata},
};

/// A file, folder, link or device node in a [`Firmware`](crate::Firmware). It stays usable after
/// that is dropped.
#[derive(Clone)]
pub struct Node(pub(crate) tree::Node);

impl Node {
    fn here<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.at(|| self.0.label())
    }

    /// The last part of the path. The root's is empty.
    pub fn name(&self) -> &OsStr {
        OsStr::from_bytes(self.0.name())
    }

    /// The path from the root.
    pub fn path(&self) -> PathBuf {
        OsString::from_vec(self.0.path()).into()
    }

    /// The type, which is known without reading anything.
    pub fn kind(&self) -> Kind {
        self.0.kind()
    }

    /// Whether the input holds this entry under this name. Otherwise fwmount derives it, as it
    /// does `X.raw`, `X.d` and `by-name/`.
    ///
    /// ```no_run
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// assert!(firmware.find("payload.bin")?.is_stored());
    /// assert!(!firmware.find("payload.bin.d")?.is_stored());
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn is_stored(&self) -> bool {
        self.0.is_stored()
    }

    /// The size, owner, mode and times. For a stream that does not record its size, this decodes it.
    pub fn metadata(&self) -> Result<Metadata> {
        self.here(self.0.metadata())
    }

    /// The names in a folder, sorted. Fails if the folder is damaged, even in part.
    pub fn names(&self) -> Result<Vec<OsString>> {
        let listing = self.here(self.0.entries())?;
        self.here(listing.damage.clone().map_or(Ok(()), Err))?;
        Ok(listing.entries.iter().map(|entry| OsStr::from_bytes(&entry.name).into()).collect())
    }

    /// The entry `name` of a folder, without following a link.
    pub fn child(&self, name: impl AsRef<OsStr>) -> Result<Self> {
        let name = name.as_ref();
        let child = self
            .0
            .lookup(name.as_bytes())
            .and_then(|child| child.ok_or_else(|| error!(NotFound, "no such file or folder")));
        child.map(Self).at(|| self.path().join(name).display().to_string())
    }

    /// The target of a symbolic link, as stored.
    pub fn read_link(&self) -> Result<PathBuf> {
        Ok(OsString::from_vec(self.here(self.0.stored_link_target())?).into())
    }

    /// The target that a mount shows. With [`Options::rootfs`](crate::Options::rootfs) it is
    /// relative, and stays inside the tree.
    pub fn read_link_as_mounted(&self) -> Result<PathBuf> {
        Ok(OsString::from_vec(self.here(self.0.link_target())?).into())
    }

    /// The extended attributes, as names and values.
    pub fn xattrs(&self) -> Result<Vec<(OsString, Vec<u8>)>> {
        Ok(self
            .here(self.0.xattrs())?
            .into_iter()
            .map(|(name, value)| (OsString::from_vec(name), value))
            .collect())
    }

    /// Describes this entry, as `fwmount info INPUT PATH` does. See
    /// [`Firmware::info`](crate::Firmware::info) for an example.
    pub fn info(&self) -> Result<Info> {
        info::of_node(&self.0)
    }

    /// Where each range of this file lies in the input, as `fwmount map` lists it.
    ///
    /// ```no_run
    /// use fwmount::map::RangeKind;
    ///
    /// # let firmware = fwmount::Firmware::open(["system.img"], &Default::default())?;
    /// for range in firmware.find("by-name/system/build.prop")?.map()? {
    ///     let range = range?;
    ///     if let RangeKind::Data { input, input_offset, .. } = &range.kind {
    ///         println!("{} bytes are at {input_offset} in {input}", range.length);
    ///     }
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn map(&self) -> Result<Ranges> {
        self.here(self.0.source().and_then(Ranges::of))
    }

    /// The SHA-256 of each stored regular file below this folder, in name order, as
    /// `fwmount ls -R --sha256` lists them. Links are not followed.
    ///
    /// ```no_run
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// for file in firmware.find("by-name/vendor")?.sha256_sums() {
    ///     println!("{:02x?} {}", file.sha256?, file.path.display());
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn sha256_sums(&self) -> impl Iterator<Item = FileSum> + use<> {
        sums(&self.0, true, Follow::Never)
    }

    /// Opens a regular file for reading.
    pub fn open(&self) -> Result<File> {
        Ok(File { source: self.here(self.0.source())?, node: self.clone(), position: 0 })
    }
}

/// An open file. A read gives the right bytes or an error, never a guess.
#[derive(Clone)]
pub struct File {
    node: Node,
    source: Src,
    position: u64,
}

impl File {
    /// Fills `buffer` from `offset`, without moving the position. The count is short only at the
    /// end of the file.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let count = clamp(i64::MAX as u64, offset, buffer.len());
        self.node.here(self.source.read_at(offset, &mut buffer[..count]))
    }
}

impl io::Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.read_at(self.position, buffer).map_err(io::Error::other)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl io::Seek for File {
    fn seek(&mut self, to: io::SeekFrom) -> io::Result<u64> {
        let position = match to {
            io::SeekFrom::Start(position) => Some(position),
            io::SeekFrom::Current(distance) => self.position.checked_add_signed(distance),
            io::SeekFrom::End(distance) => {
                self.source.len().map_err(io::Error::other)?.checked_add_signed(distance)
            }
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

impl fmt::Debug for Node {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Node").field(&self.path()).finish()
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("File").field(&self.node.path()).finish()
    }
}
