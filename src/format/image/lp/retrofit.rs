//! A retrofit super image, which is spread over what were once the device's own partitions.
//!
//! The build calls these block devices `super_system.img` and `super_vendor.img`. In a payload or
//! a dump they are plain `system.img` and `vendor.img`. Only the first has the tables.

use std::sync::Arc;

use bstr::ByteSlice;

use super::{Super, probe};
use crate::{
    error::{Context, Result, Tolerance},
    format::{
        Env, Request, layers,
        set::{File, FolderView, Found, Rename},
    },
    source::{Src, holes::all_zeros, text},
};

const PREFIX: &[u8] = b"super_";
/// Every block device leaves this many bytes at its start unused.
const RESERVED: usize = 4096;
/// The files that may hold the tables, the likeliest first.
const FIRST_DEVICES: [&[u8]; 3] = [b"system.img", b"system_a.img", b"vendor.img"];

/// A block device after the first.
struct Device {
    /// The name that the build gives its file.
    built_name: String,
    /// The name of the first device's file, with this device in the place of that one.
    parallel_name: Option<String>,
    size: u64,
}

/// The further block devices of `image`, whose file is called `own_name`.
fn further_devices(image: &Super, own_name: &[u8]) -> Vec<Device> {
    if image.is_empty {
        return Vec::new();
    }
    let own_name = own_name.to_str_lossy();
    let around_first = own_name.rsplit_once(&text(&image.metadata.devices[0].partition_name));
    let further = image.metadata.devices[1..].iter().map(|device| {
        let name = text(&device.partition_name);
        Device {
            built_name: format!("super_{name}.img"),
            parallel_name: around_first.map(|(before, after)| format!("{before}{name}{after}")),
            size: device.size.get(),
        }
    });
    further.collect()
}

fn open_device(device: &Device, request: &Request) -> Result<Src> {
    let Device { built_name, parallel_name, size } = device;
    if let Some(source) = (request.sibling)(built_name).at(|| built_name)? {
        return Ok(source);
    }
    let name = parallel_name.as_ref().unwrap_or(built_name);
    let Some(source) = (request.sibling)(name).at(|| name)? else {
        bail!(Truncated, "it lies in {name}, which is missing");
    };
    // A plain `vendor.img` may as well be the logical partition, which somebody has unpacked.
    let len = source.len()?;
    ensure!(
        len == *size,
        Truncated,
        "it lies on a block device of {size} bytes, which is missing: {name} has {len}"
    );
    Ok(source)
}

/// The bytes of each block device of `image`, or why they cannot be had.
pub(super) fn block_devices(image: &Super, request: &Request) -> Result<Vec<Result<Src>>> {
    let mut devices = vec![Ok(request.source.clone())];
    for device in further_devices(image, request.name) {
        match open_device(&device, request) {
            Err(error) if !error.is_lasting() => return Err(error),
            outcome => devices.push(outcome),
        }
    }
    Ok(devices)
}

/// What a file is, as far as a retrofit image goes.
enum Contents {
    /// The first block device, with the names that the others' files may have.
    Tables(Vec<String>),
    /// Something that starts with a block of zeros and has no format, as the other block devices
    /// do.
    Reserved,
    Other,
}

fn contents(file: &File, env: &Arc<Env>) -> Result<Contents> {
    // Whoever opens the file will hear of its damage.
    read_contents(file, env).or_if_damaged(Contents::Other)
}

fn read_contents(file: &File, env: &Arc<Env>) -> Result<Contents> {
    let layer = layers::unwrap(file.stored()?, env, |_| false)?;
    if !probe(&layer.head) {
        let is_reserved =
            layer.format.is_none() && layer.head.get(..RESERVED).is_some_and(all_zeros);
        return Ok(if is_reserved { Contents::Reserved } else { Contents::Other });
    }
    let mut names = Vec::new();
    for device in further_devices(&Super::read(&layer.source, 0)?, file.name.as_bytes()) {
        names.push(device.built_name);
        names.extend(device.parallel_name);
    }
    names.retain(|name| !name.contains('/'));
    Ok(if names.is_empty() { Contents::Other } else { Contents::Tables(names) })
}

/// Whether `file` is a block device of an image whose tables are in it or in one of `firsts`.
fn is_block_device(file: &File, firsts: &[File], env: &Arc<Env>) -> Result<bool> {
    match contents(file, env)? {
        Contents::Tables(_) => return Ok(true),
        Contents::Reserved => {}
        Contents::Other => return Ok(false),
    }
    for first in firsts {
        if matches!(contents(first, env)?, Contents::Tables(others) if others.contains(&file.name))
        {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Gives block devices with plain names those of the build, which frees `system` and `vendor` for
/// the logical partitions.
pub fn find(folder: &FolderView) -> Result<Found> {
    let firsts = FIRST_DEVICES.into_iter().filter(|name| folder.has(name));
    let firsts: Arc<[File]> = firsts.map(|name| folder.listed_file(name)).collect::<Result<_>>()?;
    let mut found = Found::default();
    for name in folder.names.iter().filter(|name| !firsts.is_empty() && !name.starts_with(b"super"))
    {
        let Some(stem) = name.strip_suffix(b".img") else { continue };
        let built_name = [PREFIX, stem].concat();
        let file = folder.listed_file(name)?;
        let firsts = firsts.clone();
        let env = folder.env.clone();
        let rename: Rename = Arc::new(move || {
            Ok(if is_block_device(&file, &firsts, &env)? { Some(built_name.clone()) } else { None })
        });
        found.renames.push((name.to_vec(), rename));
    }
    Ok(found)
}

/// Whether the build may have named a block device so. `super_2.img` would rather be a piece.
fn is_built(name: &[u8]) -> bool {
    name.starts_with(PREFIX) && !name.iter().any(u8::is_ascii_digit)
}

pub fn companions(folder: &FolderView, name: &[u8]) -> Result<Vec<Vec<u8>>> {
    if !name.ends_with(b".img") {
        return Ok(Vec::new());
    }
    let firsts: Vec<Vec<u8>> = match contents(&folder.listed_file(name)?, folder.env)? {
        Contents::Tables(_) => vec![name.to_vec()],
        _ if is_built(name) && folder.is_listed => {
            folder.names.iter().filter(|name| is_built(name)).map(|name| name.to_vec()).collect()
        }
        Contents::Reserved if is_built(name) => {
            FIRST_DEVICES.map(|first| [PREFIX, first].concat()).into()
        }
        Contents::Reserved if folder.is_listed => FIRST_DEVICES.map(<[u8]>::to_vec).into(),
        _ => Vec::new(),
    };
    for first in firsts {
        let Ok(Some(file)) = folder.file(&first) else { continue };
        if let Ok(Contents::Tables(others)) = contents(&file, folder.env) {
            let names = others.into_iter().map(String::into_bytes).chain([first]);
            let names: Vec<_> =
                names.filter(|name| matches!(folder.file(name), Ok(Some(_)))).collect();
            if names.iter().any(|member| member == name) {
                return Ok(names);
            }
        }
    }
    Ok(Vec::new())
}
