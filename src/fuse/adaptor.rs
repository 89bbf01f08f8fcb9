//! Answers the kernel's requests from the tree.

use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    time::{Duration, UNIX_EPOCH},
};

use fuser::{
    AccessFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyDirectory,
    ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyLseek, ReplyOpen, ReplyStatfs, ReplyXattr,
    Request,
};

use super::inodes::{Inodes, number};
use crate::{
    error::{Context, ErrorKind, Result, catch_panic},
    format::files::Kind,
    limits::MIB,
    progress::{Progress, with_progress},
    source::holes,
    sync::Mutex,
    tree::{Metadata, Node},
};

/// The tree never changes, so the kernel may keep whatever it learns.
const FOREVER: Duration = Duration::from_secs(365 * 24 * 3600);
/// An attribute of the root that is not listed. `fwmount unmount` waits for this process.
pub const PID_XATTR: &str = "user.fwmount.pid";

/// Another such attribute. It is empty, and reading it returns once the index has been saved.
pub const SAVE_INDEX_XATTR: &str = "user.fwmount.save_index";

type OrErrno<T> = std::result::Result<T, Errno>;

pub struct Adaptor {
    progress: &'static dyn Progress,
    inodes: Inodes,
    /// What `df` shows as the size.
    size: u64,
    /// Whether the kernel can do without a reply to `opendir`.
    opens_folders_itself: bool,
    /// Whether it can do without one to `open` too, and so without `release`.
    opens_files_itself: bool,
    /// Whether every file is read past the page cache, and not only one opened with `O_DIRECT`.
    direct_io: bool,
    /// For replies to reads. The kernel wakes the threads by turns, but the buffer that was used last
    /// is still in the processor's cache.
    buffers: Mutex<Vec<Vec<u8>>>,
}

fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
    }
}

fn attributes(ino: INodeNo, metadata: &Metadata) -> FileAttr {
    let (major, minor) = metadata.device;
    FileAttr {
        size: metadata.size,
        blocks: metadata.allocated.div_ceil(512),
        atime: metadata.accessed,
        mtime: metadata.modified,
        ctime: metadata.changed,
        perm: metadata.permissions,
        nlink: metadata.links.max(1),
        uid: metadata.uid,
        gid: metadata.gid,
        // This is the kernel's 32-bit encoding of a device number.
        rdev: (minor & 0xff) | (major & 0xfff) << 8 | (minor & 0xfff00) << 12,
        ..no_attributes(ino, metadata.kind)
    }
}

/// For an entry that is listed without being examined. The kernel passes the name on, but
/// discards attributes with an impossible size and asks for them when they are needed.
fn no_attributes(ino: INodeNo, kind: Kind) -> FileAttr {
    FileAttr {
        ino,
        size: u64::MAX,
        blocks: 0,
        atime: UNIX_EPOCH,
        mtime: UNIX_EPOCH,
        ctime: UNIX_EPOCH,
        crtime: UNIX_EPOCH,
        kind: file_type(kind),
        perm: 0,
        nlink: 1,
        uid: 0,
        gid: 0,
        rdev: 0,
        blksize: 128 << 10,
        flags: 0,
    }
}

/// One entry of a listing. `node` is `None` for `.`, `..` and an entry that cannot be looked up.
struct ListedEntry<'a> {
    name: &'a OsStr,
    ino: INodeNo,
    kind: Kind,
    node: Option<Node>,
    next_offset: u64,
}

impl Adaptor {
    pub fn new(root: Node, size: u64, direct_io: bool, progress: &'static dyn Progress) -> Self {
        Self {
            progress,
            inodes: Inodes::new(root),
            size,
            opens_folders_itself: false,
            opens_files_itself: false,
            direct_io,
            buffers: Mutex::default(),
        }
    }

    /// Runs one request. This is the one place where failures are logged and become an errno.
    fn answer<T>(&self, ino: INodeNo, work: impl FnOnce(&Node) -> Result<T>) -> OrErrno<T> {
        let node = self.inodes.get(ino).ok_or(Errno::ESTALE)?;
        match with_progress(self.progress, || catch_panic(|| work(&node))) {
            Ok(value) => Ok(value),
            Err(error) if error.kind() == ErrorKind::InvalidInput => Err(Errno::EINVAL),
            Err(error) => {
                log::error!("{}: {error}", node.label());
                Err(Errno::EIO)
            }
        }
    }

    fn list(&self, ino: INodeNo, offset: u64, add: impl FnMut(ListedEntry) -> bool) -> OrErrno<()> {
        self.answer(ino, |folder| list(folder, offset, add))
    }
}

/// Hands the entries of `folder` from `offset` on to `add`, until that says the reply is full.
fn list(folder: &Node, offset: u64, mut add: impl FnMut(ListedEntry) -> bool) -> Result<()> {
    let listing = folder.entries()?;
    let count = listing.entries.len() as u64 + 2;
    for index in offset..count {
        let (name, ino, kind, node) = match index {
            0 => (&b"."[..], number(folder), Kind::Directory, None),
            1 => (&b".."[..], number(folder.parent().unwrap_or(folder)), Kind::Directory, None),
            _ => {
                let entry = &listing.entries[index as usize - 2];
                let node = folder.lookup(&entry.name).ok().flatten();
                let ino = INodeNo(node.as_ref().map_or(u64::MAX, Node::number));
                (&*entry.name, ino, entry.kind, node)
            }
        };
        let name = OsStr::from_bytes(name);
        if add(ListedEntry { name, ino, kind, node, next_offset: index + 1 }) {
            return Ok(());
        }
    }
    // What survives of a damaged folder is listed first, and the failure comes last.
    match &listing.damage {
        Some(damage) if offset >= count => Err(damage.clone()),
        _ => Ok(()),
    }
}

/// A `size` of 0 asks how large the value is.
fn reply_xattr(reply: ReplyXattr, size: u32, value: OrErrno<Option<Vec<u8>>>) {
    match value {
        Ok(Some(value)) if size == 0 => reply.size(value.len() as u32),
        Ok(Some(value)) if value.len() <= size as usize => reply.data(&value),
        Ok(Some(_)) => reply.error(Errno::ERANGE),
        Ok(None) => reply.error(Errno::ENODATA),
        Err(errno) => reply.error(errno),
    }
}

impl Filesystem for Adaptor {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let _ = config.add_capabilities(wanted & config.capabilities());
        self.opens_folders_itself =
            config.capabilities().contains(InitFlags::FUSE_NO_OPENDIR_SUPPORT);
        self.opens_files_itself =
            !self.direct_io && config.capabilities().contains(InitFlags::FUSE_NO_OPEN_SUPPORT);
        // This also sets the largest read, which the kernel caps at 1 MiB.
        let _ = config.set_max_write(MIB as u32);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let found = self.answer(parent, |folder| {
            let found = folder.lookup(name.as_bytes()).at(|| name.display())?;
            let Some(node) = found else { return Ok(None) };
            Ok(Some((node.metadata().at(|| name.display())?, node)))
        });
        match found {
            Ok(Some((metadata, node))) => {
                self.inodes.remember(node);
                let attributes = attributes(INodeNo(metadata.inode), &metadata);
                reply.entry(&FOREVER, &attributes, Generation(0));
            }
            // Inode 0 lets the kernel remember that the name does not exist.
            Ok(None) => {
                reply.entry(&FOREVER, &no_attributes(INodeNo(0), Kind::File), Generation(0))
            }
            Err(errno) => reply.error(errno),
        }
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.inodes.forget(ino, lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        match self.answer(ino, Node::metadata) {
            Ok(metadata) => reply.attr(&FOREVER, &attributes(ino, &metadata)),
            Err(errno) => reply.error(errno),
        }
    }

    /// Everybody may read everything, but only a file with an execute bit is a program.
    fn access(&self, _: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        let is_allowed = self.answer(ino, |node| {
            let asks_to_run = mask.contains(AccessFlags::X_OK) && node.kind() != Kind::Directory;
            Ok(!asks_to_run || node.metadata()?.permissions & 0o111 != 0)
        });
        match is_allowed {
            Ok(true) => reply.ok(),
            Ok(false) => reply.error(Errno::EACCES),
            Err(errno) => reply.error(errno),
        }
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        match self.answer(ino, Node::link_target) {
            Ok(target) => reply.data(&target),
            Err(errno) => reply.error(errno),
        }
    }

    /// "Not implemented" tells the kernel to open files without asking. It then keeps their pages, and
    /// honours `O_DIRECT` itself.
    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        if self.opens_files_itself {
            return reply.error(Errno::ENOSYS);
        }
        let mut mode = FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH;
        mode.set(FopenFlags::FOPEN_DIRECT_IO, self.direct_io || flags.0 & libc::O_DIRECT != 0);
        match self.answer(ino, |node| node.source()?.len()) {
            Ok(_) => reply.opened(FileHandle(0), mode),
            Err(errno) => reply.error(errno),
        }
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let mut buffer = self.buffers.lock().pop().unwrap_or_default();
        buffer.resize(buffer.len().max(size as usize), 0);
        let wanted = &mut buffer[..size as usize];
        // All or nothing: the kernel would take a short read for the end of the file.
        match self.answer(ino, |node| node.source()?.read_at(offset, wanted)) {
            Ok(count) => reply.data(&buffer[..count]),
            Err(errno) => reply.error(errno),
        }
        self.buffers.lock().push(buffer);
    }

    fn lseek(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        let found = self.answer(ino, |node| {
            let source = node.source()?;
            let wants_hole = whence == libc::SEEK_HOLE;
            let len = source.len()?;
            let Some(offset) = u64::try_from(offset).ok().filter(|&offset| offset < len) else {
                return Ok(None);
            };
            match holes::seek(&*source, offset, len, wants_hole) {
                // The end of a file counts as a hole.
                None if wants_hole => Ok(Some(len)),
                found => Ok(found),
            }
        });
        match found {
            Ok(Some(position)) => reply.offset(position as i64),
            Ok(None) => reply.error(Errno::ENXIO),
            Err(errno) => reply.error(errno),
        }
    }

    /// "Not implemented" tells the kernel to open folders without asking, and to cache them.
    fn opendir(&self, _: &Request, _: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        if self.opens_folders_itself {
            return reply.error(Errno::ENOSYS);
        }
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_CACHE_DIR);
    }

    fn readdir(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectory,
    ) {
        let outcome = self.list(ino, offset, |entry| {
            reply.add(entry.ino, entry.next_offset, file_type(entry.kind), entry.name)
        });
        match outcome {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        let outcome = self.list(ino, offset, |entry| {
            let quick = entry.node.as_ref().filter(|node| !node.metadata_is_slow());
            let (ttl, attr) = match quick.and_then(|node| node.metadata().ok()) {
                Some(metadata) => (FOREVER, attributes(entry.ino, &metadata)),
                None => (Duration::ZERO, no_attributes(entry.ino, entry.kind)),
            };
            let full =
                reply.add(entry.ino, entry.next_offset, entry.name, &ttl, &attr, Generation(0));
            // An entry that the kernel discards is counted too, as it sends a `forget` for it.
            if !full && let Some(node) = entry.node {
                self.inodes.remember(node);
            }
            full
        });
        match outcome {
            Ok(()) => reply.ok(),
            Err(errno) => reply.error(errno),
        }
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let value = self.answer(ino, |node| {
            if ino == INodeNo::ROOT && name == PID_XATTR {
                return Ok(Some(std::process::id().to_string().into()));
            }
            if ino == INodeNo::ROOT && name == SAVE_INDEX_XATTR {
                node.tree().env.decoding.save_index();
                return Ok(Some(Vec::new()));
            }
            let found = node.xattrs()?.into_iter().find(|(key, _)| key == name.as_bytes());
            Ok(found.map(|(_, value)| value))
        });
        reply_xattr(reply, size, value);
    }

    fn listxattr(&self, _: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        let names = self.answer(ino, |node| {
            let mut names = Vec::new();
            for (name, _) in node.xattrs()? {
                names.extend(name);
                names.push(0);
            }
            Ok(Some(names))
        });
        reply_xattr(reply, size, names);
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        reply.statfs(self.size.div_ceil(4096), 0, 0, 0, 0, 4096, 255, 4096);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::{Input, Options, Tree, Validation};

    #[test]
    fn a_panic_in_one_request_gives_eio_and_the_next_is_answered() {
        let empty_zip = Input::from_read_at("a.zip", [&b"PK\x05\x06"[..], &[0; 18]].concat());
        let tree = Tree::open(&[empty_zip], &Options::default(), Validation::Full).unwrap();
        let adaptor = Adaptor::new(tree.root, 0, false, &());
        assert_eq!(adaptor.answer::<()>(INodeNo::ROOT, |_| panic!("a bug")), Err(Errno::EIO));
        assert!(adaptor.answer(INodeNo::ROOT, Node::entries).is_ok());
    }
}
