//! Gathers the files that the command line names into the outermost container.

mod companions;
mod file;

use std::{
    collections::{HashMap, HashSet},
    fs,
    os::unix::{ffi::OsStrExt, fs::MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::{SystemTime, UNIX_EPOCH},
};

use companions::InputFolder;
pub use file::Input;
use file::folder_of;

use super::options::Options;
use crate::{
    error::{Context, Result},
    format::{
        Env,
        android::file_trees,
        archive::{Archive, Body, Builder, Clash, Entry},
        files::{Kind, Stat, Times},
        partition_names::Reading,
    },
    platform::files::Anchor,
    source::{Memory, url},
};

/// A file that the user named.
#[derive(Clone)]
pub struct NamedInput {
    pub inode: u64,
    /// As the user wrote it, less any secret.
    pub label: String,
    /// Whether it is in a set, and so need not mean anything alone.
    pub is_in_set: bool,
}

/// The inputs, and the fellow members of any sets that they belong to.
pub struct Inputs {
    builder: Builder,
    /// The location of each file added, so that none is added twice.
    added: HashSet<PathBuf>,
    /// The first file to have each path in the container.
    holders: HashMap<Vec<u8>, Input>,
    /// Files that have the path of another, each with that other.
    clashes: Vec<[Input; 2]>,
    pub named: Vec<NamedInput>,
    pub file_count: u64,
    pub total_size: u64,
    /// The device and inode number of each file.
    pub identities: HashSet<(u64, u64)>,
    pub newest: SystemTime,
}

impl Inputs {
    pub fn new() -> Self {
        Self {
            builder: Builder::new(Clash::FirstWins),
            added: HashSet::new(),
            holders: HashMap::new(),
            clashes: Vec::new(),
            named: Vec::new(),
            file_count: 0,
            total_size: 0,
            identities: HashSet::new(),
            newest: UNIX_EPOCH,
        }
    }

    /// Adds `paths`. With `--join`, exactly those files are taken, and one may come twice.
    pub fn gather(paths: &[PathBuf], options: &Options, env: &Arc<Env>) -> Result<Self> {
        let mut inputs = Self::new();
        let mut files = Vec::new();
        for path in paths {
            files.extend(inputs.add_path(path, options, env).at(|| url::shown(path))?);
        }
        if !options.join {
            let in_sets = inputs.add_companions(files, paths.len(), options, env)?;
            inputs.refuse_mixed_sets(&in_sets, options, env)?;
        }
        Ok(inputs)
    }

    /// Adds what belongs with each of the named `files`, and returns the locations of all that are
    /// in sets.
    fn add_companions(
        &mut self,
        files: Vec<(&Path, Input)>,
        path_count: usize,
        options: &Options,
        env: &Arc<Env>,
    ) -> Result<HashSet<PathBuf>> {
        let mut folders = HashMap::new();
        let mut in_sets = HashSet::new();
        for (index, (path, input)) in files.into_iter().enumerate() {
            // Whoever names several URLs has named all that there are.
            let may_have_more = url::as_url(path).is_none() || path_count == 1;
            if may_have_more && !in_sets.contains(&input.location) {
                let folder = folders
                    .entry(folder_of(path))
                    .or_insert_with(|| InputFolder::of(path, &options.remote, env));
                for (path_from_folder, companion) in
                    folder.companions(&input).at(|| url::shown(path))?
                {
                    in_sets.insert(companion.location.clone());
                    self.add(
                        path_from_folder.strip_prefix(b"../").unwrap_or(&path_from_folder),
                        companion,
                    )?;
                }
            }
            self.named[index].is_in_set = in_sets.contains(&input.location);
        }
        Ok(in_sets)
    }

    /// Fails if two inputs have one name and either is in a set, which could then take the other.
    fn refuse_mixed_sets(
        &self,
        in_sets: &HashSet<PathBuf>,
        options: &Options,
        env: &Arc<Env>,
    ) -> Result<()> {
        for input in self.clashes.iter().flatten() {
            let has_companions = || {
                let folder = InputFolder::of(&input.location, &options.remote, env);
                input.identity.is_some()
                    && folder.companions(input).is_ok_and(|found| found.len() > 1)
            };
            ensure!(
                !in_sets.contains(&input.location) && !has_companions(),
                InvalidInput,
                "two inputs have a {}, and their sets would get mixed; mount each alone, or the \
                 folder that holds both",
                String::from_utf8_lossy(&input.name)
            );
        }
        Ok(())
    }

    /// Adds a file that the user named, unless it has been added before. Returns whether it was new.
    pub fn add_named(&mut self, input: Input, label: String) -> Result<bool> {
        let inode = self.add(&input.name.clone(), input)?;
        self.named.extend(inode.map(|inode| NamedInput { inode, label, is_in_set: false }));
        Ok(inode.is_some())
    }

    pub fn finish(self) -> Result<Arc<Archive>> {
        self.builder.finish(None)
    }

    /// Adds a folder's files, or adds and returns a file.
    fn add_path<'a>(
        &mut self,
        path: &'a Path,
        options: &Options,
        env: &Env,
    ) -> Result<Option<(&'a Path, Input)>> {
        if url::as_url(path).is_none() && path.is_dir() {
            ensure!(!options.join, InvalidInput, "--join takes files in order, not a folder");
            let before = self.added.len();
            self.add_folder(path, &Arc::new(Anchor::new(path)?), Path::new(""), false)?;
            ensure!(self.added.len() > before, Unrecognised, "the folder is empty");
            return Ok(None);
        }
        if options.join {
            self.added.clear();
        }
        let input = Input::open(path, &options.remote, env)?;
        Ok(self.add_named(input.clone(), url::shown(path))?.then_some((path, input)))
    }

    /// The whole folder is listed now: later, a mount point inside it would lead back here.
    fn add_folder(
        &mut self,
        folder: &Path,
        top: &Arc<Anchor>,
        inside: &Path,
        is_in_dump: bool,
    ) -> Result<()> {
        let is_dump =
            is_in_dump || file_trees::SIGNS.iter().any(|sign| folder.join(sign).is_file());
        if is_dump && inside != Path::new("") {
            self.builder.add(
                inside.as_os_str().as_bytes(),
                as_in_dump(Kind::Directory, folder, Body::None)?,
            )?;
        }
        let mut entries = fs::read_dir(folder)?.collect::<std::io::Result<Vec<_>>>()?;
        entries.sort_by_key(fs::DirEntry::file_name);
        let device = fs::metadata(folder)?.dev();
        for entry in entries {
            let path = entry.path();
            let name = inside.join(entry.file_name());
            let added = match fs::metadata(&path) {
                // The links of a phone mean the phone's files, never those of this machine.
                _ if is_dump && path.is_symlink() && (is_in_dump || !is_link_to_image(&path)) => {
                    self.add_link(&path, &name)
                }
                Ok(stat) if stat.is_file() => {
                    let input = Input::local(&path, &stat, Some((top, &name)));
                    input
                        .and_then(|input| self.add_file(&name, input, is_dump.then(|| stat.mode())))
                }
                // Links to folders and other mounts may lead anywhere, so they are not entered.
                Ok(stat) if stat.is_dir() && stat.dev() == device && !path.is_symlink() => {
                    self.add_folder(&path, top, &name, is_dump)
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

    fn add_file(&mut self, name: &Path, input: Input, mode: Option<u32>) -> Result<()> {
        if let Some((inode, mode)) = self.add(name.as_os_str().as_bytes(), input)?.zip(mode) {
            let entry = self.builder.entry(inode as u32);
            entry.stat = entry.stat.readable_with(mode as u16);
        }
        Ok(())
    }

    fn add_link(&mut self, path: &Path, name: &Path) -> Result<()> {
        let target = Memory::source(fs::read_link(path)?.as_os_str().as_bytes());
        let link = as_in_dump(Kind::Symlink, path, Body::Source(target))?;
        self.builder.add(name.as_os_str().as_bytes(), link).map(drop)
    }

    /// Adds `input` at `path` in the container. Returns its inode, unless it has been added before.
    fn add(&mut self, path: &[u8], input: Input) -> Result<Option<u64>> {
        if !self.added.insert(input.location.clone()) {
            return Ok(None);
        }
        self.identities.extend(input.identity);
        self.total_size = self.total_size.saturating_add(input.source.len()?);
        self.newest = self.newest.max(input.modified);
        self.file_count += 1;
        let mut entry = Entry::file(input.source.clone());
        entry.stat.times = Some(Times::all(input.modified));
        match self.holders.get(path) {
            Some(holder) => self.clashes.push([holder.clone(), input]),
            None => _ = self.holders.insert(path.to_vec(), input),
        }
        Ok(Some(self.builder.add(path, entry)?.into()))
    }
}

/// The entry for the folder or link at `path`, with the mode that it has on this machine.
fn as_in_dump(kind: Kind, path: &Path, body: Body) -> Result<Entry> {
    let mode = fs::symlink_metadata(path)?.mode();
    Ok(Entry::new(Stat::plain(kind, 0).readable_with(mode as u16), body))
}

/// People link images in beside a dump.
fn is_link_to_image(path: &Path) -> bool {
    Reading::of(path.file_name().unwrap_or_default().as_bytes()).hint.is_certain()
}
