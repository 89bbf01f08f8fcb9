//! APEX modules: a zip with a manifest and a file system, another zip around that, or a folder.

use serde::Deserialize;

use crate::{
    codec::protobuf::{
        Field::{Bytes, Number},
        fields,
    },
    error::Result,
    format::names::is_safe,
};

/// The manifest, in the newer form and in the older.
pub const MANIFESTS: [&str; 2] = ["apex_manifest.pb", "apex_manifest.json"];

/// The path of the files within the `.d` folder of the module called `name`, if that is one.
pub fn files_within(name: &[u8]) -> Option<&'static str> {
    match name {
        _ if name.ends_with(b".apex") => Some("apex_payload.img.d"),
        _ if name.ends_with(b".capex") => Some("original_apex.d/apex_payload.img.d"),
        _ => None,
    }
}

#[derive(Default, Deserialize)]
pub struct Manifest {
    pub name: String,
    #[serde(default)]
    pub version: u64,
}

/// The fields of the protobuf form.
const NAME: u64 = 1;
const VERSION: u64 = 2;

impl Manifest {
    pub fn parse(file_name: &str, bytes: &[u8]) -> Result<Self> {
        let manifest = match file_name.ends_with(".json") {
            true => serde_json::from_slice(bytes).map_err(|cause| error!(Damaged, "{cause}"))?,
            false => Self::parse_protobuf(bytes)?,
        };
        let name = &manifest.name;
        ensure!(is_safe(name.as_bytes()), Damaged, "`{name:.80}` cannot be the name of a folder");
        Ok(manifest)
    }

    fn parse_protobuf(bytes: &[u8]) -> Result<Self> {
        let mut manifest = Self::default();
        for field in fields(bytes) {
            match field? {
                (NAME, Bytes(name)) => manifest.name = String::from_utf8_lossy(name).into(),
                (VERSION, Number(version)) => manifest.version = version,
                _ => {}
            }
        }
        Ok(manifest)
    }
}
