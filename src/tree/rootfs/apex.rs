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
        files::{DirEntry, Kind, Listing},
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
    installed: Memo<Installed>,
    shared_libraries: Memo<Arc<Container>>,
}

/// The modules that the partitions have, by name.
#[derive(Default)]
struct Installed {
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

/// The folder in which `partition` keeps its modules.
fn folder_in(root: &Node, partition: &str) -> Result<Option<Node>> {
    root.resolve_to(Kind::Directory, format!("{partition}/{}", mounts::APEX).as_bytes())
}

pub fn has_any(root: &Node) -> bool {
    mounts::STANDARD.iter().any(|partition| matches!(folder_in(root, partition), Ok(Some(_))))
}

impl Installed {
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
                        let count = links.len() as u64;
                        limits::check("the number of shared libraries", count, MOST_SHARED)?;
                    }
                }
            }
        }
        made_up::folder_of_links(apex, links)
    }

    fn add_partition(&mut self, root: &Node, partition: &str) -> Result<()> {
        let Some(folder) = folder_in(root, partition)? else { return Ok(()) };
        let listing = folder.stored_entries()?;
        for DirEntry { name, kind, .. } in &listing.entries {
            let outcome = self.add(&folder, name, *kind);
            self.tolerate(outcome.at(|| format!("/{}/{}", folder.label(), name.escape_ascii())))?;
        }
        listing.damage.clone().map_or(Ok(()), Err)
    }

    /// Keeps the first lasting failure, so that one damaged module does not cost the others.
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
        let Manifest { name, version, shares_libraries } = manifest;
        if self.modules.get(name.as_bytes()).is_none_or(|other| other.version <= version) {
            let module = Module { version, shares_libraries, path, opened: Memo::default() };
            self.modules.insert(name.into(), module);
        }
        Ok(())
    }
}

fn subfolders(top: &Node, names: &[&[u8]]) -> Result<Vec<Box<[u8]>>> {
    let Some(folder) = top.resolve_to(Kind::Directory, &names.join(&b'/'))? else {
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
            let bytes = file.source()?.read_all("it", MIB)?;
            return Ok(Some(Manifest::parse(name, &bytes).at(|| name)?));
        }
    }
    Ok(None)
}

impl Modules {
    fn installed(&self, apex: &Node) -> Result<&Installed> {
        self.installed.get(|| {
            let mut installed = Installed::default();
            for partition in mounts::STANDARD {
                let outcome = installed.add_partition(apex.parent().unwrap_or(apex), partition);
                installed.tolerate(outcome)?;
            }
            Ok(installed)
        })
    }
}

impl Grafts for Modules {
    fn lookup(&self, apex: &Node, name: &[u8]) -> Result<Option<Graft>> {
        let installed = self.installed(apex)?;
        let Some(module) = installed.modules.get(name) else {
            if name == apex::SHARED_LIBRARIES.as_bytes() && installed.providers().next().is_some() {
                let links = self.shared_libraries.get(|| installed.shared_libraries(apex))?;
                return Ok(Some(Backing::top_of(links).into()));
            }
            return installed.failure.clone().map_or(Ok(None), Err);
        };
        let opened = module.opened.get(|| {
            let Some(files) = apex.parent().unwrap_or(apex).resolve_quietly(&module.path)? else {
                bail!(Unsupported, "it has no file system that fwmount reads");
            };
            let (container, inode) = files.folder_place()?;
            // The same files are also where the module is stored, and a folder has only one place.
            Ok((container.again()?, inode))
        })?;
        let (container, inode) = opened.clone();
        Ok(Some(Backing::Stored { container, inode, kind: Kind::Directory }.into()))
    }

    fn names(&self, apex: &Node) -> Result<Listing> {
        let installed = self.installed(apex)?;
        let mut entries: Vec<_> =
            installed.modules.keys().map(|name| made_up::mount_point(name)).collect();
        if installed.providers().next().is_some() {
            entries.push(made_up::mount_point(apex::SHARED_LIBRARIES.as_bytes()));
        }
        Ok(Listing { entries, damage: installed.failure.clone() })
    }
}
