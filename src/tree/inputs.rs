//! Gathers the files that the command line names into the outermost container.

use std::{
    collections::HashSet,
    ffi::OsStr,
    fs::{self, Metadata},
    os::unix::{
        ffi::OsStrExt,
        fs::{FileTypeExt, MetadataExt},
    },
    path::{Path, PathBuf},
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use super::{
    Options, remote,
    sets::names::{self, Family, OP_LIST},
};
use crate::{
    error::{Context, Result},
    format::{
        archive::{Archive, Builder, Clash, Entry},
        files::{Times, time},
    },
    source::{Cache, InputFile, Src, url},
};

/// The inputs, and the fellow members of any sets that they belong to.
pub struct Inputs {
    builder: Builder,
    /// Folder and name of each file added, so that none is added twice.
    added: HashSet<PathBuf>,
    /// The inode of each file that was named, and how it was named.
    pub named: Vec<(u64, String)>,
    /// The names taken by files that may belong to sets.
    set_members: HashSet<Vec<u8>>,
    pub files: u64,
    pub bytes: u64,
    /// The device and inode number of each file.
    pub identities: HashSet<(u64, u64)>,
    pub newest: SystemTime,
}

impl Inputs {
    pub fn new() -> Self {
        let builder = Builder::new(Clash::FirstWins);
        Self {
            builder,
            added: HashSet::new(),
            named: Vec::new(),
            set_members: HashSet::new(),
            files: 0,
            bytes: 0,
            identities: HashSet::new(),
            newest: UNIX_EPOCH,
        }
    }

    /// Adds `paths`. With `--join`, exactly those files are taken, and one may come twice.
    pub fn gather(paths: &[PathBuf], options: &Options, cache: &Arc<Cache>) -> Result<Self> {
        let mut inputs = Self::new();
        for path in paths {
            let added = match url::as_url(path) {
                Some(url) => remote::add(&mut inputs, url, &options.remote, cache),
                None => inputs.add_named(path, options.join),
            };
            added.at(|| url::shown(path))?;
        }
        for path in paths.iter().filter(|_| !options.join) {
            let added = match url::as_url(path) {
                // Several URLs are taken to be all there are.
                Some(url) if paths.len() == 1 => {
                    remote::add_fellows(&mut inputs, url, &options.remote, cache)
                }
                None if path.is_file() => inputs.add_fellows(path),
                _ => Ok(()),
            };
            added.at(|| url::shown(path))?;
        }
        Ok(inputs)
    }

    pub fn has_set_member(&self, name: &[u8]) -> bool {
        self.set_members.contains(name)
    }

    /// Adds an input that is not a local file.
    pub fn add_source(
        &mut self,
        name: &[u8],
        label: String,
        source: Src,
        modified: SystemTime,
    ) -> Result<()> {
        let inode = self.add(name, source, modified)?;
        self.named.push((inode, label));
        Ok(())
    }

    pub fn finish(self) -> Result<Arc<Archive>> {
        self.builder.finish(None)
    }

    fn add_named(&mut self, path: &Path, join: bool) -> Result<()> {
        let stat = fs::metadata(path)?;
        if stat.is_dir() {
            ensure!(!join, InvalidInput, "--join takes files in order, not a folder");
            let before = self.added.len();
            self.add_folder(path, Path::new(""))?;
            ensure!(self.added.len() > before, Unrecognised, "the folder is empty");
            return Ok(());
        }
        ensure!(
            stat.is_file() || stat.file_type().is_block_device(),
            InvalidInput,
            "it is not a file, block device or folder; a pipe must be saved first, since fwmount \
             seeks"
        );
        if join {
            self.added.clear();
            self.set_members.clear();
        }
        if let Some(inode) = self.add_file(path, path.file_name().unwrap_or_default(), &stat)? {
            self.named.push((inode, path.display().to_string()));
        }
        Ok(())
    }

    /// The whole folder is listed now: later, a mount point inside it would lead back here.
    fn add_folder(&mut self, folder: &Path, inside: &Path) -> Result<()> {
        let mut entries = fs::read_dir(folder)?.collect::<std::io::Result<Vec<_>>>()?;
        entries.sort_by_key(fs::DirEntry::file_name);
        let device = fs::metadata(folder)?.dev();
        for entry in entries {
            let (path, name) = (entry.path(), inside.join(entry.file_name()));
            let added = match fs::metadata(&path) {
                Ok(stat) if stat.is_file() => {
                    self.add_file(&path, name.as_os_str(), &stat).map(drop)
                }
                // Links to folders and other mounts may lead anywhere, so they are not entered.
                Ok(stat) if stat.is_dir() && stat.dev() == device && !path.is_symlink() => {
                    self.add_folder(&path, &name)
                }
                Ok(_) => Ok(()),
                Err(error) => Err(error.into()),
            };
            match added {
                Err(error) if !error.is_lasting() => {
                    log::warn!("{}: {error}; left out", path.display())
                }
                other => other?,
            }
        }
        Ok(())
    }

    fn add_fellows(&mut self, path: &Path) -> Result<()> {
        let family =
            |name: &OsStr| names::parse(name.as_bytes()).map(|part| (part.image, part.family));
        let Some(wanted) = path.file_name().and_then(family) else { return Ok(()) };
        for entry in fs::read_dir(folder_of(path))? {
            let name = entry?.file_name();
            let fellow = path.with_file_name(&name);
            let is_op_list = wanted.1 == Family::BlockOta && name.as_bytes() == OP_LIST;
            if (is_op_list || family(&name).as_ref() == Some(&wanted)) && fellow.is_file() {
                self.add_file(&fellow, &name, &fs::metadata(&fellow)?)?;
            }
        }
        Ok(())
    }

    /// Returns the file's inode, unless it has been added before.
    fn add_file(&mut self, path: &Path, name: &OsStr, stat: &Metadata) -> Result<Option<u64>> {
        if !self
            .added
            .insert(fs::canonicalize(folder_of(path))?.join(path.file_name().unwrap_or(name)))
        {
            return Ok(None);
        }
        self.identities.insert((stat.dev(), stat.ino()));
        // A device node's time is when it appeared, which says nothing of the evidence.
        let modified =
            if stat.is_file() { time(stat.mtime(), stat.mtime_nsec() as u32) } else { UNIX_EPOCH };
        self.add(name.as_bytes(), InputFile::new(path, stat)?, modified).map(Some)
    }

    /// Adds a file that was not itself named. Returns its inode.
    pub fn add(&mut self, name: &[u8], source: Src, modified: SystemTime) -> Result<u64> {
        ensure!(
            names::parse(name).is_none() || self.set_members.insert(name.to_vec()),
            InvalidInput,
            "two inputs have a {}, and their sets would get mixed; mount each alone, or the \
             folder that holds both",
            String::from_utf8_lossy(name)
        );
        self.bytes = self.bytes.saturating_add(source.len()?);
        let mut entry = Entry::file(source);
        entry.stat.times = Some(Times::all(modified));
        self.newest = self.newest.max(modified);
        self.files += 1;
        self.builder.add(name, entry).map(u64::from)
    }
}

pub fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
