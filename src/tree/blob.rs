//! A file's bytes, and the layers under them, each detected and opened once.

use std::sync::{
    Arc, OnceLock, Weak,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use super::{derive::Folder, shared::Shared, volume::Volume};
use crate::{
    error::{Context, Result},
    format::{
        Clues, Content, Format, Opened, Report, Request, Role,
        files::{Kind, Times},
        layers,
    },
    limits::{self, MAX_NESTING},
    source::{Memo, Memory, Src},
};

/// Where a blob is in the tree.
#[derive(Clone)]
pub struct Place {
    pub shared: Arc<Shared>,
    /// The name of the stored file or the set that it comes from.
    pub name: Arc<[u8]>,
    /// The names that lead to it, for the log.
    pub label: Arc<str>,
    pub times: Times,
    /// How many `.d` folders the path of its own `.d` folder has.
    pub depth: u32,
    /// The format of the container that it is in. The folder of the inputs has none.
    pub container_format: Option<&'static Format>,
    /// The container and the inode of the folder that it is in. The container holds its blobs,
    /// so this must not hold the container.
    pub home: (Weak<Volume>, u64),
    /// Of the stored file that it comes from.
    pub inode: u64,
}

impl Place {
    pub fn folder(&self) -> Result<Folder> {
        let volume =
            self.home.0.upgrade().ok_or_else(|| error!(Io, "its container has been closed"))?;
        Folder::open(volume, self.home.1)
    }

    /// The raw image of the file or set at `path` from the same folder.
    fn sibling(&self, path: &str) -> Result<Option<Src>> {
        let (mut folder, mut names) = (self.folder()?, path.split('/'));
        let name = names.next_back().unwrap_or_default();
        for step in names {
            let Some(entry) =
                folder.listing.find(step.as_bytes()).filter(|entry| entry.kind == Kind::Directory)
            else {
                return Ok(None);
            };
            folder = Folder::open(folder.volume.clone(), entry.inode)?;
        }
        let set = folder.sets()?.named(name.as_bytes()).next().map(|set| set.blob.clone());
        folder.file(name.as_bytes())?.or(set).map(|blob| Ok(blob.raw()?.source.clone())).transpose()
    }
}

type Recipe = Box<dyn Fn() -> Result<Opened> + Send + Sync>;

pub struct Blob {
    pub source: Src,
    pub place: Place,
    /// How many encodings were undone to get here.
    encodings: u32,
    pub is_from_set: bool,
    /// For a set, which has no bytes of its own: how to put its members together.
    recipe: Option<(&'static Format, Recipe)>,
    format: Memo<Option<&'static Format>>,
    layer: Memo<Layer>,
    warned: AtomicBool,
    number: OnceLock<u64>,
}

/// A blob, opened.
pub struct Layer {
    pub report: Arc<dyn Report>,
    pub next: Next,
}

pub enum Next {
    Blob(Arc<Blob>),
    Volume(Arc<Volume>),
    Nothing,
}

impl Blob {
    pub fn new(source: Src, place: Place) -> Arc<Self> {
        Arc::new(Self::plain(source, place))
    }

    /// The file `NAME.img` that a set stands for.
    pub fn set(format: &'static Format, place: Place, recipe: Recipe) -> Arc<Self> {
        Arc::new(Self {
            recipe: Some((format, recipe)),
            is_from_set: true,
            ..Self::plain(Memory::source([]), place)
        })
    }

    fn plain(source: Src, place: Place) -> Self {
        let (format, layer, warned, number) =
            (Memo::default(), Memo::default(), AtomicBool::new(false), OnceLock::new());
        Self {
            source,
            place,
            encodings: 0,
            is_from_set: false,
            recipe: None,
            format,
            layer,
            warned,
            number,
        }
    }

    pub fn is_set(&self) -> bool {
        self.recipe.is_some()
    }

    /// The first of the numbers of the nodes derived from this blob.
    pub fn number(&self) -> u64 {
        *self.number.get_or_init(|| self.place.shared.derived_numbers(3))
    }

    /// Reads no more than the head, unless a format has a last resort.
    pub fn format(&self) -> Result<Option<&'static Format>> {
        let detect = || {
            if let Some((format, _)) = self.recipe {
                return Ok(Some(format));
            }
            let head = layers::head(&self.source)?;
            let is_stored = self.encodings == 0;
            let clues = Clues {
                container: self.place.container_format,
                name: if is_stored { &self.place.name } else { b"" },
                is_input: is_stored && self.place.container_format.is_none(),
            };
            layers::detect(&self.source, &head, &clues, &self.place.shared.env)
        };
        self.format.get(detect).copied()
    }

    /// The blob opened as its format, if it has one.
    pub fn layer(&self) -> Result<Option<&Layer>> {
        let Some(format) = self.format()? else { return Ok(None) };
        self.layer.get(|| self.open(format)).map(Some)
    }

    fn open(&self, format: &'static Format) -> Result<Layer> {
        limits::check(
            "the number of encodings around one file",
            self.encodings.into(),
            MAX_NESTING.into(),
        )?;
        let Opened { content, report } = match &self.recipe {
            Some((_, recipe)) => recipe()?,
            None => format.open(&Request {
                name: &self.place.name,
                source: &self.source,
                env: &self.place.shared.env,
                sibling: &|name| self.place.sibling(name),
            })?,
        };
        let next = match content {
            Content::Bytes(source) => {
                let inner = Self::plain(source, self.place.clone());
                Next::Blob(Arc::new(Self {
                    encodings: self.encodings + 1,
                    is_from_set: self.is_from_set,
                    ..inner
                }))
            }
            Content::Nothing => Next::Nothing,
            Content::Files(files) => {
                Next::Volume(Volume::new(files, Some(format), self.place.clone())?)
            }
        };
        Ok(Layer { report, next })
    }

    /// The blob with one encoding undone, if it has one. Bytes that cannot be told have none.
    pub fn inner(&self) -> Result<Option<Arc<Self>>> {
        match self.format() {
            Ok(Some(format)) if format.role.is_encoding() => {}
            Err(error) if !error.is_lasting() || self.encodings == 0 => return Err(error),
            _ => return Ok(None),
        }
        Ok(match self.layer()? {
            Some(Layer { next: Next::Blob(inner), .. }) => Some(inner.clone()),
            _ => None,
        })
    }

    /// Like [`Blob::inner`], for bytes that are about to be read rather than just told apart.
    pub fn inner_ready(&self) -> Result<Option<Arc<Self>>> {
        let Some(inner) = self.inner()? else { return Ok(None) };
        inner.source.prepare()?;
        self.warn();
        Ok(Some(inner))
    }

    /// The blob with all encodings undone, reading only heads.
    pub fn innermost(self: &Arc<Self>) -> Result<Arc<Self>> {
        self.inner()?.map_or_else(|| Ok(self.clone()), |inner| inner.innermost())
    }

    /// What `X.raw` shows: the blob with its encodings undone, ready to be read. A set gives a
    /// partition, which is its bytes even if they begin like a compressed file.
    pub fn raw(self: &Arc<Self>) -> Result<Arc<Self>> {
        let is_compression = |format: &Format| format.role == Role::Compression;
        if self.is_from_set && self.format().is_ok_and(|format| format.is_some_and(is_compression))
        {
            return Ok(self.clone());
        }
        self.inner_ready()?.map_or_else(|| Ok(self.clone()), |inner| inner.raw())
    }

    /// The blob with all encodings undone, ready to be read.
    fn decoded(self: &Arc<Self>) -> Result<Arc<Self>> {
        self.inner_ready()?.map_or_else(|| Ok(self.clone()), |inner| inner.decoded())
    }

    /// The format of the container that the decoded bytes are, unless `--depth` hides it.
    pub fn container(self: &Arc<Self>) -> Result<Option<&'static Format>> {
        let allowed = self.place.shared.options.depth;
        if self.place.depth > allowed && allowed < MAX_NESTING {
            return Ok(None);
        }
        let format = self.innermost()?.format()?.filter(|format| format.role.is_container());
        if format.is_some() {
            limits::check("the depth of nesting", self.place.depth.into(), MAX_NESTING.into())?;
        }
        Ok(format)
    }

    /// The files of that container.
    pub fn volume(self: &Arc<Self>) -> Result<Arc<Volume>> {
        let raw = self.decoded()?;
        match raw.layer()? {
            Some(Layer { next: Next::Volume(volume), .. }) => {
                raw.warn();
                Ok(volume.clone())
            }
            _ => Err(error!(InvalidInput, "it is not a container")).at(|| &self.place.label),
        }
    }

    fn warn(&self) {
        if !self.warned.swap(true, Relaxed) {
            for warning in self.layer.ready().iter().flat_map(|layer| layer.report.warnings()) {
                log::warn!("{}: {warning}", self.place.label);
            }
        }
    }
}
