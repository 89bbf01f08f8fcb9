//! Compares two entries and all that is below them.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
};

use super::{
    aspects, leftovers,
    report::{ChangeKind, Diff, Difference},
};
use crate::{
    error::{Context, ErrorKind, Result, catch_panic},
    format::{
        Role,
        files::{Kind, Listing},
    },
    jobs::parallel,
    progress::Task,
    source::sameness::{self, Guards},
    sync::Mutex,
    tree::{ImageOrigin, Node, join},
};

/// The entries that the two builds have at one path.
#[derive(Clone)]
pub struct Pair {
    pub path: Vec<u8>,
    pub old: Option<Node>,
    pub new: Option<Node>,
    pub guards: Guards,
}

/// The folders that one walk has entered in each build. A damaged image can reach one by countless paths.
type Entered = [Mutex<HashSet<u64>>; 2];

/// What the comparisons of pairs share.
#[derive(Default)]
pub struct Comparison {
    pub diff: Mutex<Diff>,
    pub skipped_paths: HashSet<Vec<u8>>,
}

/// The entry at `path` below `top`, without following a link at its end.
pub fn entry_at(top: &Node, path: &[u8]) -> Result<Option<Node>> {
    if path.is_empty() {
        return Ok(Some(top.clone()));
    }
    match top.resolve(path, false) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    }
}

impl Pair {
    /// What the two lead to, if they are links with one target that leads somewhere. Like diff, this
    /// is for links that the user has named.
    pub fn followed(self) -> Result<Self> {
        let Some((old, new)) = self.both(Kind::Symlink) else { return Ok(self) };
        if old.stored_link_target()? != new.stored_link_target()? {
            return Ok(self);
        }
        let old = old.parent().unwrap_or(old).resolve_quietly(old.name())?;
        let new = new.parent().unwrap_or(new).resolve_quietly(new.name())?;
        if old.is_none() && new.is_none() { Ok(self) } else { Ok(Self { old, new, ..self }) }
    }

    /// The two entries, if both are there and of this kind.
    fn both(&self, kind: Kind) -> Option<(&Node, &Node)> {
        let (old, new) = (self.old.as_ref()?, self.new.as_ref()?);
        if old.kind() == kind && new.kind() == kind { Some((old, new)) } else { None }
    }

    fn position(&self) -> Option<u64> {
        self.new.as_ref().or(self.old.as_ref())?.stored_position()
    }

    /// What the two folders have under `name`.
    fn child(&self, name: &[u8]) -> Result<Self> {
        Ok(Self {
            path: join(&self.path, name),
            old: stored_child(self.old.as_ref(), name).at(|| "in OLD")?,
            new: stored_child(self.new.as_ref(), name).at(|| "in NEW")?,
            guards: self.guards,
        })
    }

    /// The folders of the two files, if they are ramdisks. Those are compared by what they hold.
    fn as_ramdisks(&self) -> Result<Option<Self>> {
        let mut folders = [None, None];
        for (node, folder) in [&self.old, &self.new].into_iter().zip(&mut folders) {
            let Some(node) = node else { continue };
            *folder = ramdisk_folder(node)?;
            if folder.is_none() {
                return Ok(None);
            }
        }
        let [old, new] = folders;
        Ok(Some(Self { path: [&self.path[..], b".d"].concat(), old, new, guards: self.guards }))
    }
}

/// A name that one build stores may be one that fwmount derives in the other, which does not count.
fn stored_child(node: Option<&Node>, name: &[u8]) -> Result<Option<Node>> {
    let Some(folder) = node.filter(|node| node.kind() == Kind::Directory) else { return Ok(None) };
    Ok(folder.lookup(name)?.filter(Node::is_stored))
}

/// `X.d`, if `file` is a section `X` that is a ramdisk.
fn ramdisk_folder(file: &Node) -> Result<Option<Node>> {
    let Some(parent) = file.parent() else { return Ok(None) };
    if file.kind() != Kind::File || parent.folder()?.container.role() != Role::Sections {
        return Ok(None);
    }
    if file.layer()?.innermost()?.role()? != Some(Role::Ramdisk) {
        return Ok(None);
    }
    parent.lookup(&[file.name(), b".d"].concat())
}

impl Comparison {
    /// Compares `top` and all below it. The folders go level by level, and then the files in the
    /// order of their stored data, so that few units are decoded twice.
    pub fn walk(&self, top: Pair) {
        let entered = Entered::default();
        let mut files = Vec::new();
        let mut level = vec![top];
        while !level.is_empty() {
            let (more_files, others): (Vec<_>, Vec<_>) =
                level.into_iter().partition(|pair| pair.both(Kind::File).is_some());
            files.extend(more_files);
            level = self.compare_all(others, &entered);
            if level.is_empty() {
                level = self.compare_all(std::mem::take(&mut files), &entered);
            }
        }
    }

    /// Returns the pairs that lie right below `pairs`, in the order in which their folders are stored.
    fn compare_all(&self, mut pairs: Vec<Pair>, entered: &Entered) -> Vec<Pair> {
        pairs.sort_by_cached_key(Pair::position);
        let below = parallel::in_order(pairs, |pair| {
            self.attempt(&pair.path, || self.compare(&pair, entered))
        });
        below.into_iter().flatten().flatten().collect()
    }

    /// Runs `work`. A failure is reported under `path`, and the comparison goes on.
    pub fn attempt<T>(&self, path: &[u8], work: impl FnOnce() -> Result<T>) -> Option<T> {
        catch_panic(work).map_err(|error| self.diff.lock().add_error(path, error)).ok()
    }

    fn compare(&self, pair: &Pair, entered: &Entered) -> Result<Vec<Pair>> {
        ensure!(pair.old.is_some() || pair.new.is_some(), NotFound, "neither build has it");
        if let Some(ramdisks) = pair.as_ramdisks()? {
            if let Some((old, new)) = pair.both(Kind::File) {
                let [old, new] =
                    [old, new].map(|it| leftovers::of(&it.layer()?, ImageOrigin::Unknown));
                if !leftovers::are_equal(&old?, &new?)? {
                    self.add_changed_contents(&pair.path);
                }
            }
            return Ok(vec![ramdisks]);
        }
        let (change, node, differences) = match (&pair.old, &pair.new) {
            (Some(old), Some(new)) => (ChangeKind::Changed, new, self.differences(pair, old, new)?),
            (Some(old), None) => (ChangeKind::Removed, old, Vec::new()),
            (None, Some(new)) => (ChangeKind::Added, new, Vec::new()),
            (None, None) => return Ok(Vec::new()),
        };
        if change != ChangeKind::Changed || !differences.is_empty() {
            self.diff.lock().add_change(&pair.path, change, node.kind(), differences);
        }
        self.children(pair, entered)
    }

    fn differences(&self, pair: &Pair, old: &Node, new: &Node) -> Result<Vec<Difference>> {
        let mut differences = Vec::new();
        if !is_made_up(old) || !is_made_up(new) {
            differences = aspects::differences(old, new)?;
        }
        if pair.both(Kind::File).is_some() && !self.have_equal_bytes(old, new, pair.guards)? {
            differences.insert(0, Difference::CONTENTS);
        }
        Ok(differences)
    }

    pub fn add_changed_contents(&self, path: &[u8]) {
        let differences = vec![Difference::CONTENTS];
        self.diff.lock().add_change(path, ChangeKind::Changed, Kind::File, differences);
    }

    pub fn have_equal_bytes(&self, old: &Node, new: &Node, guards: Guards) -> Result<bool> {
        let old = old.source().at(|| "in OLD")?;
        let new = new.source().at(|| "in NEW")?;
        let len = new.len()?;
        Task::with_current(|Task { progress, .. }| {
            progress.found(len);
            let compared = std::cell::Cell::new(0);
            let outcome = sameness::are_equal(&old, &new, guards, &|bytes| {
                compared.set(compared.get() + bytes);
                progress.done(bytes);
            });
            // The comparison may have ended early, and the progress must still add up.
            progress.done(len - compared.get());
            outcome
        })
    }

    fn children(&self, pair: &Pair, entered: &Entered) -> Result<Vec<Pair>> {
        let old = listing(&entered[0], pair.old.as_ref()).at(|| "in OLD")?;
        let new = listing(&entered[1], pair.new.as_ref()).at(|| "in NEW")?;
        let mut names = BTreeSet::new();
        for listing in old.iter().chain(&new) {
            names.extend(listing.entries.iter().map(|entry| &entry.name[..]));
            if let Some(damage) = &listing.damage {
                self.diff.lock().add_error(&pair.path, damage.clone());
            }
        }
        let mut children = Vec::new();
        for name in names {
            let path = join(&pair.path, name);
            if !self.skipped_paths.contains(&path) {
                children.extend(self.attempt(&path, || pair.child(name)));
            }
        }
        Ok(children)
    }
}

/// What fwmount makes up for the top of an archive is no part of the build.
fn is_made_up(node: &Node) -> bool {
    node.kind() == Kind::Directory && !node.has_stored_owner()
}

/// The entries of `node`, if it is a folder.
fn listing(entered: &Mutex<HashSet<u64>>, node: Option<&Node>) -> Result<Option<Arc<Listing>>> {
    let Some(folder) = node.filter(|node| node.kind() == Kind::Directory) else { return Ok(None) };
    let is_new = entered.lock().insert(folder.number());
    ensure!(is_new, Damaged, "the folder also appears elsewhere in the file system");
    folder.stored_entries().map(Some)
}
