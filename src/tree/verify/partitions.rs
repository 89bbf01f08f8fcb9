//! The partitions present, and the Verified Boot checks that tie them together.

use super::{Progress, Subject, gather::Placed, in_parallel};
use crate::{
    error::Result,
    format::{
        Env, Format, PartitionImage, Recognition, Role, check::Verifier, partition_names::Reading,
    },
    source::Src,
    tree::{Slot, Tree, naming::split_slot, partition::Candidate},
};

pub struct Image {
    /// As in `by-name/`. `None` for a file that is not listed there.
    name: Option<String>,
    /// What a descriptor calls it.
    partition: String,
    slot: Option<Slot>,
    path: String,
    source: Result<Src>,
    /// See [`Candidate::as_compressed`].
    compressed: Option<Src>,
}

impl Image {
    fn new(name: Option<&[u8]>, candidate: &Candidate) -> Self {
        let node = candidate.image();
        let (partition, slot) = split_slot(candidate.stem());
        let link = || format!("by-name/{}.img", String::from_utf8_lossy(name.unwrap_or(partition)));
        Self {
            name: name.map(|name| String::from_utf8_lossy(name).into()),
            partition: String::from_utf8_lossy(partition).into(),
            slot,
            path: node.as_ref().map_or_else(|_| link(), |node| node.label()),
            source: node.and_then(|node| node.source()),
            compressed: candidate.as_compressed().ok().flatten(),
        }
    }

    /// The partition as something to take the fingerprint of, if `by-name/` lists it.
    pub fn subject(&self) -> Option<Subject> {
        Some((self.name.clone()?, self.path.clone(), self.source.clone()))
    }

    /// The bytes that the device may hold for it.
    fn forms(&self) -> Vec<Result<Src>> {
        self.compressed.clone().map(Ok).into_iter().chain([self.source.clone()]).collect()
    }
}

/// The partitions, and the files that may be some.
pub fn list(tree: &Tree) -> Vec<Image> {
    // What hides partitions has been found as a damaged layer already.
    let partitions = tree.partitions().unwrap_or_default();
    let listed = partitions.list.iter();
    let listed =
        listed.map(|partition| Image::new(Some(&partition.names.name), &partition.candidate));
    let unconfirmed = partitions.unconfirmed.iter().map(|candidate| Image::new(None, candidate));
    let mut images: Vec<_> = listed.chain(unconfirmed).collect();
    // A lone boot image or DT table is a partition too, though it has no by-name/.
    if let Some(node) = tree.lone.as_ref().filter(|_| images.is_empty()) {
        let stem = Reading::of(node.name()).stem;
        let (partition, slot) = split_slot(&stem);
        let blob = node.blob();
        let is_compressed = |format: &Format| format.role == Role::Compression;
        let stored = blob
            .iter()
            .find(|blob| blob.format().is_ok_and(|format| format.is_some_and(is_compressed)));
        images.push(Image {
            name: None,
            partition: String::from_utf8_lossy(partition).into(),
            slot,
            path: node.label(),
            compressed: stored.map(|blob| blob.source.clone()),
            source: blob.and_then(|blob| Ok(blob.raw()?.source.clone())),
        });
    }
    images
}

/// The partition `name` that a vbmeta in `holder` means: of its own slot, and the nearest.
/// `chosen` is the slot of `--slot`.
fn find<'a>(images: &'a [Image], holder: &Image, name: &str, chosen: Slot) -> Option<&'a Image> {
    let has = |partition: &str, slot| {
        images
            .iter()
            .any(|image| image.partition.eq_ignore_ascii_case(partition) && image.slot == slot)
    };
    let is_of_same_slot = |image: &Image| match (holder.slot, image.slot) {
        (Some(own), Some(other)) => own == other,
        (None, Some(other)) => other == chosen || !has(name, Some(chosen)),
        // An image with no suffix cannot be of both slots, so it is taken for the chosen one's.
        (Some(own), None) => own == chosen || !has(&holder.partition, Some(chosen)),
        (None, None) => true,
    };
    let matching = images
        .iter()
        .filter(|image| image.partition.eq_ignore_ascii_case(name) && is_of_same_slot(image));
    let merit = |image: &&Image| {
        let common = image.path.split('/').zip(holder.path.split('/')).take_while(|(a, b)| a == b);
        (image.name.is_some(), common.count(), image.slot == holder.slot)
    };
    matching.rev().max_by_key(merit)
}

pub fn verified_boot(
    images: &[Image],
    chosen: Slot,
    env: &Env,
    verifier: &Verifier,
    progress: &dyn Progress,
) -> Vec<Placed> {
    let examine = |holder: &Image| {
        let others =
            |name: &str| find(images, holder, name, chosen).map_or(Vec::new(), Image::forms);
        // An image whose start or end cannot be read is reported as unreadable.
        let is_readable = |source: &Src| {
            let last_byte =
                source.len().and_then(|len| source.read_up_to(len.saturating_sub(1), 1));
            last_byte.and_then(|_| source.read_up_to(0, 1)).is_ok()
        };
        let mut checks = Vec::new();
        for source in holder.forms().into_iter().flatten().filter(is_readable) {
            let partition =
                PartitionImage { name: &holder.partition, image: &source, other: &others };
            for format in env.formats {
                if let Recognition::Footer { checks: checks_of, .. } = format.recognition {
                    checks.extend(checks_of(&partition, verifier));
                }
            }
        }
        checks.into_iter().map(|check| (holder.path.clone(), check)).collect::<Vec<_>>()
    };
    in_parallel(images.iter().collect(), |_| 0, examine, progress).into_iter().flatten().collect()
}
