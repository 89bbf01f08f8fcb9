//! Paths in the tree. Symbolic links resolve inside it, never on the host.

use super::Node;
use crate::{
    error::{Context, Result},
    format::files::Kind,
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

    /// The node at `path` below this one. A link at the very end is followed only with `follow`.
    pub fn resolve(&self, path: &[u8], follow: bool) -> Result<Self> {
        self.walk_path(path, follow, &mut 0).at(|| String::from_utf8_lossy(path))
    }

    /// `links` counts the links that have been followed so far.
    fn walk_path(&self, path: &[u8], follow: bool, links: &mut u32) -> Result<Self> {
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
                        node.follow(&link, links)?
                    }
                    Some(child) => child,
                    None => bail!(
                        NotFound,
                        "no such file or folder: {} has no {}",
                        node.label(),
                        String::from_utf8_lossy(name)
                    ),
                },
            };
        }
        Ok(node)
    }

    /// An absolute target starts at the root of the container that holds the link, as it would
    /// on a device that has the container for its root.
    fn follow(&self, link: &Self, links: &mut u32) -> Result<Self> {
        *links += 1;
        ensure!(*links <= MAX_LINKS_FOLLOWED, InvalidInput, "too many levels of symbolic links");
        let target = link.link_target()?;
        let container = self.ancestors().find(|node| !node.is_stored() || node.parent().is_none());
        let start = container.filter(|_| target.starts_with(b"/")).unwrap_or(self);
        start
            .walk_path(&target, true, links)
            .at(|| format!("link to {}", String::from_utf8_lossy(&target)))
    }
}
