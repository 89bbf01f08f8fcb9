//! An opened input, and the jobs that are done on all of it.

use std::{
    ffi::OsStr,
    fmt,
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::{
    node::Node,
    reader::{ReadAt, ReaderSource},
};
use crate::{
    codec::saved::Trust,
    error::Result,
    jobs::{
        Progress,
        diff::{self, Diff, DiffOptions},
        extract::{self, ExtractOptions, Extraction},
        info::{self, Info},
        partitions::{self, InventoryEntry, Partition},
        summary::{self, Summary},
        verify::{self, Verification, VerifyOptions},
    },
    tree::{Options, Tree, Validation},
};

/// An opened package or image. It and its nodes can be used from many threads at once.
pub struct Firmware {
    pub(crate) tree: Tree,
    /// If the tree trusts a saved index, what opens one that does not.
    untrusting: Option<Reopen>,
}

type Reopen = Arc<dyn Fn() -> Result<Tree> + Send + Sync>;

fn owned(inputs: impl IntoIterator<Item = impl AsRef<Path>>) -> Vec<PathBuf> {
    inputs.into_iter().map(|path| path.as_ref().to_path_buf()).collect()
}

impl Firmware {
    /// Opens `inputs` as the `fwmount` program would mount them.
    ///
    /// Fails if an input is missing, empty, unrecognised or damaged. Damage in a nested container
    /// shows only when that is used.
    pub fn open(
        inputs: impl IntoIterator<Item = impl AsRef<Path>>,
        options: &Options,
    ) -> Result<Self> {
        Self::open_with(inputs, options, Validation::Full)
    }

    /// Opens `inputs` even if they are damaged, so that [`Firmware::verify`] can report all that is
    /// wrong with them. Whatever is damaged still fails when it is used.
    pub fn open_unexamined(
        inputs: impl IntoIterator<Item = impl AsRef<Path>>,
        options: &Options,
    ) -> Result<Self> {
        Self::open_with(inputs, options, Validation::Off)
    }

    fn open_with(
        inputs: impl IntoIterator<Item = impl AsRef<Path>>,
        options: &Options,
        validation: Validation,
    ) -> Result<Self> {
        let paths = owned(inputs);
        let tree = Tree::open(&paths, options, validation)?;
        let trusts_index = options.index_dir.is_some() && options.index_trust == Trust::Use;
        let distrusting = options.clone().distrusting_index();
        let reopen: Reopen = Arc::new(move || Tree::open(&paths, &distrusting, Validation::Off));
        Ok(Self { tree, untrusting: trusts_index.then_some(reopen) })
    }

    /// Opens a later build, with the options and the cache of this one. If it is an incremental
    /// update, this is its base. See [`Firmware::diff`] for an example.
    pub fn open_next(&self, inputs: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Self> {
        let paths = owned(inputs);
        let tree = self.tree.open_next(&paths, Validation::Full)?;
        let on_top = |earlier: Reopen| -> Reopen {
            Arc::new(move || earlier()?.open_next(&paths, Validation::Off))
        };
        Ok(Self { tree, untrusting: self.untrusting.clone().map(on_top) })
    }

    /// Opens bytes from anywhere, as if they were a file called `name`.
    pub fn from_reader(
        name: &str,
        reader: impl ReadAt + 'static,
        options: &Options,
    ) -> Result<Self> {
        let mut options = options.clone();
        options.index_dir = None;
        let tree = Tree::from_source(name, Arc::new(ReaderSource::new(name, reader)), &options)?;
        Ok(Self { tree, untrusting: None })
    }

    /// The top folder.
    pub fn root(&self) -> Node {
        Node(self.tree.view.clone())
    }

    /// The node at `path`. Symbolic links are followed, and never lead out of the tree.
    pub fn find(&self, path: impl AsRef<Path>) -> Result<Node> {
        self.tree.view.resolve(path.as_ref().as_os_str().as_bytes(), true).map(Node)
    }

    /// The node that a PATH on the command line means.
    pub(crate) fn find_as_typed(&self, path: &OsStr, wants_file: bool) -> Result<Node> {
        self.find(OsStr::from_bytes(&self.tree.locate(path.as_bytes(), wants_file)?))
    }

    /// The partitions that `by-name/` lists. Fails if damage may hide some; those that can be found
    /// are then still in `by-name/`.
    ///
    /// ```no_run
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// for partition in firmware.partitions()? {
    ///     let image = firmware.find(format!("by-name/{}.img", partition.name))?;
    ///     println!("{} has {} bytes", partition.name, image.metadata()?.size);
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn partitions(&self) -> Result<Vec<Partition>> {
        let found = self.tree.root.inventory()?;
        found.failure.clone().map_or_else(|| Ok(partitions::list(&found)), Err)
    }

    /// Every stored file of the input, through all its packages, with the one role that it has.
    ///
    /// ```no_run
    /// # let firmware = fwmount::Firmware::open(["rom.zip"], &Default::default())?;
    /// for file in firmware.inventory()? {
    ///     if file.role == fwmount::FileRole::Unread {
    ///         println!("{} may hide partitions", file.path);
    ///     }
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn inventory(&self) -> Result<Vec<InventoryEntry>> {
        partitions::inventory(&*self.tree.inventory()?)
    }

    /// Describes the input layer by layer, as `fwmount info` does.
    ///
    /// ```no_run
    /// use fwmount::info::Subject;
    ///
    /// # let firmware = fwmount::Firmware::open(["super.img.lz4"], &Default::default())?;
    /// if let Subject::File { layers, .. } = firmware.info()?.subject {
    ///     let formats: Vec<_> = layers.iter().map(|layer| layer.format).collect();
    ///     assert_eq!(formats, ["lz4", "sparse", "super"]);
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn info(&self) -> Result<Info> {
        info::of_inputs(&self.tree)
    }

    /// Says which device and build this is, as `fwmount summary` does.
    ///
    /// ```no_run
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// if let Some(level) = firmware.summary()?.security_patch {
    ///     println!("patched up to {level}");
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn summary(&self) -> Result<Summary> {
        summary::summary(&self.tree)
    }

    /// Lists the files in which `new` differs from this build, as `fwmount diff` does. What cannot
    /// be compared is part of the result, not an error.
    ///
    /// If `new` comes from [`Firmware::open_next`], files whose blocks it only copies are not read.
    ///
    /// ```no_run
    /// use fwmount::{Firmware, Options, diff::DiffOptions};
    ///
    /// let old = Firmware::open(["ota.zip"], &Options::default())?;
    /// let new = old.open_next(["incremental.zip"])?;
    /// let diff = old.diff(&new, &DiffOptions::default().path("vendor"), &())?;
    /// assert!(diff.errors.is_empty());
    /// for change in diff.changes {
    ///     println!("{:?} {}", change.change, change.path.display());
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn diff(&self, new: &Self, options: &DiffOptions, progress: &dyn Progress) -> Result<Diff> {
        diff::diff(&self.tree, &new.tree, options, progress)
    }

    /// Checks every checksum, hash and signature, as `fwmount verify` does. A check that fails is
    /// part of the result, not an error. A saved index is never trusted, so with
    /// [`Options::index_dir`] the inputs are opened again.
    ///
    /// ```no_run
    /// use fwmount::{Firmware, Options, Progress, verify::{Status, VerifyOptions}};
    ///
    /// struct Dots;
    ///
    /// impl Progress for Dots {
    ///     fn done(&self, _bytes: u64) {
    ///         eprint!(".");
    ///     }
    /// }
    ///
    /// let firmware = Firmware::open_unexamined(["ota.zip"], &Options::default())?;
    /// let report = firmware.verify(&VerifyOptions::default(), &Dots)?;
    /// for finding in report.checks.iter().filter(|finding| finding.status == Status::Failed) {
    ///     println!("{}: {}", finding.path, finding.detail);
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn verify(&self, options: &VerifyOptions, progress: &dyn Progress) -> Result<Verification> {
        match &self.untrusting {
            Some(reopen) => Self { tree: reopen()?, untrusting: None }.verify(options, progress),
            None => verify::verify(&self.tree, options, progress),
        }
    }

    /// Copies partitions, files or folders into `folder`, as `fwmount extract` does.
    ///
    /// A file gets its name only once it is whole. If any entry fails, the others are still
    /// written, [`Progress::failed`] hears of each, and the first is the error.
    ///
    /// ```no_run
    /// use fwmount::extract::ExtractOptions;
    ///
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// let wanted = ExtractOptions::default().path("by-name/boot.img").path("by-name/vendor/etc");
    /// let extraction = firmware.extract("out", &wanted, &())?;
    /// println!("{} entries written", extraction.written);
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn extract(
        &self,
        folder: impl AsRef<Path>,
        options: &ExtractOptions,
        progress: &dyn Progress,
    ) -> Result<Extraction> {
        extract::extract(&self.tree, folder.as_ref(), options, progress)
    }
}

impl Drop for Firmware {
    /// Workers may hold on to a stream for a while, and the index must not wait for them.
    fn drop(&mut self) {
        self.tree.save_index();
    }
}

impl fmt::Debug for Firmware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Firmware").finish_non_exhaustive()
    }
}
