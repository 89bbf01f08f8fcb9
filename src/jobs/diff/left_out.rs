//! Takes out of a comparison what a copy of a partition's files does not record.

use std::{
    collections::{BTreeSet, HashSet},
    os::unix::ffi::OsStrExt,
    path::PathBuf,
};

use bstr::ByteSlice;

use super::report::{Change, ChangeKind, Diff, Difference};
use crate::{
    format::files::Kind,
    tree::{Storage, follow_by_spelling},
};

/// A folder that at least one build has as a copy of its files.
pub struct CopiedFolder {
    /// Its path in the report, and from the root of the phone.
    pub path: Vec<u8>,
    pub path_on_phone: Vec<u8>,
    /// For the old and the new build. `None` stands for an image.
    pub storage: [Option<Storage>; 2],
    /// Whether one build has /system without the root around it.
    pub lacks_root: bool,
    /// The names in it that are other partitions.
    pub mounted: BTreeSet<Vec<u8>>,
}

impl CopiedFolder {
    pub fn new(path: &[u8], storage: [Option<Storage>; 2]) -> Self {
        Self {
            path: path.into(),
            path_on_phone: path.into(),
            storage,
            lacks_root: false,
            mounted: BTreeSet::new(),
        }
    }

    /// The rest of `path`, if that is this folder or lies in it.
    pub fn inside<'a>(&self, path: &'a [u8]) -> Option<&'a [u8]> {
        if self.mounted.contains(path.split_str("/").next()?) {
            return None;
        }
        match path.strip_prefix(&self.path[..])? {
            rest if rest.is_empty() || self.path.is_empty() => Some(rest),
            rest => rest.strip_prefix(b"/"),
        }
    }

    /// The modes in a copy mean something only beside those in another of its kind.
    fn has_modes(&self) -> bool {
        match self.storage {
            [Some(Storage::Copy { format: old, .. }), Some(Storage::Copy { format: new, .. })] => {
                old == new
            }
            [Some(Storage::Copy { .. }), _] | [_, Some(Storage::Copy { .. })] => false,
            _ => true,
        }
    }

    fn lacking_aspects(&self) -> &'static [&'static str] {
        if self.has_modes() {
            &["owner", "selinux", "capabilities"]
        } else {
            &["mode", "owner", "selinux", "capabilities"]
        }
    }

    /// What the entry of `change` is, if the build that lacks it could not have had it.
    fn unrecorded_kind(&self, change: &Change) -> Option<&'static str> {
        let lacking_side = match change.change {
            ChangeKind::Added => self.storage[0],
            ChangeKind::Removed => self.storage[1],
            ChangeKind::Changed => None,
        };
        let Some(Storage::Copy { has_links, .. }) = lacking_side else { return None };
        if self.has_modes() {
            return None;
        }
        match change.kind {
            Kind::File => None,
            Kind::Symlink if has_links => None,
            Kind::Symlink => Some("links"),
            Kind::Directory => Some("empty folders"),
            _ => Some("special files"),
        }
    }

    /// `extract --rootfs` writes an absolute link as a relative one that leads to the same place.
    fn is_same_target(&self, inside: &[u8], difference: &Difference) -> bool {
        if difference.aspect != "target" {
            return false;
        }
        let (Some(old), Some(new)) = (&difference.old, &difference.new) else { return false };
        let link = [&self.path_on_phone[..], b"/", inside].concat();
        let [old, new] = [old, new].map(|target| destination(&link, target));
        old.is_some() && old == new
    }

    /// Drops the changes that come only from how this folder is stored, and says so in `diff`.
    pub fn drop_unrecorded(&self, diff: &mut Diff) {
        for aspect in self.lacking_aspects() {
            diff.leave_out(aspect);
        }
        if self.lacks_root {
            diff.leave_out("the root around /system");
        }
        // With the paths in order, going backwards meets what is in a folder before the folder.
        diff.sort();
        let mut nonempty_folders = HashSet::new();
        let mut kept = Vec::new();
        while let Some(mut change) = diff.changes.pop() {
            if let Some(inside) = self.inside(change.path.as_os_str().as_bytes()) {
                if let Some(kind) = self.unrecorded_kind(&change)
                    && !nonempty_folders.contains(&change.path)
                {
                    diff.leave_out(kind);
                    continue;
                }
                change.differences.retain(|it| {
                    !self.lacking_aspects().contains(&it.aspect) && !self.is_same_target(inside, it)
                });
                if change.change == ChangeKind::Changed && change.differences.is_empty() {
                    continue;
                }
                nonempty_folders.extend(change.path.parent().map(PathBuf::from));
            }
            kept.push(change);
        }
        diff.changes = kept;
    }
}

/// The names on the way from the root to where the link at `link` leads, if the spelling shows them.
fn destination<'a>(link: &'a [u8], target: &'a str) -> Option<Vec<&'a [u8]>> {
    // A `..` after a name may follow a link, and a target that is not UTF-8 has lost bytes.
    let climbs_late = target.split('/').skip_while(|step| *step == "..").any(|step| step == "..");
    if climbs_late || target.contains(char::REPLACEMENT_CHARACTER) {
        return None;
    }
    let mut names = Vec::new();
    if !target.starts_with('/') {
        names.extend(link.split_str("/").filter(|name| !name.is_empty()));
        names.pop();
    }
    let steps: Vec<_> = target.as_bytes().split_str("/").collect();
    Some(follow_by_spelling(names, &steps))
}
