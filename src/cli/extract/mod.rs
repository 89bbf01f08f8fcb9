//! `fwmount extract INPUT [PATH...] [-C DIR]`

mod target;
mod writer;

use std::{
    collections::{HashMap, HashSet},
    ffi::OsString,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use clap::{Args, ValueHint};
use target::{Folder, Policy};

use super::{Outcome, args::Input};
use crate::{
    error::{Context, ErrorKind, Result},
    format::files::Kind,
    jobs::read::{carriers, read_through},
    limits::MIB,
    source::{cores, url},
    tree::{Node, Options, Tree},
};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    input: Input,

    /// Files or folders in the tree, each written under its last name, as cp -r does
    ///
    /// With none, each partition is written as NAME.img, or the stored entries if there are no
    /// partitions.
    #[arg(value_name = "PATH")]
    operands: Vec<OsString>,

    /// The folder to write into, made if need be
    #[arg(short = 'C', long, value_name = "DIR", default_value = ".", value_hint = ValueHint::DirPath)]
    directory: PathBuf,

    /// Replace files that exist
    #[arg(long)]
    force: bool,
}

/// A name in the target, and what to write there.
type Item = (Vec<u8>, Result<Node>);

/// The partitions, largest first so that the cores finish together.
fn partitions(tree: &Tree) -> Result<Vec<Item>> {
    let partitions = tree.root.partitions()?;
    let mut items: Vec<Item> = Vec::new();
    for partition in partitions.list.iter().filter(|partition| !partition.file.is_split_further()) {
        let item = |name: &[u8]| ([name, b".img"].concat(), partition.file.image());
        items.extend(partition.listed_names().map(item));
    }
    let mut checked = HashMap::new();
    for (_, item) in &mut items {
        for carrier in item.iter().flat_map(carriers).collect::<Vec<_>>() {
            let outcome = checked
                .entry(carrier.number())
                .or_insert_with(|| read_through(&carrier, |_| Ok(())).at(|| carrier.label()));
            // What survives of a cut-off member is still worth having under --salvage.
            if let Err(error) = outcome
                && error.kind() == ErrorKind::Damaged
            {
                *item = Err(error.clone());
            }
        }
    }
    items.sort_by_cached_key(|(_, node)| {
        std::cmp::Reverse(node.as_ref().ok().and_then(|node| node.source().ok()?.known_len()))
    });
    match partitions.failure.clone() {
        // An encrypted note beside the images is no reason to fail.
        Some(doubt) if doubt.kind() == ErrorKind::Unsupported && !items.is_empty() => {
            log::warn!("partitions may be missing: {doubt}")
        }
        Some(doubt) if !items.is_empty() || doubt.kind() != ErrorKind::Unsupported => {
            items.push((b"by-name".into(), Err(doubt)))
        }
        _ => {}
    }
    Ok(items)
}

fn named(tree: &Tree, path: &[u8]) -> Result<Vec<Item>> {
    let link = tree.root.resolve(path, false)?;
    // A stored link that leads nowhere within the tree is extracted as the link that it is.
    let node = tree.root.resolve(path, true).or_else(|error| {
        if error.kind() == ErrorKind::NotFound { Ok(link.clone()) } else { Err(error) }
    })?;
    if node.is_by_name() {
        return partitions(tree);
    }
    let name = match path.rsplit(|&byte| byte == b'/').find(|name| !name.is_empty()) {
        Some(b"." | b"..") | None if node.kind() == Kind::Directory => &[],
        name => name.unwrap_or(link.name()),
    };
    Ok(vec![(name.to_vec(), Ok(node))])
}

pub fn run(arguments: &Arguments, options: &Options, has_cache_size: bool) -> Result<Outcome> {
    // Whole partitions are read once and in order. A cache that just holds what is decoded ahead
    // reuses its buffers sooner, which is faster as well as smaller.
    let has_paths =
        arguments.operands.iter().any(|operand| url::as_url(Path::new(operand)).is_none());
    let options = match has_paths || has_cache_size {
        true => options.clone(),
        false => options.clone().cache_size(cores() as u64 * 24 * MIB),
    };
    let (tree, paths) = arguments.input.open(&arguments.operands, 0..=usize::MAX, &options)?;
    let mut items = if paths.is_empty() { partitions(&tree)? } else { Vec::new() };
    if paths.is_empty() && items.iter().all(|(name, _)| name == b"by-name") {
        items.push((Vec::new(), Ok(tree.contents()?)));
    }
    for path in paths {
        items.extend(named(&tree, path.as_bytes())?);
    }
    let mut names = HashSet::new();
    if let Some((name, _)) =
        items.iter().find(|(name, node)| node.is_ok() && !name.is_empty() && !names.insert(name))
    {
        bail!(
            InvalidInput,
            "two of the paths end in {}; extract them into different folders",
            String::from_utf8_lossy(name)
        );
    }
    let policy = Policy { force: arguments.force, protected: tree.input_files.clone() };
    let target = Folder::root(&arguments.directory, policy).at(|| arguments.directory.display())?;
    target::clean_up_on_signals()?;
    Ok(writer::write(&target, items))
}
