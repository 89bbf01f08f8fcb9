//! Says which device and build an input is for. Serialised, a [`Summary`] is the output of
//! `fwmount summary --json`.

use std::collections::BTreeMap;

use serde::Serialize;

use super::parallel;
use crate::{
    error::{Context, Error, Result},
    format::{
        Role,
        android::{
            properties::{Properties, Sourced},
            stated::{self, Stated},
        },
        files::Kind,
    },
    limits::MAX_TABLE,
    tree::{Inventory, Item, Node, Tree},
};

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
    /// When it was built, in the build's own words, or else as in RFC 3339.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub build_date: Option<String>,
    /// The release of the kernel, as `uname -r` prints it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kernel_version: Option<String>,
    /// The partitions that `by-name/` lists.
    pub partitions: Vec<PartitionSummary>,
    /// Where each value is from, by the name of its field.
    pub sources: BTreeMap<&'static str, String>,
    /// What could not be read, and so may have left a value out.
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
    let mut summary = Summary { partitions: describe_all(&inventory), ..Summary::default() };
    summary.warnings.extend(inventory.troubles()?.iter().map(Error::to_string));

    let sections = summary.unless_failed(kernel_image(tree, &inventory));
    let banner = sections.as_ref().map(kernel_version);
    let kernel_version = banner.and_then(|banner| summary.unless_failed(banner));
    let stated = summary.gather(tree, sections.as_ref());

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
        let root = self.unless_failed(tree.rootfs().map(Some));
        let properties = root.map(|root| Properties::load(&move |path| read(&root, path)));
        let is_whole = properties.as_ref().is_some_and(|loaded| loaded.unreadable.is_empty());
        let properties = properties.unwrap_or_default();
        self.warnings.extend(properties.unreadable.iter().map(|(_, cause)| cause.clone()));

        let by_properties = Stated::by_properties(&properties);
        let metadata = self.unless_failed(read(&tree.root, stated::METADATA));
        let by_metadata = Stated::by_metadata(&metadata.unwrap_or_default());
        let stated = match is_whole {
            true => by_properties.or(by_metadata),
            false => by_metadata.or(by_properties),
        };
        let headers = std::iter::once(&tree.root).chain(sections);
        headers.filter_map(by_header).fold(stated, Stated::or)
    }
}

/// What the header of the container that `folder` shows says.
fn by_header(folder: &Node) -> Option<Stated> {
    let layer = folder.derived_from()?.innermost().ok()?;
    let fields = layer.open().ok()??.report.info().ok()?;
    Some(Stated::by_header(&String::from_utf8_lossy(&layer.location.name), &fields))
}

/// The sections of the image that has the kernel. A lone one may have any name.
fn kernel_image(tree: &Tree, inventory: &Inventory) -> Result<Option<Node>> {
    let name = stated::KERNEL_PARTITION.as_bytes();
    let named =
        inventory.partitions.iter().find(|found| found.listed_names().any(|other| other == name));
    let contents = match (named, &inventory.partitions[..]) {
        (Some(partition), _) => partition.item.contents().at(|| stated::KERNEL_PARTITION)?,
        (None, [only]) if tree.lone_input.is_some() => only.item.contents().unwrap_or(None),
        (None, _) => None,
    };
    Ok(contents.filter(|(role, _)| *role == Role::Sections).map(|(_, sections)| sections))
}

fn kernel_version(sections: &Node) -> Result<Option<Sourced>> {
    let release = read(sections, stated::BANNER)?.as_deref().and_then(stated::kernel_release);
    let source = format!("{}/{}", String::from_utf8_lossy(sections.name()), stated::BANNER);
    Ok(release.map(|value| Sourced { value, source }))
}

/// The bytes of the small file at `path`, if there is one.
fn read(folder: &Node, path: &str) -> Result<Option<Vec<u8>>> {
    let Some(file) = folder.resolve_quietly(path.as_bytes())? else { return Ok(None) };
    let whole = || file.source()?.read_all("the file", MAX_TABLE);
    (file.kind() == Kind::File).then(whole).transpose().at(|| path)
}

fn describe_all(inventory: &Inventory) -> Vec<PartitionSummary> {
    parallel::in_order(inventory.partitions.iter().collect(), |partition| {
        let image = partition.item.image().and_then(|image| image.source()?.len());
        PartitionSummary {
            name: String::from_utf8_lossy(partition.usual_name()).into(),
            size: image.ok(),
            file_system: file_system(&partition.item),
        }
    })
}

fn file_system(file: &Item) -> Option<&'static str> {
    let (role, contents) = file.contents().ok()??;
    let format = contents.derived_from()?.innermost().ok()?.format().ok()??;
    (role == Role::FileSystem).then_some(format.name)
}
