//! Going through a folder of the tree.

use std::{ffi::OsString, fmt, os::unix::ffi::OsStringExt, path::PathBuf};

use super::node::{Node, at_path};
use crate::{
    error::Result,
    jobs::{
        sums::{FileSum, sums},
        walk::{self, Follow, Visit},
    },
    tree::join,
};

/// An iterator over what lies below a folder, from [`Node::walk`].
#[must_use]
pub struct Walk {
    top: Node,
    is_recursive: bool,
    with_derived: bool,
    follow: Follow,
    /// Nothing is read before the first step, since the settings may still change.
    started: Option<walk::Walk>,
}

/// One step of a [`Walk`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct WalkEntry {
    /// Its path from the folder that is walked.
    pub path: PathBuf,
    /// The entry, or why it or the rest of the folder at `path` cannot be read. The walk goes on.
    pub node: Result<Node>,
}

impl Node {
    /// Visits the stored entries below this folder in name order, each folder right before its
    /// contents. Below anything else there is nothing.
    ///
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// for entry in firmware.find("by-name/vendor")?.walk() {
    ///     println!("{:>9} {}", entry.node?.metadata()?.size, entry.path.display());
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn walk(&self) -> Walk {
        let top = self.clone();
        Walk { top, is_recursive: true, with_derived: false, follow: Follow::Never, started: None }
    }
}

impl Walk {
    /// Sets whether folders are entered, as they are by default.
    pub fn recursive(self, is_recursive: bool) -> Self {
        Self { is_recursive, ..self }
    }

    /// Also visits the names that a listing derives, such as `X.d` and `by-name/`, as `fwmount ls`
    /// does. The walk then leads into nested containers.
    pub fn derived(self, with_derived: bool) -> Self {
        Self { with_derived, ..self }
    }

    /// Gives what each symbolic link leads to, unless that is nothing. A loop is an error.
    pub fn follow_links(self, follows: bool) -> Self {
        Self { follow: if follows { Follow::Links } else { Follow::Never }, ..self }
    }

    /// The SHA-256 of each stored regular file of this walk, or of the file that it starts at. They
    /// are taken on all cores. `by-name/` has nothing but links, so those are always followed.
    pub fn sha256_sums(self) -> impl Iterator<Item = FileSum> {
        let follow = if self.top.inner.is_by_name() { Follow::Links } else { self.follow };
        sums(&self.top.inner, self.is_recursive, follow)
    }
}

impl Iterator for Walk {
    type Item = WalkEntry;

    fn next(&mut self) -> Option<WalkEntry> {
        let walk = self.started.get_or_insert_with(|| {
            walk::Walk::new(&self.top.inner, self.with_derived).following(self.follow)
        });
        let Visit { path, node } = walk.next()?;
        if self.is_recursive
            && let Ok(node) = &node
        {
            walk.enter(node, path.clone());
        }
        let asked_for = join(&self.top.asked_for, &path);
        let node = at_path(node, &asked_for).map(|node| Node::new(node, &asked_for));
        Some(WalkEntry { path: OsString::from_vec(path).into(), node })
    }
}

impl fmt::Debug for Walk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Walk").field(&self.top.path()).finish()
    }
}
