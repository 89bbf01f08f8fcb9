//! The bytes of a file at one stage of decoding.
//!
//! `super.img.lz4` has three layers: the stored bytes, the decompressed ones, and those unsparsed.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use super::{Container, ImageOrigin, Location};
use crate::{
    error::{Context, Result},
    format::{Clues, Content, Env, Format, Opened, Parsed, Report, Request, Role, layers},
    limits::{self, MAX_NESTING},
    source::{Generated, Memo, Memory, Src},
};

/// How many nodes may be derived from one layer: `X`, `X.raw`, `X.d` and its text form.
const DERIVED_NODES: u64 = 4;

pub type Assemble = Box<dyn Fn() -> Result<Opened> + Send + Sync>;

/// Bytes whose format is told once and opened once, when that is first needed.
pub struct Layer {
    pub source: Src,
    pub location: Location,
    /// How many encodings were undone to get here.
    pub(super) encodings: u32,
    /// What those encodings say of these bytes.
    pub(super) origin: ImageOrigin,
    /// A set has no bytes of its own. It has a format, and a way to put its members together.
    set: Option<(&'static Format, Assemble)>,
    format: Memo<Option<&'static Format>>,
    parsed: Parsed,
    opened: Memo<OpenedLayer>,
    /// The same bytes as the container that is appended to them, if they have one.
    appended: Memo<Option<Arc<Layer>>>,
    text: Memo<Arc<Layer>>,
    has_warned: AtomicBool,
    first_number: OnceLock<u64>,
}

pub struct OpenedLayer {
    pub report: Arc<dyn Report>,
    pub inner: Inner,
}

/// What lies inside a layer.
pub enum Inner {
    Layer(Arc<Layer>),
    Container(Arc<Container>),
    Nothing,
}

impl Layer {
    pub(super) fn stored(source: Src, location: Location) -> Arc<Self> {
        Arc::new(Self::new(source, location))
    }

    /// The file `NAME.img` that a set stands for.
    pub fn of_set(format: &'static Format, location: Location, assemble: Assemble) -> Arc<Self> {
        Arc::new(Self { set: Some((format, assemble)), ..Self::new(Memory::source([]), location) })
    }

    fn new(source: Src, location: Location) -> Self {
        Self {
            source,
            location,
            encodings: 0,
            origin: ImageOrigin::Unknown,
            set: None,
            format: Memo::default(),
            parsed: Parsed::default(),
            opened: Memo::default(),
            appended: Memo::default(),
            text: Memo::default(),
            has_warned: AtomicBool::new(false),
            first_number: OnceLock::new(),
        }
    }

    pub fn env(&self) -> &Arc<Env> {
        &self.location.tree.env
    }

    pub fn is_set(&self) -> bool {
        self.set.is_some()
    }

    /// The first of the numbers of the nodes derived from this layer.
    pub fn first_number(&self) -> u64 {
        *self.first_number.get_or_init(|| self.location.tree.derived_numbers(DERIVED_NODES))
    }

    /// Reads no more than the head, unless a format has a last resort.
    pub fn format(&self) -> Result<Option<&'static Format>> {
        self.format.get(|| self.detect()).copied()
    }

    pub fn role(&self) -> Result<Option<Role>> {
        Ok(self.format()?.map(|format| format.role))
    }

    fn detect(&self) -> Result<Option<&'static Format>> {
        if let Some((format, _)) = self.set {
            return Ok(Some(format));
        }
        layers::detect(
            &self.source,
            &layers::head(&self.source)?,
            &self.clues(),
            self.env(),
            &self.parsed,
        )
    }

    fn clues(&self) -> Clues<'_> {
        let is_stored = self.encodings == 0;
        Clues {
            container: self.location.container_format,
            name: if is_stored { &self.location.name } else { b"" },
            is_input: is_stored && self.location.container_format.is_none(),
        }
    }

    /// The layer of the container that follows this one's encoded data, unless that data is a
    /// container itself.
    fn appended(self: &Arc<Self>) -> Result<Option<Arc<Self>>> {
        self.appended.get(|| self.find_appended()).cloned()
    }

    fn find_appended(self: &Arc<Self>) -> Result<Option<Arc<Self>>> {
        if self.is_set() || !self.role()?.is_some_and(Role::is_encoding) {
            return Ok(None);
        }
        let Some(format) = layers::detect_appended(&self.source, &self.clues(), self.env()) else {
            return Ok(None);
        };
        let inner = self.innermost()?.format()?;
        if inner.is_some_and(|inner| inner.role.is_container() && !inner.may_be_appended) {
            return Ok(None);
        }
        self.with_format(self.source.clone(), Some(format)).map(Some)
    }

    /// A layer in the same place, whose format is known without a look.
    fn with_format(&self, source: Src, format: Option<&'static Format>) -> Result<Arc<Self>> {
        let layer = Self::stored(source, self.location.clone());
        layer.format.get(|| Ok(format))?;
        Ok(layer)
    }

    /// This layer opened as its format, if it has one.
    pub fn open(&self) -> Result<Option<&OpenedLayer>> {
        let Some(format) = self.format()? else { return Ok(None) };
        self.opened.get(|| self.open_as(format)).map(Some)
    }

    fn open_as(&self, format: &'static Format) -> Result<OpenedLayer> {
        limits::check(
            "the number of encodings around one file",
            self.encodings.into(),
            MAX_NESTING.into(),
        )?;
        let Opened { content, report } = match &self.set {
            Some((_, assemble)) => assemble()?,
            None => format.open(&Request {
                name: &self.location.name,
                source: &self.source,
                env: self.env(),
                parsed: &self.parsed,
                sibling: &|path| self.location.folder()?.raw_image(path),
            })?,
        };
        let location = self.location.clone();
        let inner = match content {
            Content::Bytes(source) => Inner::Layer(Arc::new(Self {
                encodings: self.encodings + 1,
                origin: self.origin_of_inner(format),
                ..Self::new(source, location)
            })),
            Content::Files(files) => {
                Inner::Container(Container::new(files, Some(format), location)?)
            }
            Content::Nothing => Inner::Nothing,
        };
        Ok(OpenedLayer { report, inner })
    }

    /// The layer with one encoding undone, if this has one. Decoded bytes whose head is damaged
    /// count as having none.
    pub fn inner(&self) -> Result<Option<Arc<Self>>> {
        match self.role() {
            Ok(Some(role)) if role.is_encoding() => {}
            Err(error) if !error.is_lasting() || self.encodings == 0 => return Err(error),
            _ => return Ok(None),
        }
        Ok(match self.open()? {
            Some(OpenedLayer { inner: Inner::Layer(inner), .. }) => Some(inner.clone()),
            _ => None,
        })
    }

    /// Like [`Layer::inner`], for bytes that are about to be read rather than just told apart.
    pub fn inner_ready(&self) -> Result<Option<Arc<Self>>> {
        let Some(inner) = self.inner()? else { return Ok(None) };
        inner.source.prepare()?;
        self.warn_once();
        Ok(Some(inner))
    }

    /// The layer with all encodings undone. Only heads are read.
    pub fn innermost(self: &Arc<Self>) -> Result<Arc<Self>> {
        match self.inner()? {
            Some(inner) => inner.innermost(),
            None => Ok(self.clone()),
        }
    }

    /// The layer with all encodings undone, ready to be read.
    fn innermost_ready(self: &Arc<Self>) -> Result<Arc<Self>> {
        match self.inner_ready()? {
            Some(inner) => inner.innermost_ready(),
            None => Ok(self.clone()),
        }
    }

    /// The text form of this file. It is written only when it is read or measured.
    pub fn text(&self) -> Result<Arc<Self>> {
        self.text.get(|| self.make_text()).cloned()
    }

    fn make_text(&self) -> Result<Arc<Self>> {
        let Some(form) = self.format()?.and_then(|format| format.text_form) else {
            bail!(InvalidInput, "it has no text form");
        };
        let source = self.source.clone();
        let text = Generated::source(&self.env().decoding.cache, move || (form.render)(&source));
        self.with_format(text, None)
    }

    /// The role of the container that `X.d` shows, unless `--depth` hides it.
    pub fn container_role(self: &Arc<Self>) -> Result<Option<Role>> {
        let depth = self.location.depth;
        let allowed = self.location.tree.options.depth;
        if depth > allowed && allowed < MAX_NESTING {
            return Ok(None);
        }
        let holder = match self.appended()? {
            Some(appended) => appended,
            None => self.innermost()?,
        };
        let role = holder.role()?.filter(|role| role.is_container());
        if role.is_some() {
            limits::check("the depth of nesting", depth.into(), MAX_NESTING.into())?;
        }
        Ok(role)
    }

    /// Opens the container that `X.d` shows: the innermost layer, or else an appended one.
    pub fn container(self: &Arc<Self>) -> Result<Arc<Container>> {
        let holder = match self.appended()? {
            Some(appended) => appended,
            None => self.innermost_ready()?,
        };
        match holder.open()? {
            Some(OpenedLayer { inner: Inner::Container(container), .. }) => {
                holder.warn_once();
                Ok(container.clone())
            }
            _ => Err(error!(InvalidInput, "it is not a container")).at(|| &self.location.label),
        }
    }

    fn warn_once(&self) {
        if !self.has_warned.swap(true, Relaxed) {
            for warning in self.opened.ready().iter().flat_map(|opened| opened.report.warnings()) {
                log::warn!("{}: {warning}", self.location.label);
            }
        }
    }
}
