//! Copies nodes into the target: folders as they are met, files on every core.

use std::{
    collections::{HashMap, HashSet, hash_map::Entry},
    fs::File,
    os::unix::fs::FileExt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc::{self, SyncSender},
    },
};

use indicatif::ProgressBar;
use parking_lot::Mutex;

use super::target::{Attributes, Folder};
use crate::{
    cli::{Outcome, output::escape, progress},
    error::{Context, Result, catch_panic},
    format::files::Kind,
    jobs::{
        read::{Stretch, read_through},
        walk::{Walk, join},
    },
    source::{cores, holes::all_zeros},
    tree::Node,
};

/// Zeros of this length become a hole.
const BLOCK: usize = 4096;
/// How far the walk runs ahead of the copying. Each waiting file keeps its folder open.
const QUEUE: usize = 256;

/// An entry to make.
struct Job {
    node: Node,
    attributes: Attributes,
    folder: Arc<Folder>,
    /// Within the target.
    path: Vec<u8>,
    link: Link,
}

/// An entry's part among the names of one file.
enum Link {
    Only,
    First(Arc<FirstLink>),
    Further(Arc<FirstLink>),
}

/// The first name of a file that has several. It holds no folder open, as there may be thousands.
struct FirstLink {
    path: Vec<u8>,
    /// Whether it has been made, once that has been tried.
    is_made: OnceLock<bool>,
}

impl Job {
    fn name(&self) -> &[u8] {
        self.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
    }
}

/// What the walk and the workers share.
struct Progress {
    bar: ProgressBar,
    failed: AtomicBool,
    target: Arc<Folder>,
}

struct Planner<'a> {
    progress: &'a Progress,
    queue: SyncSender<Job>,
    first_links: HashMap<u64, Arc<FirstLink>>,
    /// The files that several items name, as `system_a.img` and `system.img` do.
    named_twice: HashSet<u64>,
    skipped: u64,
}

/// Writes each node into `target` under its name, or a folder's contents if the name is empty.
pub fn write(target: &Arc<Folder>, items: Vec<(Vec<u8>, Result<Node>)>) -> Outcome {
    let progress =
        Progress { bar: progress::bytes(), failed: AtomicBool::new(false), target: target.clone() };
    let (queue, jobs) = mpsc::sync_channel::<Job>(QUEUE);
    let jobs = Mutex::new(jobs);
    let skipped = std::thread::scope(|scope| {
        for _ in 0..cores() {
            scope.spawn(|| {
                while let Ok(job) = { jobs.lock().recv() } {
                    let made = progress.report(&job.path, catch_panic(|| progress.make(&job)));
                    if let Link::First(first) = job.link {
                        first.is_made.get_or_init(|| made.is_some());
                    }
                }
            });
        }
        let mut named = HashSet::new();
        let files = items.iter().filter_map(|(_, node)| node.as_ref().ok().map(Node::number));
        let mut planner = Planner {
            named_twice: files.filter(|&number| !named.insert(number)).collect(),
            progress: &progress,
            queue,
            first_links: HashMap::new(),
            skipped: 0,
        };
        items.into_iter().for_each(|(name, node)| planner.add_item(target, name, node));
        planner.skipped
    });
    if skipped > 0 {
        log::warn!("{skipped} device nodes and sockets were not made; `fwmount ls -l` shows them");
    }
    if progress.failed.into_inner() { Outcome::Failed } else { Outcome::Done }
}

impl Planner<'_> {
    fn add_item(&mut self, target: &Arc<Folder>, name: Vec<u8>, node: Result<Node>) {
        let top = if name.is_empty() {
            Some(target.clone())
        } else {
            self.add(target, &name, node.clone())
        };
        let (Some(top), Ok(node)) = (top, node) else { return };
        let (mut walk, mut folders) = (Walk::new(&node, false), vec![top]);
        while let Some(visit) = walk.next() {
            folders.truncate(visit.depth + 1);
            let made =
                self.add(&folders[visit.depth], &join(&name, &visit.path), visit.node.clone());
            if let (Some(folder), Ok(node)) = (made, visit.node) {
                folders.push(folder);
                walk.enter(&node, visit.path);
            }
        }
    }

    /// Makes a folder and returns it, or queues anything else.
    fn add(
        &mut self,
        folder: &Arc<Folder>,
        path: &[u8],
        node: Result<Node>,
    ) -> Option<Arc<Folder>> {
        let outcome = node.and_then(|node| {
            let attributes =
                Attributes { metadata: node.metadata()?, has_owner: node.has_stored_owner() };
            let job = Job {
                node,
                attributes,
                folder: folder.clone(),
                path: path.to_vec(),
                link: Link::Only,
            };
            match attributes.metadata.kind {
                Kind::Directory => return folder.folder(job.name(), attributes).map(Some),
                // A node from untrusted firmware would open this machine's devices to its mode.
                Kind::CharDevice | Kind::BlockDevice | Kind::Socket => self.skipped += 1,
                _ => self.queue(job),
            }
            Ok(None)
        });
        self.progress.report(path, outcome).flatten()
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
            self.progress.bar.inc_length(metadata.size);
        }
        self.queue.send(job).expect("the workers outlive the planner");
    }
}

impl Progress {
    /// A failure costs only its own entry.
    fn report<T>(&self, path: &[u8], outcome: Result<T>) -> Option<T> {
        let complain = |error: &_| {
            self.failed.store(true, Relaxed);
            log::error!(
                "{}: {error}",
                String::from_utf8_lossy(if path.is_empty() { b"." } else { path })
            );
        };
        outcome.inspect_err(complain).ok()
    }

    fn make(&self, job: &Job) -> Result<()> {
        let Job { node, attributes, folder, .. } = job;
        // The first name was queued earlier, so another worker has it by now. Where the target has no
        // hard links, a copy is the next best thing.
        if let Link::Further(first) = &job.link
            && *first.is_made.wait()
            && folder.hard_link(job.name(), &self.target, &first.path).is_ok()
        {
            return Ok(());
        }
        match node.kind() {
            Kind::Symlink => folder.symlink(job.name(), attributes, &node.link_target()?)?,
            Kind::Fifo => folder.fifo(job.name(), attributes)?,
            _ => {
                self.bar.set_message(escape(&job.path).into_owned());
                folder.file(job.name(), attributes, |file| self.copy(node, file))?;
            }
        }
        Ok(())
    }

    fn copy(&self, node: &Node, file: &File) -> Result<()> {
        let mut offset = 0;
        read_through(node, |stretch| {
            let len = match stretch {
                Stretch::Data(bytes) => write_sparsely(file, offset, bytes)
                    .map(|()| bytes.len() as u64)
                    .at(|| "cannot write")?,
                Stretch::Zeros(len) => len,
            };
            offset += len;
            self.bar.inc(len);
            Ok(())
        })?;
        file.set_len(offset).at(|| "cannot write")
    }
}

/// Writes all but the blocks of zeros: a full payload stores empty space as compressed zeros.
fn write_sparsely(file: &File, offset: u64, bytes: &[u8]) -> std::io::Result<()> {
    let mut start = 0;
    for (at, block) in (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK)) {
        if all_zeros(block) {
            file.write_all_at(&bytes[start..at], offset + start as u64)?;
            start = at + block.len();
        }
    }
    file.write_all_at(&bytes[start..], offset + start as u64)
}
