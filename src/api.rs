//! The library's interface: open an input, walk its nodes, read.

use std::{
    ffi::{OsStr, OsString},
    fmt, io,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use crate::{
    error::{Context, Result},
    format::files::Kind,
    source::{Holes, Origin, Source, Span, Src, clamp, rest},
    tree::{self, Metadata, Options, Tree, Validation},
};

/// An opened package or image. It and its nodes can be used from many threads at once.
pub struct Firmware(Tree);

impl Firmware {
    /// Opens `inputs` as the `fwmount` program would mount them.
    ///
    /// Fails if an input is missing, empty, unrecognised or damaged. Damage in a nested container
    /// shows only when that is used.
    pub fn open(
        inputs: impl IntoIterator<Item = impl AsRef<Path>>,
        options: &Options,
    ) -> Result<Self> {
        let paths: Vec<_> = inputs.into_iter().map(|path| path.as_ref().to_path_buf()).collect();
        Tree::open(&paths, options, Validation::Full).map(Self)
    }

    /// Opens bytes from anywhere, as if they were a file called `name`.
    pub fn from_reader(
        name: &str,
        reader: impl ReadAt + 'static,
        options: &Options,
    ) -> Result<Self> {
        let source = Arc::new(Foreign { name: name.into(), len: reader.size(), reader });
        Tree::from_source(name, source, options).map(Self)
    }

    /// The top folder.
    pub fn root(&self) -> Node {
        Node(self.0.root.clone())
    }

    /// The node at `path`. Symbolic links are followed, and never lead out of the tree.
    pub fn find(&self, path: impl AsRef<Path>) -> Result<Node> {
        self.0.root.resolve(path.as_ref().as_os_str().as_bytes(), true).map(Node)
    }
}

/// A file, folder, link or device node in a [`Firmware`]. It stays usable after that is dropped.
#[derive(Clone)]
pub struct Node(tree::Node);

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

impl fmt::Debug for Firmware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Firmware").finish_non_exhaustive()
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

/// Bytes that can be read at any offset and never change, for [`Firmware::from_reader`].
pub trait ReadAt: Send + Sync {
    /// The length in bytes.
    fn size(&self) -> u64;

    /// Fills all of `buffer` from `offset`. The range asked for lies within the length.
    fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()>;
}

impl ReadAt for Vec<u8> {
    fn size(&self) -> u64 {
        self.len() as u64
    }

    fn read_exact_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let mut rest =
            usize::try_from(offset).ok().and_then(|offset| self.get(offset..)).unwrap_or_default();
        io::Read::read_exact(&mut rest, buffer)
    }
}

/// A [`ReadAt`] as an input.
struct Foreign<R> {
    name: String,
    len: u64,
    reader: R,
}

impl<R: ReadAt> Source for Foreign<R> {
    fn layer(&self) -> &str {
        &self.name
    }

    fn known_len(&self) -> Option<u64> {
        Some(self.len)
    }

    fn span_at(&self, offset: u64) -> Result<Option<Span>> {
        Ok(rest(self.len, offset, || Origin::Input))
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let count = clamp(self.len, offset, buffer.len());
        if count > 0 {
            self.reader.read_exact_at(offset, &mut buffer[..count])?;
        }
        Ok(count)
    }

    fn slow_seek(&self) -> bool {
        false
    }

    fn holes(&self) -> Holes {
        Holes::None
    }
}
