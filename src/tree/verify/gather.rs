//! Opens every layer of the inputs and collects what each offers to check.

use std::sync::Arc;

use super::Subject;
use crate::{
    error::{Context, ErrorKind, Result},
    format::{
        Format, Role,
        check::{Check, Verdict, Verifier},
        files::Kind,
        names::without_compression_suffix,
    },
    limits::{self, MAX_NESTING, MAX_VERIFIED},
    tree::{
        Tree,
        blob::{Blob, Next},
        derive::Folder,
        examine::check_recognised,
    },
};

/// A check, and the path of the file that it is about.
pub type Placed = (String, Check);

#[derive(Default)]
struct Gatherer {
    checks: Vec<Placed>,
    inputs: Vec<Subject>,
    containers: u64,
    /// How many layers have been met that a certificate applies to.
    signatures: u64,
}

/// The input files, and the checks of all their layers.
pub fn layers(tree: &Tree, verifier: &Verifier) -> Result<(Vec<Subject>, Vec<Placed>)> {
    let mut gatherer = Gatherer::default();
    if let Some(lone) = &tree.lone {
        check_recognised(&*lone.blob()?).at(|| lone.label())?;
    }
    gatherer.folder(&tree.inputs.folder()?, "", tree.root.is_stored(), verifier)?;
    if gatherer.signatures == 0
        && let Some((path, ..)) = gatherer.inputs.first()
    {
        gatherer.expect_signature(path.clone(), verifier);
    }
    Ok((gatherer.inputs, gatherer.checks))
}

impl Gatherer {
    /// A layer that does not open is itself a finding.
    fn opened<T>(&mut self, path: &str, outcome: Result<T>) -> Option<T> {
        outcome
            .map_err(|error| {
                self.checks.push((path.into(), Check::done("structure", "", error.into())))
            })
            .ok()
    }

    /// With `--cert`, fails the input at `path`, in which nothing is signed.
    fn expect_signature(&mut self, path: String, verifier: &Verifier) {
        if verifier.has_given_signer() {
            self.signatures += 1;
            self.checks.push((path, Check::done("signature", "", verifier.unsigned("the input"))));
        }
    }

    /// `is_listed` is false for the folder of a lone archive, whose files are the root.
    fn folder(
        &mut self,
        folder: &Folder,
        prefix: &str,
        is_listed: bool,
        verifier: &Verifier,
    ) -> Result<()> {
        let Some(sets) = self.opened(prefix, folder.sets()) else { return Ok(()) };
        let path_of = |name: &[u8]| format!("{prefix}{}", String::from_utf8_lossy(name));
        for set in &sets.sets {
            self.file(set.blob.clone(), path_of(&set.name), Inside::Partition, verifier)?;
        }
        for entry in &folder.listing.entries {
            let path = path_of(&entry.name);
            if entry.kind == Kind::Directory {
                if let Some(inner) =
                    self.opened(&path, Folder::open(folder.volume.clone(), entry.inode))
                {
                    self.folder(&inner, &format!("{path}/"), true, verifier)?;
                }
            } else if entry.kind == Kind::File {
                if folder.volume.format.is_none() {
                    self.inputs.push((path.clone(), path.clone(), folder.volume.data(entry.inode)));
                }
                let inside = match (sets.has_member(&entry.name), is_listed) {
                    (true, _) => Inside::InSet,
                    _ if folder.volume.role().is_partition_table() => Inside::Partition,
                    (_, true) => Inside::Below,
                    (_, false) => Inside::AtRoot,
                };
                // A file that cannot be read at all shows in the checks of its container.
                if let Some(blob) =
                    folder.blob(&entry.name, entry.inode).ok().filter(|blob| blob.format().is_ok())
                {
                    let is_package = |format: &Format| format.role.is_package();
                    let is_input_package = folder.volume.format.is_none()
                        && blob.container().is_ok_and(|format| format.is_some_and(is_package));
                    let signatures = self.signatures;
                    self.file(blob, path.clone(), inside, verifier)?;
                    if is_input_package && self.signatures == signatures {
                        self.expect_signature(path, verifier);
                    }
                }
            }
        }
        Ok(())
    }

    fn file(
        &mut self,
        mut blob: Arc<Blob>,
        mut path: String,
        inside: Inside,
        verifier: &Verifier,
    ) -> Result<()> {
        loop {
            let Ok(Some(format)) = blob.format() else { return Ok(()) };
            if format.role.is_container() {
                let is_hidden = matches!(blob.container(), Ok(None));
                if inside == Inside::InSet || is_hidden {
                    return Ok(());
                }
                self.containers += 1;
                limits::check("the number of containers", self.containers, MAX_VERIFIED)
                    .at(|| &path)?;
                limits::check("the depth of nesting", blob.place.depth.into(), MAX_NESTING.into())
                    .at(|| &path)?;
            }
            // A partition is its bytes. One that only begins like a compressed file is not damaged.
            if inside == Inside::Partition && format.role == Role::Compression {
                let decodes = blob
                    .inner()
                    .and_then(|inner| inner.map_or(Ok(0), |inner| inner.source.scan(|_| Ok(()))));
                if decodes.is_err() {
                    return Ok(());
                }
            }
            let Some(layer) = self.opened(&path, blob.layer()).flatten() else { return Ok(()) };
            let signer = verifier
                .signer
                .clone()
                .filter(|signer| !signer.enclosed)
                .or_else(|| layer.report.signer());
            let mut verifier = verifier.with_signer(signer.or_else(|| verifier.signer.clone()));
            let checks = layer.report.clone().checks(&verifier);
            self.signatures += u64::from(checks.iter().any(|check| check.uses_certificate));
            self.checks.extend(checks.into_iter().map(|check| (path.clone(), check)));
            verifier.is_covered |= layer.report.is_signed();
            let verifier = &verifier;
            if let Some(damage) = layer.report.damage() {
                self.checks
                    .push((path.clone(), Check::done("structure", "", Verdict::Failed(damage))));
            }
            match &layer.next {
                // A piece alone is not the image; its set goes on from here.
                Next::Blob(_) if inside == Inside::InSet && format.gives_partition => {
                    return Ok(());
                }
                Next::Blob(inner) => {
                    let checks = layer.report.clone().image_checks();
                    self.checks.extend(checks.into_iter().map(|check| (path.clone(), check)));
                    let prepared = inner.source.prepare();
                    // Each layer's own checks report damage; this is for a set, which has none.
                    if blob.is_set()
                        || prepared.as_ref().is_err_and(|error| error.kind() == ErrorKind::Limit)
                    {
                        self.opened(&path, prepared);
                    }
                    if format.role == Role::Compression
                        && let Some(stem) = without_compression_suffix(path.as_bytes())
                    {
                        path.truncate(stem.len());
                    }
                    blob = inner.clone();
                }
                // The files in a file system are covered by the partition's own hashes.
                Next::Volume(volume) if format.role.lists_derived() => {
                    let prefix =
                        if inside == Inside::AtRoot { String::new() } else { format!("{path}.d/") };
                    return self.folder(
                        &Folder::open(volume.clone(), volume.files.root())?,
                        &prefix,
                        true,
                        verifier,
                    );
                }
                _ => return Ok(()),
            }
        }
    }
}

/// Where the contents of a file appear.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Inside {
    Below,
    AtRoot,
    InSet,
    /// Below it, and it is a partition from a table or a set.
    Partition,
}
