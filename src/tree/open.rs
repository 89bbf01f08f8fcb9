//! Opens the inputs: decides what the root is, and refuses bad input before anything is mounted.

use std::{
    collections::HashSet,
    path::{Path, PathBuf},
    sync::Arc,
    time::UNIX_EPOCH,
};

use super::{
    Node, Options,
    base::Build,
    blob::{Blob, Expect, Place},
    by_name::{ByName, Partition},
    derive::{Derived, Folder, View},
    inputs::{Inputs, folder_of},
    node::What,
    sets::Sets,
    shared::Shared,
    volume::Volume,
};
use crate::{
    codec::Decoding,
    error::{Context, Error, ErrorKind, Result},
    format::{
        Env,
        avb::Vbmeta,
        files::{DirEntry, Kind, Times},
        lp,
        registry::{self, Role},
    },
    limits::MIB,
    source::Src,
};

/// A compressed input up to the first size is decoded as far as the second before mounting.
/// For a larger one, only decoding it all could show that it is truncated.
const TRIAL: (u64, u64) = (MIB, 8 * MIB);

/// How closely the inputs are examined before the tree is handed out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scrutiny {
    /// An input that is empty, unrecognised or damaged is an error.
    Strict,
    /// An input that is damaged is an error, but it may be a raw image of anything.
    Sound,
    /// Damage shows only where it is read.
    Lenient,
}

pub struct Tree {
    pub root: Node,
    /// The total size of the inputs.
    pub input_bytes: u64,
    /// The device and inode number of each input file, those of the bases included.
    pub input_files: HashSet<(u64, u64)>,
    /// The inputs as a folder. That is the root too, unless a lone archive opens there.
    pub(super) inputs: Node,
    /// The input, if there is just one file.
    pub(super) lone: Option<Node>,
}

impl Tree {
    pub fn open(paths: &[PathBuf], options: &Options, scrutiny: Scrutiny) -> Result<Self> {
        let decoding = Decoding::new(options.cache_size);
        Self::open_on(paths, options, scrutiny, &decoding, Build::chain(options, &decoding)?)
    }

    /// Opens with `base` in the place of the bases that `options` names.
    pub(super) fn open_on(
        paths: &[PathBuf],
        options: &Options,
        scrutiny: Scrutiny,
        decoding: &Arc<Decoding>,
        base: Option<Arc<Build>>,
    ) -> Result<Self> {
        ensure!(!paths.is_empty(), InvalidInput, "there is no input");
        let mut paths = paths.to_vec();
        if !options.join {
            paths.extend(paths.clone().iter().flat_map(|path| Self::retrofit_fellows(path)));
        }
        Self::from_inputs(
            Inputs::gather(&paths, options, &decoding.cache)?,
            options,
            scrutiny,
            decoding,
            base,
        )
    }

    /// The files that make a retrofit super image together with `path`. They are all named
    /// `super_DEVICE.img`, and only the one with the metadata tells which belong together.
    fn retrofit_fellows(path: &Path) -> Vec<PathBuf> {
        let is_part = |path: &Path| {
            let name = path.file_name().unwrap_or_default().as_encoded_bytes();
            name.starts_with(b"super_") && name.ends_with(b".img") && path.is_file()
        };
        let set_of = |first: PathBuf| {
            let (options, decoding) = (Options::default(), Decoding::new(0));
            let inputs =
                Inputs::gather(std::slice::from_ref(&first), &options, &decoding.cache).ok()?;
            let tree =
                Self::from_inputs(inputs, &options, Scrutiny::Lenient, &decoding, None).ok()?;
            let others = lp::fellows(&tree.lone?.blob().ok()?.innermost().ok()?.source).ok()?;
            let set: Vec<_> = others
                .iter()
                .filter(|name| !name.contains('/'))
                .map(|name| first.with_file_name(name))
                .chain([first.clone()])
                .collect();
            set.iter().any(|member| member == path).then_some(set)
        };
        let neighbours = is_part(path).then(|| std::fs::read_dir(folder_of(path)).ok()).flatten();
        let neighbours = neighbours
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| path.with_file_name(entry.file_name()));
        neighbours
            .filter(|other| is_part(other))
            .filter_map(set_of)
            .flatten()
            .filter(|member| member.is_file())
            .collect()
    }

    /// What `by-name/` lists, and why there may be more.
    pub fn partitions(&self) -> Result<(Vec<Partition>, Option<Error>)> {
        match self.root.folder()?.volume.role().holds_partitions() {
            true => ByName::new(&self.root).all(),
            false => Ok((Vec::new(), None)),
        }
    }

    /// The folder of what the input holds. That is not the root for a lone `.tar.gz` or ramdisk.
    pub fn contents(&self) -> Result<Node> {
        let Some(blob) = self.lone.as_ref().map(Node::blob).transpose()? else {
            return Ok(self.root.clone());
        };
        Ok(match blob.container()? {
            Some(_) => Node::root(What::Derived(Derived { blob, view: View::Contents })),
            None => self.root.clone(),
        })
    }

    /// Logs what will not read, as far as that shows without decoding: the partitions of an
    /// update that need its base, and sets that cannot be put together.
    pub fn survey(&self) {
        let Ok(folder) = self.root.folder() else { return };
        let complain = |name: &[u8], outcome: Result<()>| {
            if let Err(error) = outcome {
                log::warn!("{}: {error}", String::from_utf8_lossy(name));
            }
        };
        for set in folder.sets().iter().flat_map(|sets| &sets.sets) {
            let is_block_ota = set
                .blob
                .format()
                .is_ok_and(|format| format.is_some_and(|format| format.is(&registry::BLOCK_OTA)));
            if is_block_ota || set.gap.is_some() {
                complain(&set.name, set.blob.inner().map(drop));
            }
        }
        if let Ok(Some(payload)) = self.root.lookup(b"payload.bin.d") {
            complain(b"payload.bin", payload.folder().map(drop));
        }
    }

    /// A tree for one input that is not a local file.
    pub fn from_source(name: &str, source: Src, options: &Options) -> Result<Self> {
        let mut inputs = Inputs::new();
        inputs.add_source(name.as_bytes(), name.into(), source, UNIX_EPOCH)?;
        let decoding = Decoding::new(options.cache_size);
        Self::from_inputs(
            inputs,
            options,
            Scrutiny::Strict,
            &decoding,
            Build::chain(options, &decoding)?,
        )
    }

    fn from_inputs(
        mut inputs: Inputs,
        options: &Options,
        scrutiny: Scrutiny,
        decoding: &Arc<Decoding>,
        base: Option<Arc<Build>>,
    ) -> Result<Self> {
        inputs.identities.extend(base.iter().flat_map(|base| &base.files));
        let env = Env {
            decoding: decoding.clone(),
            base: base.map(|base| base as _),
            hole_fill: options.hole_fill,
            salvage: options.salvage,
            slot: options.slot as u32,
            name_encoding: options.name_encoding,
        };
        let (shared, times) = (Shared::new(env, options), Times::all(inputs.newest));
        let place = Place {
            shared,
            label: "".into(),
            times,
            depth: 0,
            expect: Expect::Anything,
            home: Default::default(),
            inode: 0,
        };
        let (named, is_lone) = (inputs.named.clone(), inputs.files == 1 && !options.join);
        let (input_bytes, input_files) = (inputs.bytes, inputs.identities.clone());
        let volume = Volume::new(inputs.finish()?, None, place)?;
        let listed =
            Node::root(What::Stored { inode: volume.files.root(), volume, kind: Kind::Directory });
        let folder = listed.folder()?;
        let entry_of =
            |inode| folder.listing.entries.iter().find(|entry| entry.inode == inode).cloned();
        let named: Vec<_> = named
            .into_iter()
            .filter_map(|(inode, label)| Some((entry_of(inode)?, label)))
            .collect();
        if options.join {
            let inputs = named.iter().map(|(entry, _)| entry.clone()).collect();
            folder.volume.set_root_sets(Sets::joined(&folder, inputs)?);
        }

        let mut tree =
            Self { root: listed.clone(), input_bytes, input_files, inputs: listed, lone: None };
        if let [(entry, _)] = &named[..]
            && is_lone
        {
            tree.lone = tree.inputs.lookup(&entry.name)?;
            if let Some(blob) = folder.volume.open_at_root(entry)? {
                tree.root = Node::root(What::Derived(Derived { blob, view: View::Contents }));
            }
        }
        match (scrutiny != Scrutiny::Lenient).then(|| examine(&folder, &named)) {
            Some(Err(error))
                if scrutiny == Scrutiny::Strict || error.kind() != ErrorKind::Unrecognised =>
            {
                Err(with_cure(error, options))
            }
            _ => Ok(tree),
        }
    }
}

fn with_cure(error: Error, options: &Options) -> Error {
    match error.kind() {
        ErrorKind::Truncated if !options.salvage => error.hint("--salvage opens what is there"),
        _ => error,
    }
}

fn examine(folder: &Folder, named: &[(DirEntry, String)]) -> Result<()> {
    let (sets, salvage) = (folder.sets()?, folder.volume.place.shared.options.salvage);
    let (mut unknown, mut known) = (Vec::new(), !sets.is_empty());
    for (entry, label) in named {
        let blob = folder.blob(&entry.name, entry.inode).at(|| label)?;
        match examine_file(&blob).at(|| label) {
            Ok(()) => known = true,
            // The set decides what the loss of a member means.
            Err(error)
                if sets.has_member(&entry.name)
                    && (salvage || error.kind() == ErrorKind::Unrecognised) => {}
            Err(error) if error.kind() == ErrorKind::Unrecognised => unknown.push(error),
            Err(error) => return Err(error),
        }
    }
    // `fwmount *.img` should not fail over the one image that nobody can read.
    if let Some(error) = unknown.into_iter().next().filter(|_| !known) {
        return Err(error);
    }
    // In a folder of other things too, a set is opened on first use like any nested container.
    let only_sets = folder.listing.entries.iter().all(|entry| sets.has_member(&entry.name));
    for set in sets.sets.iter().filter(|set| only_sets || !named.is_empty() || set.gap.is_some()) {
        set.blob.inner_ready().at(|| String::from_utf8_lossy(&set.name))?;
    }
    Ok(())
}

/// Fails for an input that is in no known format, and has no Verified Boot footer either.
pub fn check_recognised(blob: &Blob) -> Result<()> {
    ensure!(blob.source.len()? > 0, Unrecognised, "the file is empty");
    if blob.format()?.is_some() || !matches!(Vbmeta::from_footer(&blob.source), Ok(None)) {
        return Ok(());
    }
    let start = crate::source::hex(&blob.source.read_up_to(0, 8)?);
    bail!(
        Unrecognised,
        "the format is not recognised (it starts with {start}); `man fwmount` lists those that are"
    )
}

/// Builds the input's own index. What is nested in it waits until it is used.
fn examine_file(blob: &Arc<Blob>) -> Result<()> {
    check_recognised(blob)?;
    let (Some(format), len) = (blob.format()?, blob.source.len()?) else { return Ok(()) };
    blob.layer()?;
    if format.role.is_container() {
        return blob.volume().map(drop);
    }
    if let Some(inner) = blob.inner_ready()?
        && format.role == Role::Compression
        && len <= TRIAL.0
        && inner.source.known_len().is_none()
        && !blob.place.shared.options.salvage
    {
        inner.source.read_at(TRIAL.1, &mut [0])?;
    }
    Ok(())
}
