//! What a package holds beside its partitions, and a comparison must not pass over.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet, hash_map::Entry},
    sync::Arc,
};

use bstr::ByteSlice;

use super::{
    build::{Build, BuildPair, Scope},
    entries::{Comparison, Pair},
    leftovers,
};
use crate::{
    error::{ErrorKind, Result},
    format::{android::mounts, files::Kind, names::is_macos_metadata},
    jobs::parallel,
    source::{Src, sameness::Guards},
    tree::{Account, FileRole, Item, Node},
};

type ByPath<'a> = BTreeMap<Vec<u8>, &'a Account>;

/// Compares the files that are no partitions, as far as they are at or below `wanted`.
/// Returns whether there were any.
pub fn compare_files(comparison: &Comparison, builds: &BuildPair, wanted: &[u8]) -> Result<bool> {
    let [old_files, new_files] = by_path(builds.both())?;
    let mut paths: BTreeSet<_> = old_files.keys().chain(new_files.keys()).collect();
    let count = paths.len();
    paths.retain(|path| match builds.scope {
        Scope::All => true,
        Scope::Update => new_files.contains_key(*path),
        Scope::Shared => new_files.contains_key(*path) && old_files.contains_key(*path),
    });
    if builds.scope == Scope::Shared && paths.len() < count {
        comparison.diff.lock().leave_out("other files that only one build has");
    }
    if !wanted.is_empty() {
        paths.retain(|path| matches!(path.strip_prefix(wanted), Some([] | [b'/', ..])));
    }
    let is_any = !paths.is_empty();
    parallel::in_order(paths, |path| {
        let accounts = [&old_files, &new_files].map(|files| files.get(path).copied());
        comparison.attempt(path, || compare_file(comparison, path, accounts));
    });
    Ok(is_any)
}

/// The loose files of each build by their paths in their packages, which are often named after the
/// build. Where two of one build have the same, those go by their paths in the tree.
fn by_path<'a>(builds: [&'a Build; 2]) -> Result<[ByPath<'a>; 2]> {
    let loose = [with_wrappers(builds[0])?, with_wrappers(builds[1])?];
    // A folder that one build has beside other files is no wrapper in the other either.
    let mut own_folders = HashSet::new();
    for (wrapper, account) in loose.iter().flatten() {
        if wrapper.is_empty() {
            let path = &account.item.place.path;
            own_folders.extend(path.split_inclusive(|&byte| byte == b'/').next());
        }
    }
    let mut sides = [Vec::new(), Vec::new()];
    let mut repeated = HashSet::new();
    for (loose, side) in loose.iter().zip(&mut sides) {
        let mut seen = HashSet::new();
        for &(ref wrapper, account) in loose {
            let mut path = &account.item.place.path[..];
            if !own_folders.contains(&wrapper[..]) {
                path = path.strip_prefix(&wrapper[..]).unwrap_or(path);
            }
            if !seen.insert(path) {
                repeated.insert(path);
            }
            side.push((path, account));
        }
    }
    let mut files = [ByPath::new(), ByPath::new()];
    for ((build, side), files) in builds.iter().zip(sides).zip(&mut files) {
        for (path, account) in side {
            let mut path = if repeated.contains(path) {
                path_in_input(build, &account.item)
            } else {
                path.to_vec()
            };
            // A stored name may spell the path that another file has in the tree.
            while files.contains_key(&path) {
                path.push(b'~');
            }
            files.insert(path, account);
        }
    }
    Ok(files)
}

/// The files to compare by their bytes, each with the wrapping folder of its package.
fn with_wrappers<'a>(build: &'a Build) -> Result<Vec<(Vec<u8>, &'a Account)>> {
    let stand_ins: HashSet<_> = build.stand_ins.iter().map(Arc::as_ptr).collect();
    let mut wrappers = HashMap::new();
    let mut loose = Vec::new();
    for account in &build.accounts {
        let item = &account.item;
        if item.holders().any(|holder| is_file_of_phone(holder)) {
            continue;
        }
        let is_loose = account.is_loose() && !stand_ins.contains(&Arc::as_ptr(item));
        let is_installed = is_file_of_phone(item) && account.role != FileRole::Packaging;
        if is_loose || (is_installed && !account.is_in_partition) {
            let wrapper = match wrappers.entry(item.place.top.number()) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(entry) => entry.insert(wrapping_folder(&item.place.top)?),
            };
            loose.push((wrapper.clone(), account));
        }
    }
    Ok(loose)
}

/// A `system/media/bootanimation.zip` is installed as it is, so its path and all its bytes count.
fn is_file_of_phone(item: &Item) -> bool {
    let mut folders = item.place.path.rsplit_str("/").skip(2);
    !item.is_set() && folders.any(mounts::is_folder_of_phone)
}

/// `NAME/`, if that one folder holds all of the package. It is often named after the build.
fn wrapping_folder(top: &Node) -> Result<Vec<u8>> {
    let listing = top.folder()?.listing;
    let mut entries = listing.entries.iter().filter(|entry| !is_macos_metadata(&entry.name));
    let (Some(only), None) = (entries.next(), entries.next()) else { return Ok(Vec::new()) };
    if only.kind != Kind::Directory || mounts::is_folder_of_phone(&only.name) {
        return Ok(Vec::new());
    }
    Ok([&only.name[..], b"/"].concat())
}

/// The path in the tree, without the name of a lone input.
fn path_in_input(build: &Build, item: &Item) -> Vec<u8> {
    let path = item.place.tree_path();
    match path.split_once_str("/") {
        Some((_, rest)) if build.tree.lone_input.is_some() => rest.to_vec(),
        _ => path,
    }
}

fn compare_file(
    comparison: &Comparison,
    path: &[u8],
    accounts: [Option<&Account>; 2],
) -> Result<()> {
    let [old, new] = accounts.map(|account| match account {
        Some(account) => account.item.as_stored().map(Some),
        None => Ok(None),
    });
    let pair = Pair { path: path.into(), old: old?, new: new?, guards: Guards::Checked };
    let (Some(old), Some(new)) = (&pair.old, &pair.new) else {
        comparison.walk(pair);
        return refuse_damage(accounts);
    };
    if old.kind() != Kind::File || new.kind() != Kind::File {
        comparison.walk(pair);
        return Ok(());
    }
    match comparison.have_equal_bytes(old, new, pair.guards) {
        Ok(true) => Ok(()),
        Ok(false) => {
            if !decode_alike(comparison, accounts).unwrap_or(false) {
                comparison.add_changed_contents(path);
            }
            refuse_damage(accounts)
        }
        Err(_) if are_in_equal_packages(comparison, accounts).unwrap_or(false) => Ok(()),
        Err(error) => Err(error),
    }
}

/// An encrypted member cannot be read, but the archive around it can.
fn are_in_equal_packages(comparison: &Comparison, accounts: [Option<&Account>; 2]) -> Result<bool> {
    let [Some(old), Some(new)] = accounts.map(|account| account?.item.place.holder.as_ref()) else {
        return Ok(false);
    };
    comparison.have_equal_bytes(&old.as_stored()?, &new.as_stored()?, Guards::Checked)
}

/// Whether two compressed files differ only in how and when they were compressed.
fn decode_alike(comparison: &Comparison, accounts: [Option<&Account>; 2]) -> Result<bool> {
    let [Some(old), Some(new)] = accounts else { return Ok(false) };
    let decoded = [old.item.as_decompressed()?, new.item.as_decompressed()?];
    Ok(!decoded.iter().any(Node::is_stored)
        && comparison.have_equal_bytes(&decoded[0], &decoded[1], Guards::Checked)?
        && leftovers::are_equal(&leftovers::of_item(&old.item)?, &leftovers::of_item(&new.item)?)?)
}

/// Where a damaged file has no equal in the other build, what it hides may be the difference.
fn refuse_damage(accounts: [Option<&Account>; 2]) -> Result<()> {
    for (account, side) in accounts.into_iter().zip(["in OLD", "in NEW"]) {
        let Some(Account { item, cause: Some(cause), .. }) = account else { continue };
        if cause.kind() != ErrorKind::Unsupported {
            return Err(cause.at(side));
        }
        log::warn!("{side}: {}: {cause}", item.place.label());
    }
    Ok(())
}

/// Compares what the packages and disks have beside their files. Few have anything, so those that
/// do are paired in their order, whatever they are called.
pub fn compare_leftovers(comparison: &Comparison, builds: &BuildPair, scope: Scope) {
    let old = with_leftovers(comparison, &builds.old);
    let new = with_leftovers(comparison, &builds.new);
    let count = if scope == Scope::Update { new.len() } else { old.len().max(new.len()) };
    for index in 0..count {
        let (path, _) = new.get(index).unwrap_or_else(|| &old[index]);
        let [old, new] =
            [&old, &new].map(|side| side.get(index).map_or(&[][..], |(_, bytes)| bytes));
        if comparison.attempt(path, || leftovers::are_equal(old, new)) == Some(false) {
            comparison.add_changed_contents(path);
        }
    }
}

/// The path and the leftovers of each package or disk whose leftovers are not all zeros.
fn with_leftovers(comparison: &Comparison, build: &Build) -> Vec<(Vec<u8>, Vec<Src>)> {
    let mut found = Vec::new();
    for Account { item, role, .. } in &build.accounts {
        if *role == FileRole::Package || item.is_split_further() {
            let path = path_in_input(build, item);
            comparison.attempt(&path, || {
                let bytes = leftovers::of_item(item)?;
                if !leftovers::are_equal(&bytes, &[])? {
                    found.push((path.clone(), bytes));
                }
                Ok(())
            });
        }
    }
    found
}
