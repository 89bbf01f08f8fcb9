//! An opened input, and the jobs that are done on all of it.

use std::{
    ffi::OsString,
    fmt,
    os::unix::ffi::{OsStrExt, OsStringExt},
    path::{Path, PathBuf},
};

use super::node::Node;
use crate::{
    codec::saved::Trust,
    error::Result,
    jobs::{
        diff::{self, Diff, DiffOptions},
        extract::{self, ExtractOptions, Extraction},
        info::{self, Info},
        partitions::{self, InventoryEntry, Partition},
        summary::{self, Summary},
        verify::{self, Verification, VerifyOptions},
    },
    progress::{Progress, with_progress},
    source::input::ReadAt,
    tree::{Input, Options, Tree, Validation},
};

/// An opened package or image. It and its nodes can be used from many threads at once.
///
/// It owns its cache and its worker threads. After a `fork`, the child opens its own, and neither
/// uses nor drops those of its parent.
pub struct Firmware {
    tree: Tree,
    /// The inputs of each build that [`Firmware::open_next`] has led through, and last its own.
    builds: Vec<Vec<Input>>,
}

impl Firmware {
    /// Opens `inputs` as the `fwmount` program would mount them. Each is a path, a URL or an [`Input`].
    ///
    /// Fails if an input is missing, empty, unrecognised or damaged. Damage in a nested container
    /// shows only when that is used.
    pub fn open(
        inputs: impl IntoIterator<Item = impl Into<Input>>,
        options: &Options,
    ) -> Result<Self> {
        Self::open_with(inputs.into_iter().map(Into::into).collect(), options, Validation::Full)
    }

    /// Opens `inputs` even if they are damaged, so that [`Firmware::verify`] can report all that is
    /// wrong with them. Whatever is damaged still fails when it is used.
    pub fn open_unexamined(
        inputs: impl IntoIterator<Item = impl Into<Input>>,
        options: &Options,
    ) -> Result<Self> {
        Self::open_with(inputs.into_iter().map(Into::into).collect(), options, Validation::Off)
    }

    fn open_with(inputs: Vec<Input>, options: &Options, validation: Validation) -> Result<Self> {
        let tree = Tree::open(&inputs, options, validation)?;
        Ok(Self { tree, builds: vec![inputs] })
    }

    /// Opens a later build, with the options and the cache of this one. If it is an incremental
    /// update, this is its base. See [`Firmware::diff`] for an example.
    pub fn open_next(&self, inputs: impl IntoIterator<Item = impl Into<Input>>) -> Result<Self> {
        let inputs: Vec<_> = inputs.into_iter().map(Into::into).collect();
        let tree = self.tree.open_next(&inputs, Validation::Full)?;
        let builds = [&self.builds[..], &[inputs]].concat();
        Ok(Self { tree, builds })
    }

    /// Opens bytes from anywhere, as if they were a file called `name`. [`Input`] has more ways.
    pub fn from_reader(
        name: &str,
        reader: impl ReadAt + 'static,
        options: &Options,
    ) -> Result<Self> {
        let mut options = options.clone();
        options.index_dir = None;
        Self::open([Input::from_read_at(name, reader)], &options)
    }

    /// The top folder.
    pub fn root(&self) -> Node {
        Node::new(self.tree.view.clone(), b"")
    }

    /// The node at `path`. Symbolic links are followed, and never lead out of the tree.
    pub fn find(&self, path: impl AsRef<Path>) -> Result<Node> {
        let path = path.as_ref().as_os_str().as_bytes();
        Ok(Node::new(self.tree.view.resolve(path, true)?, path))
    }

    /// Like [`Firmware::find`], but a link at the very end of `path` is not followed.
    pub fn find_no_follow(&self, path: impl AsRef<Path>) -> Result<Node> {
        let path = path.as_ref().as_os_str().as_bytes();
        Ok(Node::new(self.tree.view.resolve(path, false)?, path))
    }

    /// The path that a PATH on the command line means. One that is not in the tree is tried under
    /// `by-name/`, so `vendor/etc` becomes `by-name/vendor/etc`. If that fails too, it stays as it is.
    pub fn locate(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let located = self.tree.locate(path.as_ref().as_os_str().as_bytes(), false)?;
        Ok(OsString::from_vec(located).into())
    }

    /// Like [`Firmware::locate`], but the name of a partition means its image and not its folder.
    pub fn locate_file(&self, path: impl AsRef<Path>) -> Result<PathBuf> {
        let located = self.tree.locate(path.as_ref().as_os_str().as_bytes(), true)?;
        Ok(OsString::from_vec(located).into())
    }

    /// The partitions that `by-name/` lists. Fails if damage may hide some; those that can be found
    /// are then still in `by-name/`.
    ///
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// for partition in firmware.partitions()? {
    ///     let image = firmware.find(format!("by-name/{}.img", partition.name))?;
    ///     println!("{} has {} bytes", partition.name, image.metadata()?.size);
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn partitions(&self) -> Result<Vec<Partition>> {
        let found = self.tree.root.inventory()?;
        match &found.failure {
            Some(failure) => Err(failure.clone()),
            None => Ok(partitions::list(&found)),
        }
    }

    /// Every stored file of the input, through all its packages, with the one role that it has.
    ///
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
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
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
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
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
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
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
    /// use fwmount::{Firmware, Options, diff::DiffOptions};
    ///
    /// let old = Firmware::open(["ota.zip"], &Options::default())?;
    /// let new = old.open_next(["incremental.zip"])?;
    /// let diff = old.diff(&new, &DiffOptions::default().path("vendor"), &())?;
    /// assert!(diff.errors.is_empty());
    /// assert_eq!(diff.changes[0].path.to_str(), Some("vendor/etc/init.rc"));
    /// for change in diff.changes {
    ///     println!("{:?} {}", change.change, change.path.display());
    /// }
    /// # Ok::<(), fwmount::Error>(())
    /// ```
    pub fn diff(&self, new: &Self, options: &DiffOptions, progress: &dyn Progress) -> Result<Diff> {
        with_progress(progress, || diff::diff(&self.tree, &new.tree, options))
    }

    /// Checks every checksum, hash and signature, as `fwmount verify` does. A check that fails is
    /// part of the result, not an error. A saved index is never trusted, so with
    /// [`Options::index_dir`] the inputs are opened again.
    ///
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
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
        with_progress(progress, || {
            let reading = &self.tree.root.tree().options;
            if reading.index_dir.is_none() || reading.index_trust == Trust::Rebuild {
                return verify::verify(&self.tree, options);
            }
            let tree = self.reopen_distrusting_index()?;
            let report = verify::verify(&tree, options);
            tree.save_index();
            report
        })
    }

    fn reopen_distrusting_index(&self) -> Result<Tree> {
        let options = self.tree.root.tree().options.clone().distrusting_index();
        let mut tree = Tree::open(&self.builds[0], &options, Validation::Off)?;
        for inputs in &self.builds[1..] {
            tree = tree.open_next(inputs, Validation::Off)?;
        }
        Ok(tree)
    }

    /// Copies partitions, files or folders into `folder`, as `fwmount extract` does.
    ///
    /// A file gets its name only once it is whole. If any entry fails, the others are still
    /// written, [`Progress::failed`] hears of each, and the first is the error. If it is
    /// cancelled, the whole files stay, the others are removed, and the folders get their modes.
    ///
    /// ```
    /// # std::env::set_current_dir("tests/data/doc")?;
    /// use fwmount::extract::ExtractOptions;
    ///
    /// # let firmware = fwmount::Firmware::open(["ota.zip"], &Default::default())?;
    /// # let scratch = tempfile::tempdir()?;
    /// # std::env::set_current_dir(&scratch)?;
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
        with_progress(progress, || extract::extract(&self.tree, folder.as_ref(), options))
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
