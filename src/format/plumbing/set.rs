//! What the format of a set works with: the files of one folder.
//!
//! The same [`Folder`] stands for a folder in a package, a folder on this machine and a folder on
//! a web server, so a format has one [`Find`] and one [`Companions`] for all three.

use std::{ops::Range, sync::Arc};

use super::{
    layers,
    names::{is_safe, without_compression_suffix},
};
use crate::{
    error::{Error, ErrorKind, Result},
    format::{Env, Opened, Role},
    limits::MAX_PIECES,
    source::Src,
};

/// Says which of a folder's files the format claims, and which images they give.
pub type Find = fn(&Folder) -> Result<Found>;

/// The paths of all that belongs with the file of this name, that file included, or nothing if it
/// is in no set of the format. A path that leads to no file is passed over.
pub type Companions = fn(&Folder, &[u8]) -> Result<Vec<Vec<u8>>>;

pub struct Folder<'a> {
    /// The names of its regular files, sorted.
    pub names: &'a [&'a [u8]],
    /// False for a folder on a server, which lists nothing. Names there are guessed and tried.
    pub is_listed: bool,
    /// The files that the user named.
    pub named: &'a [Vec<u8>],
    /// The file at a path from this folder, which may lead through `..`. A server that refuses to
    /// say gives the error kind `Unauthorised`.
    pub lookup: &'a dyn Fn(&[u8]) -> Result<Option<File>>,
    pub env: &'a Arc<Env>,
}

impl Folder<'_> {
    pub fn file(&self, path: &[u8]) -> Result<Option<File>> {
        (self.lookup)(path)
    }

    /// The file `name`, which is known to be there.
    pub fn listed_file(&self, name: &[u8]) -> Result<File> {
        self.file(name)?.ok_or_else(|| error!(NotFound, "{} is gone", name.escape_ascii()))
    }

    /// The file that a descriptor calls `written`, and its path from `base`, which is this folder
    /// or `../`. Descriptors come from Windows, so letter case and the kind of slash do not count.
    /// A path that would leave `base` leads to no file.
    pub fn described_file(&self, base: &str, written: &str) -> Result<Option<(Vec<u8>, File)>> {
        let steps: Vec<_> = written.split(['/', '\\']).filter(|step| *step != ".").collect();
        if steps.is_empty() || !steps.iter().all(|step| is_safe(step.as_bytes())) {
            return Ok(None);
        }
        let mut path = format!("{base}{}", steps.join("/")).into_bytes();
        if !self.has(&path)
            && let Some(name) = self.names.iter().find(|name| name.eq_ignore_ascii_case(&path))
        {
            path = name.to_vec();
        }
        match self.file(&path) {
            // An object store may answer "forbidden" for a name that it lacks.
            Err(error) if error.kind() == ErrorKind::Unauthorised => Ok(None),
            file => Ok(file?.map(|file| (path, file))),
        }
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
    pub name: String,
    open: Arc<dyn Fn() -> Result<Src> + Send + Sync>,
}

impl File {
    pub fn new(name: &[u8], open: impl Fn() -> Result<Src> + Send + Sync + 'static) -> Self {
        Self { name: String::from_utf8_lossy(name).into(), open: Arc::new(open) }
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
        open: impl Fn() -> Result<Opened> + Send + Sync + 'static,
    ) -> Self {
        Self {
            name,
            first_member: first_member.to_vec(),
            open: Box::new(open),
            is_broken: false,
            is_alternative: false,
        }
    }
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
