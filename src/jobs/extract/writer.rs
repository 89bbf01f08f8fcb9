//! Copies files into the target, on every core.

use std::{
    ffi::OsStr,
    fs::File,
    os::unix::{ffi::OsStrExt, fs::FileExt},
    path::Path,
    sync::{
        Arc, OnceLock,
        mpsc::{self, SyncSender},
    },
};

use super::target::{Attributes, TargetFolder};
use crate::{
    error::{Context, Error, Result, catch_panic},
    format::files::Kind,
    jobs::{
        parallel,
        read::{FilePart, read_through},
    },
    progress::{Progress, Task, check_cancelled},
    source::holes::all_zeros,
    sync::Mutex,
    tree::{Node, last_name},
};

/// Zeros of this length become a hole.
const BLOCK: usize = 4096;
/// How far the walk runs ahead of the copying. Each waiting file keeps its folder open.
const QUEUE: usize = 256;

/// What an extraction has written.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Extraction {
    /// The number of files, folders, links and pipes that were made.
    pub written: u64,
    /// The number of device nodes and sockets, which are never made.
    pub skipped: u64,
}

/// An entry to make.
pub struct Job {
    pub node: Node,
    pub attributes: Attributes,
    pub folder: Arc<TargetFolder>,
    /// Within the target.
    pub path: Vec<u8>,
    pub link: Link,
}

/// An entry's part among the names of one file.
pub enum Link {
    Only,
    First(Arc<FirstLink>),
    Further(Arc<FirstLink>),
}

/// The first name of a file that has several. It holds no folder open, as there may be thousands.
pub struct FirstLink {
    pub path: Vec<u8>,
    /// Whether it has been made, once that has been tried.
    pub is_made: OnceLock<bool>,
}

/// What the walk and the workers share.
pub struct Writer<'a> {
    target: &'a TargetFolder,
    pub progress: &'a dyn Progress,
    pub tally: Mutex<Tally>,
}

#[derive(Default)]
pub struct Tally {
    pub done: Extraction,
    failures: u64,
    first_failure: Option<Error>,
}

/// Writes what `plan` queues into `target`. An entry that fails does not stop the others, but fails the whole.
pub fn write(
    target: &Arc<TargetFolder>,
    plan: impl FnOnce(&Writer, SyncSender<Job>) + Send,
) -> Result<Extraction> {
    let (queue, jobs) = mpsc::sync_channel::<Job>(QUEUE);
    let Tally { done, failures, first_failure } = Task::with_current(|task| {
        let writer = Writer { target, progress: task.progress, tally: Mutex::default() };
        std::thread::scope(|scope| {
            scope.spawn(|| task.run(|| plan(&writer, queue)));
            parallel::for_each(jobs, |job| writer.run(job));
        });
        writer.tally.into_inner()
    });
    check_cancelled()?;
    if done.skipped > 0 {
        log::warn!(
            "{} device nodes and sockets were not made; `fwmount ls -l` shows them",
            done.skipped
        );
    }
    match first_failure {
        Some(first) if failures > 1 => Err(first.hint(format!("{} more failed", failures - 1))),
        Some(only) => Err(only),
        None => Ok(done),
    }
}

fn shown(path: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(if path.is_empty() { b"." } else { path }))
}

impl Writer<'_> {
    /// A failure costs only its own entry.
    pub fn record_failure<T>(&self, path: &[u8], outcome: Result<T>) -> Option<T> {
        // What fails because the extraction has been cancelled is no failure of the entry.
        if let Err(error) = &outcome
            && check_cancelled().is_ok()
        {
            self.progress.failed(shown(path), error);
            let mut tally = self.tally.lock();
            tally.failures += 1;
            tally.first_failure.get_or_insert_with(|| error.at(shown(path).display()));
        }
        outcome.ok()
    }

    fn run(&self, job: Job) {
        let is_made = self.record_failure(&job.path, catch_panic(|| self.make(&job))).is_some();
        self.tally.lock().done.written += u64::from(is_made);
        if let Link::First(first) = job.link {
            first.is_made.get_or_init(|| is_made);
        }
    }

    fn make(&self, job: &Job) -> Result<()> {
        check_cancelled()?;
        let Job { node, attributes, folder, path, link } = job;
        let name = last_name(path);
        // The first name was queued earlier, so another worker has it by now. Where the target has no
        // hard links, a copy is the next best thing.
        if let Link::Further(first) = link
            && *first.is_made.wait()
            && folder.hard_link(name, self.target, &first.path).is_ok()
        {
            return Ok(());
        }
        match node.kind() {
            Kind::Symlink => {
                let depth = path.iter().filter(|&&byte| byte == b'/').count();
                folder.symlink(name, attributes, &node.link_target_at(depth)?)
            }
            Kind::Fifo => folder.fifo(name, attributes),
            _ => {
                self.progress.writing(shown(path));
                folder.file(name, attributes, |file| self.copy(node, file))
            }
        }
    }

    fn copy(&self, node: &Node, file: &File) -> Result<()> {
        let mut offset = 0;
        let mut ends_in_hole = false;
        read_through(node, |part| {
            let len = match part {
                FilePart::Data(bytes) => {
                    ends_in_hole = write_sparsely(file, offset, bytes).at(|| "cannot write")?;
                    bytes.len() as u64
                }
                FilePart::Zeros(len) => {
                    ends_in_hole = true;
                    len
                }
            };
            offset += len;
            self.progress.done(len);
            Ok(())
        })?;
        if ends_in_hole {
            file.set_len(offset).at(|| "cannot write")?;
        }
        Ok(())
    }
}

/// Writes all but the blocks of zeros: a full payload stores empty space as compressed zeros.
/// Returns whether the last block was left out.
fn write_sparsely(file: &File, offset: u64, bytes: &[u8]) -> std::io::Result<bool> {
    let mut start = 0;
    for (at, block) in (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK)) {
        if all_zeros(block) {
            file.write_all_at(&bytes[start..at], offset + start as u64)?;
            start = at + block.len();
        }
    }
    file.write_all_at(&bytes[start..], offset + start as u64)?;
    Ok(start == bytes.len())
}
