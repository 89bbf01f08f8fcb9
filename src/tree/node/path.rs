//! Paths in the tree. Symbolic links resolve inside it, never on the host.

use super::Node;
use crate::{
    error::{Context, Error, ErrorKind, Result},
    format::{android::mounts, files::Kind, names},
    limits::MAX_LINKS_FOLLOWED,
};

impl Node {
    /// The path from the root, without a leading slash. The root's is empty.
    pub fn path(&self) -> Vec<u8> {
        let mut names: Vec<_> = self.ancestors().map(Self::name).collect();
        names.pop();
        names.reverse();
        names.join(&b'/')
    }

    /// The path, for messages.
    pub fn label(&self) -> String {
        match self.parent() {
            Some(_) => String::from_utf8_lossy(&self.path()).into_owned(),
            None => ".".into(),
        }
    }

    /// The root of the tree that this is in.
    pub(super) fn top(&self) -> &Self {
        self.ancestors().last().unwrap_or(self)
    }

    /// The node at `path` below this one. A link at the very end is followed only with `follow`.
    pub fn resolve(&self, path: &[u8], follow: bool) -> Result<Self> {
        let mut search = Search { links: 0, suggests: true };
        self.walk_path(path, follow, &mut search).at(|| String::from_utf8_lossy(path))
    }

    /// The node at `path`, which may well be absent. Links are followed.
    pub fn resolve_quietly(&self, path: &[u8]) -> Result<Option<Self>> {
        match self.walk_path(path, true, &mut Search { links: 0, suggests: false }) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::InvalidInput) => {
                Ok(None)
            }
            found => found.map(Some).at(|| String::from_utf8_lossy(path)),
        }
    }

    fn walk_path(&self, path: &[u8], follow: bool, search: &mut Search) -> Result<Self> {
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
                        node.follow(&link, search)?
                    }
                    Some(child) => child,
                    None => return Err(node.lacks(name, search)),
                },
            };
        }
        Ok(node)
    }

    /// Outside the phone's own view, an absolute target starts at the root of the container that
    /// holds the link, as it would on a device that has the container for its root.
    fn follow(&self, link: &Self, search: &mut Search) -> Result<Self> {
        search.links += 1;
        ensure!(
            search.links <= MAX_LINKS_FOLLOWED,
            InvalidInput,
            "too many levels of symbolic links"
        );
        let target = link.stored_link_target()?;
        let is_root =
            |node: &&Self| node.parent().is_none() || !(node.is_stored() || self.0.is_in_rootfs);
        let start =
            self.ancestors().find(is_root).filter(|_| target.starts_with(b"/")).unwrap_or(self);
        start
            .walk_path(&target, true, search)
            .at(|| format!("link to {}", String::from_utf8_lossy(&target)))
    }

    /// Says that this folder has no `name`, and what may have been meant.
    fn lacks(&self, name: &[u8], search: &Search) -> Error {
        let shown = String::from_utf8_lossy(name);
        let error = error!(NotFound, "no such file or folder: {} has no {shown}", self.label());
        if !search.suggests {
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
        let names = listing.entries.iter().map(|entry| String::from_utf8_lossy(&entry.name));
        names::nearest(name, names).map(String::from)
    }
}

/// Derived names are suggested only in a folder of up to this many files, as each head must be read.
const MOST_HEADS: usize = 200;

/// The state of resolving one path.
struct Search {
    /// How many links have been followed so far.
    links: u32,
    /// Whether an absent name is worth a look for one that is like it.
    suggests: bool,
}
