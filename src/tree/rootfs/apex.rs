//! The folder `/apex`, with each module open under the name in its manifest.

use std::{collections::BTreeMap, sync::Arc};

use crate::{
    error::{Context, Error, Result},
    format::{
        android::{
            apex::{self, Manifest},
            mounts,
        },
        files::Kind,
    },
    limits::MIB,
    source::Memo,
    tree::{
        layers::Container,
        node::{Backing, Graft, Grafts, Node},
    },
};

#[derive(Default)]
pub struct Modules {
    found: Memo<Found>,
}

#[derive(Default)]
struct Found {
    modules: BTreeMap<Vec<u8>, Module>,
    /// Why a module may be missing.
    failure: Option<Error>,
}

struct Module {
    version: u64,
    /// The path of its files from the root. A node would keep the root, and so this, alive for ever.
    path: Vec<u8>,
    opened: Memo<(Arc<Container>, u64)>,
}

/// The folders in which the partitions keep their modules.
fn folders(root: &Node) -> impl Iterator<Item = Result<Node>> {
    let find = |partition| root.resolve_quietly(format!("{partition}/{}", mounts::APEX).as_bytes());
    let found =
        mounts::STANDARD.into_iter().filter_map(move |partition| find(partition).transpose());
    found.filter(|folder| folder.as_ref().map_or(true, |folder| folder.kind() == Kind::Directory))
}

pub fn has_any(root: &Node) -> bool {
    folders(root).any(|folder| folder.is_ok())
}

impl Found {
    fn add_folder(&mut self, folder: &Node) -> Result<()> {
        let listing = folder.stored_entries()?;
        for entry in &listing.entries {
            let outcome = self.add(folder, &entry.name, entry.kind);
            self.tolerate(
                outcome.at(|| format!("/{}/{}", folder.label(), entry.name.escape_ascii())),
            )?;
        }
        listing.damage.clone().map_or(Ok(()), Err)
    }

    fn tolerate(&mut self, outcome: Result<()>) -> Result<()> {
        match outcome {
            Err(error) if error.is_lasting() => _ = self.failure.get_or_insert(error),
            other => other?,
        }
        Ok(())
    }

    /// Of two modules with one name, the phone takes the higher version.
    fn add(&mut self, folder: &Node, name: &[u8], kind: Kind) -> Result<()> {
        let (holder, inside) = match (kind, apex::files_within(name)) {
            (Kind::Directory, _) => (name.to_vec(), ""),
            (Kind::File, Some(inside)) => ([name, b".d"].concat(), inside),
            _ => return Ok(()),
        };
        let holder = folder.lookup(&holder)?.ok_or_else(|| error!(Damaged, "it is no archive"))?;
        let Some(manifest) = read_manifest(&holder)? else {
            ensure!(kind == Kind::Directory, Damaged, "it has no manifest");
            return Ok(());
        };
        let path = [&holder.path(), &b"/"[..], inside.as_bytes()].concat();
        let module = Module { version: manifest.version, path, opened: Memo::default() };
        if self
            .modules
            .get(manifest.name.as_bytes())
            .is_none_or(|other| other.version <= module.version)
        {
            self.modules.insert(manifest.name.into(), module);
        }
        Ok(())
    }
}

fn read_manifest(holder: &Node) -> Result<Option<Manifest>> {
    for name in apex::MANIFESTS {
        if let Some(file) = holder.lookup(name.as_bytes())? {
            return Manifest::parse(name, &file.source()?.read_all("it", MIB)?)
                .at(|| name)
                .map(Some);
        }
    }
    Ok(None)
}

impl Modules {
    fn found(&self, apex: &Node) -> Result<&Found> {
        self.found.get(|| {
            let mut found = Found::default();
            for folder in folders(apex.parent().unwrap_or(apex)) {
                let outcome = folder.and_then(|folder| found.add_folder(&folder));
                found.tolerate(outcome)?;
            }
            Ok(found)
        })
    }
}

impl Grafts for Modules {
    fn lookup(&self, apex: &Node, name: &[u8]) -> Result<Option<Graft>> {
        let found = self.found(apex)?;
        let Some(module) = found.modules.get(name) else {
            return found.failure.clone().map_or(Ok(None), Err);
        };
        let open = || {
            let files = apex.parent().unwrap_or(apex).resolve_quietly(&module.path)?;
            let files = files
                .ok_or_else(|| error!(Unsupported, "it has no file system that fwmount reads"))?;
            let (container, inode) = files.folder_place()?;
            // The same files are also where the module is stored, and a folder has only one place.
            Ok((container.again()?, inode))
        };
        let (container, inode) = module.opened.get(open)?.clone();
        Ok(Some(Backing::Stored { container, inode, kind: Kind::Directory }.into()))
    }

    fn names(&self, apex: &Node) -> Result<(Vec<Vec<u8>>, Option<Error>)> {
        let found = self.found(apex)?;
        Ok((found.modules.keys().cloned().collect(), found.failure.clone()))
    }
}
