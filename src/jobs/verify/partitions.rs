//! The partitions present, and the checks in their footers, which tie them together.

use std::{collections::HashSet, sync::Arc};

use bstr::ByteSlice;

use super::{
    contents,
    work::{FileCheck, NamedFile},
};
use crate::{
    error::Result,
    format::{PartitionImage, Recognition, Role, check::Verifier, partition_names::ParsedName},
    jobs::parallel,
    source::Src,
    tree::{Inventory, Item, Node, Slot, Tree, split_slot},
};

/// The image of a partition, or of what may be one.
pub struct Image {
    /// As in `by-name/`. `None` for a file that is not listed there.
    name: Option<String>,
    /// What a descriptor calls it.
    partition: String,
    slot: Option<Slot>,
    path: String,
    source: Result<Src>,
    /// See [`Item::as_compressed`].
    compressed: Option<Src>,
    /// The file, if `by-name/` lists it.
    listed: Option<Arc<Item>>,
}

impl Image {
    fn new(name: Option<&[u8]>, stem: &[u8], file: &Arc<Item>) -> Self {
        let node = file.image();
        let (partition, slot) = split_slot(stem);
        let path = match &node {
            Ok(node) => node.label(),
            Err(_) => format!("by-name/{}.img", name.unwrap_or(partition).as_bstr()),
        };
        Self {
            name: name.map(|name| name.to_str_lossy().into()),
            partition: partition.to_str_lossy().into(),
            slot,
            path,
            source: node.and_then(|node| node.source()),
            compressed: file.as_compressed().ok().flatten(),
            listed: name.map(|_| file.clone()),
        }
    }

    /// A lone input that is the image of one partition, though it has no `by-name/`.
    fn of_lone_input(node: &Node) -> Self {
        let stem = ParsedName::of(node.name()).stem;
        let (partition, slot) = split_slot(&stem);
        let layer = node.layer();
        let compressed =
            layer.iter().find(|layer| matches!(layer.role(), Ok(Some(Role::Compression))));
        Self {
            name: None,
            listed: None,
            partition: partition.to_str_lossy().into(),
            slot,
            path: node.label(),
            compressed: compressed.map(|layer| layer.source.clone()),
            source: layer.and_then(|layer| Ok(layer.image()?.source.clone())),
        }
    }

    /// The partition as something to take the fingerprint of, if `by-name/` lists it.
    pub fn as_named_file(&self) -> Option<NamedFile> {
        Some(NamedFile {
            name: self.name.clone()?,
            path: self.path.clone(),
            source: self.source.clone(),
        })
    }

    /// The bytes that the device may hold for it.
    fn forms(&self) -> Vec<Result<Src>> {
        self.compressed.clone().map(Ok).into_iter().chain([self.source.clone()]).collect()
    }
}

/// The partitions, and the files that may be some.
pub fn list(tree: &Tree, inventory: &Inventory) -> Result<Vec<Image>> {
    let mut images = Vec::new();
    for partition in &inventory.partitions {
        images.push(Image::new(Some(&partition.name), &partition.stem, &partition.item));
    }
    for (_, item) in inventory.lookalikes()? {
        images.push(Image::new(None, item.own_stem(), item));
    }
    if images.is_empty() {
        images.extend(tree.lone_input.as_ref().map(Image::of_lone_input));
    }
    Ok(images)
}

/// The checks of the partitions that are not `covered`, which has the addresses of their images.
pub fn contents_checks(images: &[Image], covered: &HashSet<usize>) -> Vec<FileCheck> {
    let mut done = HashSet::new();
    for image in images {
        if image.forms().iter().flatten().any(|form| covered.contains(&Arc::as_ptr(form).addr())) {
            done.insert(&image.path);
        }
    }
    let mut checks = Vec::new();
    for image in images.iter().filter(|image| image.source.is_ok()) {
        if let Some(item) = &image.listed
            && done.insert(&image.path)
        {
            checks.extend(
                contents::check(item).map(|check| FileCheck { path: image.path.clone(), check }),
            );
        }
    }
    checks
}

/// The partition `name` that the footer of `holder` means: of its own slot, and the nearest.
/// `chosen` is the slot of `--slot`.
fn find<'a>(images: &'a [Image], holder: &Image, name: &str, chosen: Slot) -> Option<&'a Image> {
    let named = images.iter().filter(|image| image.partition.eq_ignore_ascii_case(name));
    let matching = named.filter(|image| is_of_same_slot(images, holder, image, chosen));
    // Of equals, `max_by_key` gives the last, so this gives the first.
    matching.rev().max_by_key(|image| {
        let common = image.path.split('/').zip(holder.path.split('/')).take_while(|(a, b)| a == b);
        (image.name.is_some(), common.count(), image.slot == holder.slot)
    })
}

fn is_of_same_slot(images: &[Image], a: &Image, b: &Image, chosen: Slot) -> bool {
    let (slot, suffixed) = match (a.slot, b.slot) {
        (Some(slot), None) => (slot, a),
        (None, Some(slot)) => (slot, b),
        _ => return a.slot == b.slot,
    };
    // An image with no suffix cannot be of both slots, so it is taken for the chosen one's.
    let has_chosen = images.iter().any(|image| {
        image.partition.eq_ignore_ascii_case(&suffixed.partition) && image.slot == Some(chosen)
    });
    slot == chosen || !has_chosen
}

/// An image whose start or end cannot be read is reported as unreadable, and not searched.
fn has_both_ends(source: &Src) -> bool {
    let last_byte = source.len().and_then(|len| source.read_up_to(len.saturating_sub(1), 1));
    last_byte.and_then(|_| source.read_up_to(0, 1)).is_ok()
}

/// What the footer formats find to check in `images`.
pub fn footer_checks(tree: &Tree, images: &[Image], verifier: &Verifier) -> Vec<FileCheck> {
    // A file that is several partitions has one footer.
    let mut paths = HashSet::new();
    let holders = images.iter().filter(|image| paths.insert(&image.path));
    let checks = parallel::in_order(holders, |holder| checks_of(holder, tree, images, verifier));
    checks.into_iter().flatten().collect()
}

fn checks_of(holder: &Image, tree: &Tree, images: &[Image], verifier: &Verifier) -> Vec<FileCheck> {
    let state = tree.root.tree();
    let mut found = Vec::new();
    for image in holder.forms().into_iter().flatten().filter(has_both_ends) {
        let partition = PartitionImage {
            name: &holder.partition,
            image: &image,
            other: &|name| {
                find(images, holder, name, state.options.slot).map_or(Vec::new(), Image::forms)
            },
        };
        for format in state.env.formats {
            if let Recognition::Footer { checks, .. } = format.recognition {
                found.extend(checks(&partition, verifier));
            }
        }
    }
    found.into_iter().map(|check| FileCheck { path: holder.path.clone(), check }).collect()
}
