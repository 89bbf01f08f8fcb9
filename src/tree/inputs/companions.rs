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

use bstr::ByteSlice;

use super::file::{InputFile, folder_of};
use crate::{
    error::{Context, ErrorKind, Result},
    format::{
        Env, Recognition, Spelling, flash_list, foreign, layers,
        names::is_macos_metadata,
        set::{File, FolderView},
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
    opened: RefCell<HashMap<Vec<u8>, Option<InputFile>>>,
    remote: &'a Remote,
    env: &'a Arc<Env>,
}

impl<'a> InputFolder<'a> {
    pub fn of(origin: &Path, remote: &'a Remote, env: &'a Arc<Env>) -> Self {
        let listing =
            if url::as_url(origin).is_some() { None } else { Some(list(folder_of(origin))) };
        Self { origin: origin.into(), listing, opened: RefCell::default(), remote, env }
    }

    /// Everything that is in a set with `input`, by its path from the folder.
    pub fn companions(&self, input: &InputFile) -> Result<Vec<(Vec<u8>, InputFile)>> {
        self.opened.borrow_mut().insert(input.name.clone(), Some(input.clone()));
        let named = [input.name.clone()];
        let names: Vec<_> =
            self.listing.as_deref().unwrap_or(&named).iter().map(Vec::as_slice).collect();
        let list_names = |path: &[u8]| Ok(self.names_in(path));
        let folder = FolderView {
            names: &names,
            is_listed: self.listing.is_some(),
            named: &named,
            lookup: &|path| self.file(path),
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

    fn file(&self, path: &[u8]) -> Result<Option<File>> {
        let Some(input) = self.open(path)? else { return Ok(None) };
        Ok(Some(File::new(path, move || Ok(input.source.clone()))))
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

    fn open(&self, path: &[u8]) -> Result<Option<InputFile>> {
        if let Some(known) = self.opened.borrow().get(path) {
            return Ok(known.clone());
        }
        let input = self.open_anew(path)?;
        self.opened.borrow_mut().insert(path.to_vec(), input.clone());
        Ok(input)
    }

    fn open_anew(&self, path: &[u8]) -> Result<Option<InputFile>> {
        let is_on_server = self.listing.is_none();
        let location = match url::as_url(&self.origin) {
            Some(origin) => url::sibling(origin, path)?.into(),
            None => self.origin.with_file_name(OsStr::from_bytes(path)),
        };
        if !is_on_server && !location.is_file() {
            return Ok(None);
        }
        let input = match InputFile::open(&location, self.remote, self.env) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened.at(|| path.as_bstr())?,
        };
        // Some servers answer for a name that they lack with a page that says so.
        if is_on_server && layers::head(&input.source).is_ok_and(|head| foreign::is_web_page(&head))
        {
            return Ok(None);
        }
        Ok(Some(input))
    }
}

/// As in the tree, the first format to claim the file `name` has it.
fn paths_of_companions(folder: &FolderView, name: &[u8]) -> Result<Vec<Vec<u8>>> {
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

fn lists_of_piece(folder: &FolderView, piece: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut lists = Vec::new();
    for format in folder.env.formats {
        lists.extend(flash_list::lists_of_piece(format, folder, piece)?);
    }
    Ok(lists)
}

/// The sorted names of the files in `folder`. A folder that may be entered but not listed has none.
fn list(folder: &Path) -> Vec<Vec<u8>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let Ok(kind) = entry.file_type() else { continue };
        let name = entry.file_name().into_vec();
        let is_file = kind.is_file() || (kind.is_symlink() && entry.path().is_file());
        if is_file && !is_macos_metadata(&name) {
            names.push(name);
        }
    }
    names.sort();
    names
}
