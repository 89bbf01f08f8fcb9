//! Opens the inputs, and decides what the root is.

use std::{
    collections::{HashMap, HashSet},
    path::PathBuf,
    sync::Arc,
};

use super::{
    Node, Options,
    base::Build,
    blob::Place,
    by_name::{ByName, Partitions},
    derive::{Derived, View},
    examine::{examine, with_cure},
    input::Input,
    inputs::Inputs,
    node::What,
    shared::Shared,
    volume::Volume,
};
use crate::{
    codec::Decoding,
    error::{ErrorKind, Result},
    format::{
        Env,
        files::{FileSystem, Kind, Times},
        registry,
    },
    source::Src,
};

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
        let env = environment(options, decoding, base.clone());
        Self::from_inputs(Inputs::gather(paths, options, &env)?, options, scrutiny, env, base)
    }

    /// What `by-name/` lists, and why there may be more.
    pub fn partitions(&self) -> Result<Arc<Partitions>> {
        match self.root.folder()?.volume.role().holds_partitions() {
            true => ByName::new(&self.root).all(),
            false => Ok(Arc::default()),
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

    /// A tree for one input that is not a local file.
    pub fn from_source(name: &str, source: Src, options: &Options) -> Result<Self> {
        let mut inputs = Inputs::new();
        inputs.add_named(Input::foreign(name, source), name.into())?;
        let decoding = Decoding::new(options.cache_size);
        let base = Build::chain(options, &decoding)?;
        let env = environment(options, &decoding, base.clone());
        Self::from_inputs(inputs, options, Scrutiny::Strict, env, base)
    }

    fn from_inputs(
        mut inputs: Inputs,
        options: &Options,
        scrutiny: Scrutiny,
        env: Arc<Env>,
        base: Option<Arc<Build>>,
    ) -> Result<Self> {
        inputs.identities.extend(base.iter().flat_map(|base| &base.files));
        let times = Times::all(inputs.newest);
        let named = inputs.named.clone();
        let is_lone = inputs.files == 1 && !options.join;
        let input_bytes = inputs.bytes;
        let input_files = inputs.identities.clone();
        let files = inputs.finish()?;
        let listing = files.list(files.root())?;
        let entries: HashMap<_, _> =
            listing.entries.iter().map(|entry| (entry.inode, entry)).collect();
        let named: Vec<_> = named
            .into_iter()
            .filter_map(|named| Some(((*entries.get(&named.inode)?).clone(), named)))
            .collect();
        let names = named.iter().map(|(entry, _)| entry.name.to_vec()).collect();
        let shared = Shared::new(env, options, names);
        let place = Place {
            shared,
            name: Arc::default(),
            label: "".into(),
            times,
            depth: 0,
            container_format: None,
            home: Default::default(),
            inode: 0,
        };
        let volume = Volume::new(files, None, place)?;
        let listed =
            Node::root(What::Stored { inode: volume.files.root(), volume, kind: Kind::Directory });
        let folder = listed.folder()?;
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

fn environment(options: &Options, decoding: &Arc<Decoding>, base: Option<Arc<Build>>) -> Arc<Env> {
    Arc::new(Env {
        decoding: decoding.clone(),
        formats: registry::FORMATS,
        base: base.map(|base| base as _),
        hole_fill: options.hole_fill,
        assume_complete: options.assume_complete,
        salvage: options.salvage,
        slot: options.slot as u32,
        name_encoding: options.name_encoding,
    })
}
