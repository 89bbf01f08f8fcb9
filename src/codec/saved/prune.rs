//! Keeps the folder of indexes within its size.

use std::{
    fs::{self, Metadata},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use rustix::process::geteuid;

pub const SUFFIX: &str = ".fwindex";
pub const UNFINISHED_PREFIX: &str = ".unfinished-";
/// How many random characters follow that prefix, and how many digits an index has in its name.
pub const RANDOM_CHARACTERS: usize = 6;
pub const NAME_DIGITS: usize = 32;

/// Writing an index takes a moment, so an unfinished one of this age was left by a killed process.
const ABANDONED_AFTER: Duration = Duration::from_secs(3600);

struct SavedFile {
    path: PathBuf,
    size: u64,
    last_used: SystemTime,
}

fn is_index(name: &str) -> bool {
    name.strip_suffix(SUFFIX).is_some_and(|stem| {
        stem.len() == NAME_DIGITS && stem.bytes().all(|c| c.is_ascii_hexdigit())
    })
}

fn is_abandoned(name: &str, stat: &Metadata) -> io::Result<bool> {
    let is_unfinished =
        name.strip_prefix(UNFINISHED_PREFIX).is_some_and(|rest| rest.len() == RANDOM_CHARACTERS);
    Ok(is_unfinished && stat.modified()?.elapsed().is_ok_and(|age| age > ABANDONED_AFTER))
}

/// Removes abandoned files from `folder`, and then the indexes that were used longest ago, until
/// the rest fit into `limit` bytes. The index `newest` stays, and so does all that is not ours.
pub fn prune(folder: &Path, limit: u64, newest: &Path) -> io::Result<()> {
    let mut indexes = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        // Another process may be pruning too, so any file may be gone by now.
        let (Ok(name), Ok(stat)) = (entry.file_name().into_string(), entry.metadata()) else {
            continue;
        };
        if !stat.is_file() || stat.uid() != geteuid().as_raw() {
            continue;
        }
        if is_abandoned(&name, &stat)? {
            let _ = fs::remove_file(entry.path());
        } else if is_index(&name) {
            let last_used = stat.accessed()?.max(stat.modified()?);
            indexes.push(SavedFile { path: entry.path(), size: stat.len(), last_used });
        }
    }
    indexes.sort_by_key(|index| index.last_used);
    let mut total: u64 = indexes.iter().map(|index| index.size).sum();
    for index in indexes {
        if total > limit && index.path != newest {
            let _ = fs::remove_file(&index.path);
            total -= index.size;
        }
    }
    Ok(())
}
