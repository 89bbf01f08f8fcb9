//! What the format of a set works with: the files of one folder.
//!
//! The same [`FolderView`] stands for a folder in a package, a folder on this machine and a folder on
//! a web server, so a format has one [`Find`] and one [`Companions`] for all three.

use std::{ops::Range, sync::Arc};

use bstr::ByteSlice;

use super::{
    flash_list::{Flash, ListShare},
    layers,
    names::{is_safe, without_compression_suffix},
    spelling::Spelling,
};
use crate::{
    error::{Error, ErrorKind, Result},
    format::{Env, Opened, Role},
    limits::MAX_PIECES,
    source::Src,
};

/// Says which of a folder's files the format claims, and which images they give.
pub type Find = fn(&FolderView) -> Result<Found>;

/// The paths of all that belongs with the file of this name, that file included, or nothing if it
/// is in no set of the format. A path that leads to no file is passed over.
pub type Companions = fn(&FolderView, &[u8]) -> Result<Vec<Vec<u8>>>;

pub struct FolderView<'a> {
    /// The names of its regular files, sorted.
    pub names: &'a [&'a [u8]],
    /// False for a folder on a server, which lists nothing. Names there are guessed and tried.
    pub is_listed: bool,
    /// The files that the user named.
    pub named: &'a [Vec<u8>],
    /// The file at a path from this folder, which may lead through `..`. A server that refuses to
    /// say gives the error kind `Unauthorised`.
    pub lookup: &'a dyn Fn(&[u8]) -> Result<Option<File>>,
    pub spelling: &'a Spelling<'a>,
    /// What the lists that have been read so far say of the files in and below this folder.
    pub flashes: &'a [Flash],
    /// For the top folder of a package, the name of that package's format and of its file.
    pub package: Option<(&'static str, &'a [u8])>,
    pub env: &'a Arc<Env>,
}

impl FolderView<'_> {
    pub fn file(&self, path: &[u8]) -> Result<Option<File>> {
        (self.lookup)(path)
    }

    /// The file `name`, which is known to be there.
    pub fn listed_file(&self, name: &[u8]) -> Result<File> {
        self.file(name)?.ok_or_else(|| error!(NotFound, "{} is gone", name.escape_ascii()))
    }

    /// The path from this folder of what a list calls `written`, counting from `base`, which is
    /// empty or `../`. Lists come from Windows, so letter case and the kind of slash do not count.
    /// A path that would leave `base` gives `None`.
    pub fn described_path(&self, base: &str, written: &str) -> Result<Option<Vec<u8>>> {
        if written.starts_with(['/', '\\']) {
            return Ok(None);
        }
        let mut steps = Vec::new();
        for step in written.split(['/', '\\']).filter(|step| !matches!(*step, "" | ".")) {
            if !is_safe(step.as_bytes()) {
                return Ok(None);
            }
            steps.push(step.as_bytes());
        }
        let mut path = base.as_bytes().to_vec();
        for step in steps {
            path.extend(self.spelling.stored_name(&path, step)?);
            path.push(b'/');
        }
        let has_steps = path.len() > base.len();
        path.pop();
        Ok(has_steps.then_some(path))
    }

    /// The file at `path`. An object store may answer "forbidden" for a name that it lacks.
    pub fn permitted_file(&self, path: &[u8]) -> Result<Option<File>> {
        match self.file(path) {
            Err(error) if error.kind() == ErrorKind::Unauthorised => Ok(None),
            other => other,
        }
    }

    /// The file at [`FolderView::described_path`].
    pub fn described_file(&self, base: &str, written: &str) -> Result<Option<File>> {
        let Some(path) = self.described_path(base, written)? else { return Ok(None) };
        self.permitted_file(&path)
    }

    pub fn has(&self, name: &[u8]) -> bool {
        self.names.binary_search(&name).is_ok()
    }

    pub fn is_named(&self, name: &[u8]) -> bool {
        self.named.iter().any(|named| named == name)
    }
}

/// A file that is not opened until its bytes are asked for.
#[derive(Clone)]
pub struct File {
    /// The path from the folder that it was looked up in.
    pub path: Vec<u8>,
    /// That path as text.
    pub name: String,
    open: Arc<dyn Fn() -> Result<Src> + Send + Sync>,
}

impl File {
    pub fn new(path: &[u8], open: impl Fn() -> Result<Src> + Send + Sync + 'static) -> Self {
        Self { path: path.to_vec(), name: path.to_str_lossy().into(), open: Arc::new(open) }
    }

    pub fn stored(&self) -> Result<Src> {
        (self.open)()
    }

    /// The bytes, decoded if the name has a compression suffix.
    pub fn decompressed(&self, env: &Arc<Env>) -> Result<Src> {
        let stored = self.stored()?;
        if without_compression_suffix(self.name.as_bytes()).is_none() {
            return Ok(stored);
        }
        let is_decoded = |layer: &layers::Detected| {
            !Arc::ptr_eq(&layer.source, &stored)
                || layer.format.is_none_or(|format| format.role != Role::Compression)
        };
        let decoded = layers::unwrap(stored.clone(), env, is_decoded)?.source;
        decoded.prepare().map(|()| decoded)
    }
}

/// The sets of one format in one folder.
#[derive(Default)]
pub struct Found {
    /// The files that mean nothing alone. Nothing is derived from them.
    pub members: Vec<Vec<u8>>,
    pub images: Vec<Image>,
    /// Files that may be another partition than their names say.
    pub renames: Vec<(Vec<u8>, Rename)>,
    /// The files that are flashed as they are.
    pub flashes: Vec<Flash>,
    /// The paths of the tables and fillers that the lists name.
    pub packaging: Vec<Vec<u8>>,
    /// The lists that cannot be understood, and why.
    pub unread: Vec<(Vec<u8>, Error)>,
    /// The memory that the lists take, for as long as the rest is kept.
    pub shares: Vec<ListShare>,
}

impl Found {
    /// What `read` makes of the list `name`. One that cannot be understood is left out with a
    /// warning, since the folder may be of use without it.
    pub fn read_list<T>(
        &mut self,
        name: &[u8],
        read: impl FnOnce() -> Result<T>,
    ) -> Result<Option<T>> {
        let shown = name.to_str_lossy();
        match read() {
            Ok(list) => Ok(Some(list)),
            Err(error) if error.is_lasting() => {
                log::warn!("{shown}: {error}; the list is not used");
                self.unread.push((name.to_vec(), error));
                Ok(None)
            }
            Err(error) => Err(error.at(shown)),
        }
    }
}

/// The partition that a file is, if not that of its name. Telling may take a read, so this is
/// called only when that name is looked up.
pub type Rename = Arc<dyn Fn() -> Result<Option<Vec<u8>>> + Send + Sync>;

/// An image that a set gives.
pub struct Image {
    /// `NAME.img`.
    pub name: Vec<u8>,
    /// The member whose time the image has.
    pub first_member: Vec<u8>,
    /// The paths of the files that its bytes come from. A member that is a spare copy is in none.
    pub files: Vec<Vec<u8>>,
    /// The path of the list that names the partition, unless the names of the files do.
    pub list: Option<Vec<u8>>,
    /// Puts the members together. It is called when the image is first used.
    pub open: Box<dyn Fn() -> Result<Opened> + Send + Sync>,
    /// Whether it is known already that `open` fails, unless for `--salvage`.
    pub is_broken: bool,
    /// Whether another image or file stands for this partition, so that `by-name/` leaves it out.
    pub is_alternative: bool,
}

impl Image {
    pub fn new(
        name: Vec<u8>,
        first_member: &[u8],
        files: Vec<Vec<u8>>,
        open: impl Fn() -> Result<Opened> + Send + Sync + 'static,
    ) -> Self {
        Self {
            name,
            first_member: first_member.to_vec(),
            files,
            list: None,
            open: Box::new(open),
            is_broken: false,
            is_alternative: false,
        }
    }
}

/// The paths of `files`.
pub fn paths<'a>(files: impl IntoIterator<Item = &'a File>) -> Vec<Vec<u8>> {
    files.into_iter().map(|file| file.path.clone()).collect()
}

/// For a set whose members are inside one package, so that naming a file never brings in another.
pub fn no_companions(_: &FolderView, _: &[u8]) -> Result<Vec<Vec<u8>>> {
    Ok(Vec::new())
}

/// Says that the pieces numbered `missing` are absent. `name_of` gives the name of a piece.
pub fn missing_pieces(missing: Range<u64>, name_of: impl Fn(u64) -> String) -> Option<Error> {
    let first = name_of(missing.start);
    match missing.end.saturating_sub(missing.start) {
        0 => None,
        1 => Some(error!(Truncated, "the piece {first} is missing")),
        _ => Some(error!(
            Truncated,
            "the pieces {first} to {} are missing",
            name_of(missing.end - 1)
        )),
    }
}

/// Asks a server for the pieces before and after the one numbered `given`, until they run out.
/// Looking one number past a miss lets a single missing piece be named.
pub fn probe_numbers(given: u64, mut exists: impl FnMut(u64) -> Result<bool>) -> Result<()> {
    for step in [-1, 1] {
        let mut number = given;
        let mut misses = 0;
        while misses < 2 && number.abs_diff(given) < MAX_PIECES {
            let Some(next) = number.checked_add_signed(step) else { break };
            number = next;
            let hint = "name the URL of every piece, or add --join if this is the only one";
            misses = if exists(number).map_err(|error| error.hint(hint))? { 0 } else { misses + 1 };
        }
    }
    Ok(())
}
