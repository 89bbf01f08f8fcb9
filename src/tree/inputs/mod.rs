//! Gathers the files that the user names into the outermost container.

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

use bstr::ByteSlice;
use companions::InputFolder;
use file::{InputFile, folder_of};

use super::{
    input::{Input, Supply},
    options::Options,
};
use crate::{
    error::{Context, Result},
    format::{
        Env,
        android::file_trees,
        archive::{Archive, Body, Builder, Clash, Entry},
        files::{Kind, Stat, Times},
        partition_names::ParsedName,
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
    /// The path or URL as it was given.
    path: Option<PathBuf>,
    file: InputFile,
}

/// The inputs, and the fellow members of any sets that they belong to.
pub struct Inputs {
    builder: Builder,
    /// The location of each file added, so that none is added twice.
    added: HashSet<PathBuf>,
    /// The first file to have each path in the container.
    holders: HashMap<Vec<u8>, InputFile>,
    /// Files that have the path of another, each with that other.
    clashes: Vec<[InputFile; 2]>,
    pub named: Vec<NamedInput>,
    pub file_count: u64,
    pub total_size: u64,
    /// The device and inode number of each file.
    pub identities: HashSet<(u64, u64)>,
    pub newest: SystemTime,
}

impl Inputs {
    fn new() -> Self {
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

    /// With `--join`, exactly the `given` files are taken, and one may come twice.
    pub fn gather(given: &[Input], options: &Options, env: &Arc<Env>) -> Result<Self> {
        let mut inputs = Self::new();
        for input in given {
            inputs.add_given(input, options, env).at(|| input.label())?;
        }
        if !options.join {
            let in_sets = inputs.add_companions(given.len(), options, env)?;
            inputs.refuse_mixed_sets(&in_sets, options, env)?;
        }
        Ok(inputs)
    }

    /// Adds a folder's files, or else one named file.
    fn add_given(&mut self, given: &Input, options: &Options, env: &Env) -> Result<()> {
        let (file, path) = match &given.supply {
            Supply::Path(path) if url::as_url(path).is_none() && path.is_dir() => {
                ensure!(!options.join, InvalidInput, "--join takes files in order, not a folder");
                let before = self.added.len();
                self.add_folder(path, &Arc::new(Anchor::new(path)?), Path::new(""), false)?;
                ensure!(self.added.len() > before, Unrecognised, "the folder is empty");
                return Ok(());
            }
            Supply::Path(path) => {
                (InputFile::open(path, &options.remote, env)?, Some(path.clone()))
            }
            Supply::File { name, file } => {
                (InputFile::adopt(name, file, given.has_slow_seek, env)?, None)
            }
            Supply::Reader { name, reader } => {
                (InputFile::from_medium(name, reader.clone(), given.has_slow_seek, env), None)
            }
        };
        if options.join {
            self.added.clear();
        }
        if let Some(inode) = self.add(&file.name, file.clone())? {
            self.named.push(NamedInput {
                inode,
                label: given.label(),
                is_in_set: false,
                path,
                file,
            });
        }
        Ok(())
    }

    /// Adds what belongs with each of the named files, and returns the locations of all that are in
    /// sets.
    fn add_companions(
        &mut self,
        input_count: usize,
        options: &Options,
        env: &Arc<Env>,
    ) -> Result<HashSet<PathBuf>> {
        let named = self.named.clone();
        let mut folders = HashMap::new();
        let mut in_sets = HashSet::new();
        for (index, NamedInput { path, file, label, .. }) in named.iter().enumerate() {
            let (Some(path), Some(location)) = (path, &file.location) else { continue };
            // Whoever names several URLs has named all that there are.
            let may_have_more = url::as_url(path).is_none() || input_count == 1;
            if may_have_more && !in_sets.contains(location) {
                let folder = folders
                    .entry(folder_of(path))
                    .or_insert_with(|| InputFolder::of(path, &options.remote, env));
                for (relative, companion) in folder.companions(file).at(|| label)? {
                    in_sets.extend(companion.location.clone());
                    self.add(relative.strip_prefix(b"../").unwrap_or(&relative), companion)?;
                }
            }
            self.named[index].is_in_set = in_sets.contains(location);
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
            let name = input.name.as_bstr();
            let Some(location) = &input.location else {
                bail!(InvalidInput, "two inputs are called {name}; give each a name of its own");
            };
            let mut is_in_set = in_sets.contains(location);
            // A file in a folder of inputs has not been asked for its companions. Asking a server
            // again would cost requests.
            if !is_in_set && input.identity.is_some() {
                let companions = InputFolder::of(location, &options.remote, env).companions(input);
                is_in_set = companions.is_ok_and(|found| found.len() > 1);
            }
            ensure!(
                !is_in_set,
                InvalidInput,
                "two inputs have a {name}, and their sets would get mixed; mount each alone, or the \
                 folder that holds both"
            );
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Arc<Archive>> {
        self.builder.finish(None)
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
                Ok(stat) if stat.is_file() => self.add_file(&path, &stat, top, &name, is_dump),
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

    /// Adds the file at `path`, which is at `name` in the folder `top`.
    fn add_file(
        &mut self,
        path: &Path,
        stat: &fs::Metadata,
        top: &Arc<Anchor>,
        name: &Path,
        is_in_dump: bool,
    ) -> Result<()> {
        let input = InputFile::local(path, stat, Some((top, name)))?;
        if let Some(inode) = self.add(name.as_os_str().as_bytes(), input)?
            && is_in_dump
        {
            let entry = self.builder.entry(inode as u32);
            entry.stat = entry.stat.readable_with(stat.mode() as u16);
        }
        Ok(())
    }

    fn add_link(&mut self, path: &Path, name: &Path) -> Result<()> {
        let target = Memory::source(fs::read_link(path)?.as_os_str().as_bytes());
        let link = as_in_dump(Kind::Symlink, path, Body::Source(target))?;
        self.builder.add(name.as_os_str().as_bytes(), link).map(drop)
    }

    /// Adds `input` at `path` in the container. Returns its inode, unless it has been added before.
    fn add(&mut self, path: &[u8], input: InputFile) -> Result<Option<u64>> {
        if let Some(location) = &input.location
            && !self.added.insert(location.clone())
        {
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
    ParsedName::of(path.file_name().unwrap_or_default().as_bytes()).hint.is_certain()
}
