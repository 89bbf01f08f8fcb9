//! Opens the inputs, and decides what the root is.

mod base;
mod examine;

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use base::BaseBuild;
pub use examine::{Validation, check_recognised};

use super::{
    file_trees::FileTrees,
    input::Input,
    inputs::{Inputs, NamedInput},
    inventory::{BY_NAME, IMAGE_SUFFIX, Inventory, Search},
    layers::{Container, Location, TreeState},
    node::{Backing, Node},
    options::Options,
    rootfs::{self, PartitionFinder},
};
use crate::{
    codec::{Decoding, saved::IndexFolder},
    error::{Context, Result, Tolerance},
    format::{
        Env,
        android::mounts::SYSTEM,
        files::{DirEntry, FileSystem, Times},
        registry,
    },
};

pub struct Tree {
    pub root: Node,
    /// The root that users see, which differs with `--rootfs`.
    pub view: Node,
    /// The inputs as a folder. That is the root too, unless a lone archive opens there.
    pub inputs: Node,
    /// The input, if there is just one file.
    pub lone_input: Option<Node>,
    /// The total size of the inputs.
    pub input_bytes: u64,
    /// The device and inode number of each input file, those of the bases included.
    pub input_files: HashSet<(u64, u64)>,
    /// The first input as the user named it, less any secret.
    pub label: String,
    finder: Arc<PartitionFinder>,
    base: Option<Arc<BaseBuild>>,
}

impl Tree {
    pub fn open(given: &[Input], options: &Options, validation: Validation) -> Result<Self> {
        let index = options
            .index_dir
            .as_ref()
            .map(|path| IndexFolder::new(path, options.index_trust, options.index_size));
        let mut opener = Opener { decoding: Decoding::new(options.cache_size, index), base: None };
        let tree = opener.open_on_bases(given, options, validation);
        // What a long pass has learnt is kept even if the input then turns out to be unusable.
        if tree.is_err() {
            opener.decoding.save_index();
        }
        tree
    }

    /// Opens `given` with the options and the cache of this tree, and with it as their base.
    pub fn open_next(&self, given: &[Input], validation: Validation) -> Result<Self> {
        let state = self.root.tree();
        let opener = Opener { decoding: state.env.decoding.clone(), base: Some(self.as_base()) };
        opener.open(given, &state.options, validation)
    }

    fn as_base(&self) -> Arc<BaseBuild> {
        Arc::new(BaseBuild {
            label: self.label.clone(),
            partitions: Search::new(&self.inputs),
            earlier: self.base.clone(),
            input_files: self.input_files.clone(),
            was_asked: AtomicBool::new(false),
        })
    }

    /// Whether something that has been opened so far is a difference from the base.
    pub fn has_used_base(&self) -> bool {
        self.base.as_ref().is_some_and(|base| base.was_asked.load(Relaxed))
    }

    /// The folder of what the input holds. That is not the root for a lone input that is
    /// compressed, or is a file system.
    pub fn contents(&self) -> Result<Node> {
        if self.root.tree().options.rootfs {
            return Ok(self.view.clone());
        }
        let Some(lone_input) = &self.lone_input else { return Ok(self.root.clone()) };
        let layer = lone_input.layer()?;
        Ok(match layer.container_role()? {
            Some(_) => Node::root(Backing::contents_of(layer), None),
            None => self.root.clone(),
        })
    }

    /// The files of the input, under the paths that they have from the root if that has a `by-name/`.
    pub fn inventory(&self) -> Result<Arc<Inventory>> {
        match self.root.added_folder()? {
            Some(_) => self.root.inventory(),
            None => self.inputs.inventory(),
        }
    }

    /// The partitions of the inputs that are stored as files.
    pub fn file_trees(&self) -> Result<&FileTrees> {
        self.finder.trees()
    }

    /// The root of the phone's own view, which is empty if no partition has files.
    pub fn rootfs(&self) -> Result<Node> {
        if self.root.tree().options.rootfs {
            return Ok(self.view.clone());
        }
        rootfs::open(&self.inputs, &self.finder)
    }

    /// The same for a phone whose system partition cannot be read.
    pub fn rootfs_without_system(&self) -> Result<Node> {
        rootfs::assemble(&self.inputs, &self.finder, None)
    }

    /// Fails if the partitions are of two builds, and so make no one phone.
    pub fn refuse_two_builds(&self) -> Result<()> {
        rootfs::refuse_two_builds(&self.inputs)
    }

    /// The path that the user means by `path`. One that is not in the tree may be in `by-name/`,
    /// where the name of a partition also stands for its image if that is what `wants_file`.
    pub fn locate(&self, path: &[u8], wants_file: bool) -> Result<Vec<u8>> {
        if self.view.resolve_quietly(path)?.is_some() {
            return Ok(path.to_vec());
        }
        let Some(by_name) = self.view.added_folder()? else { return Ok(path.to_vec()) };
        let mut names =
            path.split(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b"."));
        let first = names.next().unwrap_or_default();
        let has_first = by_name.lookup(first).or_if_damaged(None)?.is_some();
        let image = [first, IMAGE_SUFFIX].concat();
        if names.next().is_none()
            && (wants_file || !has_first)
            && by_name.lookup(&image).or_if_damaged(None)?.is_some()
        {
            return Ok([by_name.name(), b"/", &image].concat());
        }
        let start = path.iter().take_while(|&&byte| byte == b'/').count();
        Ok(if has_first { [by_name.name(), b"/", &path[start..]].concat() } else { path.to_vec() })
    }

    fn open_rootfs(&self) -> Result<Node> {
        // In one package, `--first-match` has asked for whatever comes first.
        if self.lone_input.is_none() || !self.root.tree().options.first_match {
            self.refuse_two_builds()?;
        }
        let root = rootfs::open(&self.inputs, &self.finder)?;
        // With `--first-match`, a listing would cost the very pass that it avoids.
        let has_system = root.lookup(SYSTEM.as_bytes())?.is_some();
        let is_usable = has_system || !root.entries()?.entries.is_empty();
        ensure!(is_usable, InvalidInput, "the input has no partition with a file system");
        Ok(root)
    }

    /// Whether a large file at the root is an archive that opens only after a pass over all of it.
    pub fn has_long_pass_ahead(&self) -> bool {
        let is_local = !self.input_files.is_empty();
        let Ok(folder) = self.root.folder_so_far() else { return false };
        folder
            .files()
            .any(|entry| examine::takes_long_pass(&folder, entry, is_local).unwrap_or(false))
    }

    /// Writes what has been learnt to the saved index, if there is one.
    pub fn save_index(&self) {
        self.root.tree().env.decoding.save_index();
    }

    /// Logs what will not read or may mislead, as far as the files at the root show it.
    pub fn warn_of_trouble(&self) {
        let is_lone_image = self.lone_input.is_some() && self.root.is_stored();
        if let Ok(folder) = self.root.folder_so_far() {
            examine::warn_of_trouble(&folder, is_lone_image);
        }
    }
}

/// Opens trees that share one cache, each on top of the builds opened so far.
struct Opener {
    decoding: Arc<Decoding>,
    base: Option<Arc<BaseBuild>>,
}

impl Opener {
    /// Opens the bases of `options`, oldest first, and then `given`.
    fn open_on_bases(
        &mut self,
        given: &[Input],
        options: &Options,
        validation: Validation,
    ) -> Result<Tree> {
        for base in &options.bases {
            let tree =
                self.open(base, &options.for_base(), Validation::DamageOnly).at(|| "--base")?;
            self.base = Some(tree.as_base());
        }
        self.open(given, options, validation)
    }

    fn env(&self, options: &Options) -> Arc<Env> {
        Arc::new(Env {
            decoding: self.decoding.clone(),
            formats: registry::FORMATS,
            base: self.base.clone().map(|base| base as _),
            hole_fill: options.hole_fill,
            assume_complete: options.assume_complete,
            salvage: options.salvage,
            first_match: options.first_match,
            slot: options.slot as u32,
            name_encoding: options.name_encoding,
            list_memory: Arc::default(),
        })
    }

    fn open(&self, given: &[Input], options: &Options, validation: Validation) -> Result<Tree> {
        ensure!(!given.is_empty(), InvalidInput, "there is no input");
        let env = self.env(options);
        let inputs = Inputs::gather(given, options, &env)?;
        let mut input_files = inputs.identities.clone();
        input_files.extend(self.base.iter().flat_map(|base| &base.input_files));
        let input_bytes = inputs.total_size;
        let is_lone = inputs.file_count == 1 && !options.join;
        let times = Times::all(inputs.newest);
        let named = inputs.named.clone();
        let files = inputs.finish()?;
        let named = with_entries(named, &*files)?;

        let names = named.iter().map(|(entry, _)| entry.name.to_vec()).collect();
        let location = Location::of_inputs(
            TreeState::new(env, options, names, is_lone && named.len() == 1),
            times,
        );
        let container = Container::new(files, None, location)?;
        let inputs = Node::root(Backing::top_of(&container), Some(&BY_NAME));
        let folder = inputs.folder()?;

        let mut tree = Tree {
            root: inputs.clone(),
            view: inputs.clone(),
            finder: Arc::new(PartitionFinder::new(&inputs)),
            inputs,
            lone_input: None,
            input_bytes,
            input_files,
            label: given[0].label(),
            base: self.base.clone(),
        };
        if let [(entry, _)] = &named[..]
            && is_lone
        {
            tree.lone_input = tree.inputs.lookup(&entry.name)?;
            if let Some(layer) = folder.container.open_at_root(entry)? {
                tree.root = Node::root(Backing::contents_of(layer), Some(&BY_NAME));
            }
        }
        examine::validate(&folder, &named, validation)?;
        tree.view =
            if options.rootfs { tree.open_rootfs().at(|| "--rootfs")? } else { tree.root.clone() };
        Ok(tree)
    }
}

/// Pairs each named input with its entry in the top folder of `files`, where its name may have
/// been changed to avoid a clash.
fn with_entries(
    named: Vec<NamedInput>,
    files: &dyn FileSystem,
) -> Result<Vec<(DirEntry, NamedInput)>> {
    let listing = files.list(files.root())?;
    let entries: HashMap<_, _> = listing.entries.iter().map(|entry| (entry.inode, entry)).collect();
    let mut pairs = Vec::new();
    for input in named {
        if let Some(&entry) = entries.get(&input.inode) {
            pairs.push((entry.clone(), input));
        }
    }
    Ok(pairs)
}
