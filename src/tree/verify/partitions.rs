//! The partitions present, and the Verified Boot checks that tie them together.

use super::{Progress, Subject, gather::Placed, in_parallel};
use crate::{
    error::Result,
    format::{
        avb::{self, Vbmeta},
        check::{Check, Verifier},
    },
    source::Src,
    tree::Tree,
};

pub struct Image {
    /// As in `by-name/`.
    name: String,
    path: String,
    source: Result<Src>,
}

impl Image {
    pub fn subject(&self) -> Subject {
        (self.name.clone(), self.path.clone(), self.source.clone())
    }

    /// The name without the number that tells it from others of that name.
    fn bare_name(&self) -> &str {
        self.name.split('~').next().unwrap_or_default()
    }
}

pub fn list(tree: &Tree) -> Result<Vec<Image>> {
    let image = |(name, partition): &crate::tree::by_name::Partition| {
        let (name, node) = (String::from_utf8_lossy(name).into_owned(), partition.image());
        let path =
            node.as_ref().map_or_else(|_| format!("by-name/{name}.img"), |node| node.label());
        Image { name, path, source: node.and_then(|node| node.source()) }
    };
    // What hides partitions has been found as a damaged layer already.
    Ok(tree
        .partitions()
        .map_or_else(|_| Vec::new(), |(partitions, _)| partitions.iter().map(image).collect()))
}

/// The partition `name` that a vbmeta in `holder` means: of its own slot, and the nearest.
fn find<'a>(images: &'a [Image], holder: &Image, name: &str) -> Option<&'a Image> {
    let slot = if holder.bare_name().ends_with("_b") { "_b" } else { "_a" };
    let is_suffix = |rest: &str| rest.is_empty() || rest == slot;
    let matching =
        images.iter().filter(|image| image.bare_name().strip_prefix(name).is_some_and(is_suffix));
    let nearness = |image: &&Image| {
        image.path.split('/').zip(holder.path.split('/')).take_while(|(a, b)| a == b).count()
    };
    matching.rev().max_by_key(nearness)
}

pub fn verified_boot(
    tree: &Tree,
    partitions: &[Image],
    verifier: &Verifier,
    progress: &dyn Progress,
) -> Vec<Placed> {
    // A lone boot image or DT table is a partition too, though it has no by-name/.
    let lone = tree.lone.as_ref().filter(|_| partitions.is_empty());
    let lone = lone.map(|node| Image {
        name: String::new(),
        path: node.label(),
        source: node.blob().and_then(|blob| Ok(blob.raw()?.source.clone())),
    });
    let examine = |holder: &Image| {
        // An image whose end cannot be read is reported when its fingerprint is taken.
        let readable = holder.source.as_ref().ok().filter(|source| {
            source.len().and_then(|len| source.read_up_to(len.saturating_sub(1), 1)).is_ok()
        });
        let Some(source) = readable else { return Vec::new() };
        let others = |name: &str| find(partitions, holder, name).map(|image| image.source.clone());
        let checks = match Vbmeta::find(source) {
            Ok(Some(vbmeta)) => {
                avb::verify::checks(vbmeta, (holder.bare_name(), source), &others, verifier)
            }
            Ok(None) => Vec::new(),
            Err(error) => vec![Check::done("avb-signature", "", error.into())],
        };
        checks.into_iter().map(|check| (holder.path.clone(), check)).collect()
    };
    in_parallel(partitions.iter().chain(&lone).collect(), |_| 0, examine, progress)
        .into_iter()
        .flatten()
        .collect()
}
