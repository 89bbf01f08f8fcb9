//! Paths in the tree. Symbolic links resolve inside it, never on the host.

use bstr::ByteSlice;

use super::Node;
use crate::{
    error::{Context, Error, ErrorKind, Result},
    format::{android::mounts, files::Kind, names},
    limits::MAX_LINKS_FOLLOWED,
};

impl Node {
    /// The names on the way from the root to this node.
    pub(super) fn names(&self) -> Vec<&[u8]> {
        let mut names: Vec<_> = self.ancestors().map(Self::name).collect();
        names.pop();
        names.reverse();
        names
    }

    /// The path from the root, without a leading slash. The root's is empty.
    pub fn path(&self) -> Vec<u8> {
        self.names().join(&b'/')
    }

    /// The path, for messages.
    pub fn label(&self) -> String {
        match self.parent() {
            Some(_) => self.path().to_str_lossy().into_owned(),
            None => ".".into(),
        }
    }

    /// The root of the tree that this is in.
    pub(super) fn top(&self) -> &Self {
        self.ancestors().last().unwrap_or(self)
    }

    /// The node at `path` below this one. A link at the very end is followed only with `follow`.
    pub fn resolve(&self, path: &[u8], follow: bool) -> Result<Self> {
        let mut resolution = Resolution { links: 0, suggests: true };
        self.walk_path(path, follow, &mut resolution).at(|| path.to_str_lossy())
    }

    /// The node at `path`, which may well be absent. Links are followed.
    pub fn resolve_quietly(&self, path: &[u8]) -> Result<Option<Self>> {
        match self.walk_path(path, true, &mut Resolution { links: 0, suggests: false }) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidInput) => {
                Ok(None)
            }
            found => found.map(Some).at(|| path.to_str_lossy()),
        }
    }

    /// The same, if that node is of this `kind`.
    pub fn resolve_to(&self, kind: Kind, path: &[u8]) -> Result<Option<Self>> {
        Ok(self.resolve_quietly(path)?.filter(|node| node.kind() == kind))
    }

    fn walk_path(&self, path: &[u8], follow: bool, resolution: &mut Resolution) -> Result<Self> {
        let mut node = self.clone();
        let mut names = path.split(|&byte| byte == b'/').peekable();
        while let Some(name) = names.next() {
            ensure!(node.kind() == Kind::Directory, NotFound, "{} is not a folder", node.label());
            node = match name {
                b"" | b"." => continue,
                b".." => node.parent().unwrap_or(&node).clone(),
                _ => match node.lookup(name)? {
                    Some(link)
                        if link.kind() == Kind::Symlink && (follow || names.peek().is_some()) =>
                    {
                        node.follow(&link, resolution)?
                    }
                    Some(child) => child,
                    None => return Err(node.lacks(name, resolution)),
                },
            };
        }
        Ok(node)
    }

    /// Outside the phone's own view, an absolute target starts at the root of the container that
    /// holds the link, as it would on a device that has the container for its root.
    fn follow(&self, link: &Self, resolution: &mut Resolution) -> Result<Self> {
        resolution.links += 1;
        ensure!(
            resolution.links <= MAX_LINKS_FOLLOWED,
            InvalidInput,
            "too many levels of symbolic links"
        );
        let target = link.stored_link_target()?;
        let mut start = self;
        if target.starts_with(b"/") {
            while let Some(parent) = start.parent()
                && (start.is_stored() || self.0.is_in_rootfs)
            {
                start = parent;
            }
        }
        start
            .walk_path(&target, true, resolution)
            .at(|| format!("link to {}", target.to_str_lossy()))
    }

    /// Says that this folder has no `name`, and what may have been meant.
    fn lacks(&self, name: &[u8], resolution: &Resolution) -> Error {
        let shown = name.to_str_lossy();
        let error = error!(NotFound, "no such file or folder: {} has no {shown}", self.label());
        if !resolution.suggests {
            return error;
        }
        let stem = name.strip_suffix(b".img").unwrap_or(name);
        if self.parent().is_none() && !self.0.is_in_rootfs && mounts::must_have_files(stem) {
            return error.hint("by-name/ lists the partitions that there are");
        }
        match self.name_near(&shown) {
            Some(near) => error.hint(format!("did you mean {near}?")),
            None => error,
        }
    }

    fn name_near(&self, name: &str) -> Option<String> {
        let stored = self.stored_entries().ok()?;
        let listing =
            if stored.entries.len() <= MOST_HEADS { self.entries().ok()? } else { stored };
        let names = listing.entries.iter().map(|entry| entry.name.to_str_lossy());
        names::nearest(name, names).map(String::from)
    }
}

/// Derived names are suggested only in a folder of up to this many files, as each head must be read.
const MOST_HEADS: usize = 200;

/// The state of resolving one path.
struct Resolution {
    /// How many links have been followed so far.
    links: u32,
    /// Whether an absent name is worth a look for one that is like it.
    suggests: bool,
}
