//! Describes a file and its layers.

mod lost;
mod report;

use std::{collections::BTreeMap, sync::Arc};

use bstr::ByteSlice;

pub use report::{Info, LayerInfo, LostRange, RenamedEntry, Subject};

use super::partitions;
use crate::{
    error::{Context, Error, Result},
    format::{files::Kind, layers},
    tree::{Inner, Layer, Node, Tree},
};

/// Describes the inputs.
pub fn of_inputs(tree: &Tree) -> Result<Info> {
    let mut info = describe(tree.lone_input.as_ref().unwrap_or(&tree.inputs))?;
    // What people ask about a package is often in its main file.
    for format in tree.root.tree().env.formats {
        if !tree.root.is_stored()
            && let Some(name) = format.main_file
            && let Ok(Some(file)) = tree.root.lookup(name.as_bytes())
        {
            let main_file = describe(&file).unwrap_or_else(|error| unreadable("", &error));
            info.main_files.insert(format.name, main_file);
        }
    }
    Ok(with_losses(info, &tree.root))
}

pub fn of_node(node: &Node) -> Result<Info> {
    Ok(with_losses(describe(node)?, node))
}

fn with_losses(mut info: Info, top: &Node) -> Info {
    if top.tree().env.salvage {
        info.lost = Some(lost::below(top));
    }
    info
}

fn unreadable(name: &str, error: &Error) -> Info {
    Info::new(name, Subject::Unreadable { error: error.to_string() })
}

fn describe(node: &Node) -> Result<Info> {
    Ok(Info::new(node.label(), subject_of(node).at(|| node.label())?))
}

fn subject_of(node: &Node) -> Result<Subject> {
    match (node.derived_from(), node.kind()) {
        // `X.raw` has the layers of `X`, but a size of its own.
        (Some(layer), Kind::File) => {
            Ok(file(layer, layer.raw().and_then(|raw| raw.source.len()).ok()))
        }
        (Some(layer), _) => Ok(stored_file(layer)),
        (None, Kind::Directory) => match node.parent() {
            Some(root) if node.is_by_name() => {
                let found = root.inventory()?;
                let inventory = partitions::inventory(&found)?;
                Ok(Subject::Partitions { partitions: partitions::list(&found), inventory })
            }
            _ => folder(node),
        },
        (None, _) => Ok(stored_file(&node.layer()?)),
    }
}

fn folder(node: &Node) -> Result<Subject> {
    let folder = node.folder()?;
    let mut files = Vec::new();
    for image in &folder.sets()?.images {
        files.push(Info::new(image.name.to_str_lossy(), stored_file(&image.layer)));
    }
    for entry in folder.files() {
        let name = entry.name.to_str_lossy();
        files.push(match folder.layer(&entry.name, entry.inode) {
            Ok(layer) => Info::new(name, stored_file(&layer)),
            Err(error) => unreadable(&name, &error),
        });
    }
    Ok(Subject::Folder { files })
}

fn stored_file(layer: &Arc<Layer>) -> Subject {
    file(layer, if layer.is_set() { None } else { layer.source.len().ok() })
}

fn file(outermost: &Arc<Layer>, size: Option<u64>) -> Subject {
    let mut layers = Vec::new();
    let mut error = None;
    let mut next = Some(outermost.clone());
    while let Some(layer) = next.take() {
        match layer.format() {
            Ok(Some(format)) => {
                let mut info = LayerInfo { format: format.name, ..LayerInfo::default() };
                match add_report(&layer, &mut info) {
                    Ok(inner) => next = inner,
                    Err(cause) => info.error = Some(cause.to_string()),
                }
                layers.push(info);
            }
            Ok(None) => {}
            Err(cause) => error = Some(cause.to_string()),
        }
    }
    let mut footers = BTreeMap::new();
    if let Ok(raw) = outermost.image() {
        let found = layers::footers(&raw.source, raw.env()).into_iter();
        footers.extend(found.filter_map(|(name, details)| Some((name, details.ok()?))));
    }
    Subject::File { size, error, layers, footers }
}

/// Adds what `layer` says of itself to `info`, and returns the layer inside it.
fn add_report(layer: &Layer, info: &mut LayerInfo) -> Result<Option<Arc<Layer>>> {
    let Some(opened) = layer.open()? else { return Ok(None) };
    info.details = Some(opened.report.info()?);
    info.warnings = opened.report.warnings();
    match &opened.inner {
        Inner::Layer(inner) => return Ok(Some(inner.clone())),
        Inner::Container(container) => {
            for (shown, stored) in container.files.renamed() {
                let name = shown.to_str_lossy().into();
                let stored_name = stored.to_str_lossy().into();
                info.renamed.push(RenamedEntry { name, stored_name });
            }
        }
        Inner::Nothing => {}
    }
    Ok(None)
}
