//! What a package holds beside its partitions, and a comparison must not pass over.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet, hash_map::Entry},
    sync::Arc,
};

use super::{
    build::Build,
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

/// Which of the two builds' files are compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    All,
    /// Those of the new build, since an update removes none.
    Update,
    /// Those that both have.
    Shared,
}

/// Compares the files that are no partitions, as far as they are at or below `wanted`.
/// Returns whether there were any.
pub fn compare_files(
    comparison: &Comparison,
    old: &Build,
    new: &Build,
    scope: Scope,
    wanted: &[u8],
) -> Result<bool> {
    let [old_files, new_files] = by_path([old, new])?;
    let mut paths: BTreeSet<_> = old_files.keys().chain(new_files.keys()).collect();
    let count = paths.len();
    paths.retain(|path| match scope {
        Scope::All => true,
        Scope::Update => new_files.contains_key(*path),
        Scope::Shared => new_files.contains_key(*path) && old_files.contains_key(*path),
    });
    if scope == Scope::Shared && paths.len() < count {
        comparison.diff.lock().leave_out("other files that only one build has");
    }
    paths.retain(|path| {
        let rest = path.strip_prefix(wanted);
        wanted.is_empty() || rest.is_some_and(|rest| rest.is_empty() || rest.starts_with(b"/"))
    });
    let is_any = !paths.is_empty();
    parallel::in_order(paths.into_iter().collect(), |path| {
        let accounts = [&old_files, &new_files].map(|files| files.get(path).copied());
        comparison.noting_trouble(path, || compare_file(comparison, path, accounts));
    });
    Ok(is_any)
}

/// The loose files of each build by their paths in their packages, which are often named after the
/// build. Where two of one build have the same, those go by their paths in the tree.
fn by_path<'a>(builds: [&'a Build; 2]) -> Result<[ByPath<'a>; 2]> {
    let loose = [with_wrappers(builds[0])?, with_wrappers(builds[1])?];
    // A folder that one build has beside other files is no wrapper in the other either.
    let unwrapped = loose.iter().flatten().filter(|(wrapper, _)| wrapper.is_empty());
    let own_folders: HashSet<_> = unwrapped
        .filter_map(|(_, it)| it.item.place.path.split_inclusive(|&byte| byte == b'/').next())
        .collect();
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
        if is_loose
            || (is_file_of_phone(item)
                && account.role != FileRole::Packaging
                && !account.is_in_partition)
        {
            let wrapper = match wrappers.entry(item.place.top.number()) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(slot) => slot.insert(wrapping_folder(&item.place.top)?),
            };
            loose.push((wrapper.clone(), account));
        }
    }
    Ok(loose)
}

/// A `system/media/bootanimation.zip` is installed as it is, so its path and all its bytes count.
fn is_file_of_phone(item: &Item) -> bool {
    let mut folders = item.place.path.rsplit(|&byte| byte == b'/').skip(2);
    !item.is_set() && folders.any(mounts::is_folder_of_phone)
}

/// `NAME/`, if that one folder holds all of the package. It is often named after the build.
fn wrapping_folder(top: &Node) -> Result<Vec<u8>> {
    let listing = top.folder()?.listing;
    let mut entries = listing.entries.iter().filter(|entry| !is_macos_metadata(&entry.name));
    Ok(match (entries.next(), entries.next()) {
        (Some(only), None)
            if only.kind == Kind::Directory && !mounts::is_folder_of_phone(&only.name) =>
        {
            [&only.name[..], b"/"].concat()
        }
        _ => Vec::new(),
    })
}

/// The path in the tree, without the name of a lone input.
fn path_in_input(build: &Build, item: &Item) -> Vec<u8> {
    let path = item.place.tree_path();
    match path.iter().position(|&byte| byte == b'/') {
        Some(slash) if build.tree.lone_input.is_some() => path[slash + 1..].to_vec(),
        _ => path,
    }
}

fn compare_file(
    comparison: &Comparison,
    path: &[u8],
    accounts: [Option<&Account>; 2],
) -> Result<()> {
    let [old, new] = accounts.map(|account| account.map(|it| it.item.as_stored()).transpose());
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
                comparison.note_other_contents(path);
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
    let [Some(old), Some(new)] = accounts.map(|account| account.map(|it| &it.item)) else {
        return Ok(false);
    };
    let decoded = [old.as_decompressed()?, new.as_decompressed()?];
    Ok(!decoded.iter().any(Node::is_stored)
        && comparison.have_equal_bytes(&decoded[0], &decoded[1], Guards::Checked)?
        && leftovers::are_equal(&leftovers::of_item(old)?, &leftovers::of_item(new)?)?)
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
pub fn compare_leftovers(comparison: &Comparison, old: &Build, new: &Build, is_update: bool) {
    let old = with_leftovers(comparison, old);
    let new = with_leftovers(comparison, new);
    let count = if is_update { new.len() } else { old.len().max(new.len()) };
    for index in 0..count {
        let (path, _) = new.get(index).unwrap_or_else(|| &old[index]);
        let [old, new] =
            [&old, &new].map(|side| side.get(index).map_or(&[][..], |(_, bytes)| bytes));
        if comparison.noting_trouble(path, || leftovers::are_equal(old, new)) == Some(false) {
            comparison.note_other_contents(path);
        }
    }
}

fn with_leftovers(comparison: &Comparison, build: &Build) -> Vec<(Vec<u8>, Vec<Src>)> {
    let mut found = Vec::new();
    for Account { item, role, .. } in &build.accounts {
        if *role == FileRole::Package || item.is_split_further() {
            let path = path_in_input(build, item);
            let unless_blank = || {
                let bytes = leftovers::of_item(item)?;
                Ok((!leftovers::are_equal(&bytes, &[])?).then_some(bytes))
            };
            let bytes = comparison.noting_trouble(&path, unless_blank).flatten();
            found.extend(bytes.map(|bytes| (path, bytes)));
        }
    }
    found
}
