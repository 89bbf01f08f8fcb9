//! Describes a file and its layers as JSON. The keys are listed in `docs/reference.md`.

use std::sync::Arc;

use serde_json::{Value, json};

use super::{
    Node, Tree,
    blob::{Blob, Next},
    by_name::Partition,
    derive::{Derived, View},
    node::What,
    walk::Walk,
};
use crate::{
    error::{Context, Result},
    format::{extend, files::Kind, layers},
    limits::MAX_VERIFIED,
    source::trace,
};

/// Describes `path`, or else the inputs.
pub fn describe(tree: &Tree, path: Option<&[u8]>) -> Result<Value> {
    let node = match path {
        Some(path) => tree.root.resolve(path, true)?,
        None => tree.lone.clone().unwrap_or_else(|| tree.inputs.clone()),
    };
    let mut info = describe_node(&node)?;
    // For an OTA, what people ask about is in the payload.
    if let (None, false, Ok(Some(payload))) =
        (path, tree.root.is_stored(), tree.root.lookup(b"payload.bin"))
    {
        info["payload"] =
            describe_node(&payload).unwrap_or_else(|error| json!({ "error": error.to_string() }));
    }
    if node.place().shared.options.salvage {
        info["lost"] = lost_ranges(if path.is_some() { &node } else { &tree.root }).into();
    }
    Ok(info)
}

/// What is lost of `top`, or of the files below it. File systems are not entered: `map` tells
/// for any one file in them.
fn lost_ranges(top: &Node) -> Vec<Value> {
    let mut lost = Vec::new();
    let mut add = |node: &Node| match node.source().and_then(|source| trace::lost(&source)) {
        Ok(ranges) => lost.extend(ranges.into_iter().map(|(range, cause)| {
            json!({
                "path": node.label(),
                "offset": range.start,
                "length": range.end - range.start,
                "cause": cause.to_string(),
            })
        })),
        Err(cause) => lost.push(json!({
            "path": node.label(),
            "offset": 0,
            "length": null,
            "cause": cause.to_string(),
        })),
    };
    if top.kind() == Kind::File {
        add(top);
    }
    let (mut walk, mut entered) = (Walk::new(top, true), 0);
    while let Some(visit) = walk.next() {
        match visit.node {
            Ok(node) if node.kind() == Kind::File => add(&node),
            Ok(node)
                if entered < MAX_VERIFIED
                    && node.folder().is_ok_and(|folder| folder.volume.role().lists_derived()) =>
            {
                entered += u64::from(!node.is_stored());
                walk.enter(&node, visit.path);
            }
            _ => {}
        }
    }
    lost
}

fn describe_node(node: &Node) -> Result<Value> {
    let name = node.label();
    match node.what() {
        What::Derived(Derived { blob, view: View::Contents | View::Raw }) => {
            let mut info = describe_blob(&name, blob);
            if node.kind() == Kind::File {
                info["size"] = blob.raw().and_then(|raw| raw.source.len()).ok().into();
            }
            Ok(info)
        }
        What::ByName(by_name) => {
            let describe = |name: &[u8], partition: &Partition| {
                let image = partition.candidate.image().ok();
                let size = image.as_ref().and_then(|image| Some(image.metadata().ok()?.size));
                let path = image.map(|image| image.label());
                json!({ "name": String::from_utf8_lossy(name), "size": size, "path": path })
            };
            let partitions = by_name.all()?;
            let described = partitions.list.iter().flat_map(|partition| {
                partition.listed_names().map(|name| describe(name, partition))
            });
            Ok(json!({ "name": name, "partitions": described.collect::<Vec<_>>() }))
        }
        _ if node.kind() == Kind::Directory => describe_folder(node),
        _ => node.blob().map(|blob| describe_blob(&name, &blob)),
    }
    .at(|| &name)
}

fn describe_folder(node: &Node) -> Result<Value> {
    let (folder, mut files) = (node.folder()?, Vec::new());
    for set in &folder.sets()?.sets {
        files.push(describe_blob(&String::from_utf8_lossy(&set.name), &set.blob));
    }
    for entry in folder.listing.entries.iter().filter(|entry| entry.kind == Kind::File) {
        let name = String::from_utf8_lossy(&entry.name);
        files.push(match folder.blob(&entry.name, entry.inode) {
            Ok(blob) => describe_blob(&name, &blob),
            Err(error) => json!({ "name": name, "error": error.to_string() }),
        });
    }
    Ok(json!({ "name": node.label(), "files": files }))
}

fn describe_blob(name: &str, blob: &Arc<Blob>) -> Value {
    let size = if blob.is_set() { None } else { blob.source.len().ok() };
    let (mut layers, mut next) = (Vec::new(), Some(blob.clone()));
    let mut info = json!({ "name": name, "size": size });
    while let Some(blob) = next.take() {
        match blob.format() {
            Ok(Some(format)) => {
                let mut layer = json!({ "format": format.name });
                match describe_layer(&blob, &mut layer) {
                    Ok(inner) => next = inner,
                    Err(error) => layer["error"] = error.to_string().into(),
                }
                layers.push(layer);
            }
            Ok(None) => {}
            Err(error) => info["error"] = error.to_string().into(),
        }
    }
    info["layers"] = layers.into();
    for (key, footer) in
        blob.raw().iter().flat_map(|raw| layers::footers(&raw.source, &blob.place.shared.env))
    {
        if let Ok(footer) = footer {
            info[key] = footer;
        }
    }
    info
}

/// Adds what the layer says to `info`, and returns the bytes under it.
fn describe_layer(blob: &Blob, info: &mut Value) -> Result<Option<Arc<Blob>>> {
    let Some(layer) = blob.layer()? else { return Ok(None) };
    extend(info, layer.report.info()?);
    let warnings = layer.report.warnings();
    if !warnings.is_empty() {
        info["warnings"] = warnings.into();
    }
    match &layer.next {
        Next::Blob(inner) => return Ok(Some(inner.clone())),
        Next::Volume(volume) if !volume.files.renamed().is_empty() => {
            let pair = |(shown, stored): &(Vec<u8>, Vec<u8>)| {
                json!({
                    "name": String::from_utf8_lossy(shown),
                    "stored_name": String::from_utf8_lossy(stored),
                })
            };
            info["renamed"] = volume.files.renamed().iter().map(pair).collect();
        }
        _ => {}
    }
    Ok(None)
}
