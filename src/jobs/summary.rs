//! Says which device and build an input is for. Serialised, a [`Summary`] is the output of
//! `fwmount summary --json`.

use std::collections::{BTreeMap, HashSet};

use bstr::ByteSlice;
use serde::Serialize;

use super::parallel;
use crate::{
    error::{Context, Result},
    format::{
        Role,
        android::{
            mounts::SYSTEM,
            properties::{PhoneFiles, Properties, Sourced},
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
    let trees = tree.file_trees()?;
    let mut summary = Summary { partitions: describe_all(&inventory, trees), ..Summary::default() };
    for account in inventory.accounts()?.iter().filter(|it| !trees.holds(&it.item)) {
        summary.warnings.extend(account.trouble().map(|trouble| trouble.to_string()));
    }
    summary.warnings.extend(trees.unreadable.values().map(ToString::to_string));

    let sections = summary.or_warn(kernel_image(tree, &inventory, trees));
    let kernel_version = sections.as_ref().and_then(|it| summary.or_warn(kernel_version(it)));
    let stated = summary.gather(tree, sections.as_ref());

    let mut said = HashSet::new();
    summary.warnings.retain(|warning| said.insert(warning.clone()));

    summary.device = summary.cite("device", stated.device);
    summary.brand = summary.cite("brand", stated.brand);
    summary.model = summary.cite("model", stated.model);
    summary.fingerprint = summary.cite("fingerprint", stated.fingerprint);
    summary.android_version = summary.cite("android_version", stated.android_version);
    summary.security_patch = summary.cite("security_patch", stated.security_patch);
    summary.vendor_security_patch =
        summary.cite("vendor_security_patch", stated.vendor_security_patch);
    summary.build_date = summary.cite("build_date", stated.build_date);
    summary.kernel_version = summary.cite("kernel_version", kernel_version);
    Ok(summary)
}

impl Summary {
    /// Returns the value for `field`, and records where it is from.
    fn cite(&mut self, field: &'static str, found: Option<Sourced>) -> Option<String> {
        let Sourced { value, source } = found?;
        self.sources.insert(field, source);
        Some(value)
    }

    /// A failure becomes a warning, and gives an empty value.
    fn or_warn<T: Default>(&mut self, outcome: Result<T>) -> T {
        outcome.unwrap_or_else(|error| {
            self.warnings.push(error.to_string());
            T::default()
        })
    }

    /// The properties come first, as they are what the phone goes by. The package's metadata does
    /// if some of them cannot be read.
    fn gather(&mut self, tree: &Tree, sections: Option<&Node>) -> Stated {
        let properties = load_properties(tree, sections);
        self.warnings.extend(properties.unreadable.iter().map(|(_, cause)| cause.clone()));
        self.warnings.extend_from_slice(&properties.doubts);

        let mut by_properties = Stated::by_properties(&properties);
        let metadata = self.or_warn(tree.root.read(stated::METADATA));
        let by_metadata = Stated::by_metadata(&metadata.unwrap_or_default());
        let mut stated = if properties.unreadable.is_empty() {
            self.warnings.extend(by_properties.defer_to(&by_metadata));
            by_properties.or(by_metadata)
        } else {
            by_metadata.or(by_properties)
        };
        stated = stated.or(by_header(&tree.root).unwrap_or_default());
        let Some(sections) = sections else { return stated };
        stated = stated.or(by_header(sections).unwrap_or_default());
        if properties.is_empty() {
            for ramdisk in self.or_warn(ramdisks(sections)) {
                let properties = Properties::load_ramdisk(&ramdisk);
                stated = stated.or(Stated::by_properties(&properties));
                self.warnings.extend(properties.unreadable.into_iter().map(|(_, cause)| cause));
            }
        }
        stated
    }
}

fn load_properties(tree: &Tree, sections: Option<&Node>) -> Properties {
    let command_line = sections.and_then(|sections| sections.read(stated::COMMAND_LINE).ok()?);
    let command_line = command_line.as_deref().unwrap_or_default().to_str_lossy();
    let error = match tree.rootfs() {
        Ok(root) => return Properties::load(&root, &command_line),
        Err(error) => error,
    };
    // A system partition that cannot be read must not cost the others.
    let others = tree.rootfs_without_system().map(|root| Properties::load(&root, &command_line));
    let mut properties = others.unwrap_or_default();
    properties.add_unreadable(SYSTEM, error.to_string());
    properties
}

impl PhoneFiles for Node {
    fn read(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let Some(file) = self.resolve_to(Kind::File, path.as_bytes())? else { return Ok(None) };
        let source = file.source().at(|| path)?;
        Ok(Some(source.read_all("the file", LARGEST_FILE).at(|| path)?))
    }

    fn list(&self, path: &str) -> Result<Vec<String>> {
        let Some(folder) = self.resolve_to(Kind::Directory, path.as_bytes())? else {
            return Ok(Vec::new());
        };
        let listing = folder.stored_entries()?;
        Ok(listing.entries.iter().map(|entry| entry.name.to_str_lossy().into()).collect())
    }
}

fn ramdisks(sections: &Node) -> Result<Vec<Node>> {
    let mut folders = Vec::new();
    for name in sections.list("")?.iter().filter(|name| name.contains("ramdisk")) {
        folders.extend(sections.lookup(format!("{name}.d").as_bytes())?);
    }
    Ok(folders)
}

/// What the header of the container that `folder` shows says.
fn by_header(folder: &Node) -> Option<Stated> {
    let layer = folder.derived_from()?.innermost().ok()?;
    let fields = layer.open().ok()??.report.info().ok()?;
    Some(Stated::by_header(&layer.location.name.to_str_lossy(), &fields))
}

/// The sections of the boot image, or else of a lone input or of any image with a kernel.
fn kernel_image(tree: &Tree, inventory: &Inventory, trees: &FileTrees) -> Result<Option<Node>> {
    let partitions: Vec<_> =
        inventory.partitions.iter().filter(|it| !trees.holds(&it.item)).collect();
    for partition in &partitions {
        if partition.usual_name() == stated::KERNEL_PARTITION.as_bytes() {
            return sections_of(&partition.item).at(|| stated::KERNEL_PARTITION);
        }
    }
    if tree.lone_input.is_some()
        && let Some(input) = inventory.items.first()
        && let Ok(Some(sections)) = sections_of(input)
    {
        return Ok(Some(sections));
    }
    for partition in partitions {
        if !partition.name.starts_with(stated::RECOVERY_PARTITION.as_bytes())
            && let Ok(Some(sections)) = sections_of(&partition.item)
            && !matches!(kernel_version(&sections), Ok(None))
        {
            return Ok(Some(sections));
        }
    }
    Ok(None)
}

fn sections_of(image: &Item) -> Result<Option<Node>> {
    let Some((Role::Sections, sections)) = image.contents()? else { return Ok(None) };
    Ok(Some(sections))
}

fn kernel_version(sections: &Node) -> Result<Option<Sourced>> {
    for path in [stated::BANNER, stated::OWN_BANNER] {
        if let Some(value) = sections.read(path)?.as_deref().and_then(stated::kernel_release) {
            let source = format!("{}/{path}", sections.name().as_bstr());
            return Ok(Some(Sourced { value, source }));
        }
    }
    Ok(None)
}

fn describe_all(inventory: &Inventory, trees: &FileTrees) -> Vec<PartitionSummary> {
    let images = inventory.partitions.iter().filter(|it| !trees.holds(&it.item));
    let mut partitions = parallel::in_order(images, |partition| {
        let image = partition.item.image().and_then(|image| image.source()?.len());
        PartitionSummary {
            name: partition.usual_name().to_str_lossy().into(),
            size: image.ok(),
            file_system: file_system(&partition.item),
        }
    });
    for name in trees.partitions.keys() {
        let name = name.to_str_lossy().into();
        partitions.push(PartitionSummary { name, size: None, file_system: None });
    }
    partitions
}

fn file_system(file: &Item) -> Option<&'static str> {
    let (role, contents) = file.contents().ok()??;
    let format = contents.derived_from()?.innermost().ok()?.format().ok()??;
    if role == Role::FileSystem { Some(format.name) } else { None }
}
