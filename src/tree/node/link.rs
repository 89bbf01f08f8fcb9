//! The targets of symbolic links. In the phone's own view, none may lead out of the tree.

use std::hash::{DefaultHasher, Hash, Hasher};

use super::{Backing, Node};
use crate::{
    error::Result, format::files::Kind, limits::MAX_LINK, tree::paths::follow_by_spelling,
};

/// The numbers of the links that fwmount writes have this bit, which no other node's has.
const WRITTEN_LINK: u64 = 1 << 63;

impl Node {
    /// The target as the container has it.
    pub fn stored_link_target(&self) -> Result<Vec<u8>> {
        match self.backing() {
            Backing::Stored { container, inode, kind: Kind::Symlink } => {
                let target = container.files.data(*inode)?.read_all("a link's target", MAX_LINK)?;
                ensure!(
                    !target.is_empty() && !target.contains(&0),
                    Damaged,
                    "the link's target is empty or has a NUL"
                );
                Ok(target)
            }
            Backing::Link { target } => Ok([b"../", &target.path()[..]].concat()),
            _ => bail!(InvalidInput, "it is not a symbolic link"),
        }
    }

    /// The target that a mount shows and an extraction writes.
    pub fn link_target(&self) -> Result<Vec<u8>> {
        let stored = self.stored_link_target()?;
        let folder = match self.parent() {
            Some(folder) if self.is_rewritten_link() => folder,
            _ => return Ok(stored),
        };
        let steps: Vec<_> = stored.split(|&byte| byte == b'/').collect();
        let depth = folder.ancestors().count() - 1;
        let ups = steps.iter().take_while(|step| **step == b"..").count();
        let tail_start = steps.iter().rposition(|step| *step == b"..").map_or(0, |last| last + 1);
        let is_absolute = stored.starts_with(b"/");
        if !is_absolute && tail_start == ups && ups <= depth {
            return Ok(stored);
        }
        // A `..` may follow a link or stand at the root, so all up to the last one is resolved here.
        // What remains leads only downwards, or through links that are rewritten in their turn.
        let (head, tail) = steps.split_at(tail_start);
        let start = if is_absolute { folder.top() } else { folder };
        let reached = start.resolve_quietly(&head.join(&b'/'))?;
        let path = match &reached {
            Some(reached) => follow_by_spelling(reached.names(), tail),
            None => follow_by_spelling(start.names(), &steps),
        };
        Ok(relative(&folder.names(), &path))
    }

    /// The target for a copy of this link that lies `depth` folders below the top of an extraction.
    /// In the phone's own view that top stands for the root, so the target climbs no higher.
    pub fn link_target_at(&self, depth: usize) -> Result<Vec<u8>> {
        let target = self.link_target()?;
        if !self.is_rewritten_link() {
            return Ok(target);
        }
        let steps: Vec<_> = target.split(|&byte| byte == b'/').collect();
        let ups = steps.iter().take_while(|step| **step == b"..").count();
        Ok(match &steps[ups.saturating_sub(depth)..] {
            [] => b".".to_vec(),
            kept => kept.join(&b'/'),
        })
    }

    pub(super) fn is_rewritten_link(&self) -> bool {
        self.0.is_in_rootfs && self.kind() == Kind::Symlink
    }

    /// Two names of one link get different targets, and so cannot share a number.
    pub(super) fn number_by_place(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        (self.parent().map(Self::number), self.name()).hash(&mut hasher);
        WRITTEN_LINK | hasher.finish()
    }
}

/// The shortest way from the folder `from` to `to`, both from the root.
fn relative(from: &[&[u8]], to: &[&[u8]]) -> Vec<u8> {
    let common = from.iter().zip(to).take_while(|(a, b)| a == b).count();
    let ups = std::iter::repeat_n(&b".."[..], from.len() - common);
    let steps: Vec<_> = ups.chain(to[common..].iter().copied()).collect();
    if steps.is_empty() { b".".to_vec() } else { steps.join(&b'/') }
}
