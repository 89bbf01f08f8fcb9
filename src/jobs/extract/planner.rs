//! Walks what is to be extracted, makes its folders, and queues all else for the workers.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    sync::{Arc, OnceLock, mpsc::SyncSender},
};

use super::{
    select::Selected,
    sweep::Sweep,
    target::{Attributes, TargetFolder},
    writer::{FirstLink, Job, Link, Writer},
};
use crate::{
    error::Result,
    format::files::Kind,
    jobs::walk::Walk,
    platform::files::most_open_files,
    progress::check_cancelled,
    tree::{Node, join, last_name},
};

/// Past this many waiting entries, or this part of the descriptors in folders that they keep open,
/// further folders are finished at once rather than in their turn.
const MOST_WAITING: usize = 1 << 15;
const PART_OF_DESCRIPTORS: u64 = 8;

pub struct Planner<'a> {
    writer: &'a Writer<'a>,
    queue: SyncSender<Job>,
    first_links: HashMap<u64, Arc<FirstLink>>,
    /// The files that several items name, as `system_a.img` and `system.img` do.
    named_twice: HashSet<u64>,
}

/// An entry whose turn has not come.
struct Waiting {
    node: Result<Node>,
    /// From the top of its item.
    path: Vec<u8>,
    parent: Arc<Parent>,
}

/// A folder with waiting entries.
struct Parent {
    folder: Arc<TargetFolder>,
    /// All of them share this, so that its count is their number.
    _counter: Arc<()>,
}

impl<'a> Planner<'a> {
    pub fn run(
        writer: &'a Writer<'a>,
        queue: SyncSender<Job>,
        target: &Arc<TargetFolder>,
        items: Vec<Selected>,
    ) {
        let mut named = HashSet::new();
        let mut named_twice = HashSet::new();
        for node in items.iter().flat_map(|item| &item.node) {
            if !named.insert(node.number()) {
                named_twice.insert(node.number());
            }
        }
        let mut planner = Self { writer, queue, first_links: HashMap::new(), named_twice };
        for item in items {
            planner.add_item(target, item);
        }
    }

    fn add_item(&mut self, target: &Arc<TargetFolder>, Selected { name, node }: Selected) {
        let top = if name.is_empty() {
            Some(target.clone())
        } else {
            self.add(target, &name, node.clone())
        };
        let (Some(mut folder), Ok(node)) = (top, node) else { return };
        let most_parents = most_open_files() / PART_OF_DESCRIPTORS;
        let counter = Arc::new(());
        let mut walk = Walk::new(&node, false);
        let mut sweep = Sweep::new();
        loop {
            // The walk is never entered further than one folder, so it gives just that one's entries.
            let parent = Arc::new(Parent { folder, _counter: counter.clone() });
            let may_wait =
                sweep.len() < MOST_WAITING && (Arc::strong_count(&counter) as u64) < most_parents;
            for visit in walk.by_ref().collect::<Vec<_>>().into_iter().rev() {
                let position = match &visit.node {
                    Ok(node) if may_wait => node.stored_position(),
                    _ => None,
                };
                sweep.add(
                    position,
                    Waiting { node: visit.node, path: visit.path, parent: parent.clone() },
                );
            }
            drop(parent);
            folder = loop {
                let Some(Waiting { node, path, parent }) = sweep.next() else { return };
                let made = self.add(&parent.folder, &join(&name, &path), node.clone());
                if let (Some(made), Ok(node)) = (made, node) {
                    walk.enter(&node, path);
                    break made;
                }
            };
        }
    }

    /// Makes a folder and returns it, or queues anything else.
    fn add(
        &mut self,
        folder: &Arc<TargetFolder>,
        path: &[u8],
        node: Result<Node>,
    ) -> Option<Arc<TargetFolder>> {
        let outcome = node.and_then(|node| self.try_add(folder, path, node));
        self.writer.record_failure(path, outcome).flatten()
    }

    fn try_add(
        &mut self,
        folder: &Arc<TargetFolder>,
        path: &[u8],
        node: Node,
    ) -> Result<Option<Arc<TargetFolder>>> {
        let attributes =
            Attributes { metadata: node.metadata()?, has_owner: node.has_stored_owner() };
        check_cancelled()?;
        let job =
            Job { node, attributes, folder: folder.clone(), path: path.to_vec(), link: Link::Only };
        match attributes.metadata.kind {
            Kind::Directory => {
                let made = folder.folder(last_name(path), attributes)?;
                self.writer.tally.lock().done.written += 1;
                return Ok(Some(made));
            }
            // A node from untrusted firmware would open this machine's devices to its mode.
            Kind::CharDevice | Kind::BlockDevice | Kind::Socket => {
                self.writer.tally.lock().done.skipped += 1
            }
            _ => self.queue(job),
        }
        Ok(None)
    }

    fn queue(&mut self, mut job: Job) {
        let metadata = job.attributes.metadata;
        if metadata.links > 1 || self.named_twice.contains(&metadata.inode) {
            job.link = match self.first_links.entry(metadata.inode) {
                Entry::Occupied(first) => Link::Further(first.get().clone()),
                Entry::Vacant(slot) => {
                    let first = FirstLink { path: job.path.clone(), is_made: OnceLock::new() };
                    Link::First(slot.insert(Arc::new(first)).clone())
                }
            };
        }
        if metadata.kind == Kind::File && !matches!(job.link, Link::Further(_)) {
            self.writer.progress.found(metadata.size);
        }
        self.queue.send(job).expect("the workers outlive the planner");
    }
}
