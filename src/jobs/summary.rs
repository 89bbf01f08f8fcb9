//! Says which device and build an input is for. Serialised, a [`Summary`] is the output of
//! `fwmount summary --json`.

use std::collections::{BTreeMap, HashSet};

use serde::Serialize;

use super::parallel;
use crate::{
    error::{Context, Result},
    format::{
        Role,
        android::{
            mounts::SYSTEM,
            properties::{Files, Properties, Sourced},
            stated::{self, Stated},
        },
        files::Kind,
    },
    limits::MIB,
    tree::{FileTrees, Inventory, Item, Node, Tree},
};

/// A real property file has some tens of kilobytes.
const LARGEST_FILE: u64 = MIB;

/// What an input says of its build. Whatever it does not say is `None`.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Summary {
    /// The code name of the device.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<String>,
    /// The brand that it is sold under.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub brand: Option<String>,
    /// The name that it is sold under.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub model: Option<String>,
    /// The fingerprint of the build.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub fingerprint: Option<String>,
    /// The release of Android, such as `14`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub android_version: Option<String>,
    /// The security patch level, such as `2024-03-05`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub security_patch: Option<String>,
    /// The same for the vendor's partitions, which may be far older.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vendor_security_patch: Option<String>,
    /// When it was built, in the build's own words, or else as in RFC 3339.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub build_date: Option<String>,
    /// The release of the kernel, as `uname -r` prints it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kernel_version: Option<String>,
    /// The partitions that `by-name/` lists, and those that are stored as files.
    pub partitions: Vec<PartitionSummary>,
    /// Where each value is from, by the name of its field.
    pub sources: BTreeMap<&'static str, String>,
    /// What could not be read, or leaves a value in doubt.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

/// A partition in a [`Summary`].
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct PartitionSummary {
    /// Its name, such as `system`.
    pub name: String,
    /// The length of its raw image in bytes.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    /// The name of its file system, if it has one that fwmount reads.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file_system: Option<&'static str>,
}

pub fn summary(tree: &Tree) -> Result<Summary> {
    tree.refuse_two_builds()?;
    let inventory = tree.inputs.inventory()?;
    let trees = FileTrees::of(&inventory)?;
    let mut summary =
        Summary { partitions: describe_all(&inventory, &trees), ..Summary::default() };
    for account in inventory.accounts()?.iter().filter(|it| !trees.holds(&it.item)) {
        summary.warnings.extend(account.trouble().map(|trouble| trouble.to_string()));
    }
    summary.warnings.extend(trees.unreadable.values().map(ToString::to_string));

    let sections = summary.unless_failed(kernel_image(tree, &inventory, &trees));
    let banner = sections.as_ref().map(kernel_version);
    let kernel_version = banner.and_then(|banner| summary.unless_failed(banner));
    let stated = summary.gather(tree, sections.as_ref());

    let mut said = HashSet::new();
    summary.warnings.retain(|warning| said.insert(warning.clone()));

    let mut take = |key, found: Option<Sourced>| {
        let Sourced { value, source } = found?;
        summary.sources.insert(key, source);
        Some(value)
    };
    Ok(Summary {
        device: take("device", stated.device),
        brand: take("brand", stated.brand),
        model: take("model", stated.model),
        fingerprint: take("fingerprint", stated.fingerprint),
        android_version: take("android_version", stated.android_version),
        security_patch: take("security_patch", stated.security_patch),
        vendor_security_patch: take("vendor_security_patch", stated.vendor_security_patch),
        build_date: take("build_date", stated.build_date),
        kernel_version: take("kernel_version", kernel_version),
        ..summary
    })
}

impl Summary {
    fn unless_failed<T>(&mut self, outcome: Result<Option<T>>) -> Option<T> {
        outcome.unwrap_or_else(|error| {
            self.warnings.push(error.to_string());
            None
        })
    }

    /// The properties come first, as they are what the phone goes by. The package's metadata does
    /// if some of them cannot be read.
    fn gather(&mut self, tree: &Tree, sections: Option<&Node>) -> Stated {
        let properties = self.load_properties(tree, sections);
        self.warnings.extend(properties.unreadable.iter().map(|(_, cause)| cause.clone()));
        self.warnings.extend_from_slice(&properties.doubts);

        let mut by_properties = Stated::by_properties(&properties);
        let metadata = self.unless_failed(read(&tree.root, stated::METADATA));
        let by_metadata = Stated::by_metadata(&metadata.unwrap_or_default());
        let mut stated = if properties.unreadable.is_empty() {
            self.warnings.extend(by_properties.defer_to(&by_metadata));
            by_properties.or(by_metadata)
        } else {
            by_metadata.or(by_properties)
        };
        let headers = std::iter::once(&tree.root).chain(sections);
        stated = headers.filter_map(by_header).fold(stated, Stated::or);
        if let Some(sections) = sections.filter(|_| properties.is_empty()) {
            let ramdisks = self.unless_failed(ramdisks(sections).map(Some)).unwrap_or_default();
            for ramdisk in ramdisks {
                let properties = Properties::load_ramdisk(&ramdisk);
                stated = stated.or(Stated::by_properties(&properties));
                self.warnings.extend(properties.unreadable.into_iter().map(|(_, cause)| cause));
            }
        }
        stated
    }

    /// A system partition that cannot be read must not cost the others.
    fn load_properties(&mut self, tree: &Tree, sections: Option<&Node>) -> Properties {
        let command_line =
            sections.and_then(|sections| read(sections, stated::COMMAND_LINE).ok()?);
        let command_line = String::from_utf8_lossy(command_line.as_deref().unwrap_or_default());
        let load = |root: Node| Properties::load(&root, &command_line);
        tree.rootfs().map(load).unwrap_or_else(|error| {
            let mut properties = tree.rootfs_without_system().map(load).unwrap_or_default();
            properties.note_unreadable(SYSTEM, error.to_string());
            properties
        })
    }
}

impl Files for Node {
    fn read(&self, path: &str) -> Result<Option<Vec<u8>>> {
        read(self, path)
    }

    fn list(&self, path: &str) -> Result<Vec<String>> {
        let found = self.resolve_quietly(path.as_bytes())?;
        let Some(folder) = found.filter(|node| node.kind() == Kind::Directory) else {
            return Ok(Vec::new());
        };
        let listing = folder.stored_entries()?;
        Ok(listing
            .entries
            .iter()
            .map(|entry| String::from_utf8_lossy(&entry.name).into())
            .collect())
    }
}

fn ramdisks(sections: &Node) -> Result<Vec<Node>> {
    let mut folders = Vec::new();
    for name in Files::list(sections, "")?.iter().filter(|name| name.contains("ramdisk")) {
        folders.extend(sections.lookup(format!("{name}.d").as_bytes())?);
    }
    Ok(folders)
}

/// What the header of the container that `folder` shows says.
fn by_header(folder: &Node) -> Option<Stated> {
    let layer = folder.derived_from()?.innermost().ok()?;
    let fields = layer.open().ok()??.report.info().ok()?;
    Some(Stated::by_header(&String::from_utf8_lossy(&layer.location.name), &fields))
}

/// The sections of the boot image, or else of a lone input or of any image with a kernel.
fn kernel_image(tree: &Tree, inventory: &Inventory, trees: &FileTrees) -> Result<Option<Node>> {
    let sections = |contents: Option<(Role, Node)>| {
        Some(contents.filter(|(role, _)| *role == Role::Sections)?.1)
    };
    let partitions = || inventory.partitions.iter().filter(|it| !trees.holds(&it.item));
    let named = partitions().find(|it| it.usual_name() == stated::KERNEL_PARTITION.as_bytes());
    if let Some(partition) = named {
        return Ok(sections(partition.item.contents().at(|| stated::KERNEL_PARTITION)?));
    }
    let input = inventory.items().first().filter(|_| tree.lone_input.is_some());
    if let Some(lone) = input.and_then(|input| sections(input.contents().ok()?)) {
        return Ok(Some(lone));
    }
    let others =
        partitions().filter(|it| !it.name.starts_with(stated::RECOVERY_PARTITION.as_bytes()));
    let mut images = others.filter_map(|it| sections(it.item.contents().ok()?));
    Ok(images.find(|image| !matches!(kernel_version(image), Ok(None))))
}

fn kernel_version(sections: &Node) -> Result<Option<Sourced>> {
    for path in [stated::BANNER, stated::OWN_BANNER] {
        if let Some(value) = read(sections, path)?.as_deref().and_then(stated::kernel_release) {
            let source = format!("{}/{path}", String::from_utf8_lossy(sections.name()));
            return Ok(Some(Sourced { value, source }));
        }
    }
    Ok(None)
}

/// The bytes of the small file at `path`, if there is one.
fn read(folder: &Node, path: &str) -> Result<Option<Vec<u8>>> {
    let Some(file) = folder.resolve_quietly(path.as_bytes())? else { return Ok(None) };
    let whole = || file.source()?.read_all("the file", LARGEST_FILE);
    (file.kind() == Kind::File).then(whole).transpose().at(|| path)
}

fn describe_all(inventory: &Inventory, trees: &FileTrees) -> Vec<PartitionSummary> {
    let images = inventory.partitions.iter().filter(|it| !trees.holds(&it.item));
    let mut partitions = parallel::in_order(images.collect(), |partition| {
        let image = partition.item.image().and_then(|image| image.source()?.len());
        PartitionSummary {
            name: String::from_utf8_lossy(partition.usual_name()).into(),
            size: image.ok(),
            file_system: file_system(&partition.item),
        }
    });
    for name in trees.partitions.keys() {
        let name = String::from_utf8_lossy(name).into();
        partitions.push(PartitionSummary { name, size: None, file_system: None });
    }
    partitions
}

fn file_system(file: &Item) -> Option<&'static str> {
    let (role, contents) = file.contents().ok()??;
    let format = contents.derived_from()?.innermost().ok()?.format().ok()??;
    (role == Role::FileSystem).then_some(format.name)
}
