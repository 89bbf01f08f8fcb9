//! Split sparse images whose pieces a flash list names. Only a list shows that the last is missing.

use std::collections::{BTreeMap, HashSet};

use super::{
    assembly::{self, Remarks},
    names::{self, NameStyle, Numbered},
    piece::{self, Fit, SparsePiece},
};
use crate::{
    error::{Result, Tolerance},
    format::{
        flash_list::Flash,
        set::{FolderView, Found},
    },
};

pub fn find(folder: &FolderView) -> Result<Found> {
    let mut by_partition: BTreeMap<_, Vec<&Flash>> = BTreeMap::new();
    for flash in folder.flashes {
        if let Some(partition) = &flash.partition {
            by_partition.entry((&flash.list, partition)).or_default().push(flash);
        }
    }
    let mut found = Found::default();
    let mut claimed = HashSet::new();
    for ((list, partition), flashes) in by_partition {
        let present: Vec<_> = flashes.iter().filter_map(|flash| flash.file.as_ref()).collect();
        let is_below = flashes.iter().any(|flash| flash.path.contains(&b'/'));
        let is_free = present
            .iter()
            .all(|file| (is_below || folder.has(&file.path)) && !claimed.contains(&file.path));
        if flashes.len() < 2 || present.is_empty() || !is_free {
            continue;
        }
        let first = first_of_a_row(&flashes);
        if !are_pieces(folder, &flashes, first).or_if_damaged(false)? {
            continue;
        }
        let mut files = Vec::new();
        for flash in &flashes {
            let (name, list) = (flash.path.escape_ascii(), list.escape_ascii());
            let missing = error!(Truncated, "the piece {name}, which {list} lists, is missing");
            files.push(flash.file.clone().ok_or(missing));
        }
        let name = match first {
            Some(first) if !is_below => first.image_name(),
            _ => [partition, &b".img"[..]].concat(),
        };
        let first_member = if is_below { &list[..] } else { &present[0].path };
        let mut image = assembly::listed(name, first_member, files, folder.env, Remarks::default());
        // The folder of the pieces does not know that they are taken, so the package must.
        if is_below {
            image.list = Some(list.to_vec());
        }
        found.images.push(image);
        claimed.extend(present.iter().map(|file| file.path.clone()));
    }
    found.members.extend(claimed);
    Ok(found)
}

/// The name of the first file, if the names of all differ only in a number that counts up.
fn first_of_a_row<'a>(flashes: &[&'a Flash]) -> Option<Numbered<'a>> {
    names::numbers_in(&flashes[0].path).into_iter().find(|first| {
        (first.number..).zip(flashes).all(|(number, flash)| is_in_row(&flash.path, first, number))
    })
}

/// The name of a file that is absent is in the letter case of the list.
fn is_in_row(name: &[u8], first: &Numbered, number: u64) -> bool {
    let first_name = first.file.to_ascii_lowercase();
    let name = name.to_ascii_lowercase();
    let families: Vec<_> = names::numbers_in(&first_name).iter().map(Numbered::family).collect();
    names::numbers_in(&name).iter().any(|it| it.number == number && families.contains(&it.family()))
}

/// A script may also flash one of several whole images to a partition, as it sees fit.
fn are_pieces(folder: &FolderView, flashes: &[&Flash], first: Option<Numbered>) -> Result<bool> {
    let Some(first) = first else {
        let is_complete = flashes.iter().all(|flash| flash.file.is_some());
        return Ok(is_complete && lie_apart(folder, flashes)?);
    };
    // A list that knows of fewer pieces than there are is of another build.
    let next = first.number + flashes.len() as u64;
    for path in first.renumbered(next) {
        if folder.has(&path) || (path.contains(&b'/') && folder.permitted_file(&path)?.is_some()) {
            return Ok(false);
        }
    }
    Ok(first.style() == NameStyle::SparseChunk || lie_apart(folder, flashes)?)
}

/// Fails if one of the files is not sparse.
fn lie_apart(folder: &FolderView, flashes: &[&Flash]) -> Result<bool> {
    let mut pieces = Vec::new();
    for file in flashes.iter().filter_map(|flash| flash.file.as_ref()) {
        pieces.push(SparsePiece::new(file, folder.env)?);
    }
    Ok(piece::fit(&pieces)? != Fit::Overlapping)
}
