//! Finds the files that make up a retrofit super image.
//!
//! They are all named `super_DEVICE.img`, and only the one with the metadata tells which belong
//! together.

use std::path::{Path, PathBuf};

use super::{
    Options, Scrutiny, Tree,
    inputs::{Inputs, folder_of},
};
use crate::{codec::Decoding, format::lp};

fn may_be_part(path: &Path) -> bool {
    let name = path.file_name().unwrap_or_default().as_encoded_bytes();
    name.starts_with(b"super_") && name.ends_with(b".img") && path.is_file()
}

/// `first` and the files that its metadata names, if it is a super image.
fn set_of(first: PathBuf) -> Option<Vec<PathBuf>> {
    let (options, decoding) = (Options::default(), Decoding::new(0));
    let inputs = Inputs::gather(std::slice::from_ref(&first), &options, &decoding.cache).ok()?;
    let tree = Tree::from_inputs(inputs, &options, Scrutiny::Lenient, &decoding, None).ok()?;
    let others = lp::fellows(&tree.lone?.blob().ok()?.innermost().ok()?.source).ok()?;
    let others =
        others.iter().filter(|name| !name.contains('/')).map(|name| first.with_file_name(name));
    Some(others.chain([first.clone()]).collect())
}

/// The files that belong together with `path`.
pub fn fellows(path: &Path) -> Vec<PathBuf> {
    let Some(Ok(entries)) = may_be_part(path).then(|| std::fs::read_dir(folder_of(path))) else {
        return Vec::new();
    };
    let neighbours = entries.flatten().map(|entry| path.with_file_name(entry.file_name()));
    let sets = neighbours.filter(|other| may_be_part(other)).filter_map(set_of);
    sets.filter(|set| set.iter().any(|member| member == path))
        .flatten()
        .filter(|member| member.is_file())
        .collect()
}
