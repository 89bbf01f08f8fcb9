//! Tells whether an input holds two builds, whose partitions must not be joined into a third.

use std::sync::Arc;

use crate::{
    error::{Result, Tolerance},
    format::{
        Role,
        android::{mounts, stated},
    },
    limits::MAX_TABLE,
    source::sameness::{self, Guards},
    tree::{
        file_trees::own_properties,
        inventory::{Item, Search, split_slot},
        node::Node,
        options::Slot,
    },
};

/// Fails if two files below `top` are the same partition of different builds.
pub fn refuse_two_builds(top: &Node) -> Result<()> {
    let items = Search::new(top).items_of_archives()?;
    let slot = top.tree().options.slot;
    let mut partition_paths = Vec::new();
    for name in mounts::STANDARD {
        let candidates = candidates(&items, name, slot);
        refuse_unless_same(name, &rivals(&candidates)?)?;
        partition_paths.extend(candidates.iter().map(|(item, _)| item.place.tree_path()));
    }
    // People keep a patched copy beside the kernel's image. It is of another build only if it comes
    // with partitions of its own.
    let kernels = rivals(&candidates(&items, stated::KERNEL_PARTITION, slot))?;
    for &other in kernels.iter().skip(1) {
        let paths = [kernels[0], other].map(|item| item.place.tree_path());
        let folders = own_folders(&paths);
        if folders.iter().all(|folder| partition_paths.iter().any(|path| path.starts_with(folder)))
        {
            refuse_unless_same(stated::KERNEL_PARTITION, &[kernels[0], other])?;
        }
    }
    Ok(())
}

/// Each path up to and with the first name that the other lacks.
fn own_folders(paths: &[Vec<u8>; 2]) -> [Vec<u8>; 2] {
    let [one, other] = paths.each_ref().map(|path| path.split_inclusive(|&byte| byte == b'/'));
    let common = one.clone().zip(other.clone()).take_while(|(a, b)| a == b).count();
    [one, other].map(|names| names.take(common + 1).flatten().copied().collect())
}

/// The items whose names would make them the partition `name` of `slot`, each with that name.
fn candidates<'a>(items: &'a [Arc<Item>], name: &str, slot: Slot) -> Vec<(&'a Item, &'a [u8])> {
    let mut candidates = Vec::new();
    for item in items {
        let wanted = item.wanted_names().into_iter().find(|wanted| {
            let (plain, own_slot) = split_slot(wanted);
            plain == name.as_bytes() && own_slot.is_none_or(|own| own == slot)
        });
        if let Some(wanted) = wanted {
            candidates.push((&**item, wanted));
        }
    }
    candidates
}

/// The candidates that really are the partition, if there are several.
fn rivals<'a>(candidates: &[(&'a Item, &[u8])]) -> Result<Vec<&'a Item>> {
    if candidates.len() < 2 {
        return Ok(Vec::new());
    }
    let listed: Vec<_> = candidates.iter().filter(|(item, _)| item.is_listed()).collect();
    let mut rivals = Vec::new();
    for &(item, wanted) in candidates {
        // Where a list has chosen among the files around it, nothing is in doubt.
        let is_overruled =
            !item.is_listed() && listed.iter().any(|(chosen, _)| chosen.is_chosen_over(item));
        if !is_overruled
            && item.claim_to(wanted)?.is_some()
            && !item.is_disk_under_another_name()?
        {
            rivals.push(item);
        }
    }
    Ok(rivals)
}

fn refuse_unless_same(name: &str, rivals: &[&Item]) -> Result<()> {
    for other in rivals.iter().skip(1) {
        ensure!(
            are_of_one_build(rivals[0], other).or_if_damaged(false)?,
            InvalidInput,
            "the input holds two builds: {} and {} are both the partition {name}; give fwmount one \
             build at a time",
            rivals[0].place.label(),
            other.place.label()
        );
    }
    Ok(())
}

/// Samsung ships some partitions twice, and people keep unpacked copies. The properties tell a
/// build at a small part of the cost of its bytes.
fn are_of_one_build(one: &Item, other: &Item) -> Result<bool> {
    if let (Some(one), Some(other)) = (properties(one)?, properties(other)?) {
        return Ok(one == other);
    }
    let one = one.image()?.source()?;
    sameness::are_equal(&one, &other.image()?.source()?, Guards::Checked, &|_| {})
}

fn properties(partition: &Item) -> Result<Option<Vec<u8>>> {
    let Some((Role::FileSystem, top)) = partition.contents()? else { return Ok(None) };
    let Some((path, file)) = own_properties(&top)? else { return Ok(None) };
    file.source()?.read_all(path, MAX_TABLE).map(Some)
}
