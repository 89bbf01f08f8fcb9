//! Finds what belongs with an input that is one member of a set, on this machine or on a server.

use std::{
    cell::RefCell,
    collections::HashMap,
    ffi::OsStr,
    fs,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use super::file::{Input, folder_of};
use crate::{
    error::{Context, ErrorKind, Result},
    format::{
        Env, Recognition, Spelling, flash_list, foreign, layers,
        names::is_macos_metadata,
        set::{File, Folder},
    },
    source::url::{self, Remote},
};

/// The folder that a named input is in.
pub struct InputFolder<'a> {
    /// The input, by which paths from the folder are resolved.
    origin: PathBuf,
    /// The sorted names of the files, unless the folder is on a server.
    listing: Option<Vec<Vec<u8>>>,
    /// By their paths from the folder. `None` for a path that leads to no file.
    opened: RefCell<HashMap<Vec<u8>, Option<Input>>>,
    remote: &'a Remote,
    env: &'a Arc<Env>,
}

impl<'a> InputFolder<'a> {
    pub fn of(origin: &Path, remote: &'a Remote, env: &'a Arc<Env>) -> Self {
        let listing = url::as_url(origin).is_none().then(|| list(folder_of(origin)));
        Self { origin: origin.into(), listing, opened: RefCell::default(), remote, env }
    }

    /// Everything that is in a set with `input`, by its path from the folder.
    pub fn companions(&self, input: &Input) -> Result<Vec<(Vec<u8>, Input)>> {
        self.opened.borrow_mut().insert(input.name.clone(), Some(input.clone()));
        let named = [input.name.clone()];
        let names: Vec<_> =
            self.listing.as_deref().unwrap_or(&named).iter().map(Vec::as_slice).collect();
        let lookup = |path: &[u8]| {
            Ok(self.open(path)?.map(|input| File::new(path, move || Ok(input.source.clone()))))
        };
        let list_names = |path: &[u8]| Ok(self.names_in(path));
        let folder = Folder {
            names: &names,
            is_listed: self.listing.is_some(),
            named: &named,
            lookup: &lookup,
            spelling: &Spelling::new(&list_names),
            flashes: &[],
            package: None,
            env: self.env,
        };
        let mut found = Vec::new();
        for path in paths_of_companions(&folder, &input.name)? {
            found.extend(self.open(&path)?.map(|companion| (path, companion)));
        }
        Ok(found)
    }

    /// The names in the folder at `path` from this one, as far as they can be listed.
    fn names_in(&self, path: &[u8]) -> Vec<Vec<u8>> {
        if self.listing.is_none() {
            return vec![url::file_name(&self.origin.to_string_lossy())];
        }
        let folder = folder_of(&self.origin).join(OsStr::from_bytes(path));
        let entries = fs::read_dir(folder).into_iter().flatten().flatten();
        let mut names: Vec<_> = entries.map(|entry| entry.file_name().into_vec()).collect();
        names.sort();
        names
    }

    fn open(&self, path: &[u8]) -> Result<Option<Input>> {
        if let Some(known) = self.opened.borrow().get(path) {
            return Ok(known.clone());
        }
        let location = match url::as_url(&self.origin) {
            Some(origin) => url::sibling(origin, path)?.into(),
            None => self.origin.with_file_name(OsStr::from_bytes(path)),
        };
        let may_exist = self.listing.is_none() || location.is_file();
        let input = match may_exist.then(|| Input::open(&location, self.remote, self.env)) {
            Some(Err(error)) if error.kind() == ErrorKind::NotFound => None,
            opened => opened.transpose().at(|| String::from_utf8_lossy(path))?,
        };
        // Some servers answer for a name that they lack with a page that says so.
        let is_error_page = |input: &Input| {
            self.listing.is_none()
                && layers::head(&input.source).is_ok_and(|head| foreign::is_web_page(&head))
        };
        let input = input.filter(|input| !is_error_page(input));
        self.opened.borrow_mut().insert(path.to_vec(), input.clone());
        Ok(input)
    }
}

/// As in the tree, the first format to claim the file `name` has it.
fn paths_of_companions(folder: &Folder, name: &[u8]) -> Result<Vec<Vec<u8>>> {
    if is_macos_metadata(name) {
        return Ok(Vec::new());
    }
    for format in folder.env.formats {
        let mut paths = match format.recognition {
            Recognition::Set { companions, .. } => companions(folder, name)?,
            Recognition::FlashList { parse } => {
                flash_list::companions(format, parse, folder, name)?
            }
            _ => continue,
        };
        if !paths.is_empty() {
            paths.extend(lists_of_piece(folder, name)?);
            return Ok(paths);
        }
    }
    Ok(Vec::new())
}

fn lists_of_piece(folder: &Folder, piece: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut lists = Vec::new();
    for format in folder.env.formats {
        if let Recognition::FlashList { parse } = format.recognition {
            lists.extend(flash_list::lists_of_piece(format, parse, folder, piece)?);
        }
    }
    Ok(lists)
}

/// The sorted names of the files in `folder`. A folder that may be entered but not listed has none.
fn list(folder: &Path) -> Vec<Vec<u8>> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let is_file = |entry: &fs::DirEntry| {
        entry
            .file_type()
            .is_ok_and(|kind| kind.is_file() || (kind.is_symlink() && entry.path().is_file()))
    };
    let names = entries.filter(is_file).map(|entry| entry.file_name().into_vec());
    let mut names: Vec<_> = names.filter(|name| !is_macos_metadata(name)).collect();
    names.sort();
    names
}
