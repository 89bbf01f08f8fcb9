//! Opens every layer of the inputs and collects what each offers to check.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use bstr::ByteSlice;

use super::work::{FileCheck, NamedFile};
use crate::{
    error::{Context, ErrorKind, Result},
    format::{
        Report, Role,
        check::{Check, Verdict, Verifier},
        files::{DirEntry, Kind},
        names::without_compression_suffix,
    },
    limits::{self, MAX_NESTING, MAX_VERIFIED},
    tree::{Account, FileRole, Folder, ImageOrigin, Inner, Layer, Tree, check_recognised},
};

/// What a file is to the tree, which decides how far its layers are followed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Position {
    /// Its contents are in a folder beside it.
    Ordinary,
    /// It is a lone archive, whose contents are the root.
    AtRoot,
    SetMember,
    /// A list, a table or a set says that it is a partition.
    Partition(ImageOrigin),
    Packaging,
}

#[derive(Default)]
struct Gatherer {
    /// What the inventory says of a file, by its node number, unless that is nothing of use here.
    positions: HashMap<u64, Position>,
    checks: Vec<FileCheck>,
    inputs: Vec<NamedFile>,
    containers: u64,
    /// How many layers have been met that a certificate applies to.
    signatures: u64,
}

/// The input files, and the checks of all their layers.
pub fn layers(
    tree: &Tree,
    accounts: &[Account],
    verifier: &Verifier,
) -> Result<(Vec<NamedFile>, Vec<FileCheck>)> {
    if let Some(lone) = &tree.lone_input {
        check_recognised(&*lone.layer()?).at(|| lone.label())?;
    }
    let position = if tree.root.is_stored() { Position::Ordinary } else { Position::AtRoot };
    let mut gatherer = Gatherer::default();
    for Account { item, role, .. } in accounts.iter().filter(|account| !account.item.is_set()) {
        let position = match item.origin() {
            _ if *role == FileRole::Packaging => Position::Packaging,
            ImageOrigin::Unknown => continue,
            origin => Position::Partition(origin),
        };
        gatherer.positions.insert(item.as_stored()?.number(), position);
    }
    gatherer.folder(&tree.inputs.folder()?, "", position, verifier)?;
    if gatherer.signatures == 0
        && let Some(first) = gatherer.inputs.first()
    {
        gatherer.expect_signature(&first.path.clone(), verifier);
    }
    Ok((gatherer.inputs, gatherer.checks))
}

impl Gatherer {
    fn add(&mut self, path: &str, checks: impl IntoIterator<Item = Check>) {
        self.checks.extend(checks.into_iter().map(|check| FileCheck { path: path.into(), check }));
    }

    /// A layer that does not open is itself a finding.
    fn opened<T>(&mut self, path: &str, outcome: Result<T>) -> Option<T> {
        if let Err(error) = &outcome {
            self.add(path, [Check::done("structure", "", error.clone().into())]);
        }
        outcome.ok()
    }

    /// With `--cert`, fails the input at `path`, in which nothing is signed.
    fn expect_signature(&mut self, path: &str, verifier: &Verifier) {
        if verifier.has_given_signer() {
            self.signatures += 1;
            self.add(path, [Check::done("signature", "", verifier.unsigned("the input"))]);
        }
    }

    /// `position` is that of the files of which nothing else is known.
    fn folder(
        &mut self,
        folder: &Folder,
        prefix: &str,
        position: Position,
        verifier: &Verifier,
    ) -> Result<()> {
        let Some(sets) = self.opened(prefix, folder.sets()) else { return Ok(()) };
        for image in &sets.images {
            let path = format!("{prefix}{}", image.name.as_bstr());
            self.file(image.layer.clone(), path, Position::Ordinary, verifier)?;
        }
        // Motorola's two lists give the same digests.
        let mut digests = HashSet::new();
        for flash in sets.flashes.iter().filter(|flash| digests.insert((&flash.path, &flash.md5))) {
            self.add(&format!("{prefix}{}", flash.path.as_bstr()), flash.check());
        }
        for entry in &folder.listing.entries {
            let path = format!("{prefix}{}", entry.name.as_bstr());
            if entry.kind == Kind::File {
                let position = if sets.has_member(&entry.name) {
                    Position::SetMember
                } else {
                    let number = folder.container.number(entry.inode);
                    self.positions.get(&number).copied().unwrap_or(position)
                };
                self.stored_file(folder, entry, path, position, verifier)?;
            } else if entry.kind == Kind::Directory
                && let Some(subfolder) = self.opened(&path, folder.subfolder(entry))
            {
                self.folder(&subfolder, &format!("{path}/"), Position::Ordinary, verifier)?;
            }
        }
        Ok(())
    }

    fn stored_file(
        &mut self,
        folder: &Folder,
        entry: &DirEntry,
        path: String,
        position: Position,
        verifier: &Verifier,
    ) -> Result<()> {
        let is_input = folder.container.is_inputs();
        if is_input {
            let source = folder.container.data(entry.inode);
            self.inputs.push(NamedFile { name: path.clone(), path: path.clone(), source });
        }
        // A file that cannot be read at all shows in the checks of its container.
        let layer = folder.layer(&entry.name, entry.inode).ok();
        let Some(layer) = layer.filter(|layer| layer.format().is_ok()) else { return Ok(()) };
        let should_be_signed =
            is_input && layer.container_role().is_ok_and(|role| role.is_some_and(Role::is_package));
        let signatures_before = self.signatures;
        self.file(layer, path.clone(), position, verifier)?;
        if should_be_signed && self.signatures == signatures_before {
            self.expect_signature(&path, verifier);
        }
        Ok(())
    }

    /// Goes through the layers of one file, from the outermost.
    fn file(
        &mut self,
        mut layer: Arc<Layer>,
        mut path: String,
        position: Position,
        outer: &Verifier,
    ) -> Result<()> {
        while let Ok(Some(format)) = layer.format() {
            if !self.should_open(&layer, format.role, position).at(|| &path)? {
                break;
            }
            let Some(opened) = self.opened(&path, layer.open()).flatten() else { break };
            let verifier = self.add_report(&path, &opened.report, outer);
            match &opened.inner {
                // A piece alone is not the image. Its set goes on from here.
                Inner::Layer(_) if position == Position::SetMember && format.gives_partition => {
                    break;
                }
                Inner::Layer(inner) => {
                    self.add(&path, opened.report.clone().image_checks());
                    let prepared = inner.source.prepare();
                    // Each layer's own checks report damage. This is for a set, which has none.
                    let is_over_limit =
                        prepared.as_ref().is_err_and(|error| error.kind() == ErrorKind::Limit);
                    if layer.is_set() || is_over_limit {
                        self.opened(&path, prepared);
                    }
                    if format.role == Role::Compression
                        && let Some(stem) = without_compression_suffix(path.as_bytes())
                    {
                        path.truncate(stem.len());
                    }
                    layer = inner.clone();
                }
                // The files in a file system are left out: the partition's own hashes cover them.
                Inner::Container(container) if !format.role.shows_files_as_stored() => {
                    let prefix = if position == Position::AtRoot {
                        String::new()
                    } else {
                        format!("{path}.d/")
                    };
                    let contents = Folder::root_of(container.clone())?;
                    return self.folder(&contents, &prefix, Position::Ordinary, &verifier);
                }
                _ => break,
            }
        }
        Ok(())
    }

    /// Whether `layer` counts as its format. Fails if it is one container too many.
    fn should_open(&mut self, layer: &Arc<Layer>, role: Role, position: Position) -> Result<bool> {
        if role.is_container() {
            let is_hidden_by_depth = matches!(layer.container_role(), Ok(None));
            if position == Position::SetMember || is_hidden_by_depth {
                return Ok(false);
            }
            self.containers += 1;
            limits::check("the number of containers", self.containers, MAX_VERIFIED)?;
            limits::check("the depth of nesting", layer.location.depth.into(), MAX_NESTING.into())?;
        }
        let may_fail_as_its_format = match position {
            Position::Partition(origin) => layer.is_sound_in_any_format(origin),
            // The template of a table is not a disk that has lost its partitions.
            Position::Packaging if role == Role::Disk => return Ok(false),
            _ => layer.is_sound_in_any_format(ImageOrigin::Unknown),
        };
        if !may_fail_as_its_format {
            return Ok(true);
        }
        // A partition's own data may start like a compressed file. It is one only if all of it decodes.
        match layer.open().and_then(|_| layer.inner()) {
            Ok(Some(inner)) => Ok(inner.source.scan(|_| Ok(())).is_ok()),
            Ok(None) => Ok(true),
            Err(_) => Ok(false),
        }
    }

    /// Adds the checks of one layer, and returns the verifier for the files inside it.
    fn add_report(&mut self, path: &str, report: &Arc<dyn Report>, outer: &Verifier) -> Verifier {
        // The user's certificate comes first, then the layer's own, then one from further out.
        let given = outer.signer.clone().filter(|signer| !signer.enclosed);
        let signer = given.or_else(|| report.signer()).or_else(|| outer.signer.clone());
        let mut verifier = outer.with_signer(signer);
        let checks = report.clone().checks(&verifier);
        self.signatures += u64::from(checks.iter().any(|check| check.uses_certificate));
        self.add(path, checks);
        self.add(
            path,
            report.damage().map(|damage| Check::done("structure", "", Verdict::Failed(damage))),
        );
        verifier.is_covered |= report.is_signed();
        verifier
    }
}
