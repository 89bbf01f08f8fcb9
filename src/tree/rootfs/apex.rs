//! The folder `/apex`, with each module open under the name in its manifest.

use std::{collections::BTreeMap, sync::Arc};

use super::made_up;
use crate::{
    error::{Context, Error, Result},
    format::{
        android::{
            apex::{self, Manifest},
            mounts,
        },
        files::{Kind, Listing},
    },
    limits::{self, MIB},
    source::Memo,
    tree::{
        layers::Container,
        node::{Backing, Graft, Grafts, Node},
    },
};

/// A phone shares a handful of libraries.
const MOST_SHARED: u64 = 10_000;

#[derive(Default)]
pub struct Modules {
    found: Memo<Found>,
    shared_libraries: Memo<Arc<Container>>,
}

#[derive(Default)]
struct Found {
    modules: BTreeMap<Vec<u8>, Module>,
    /// Why a module may be missing.
    failure: Option<Error>,
}

struct Module {
    version: u64,
    shares_libraries: bool,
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
    fn providers(&self) -> impl Iterator<Item = &Vec<u8>> {
        self.modules.iter().filter(|(_, module)| module.shares_libraries).map(|(name, _)| name)
    }

    /// What apexd puts into /apex/sharedlibs: a link for each `lib64/LIBRARY/HASH` of a provider.
    fn shared_libraries(&self, apex: &Node) -> Result<Arc<Container>> {
        let mut links = BTreeMap::new();
        for provider in self.providers() {
            for folder in apex::LIBRARY_FOLDERS {
                let folder = folder.as_bytes();
                for library in subfolders(apex, &[provider, folder])? {
                    for hash in subfolders(apex, &[provider, folder, &library])? {
                        let path = [folder, &library, &hash].join(&b'/');
                        let target = [b"", mounts::APEX.as_bytes(), provider, &path].join(&b'/');
                        links.entry(path).or_insert(target);
                        limits::check(
                            "the number of shared libraries",
                            links.len() as u64,
                            MOST_SHARED,
                        )?;
                    }
                }
            }
        }
        made_up::folder_of_links(apex, links)
    }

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
        let holder = match kind {
            Kind::Directory => name.to_vec(),
            Kind::File if apex::is_module(name) => [name, b".d"].concat(),
            _ => return Ok(()),
        };
        let holder = folder.lookup(&holder)?.ok_or_else(|| error!(Damaged, "it is no archive"))?;
        let Some(manifest) = read_manifest(&holder)? else {
            ensure!(kind == Kind::Directory, Damaged, "it has no manifest");
            return Ok(());
        };
        let inside = if kind == Kind::Directory {
            ""
        } else if holder.lookup(apex::ORIGINAL.as_bytes())?.is_some() {
            apex::COMPRESSED_FILES
        } else {
            apex::FILES
        };
        let path = [&holder.path(), &b"/"[..], inside.as_bytes()].concat();
        let module = Module {
            version: manifest.version,
            shares_libraries: manifest.shares_libraries,
            path,
            opened: Memo::default(),
        };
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

fn subfolders(top: &Node, names: &[&[u8]]) -> Result<Vec<Box<[u8]>>> {
    let found = top.resolve_quietly(&names.join(&b'/'))?;
    let Some(folder) = found.filter(|node| node.kind() == Kind::Directory) else {
        return Ok(Vec::new());
    };
    let listing = folder.stored_entries()?;
    listing.damage.clone().map_or(Ok(()), Err)?;
    let entries = listing.entries.iter().filter(|entry| entry.kind == Kind::Directory);
    Ok(entries.map(|entry| entry.name.clone()).collect())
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
            if name == apex::SHARED_LIBRARIES.as_bytes() && found.providers().next().is_some() {
                let links = self.shared_libraries.get(|| found.shared_libraries(apex))?;
                return Ok(Some(Backing::top_of(links).into()));
            }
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

    fn names(&self, apex: &Node) -> Result<Listing> {
        let found = self.found(apex)?;
        let shared = found.providers().next().map(|_| apex::SHARED_LIBRARIES.as_bytes());
        let names = found.modules.keys().map(Vec::as_slice).chain(shared);
        Ok(Listing {
            entries: names.map(made_up::mount_point).collect(),
            damage: found.failure.clone(),
        })
    }
}
