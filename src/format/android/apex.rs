//! APEX modules: a zip with a manifest and a file system, another zip around that, or a folder.

use bstr::ByteSlice;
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

/// The path of the files within the `.d` folder of a module, and within that of a compressed one.
pub const FILES: &str = "apex_payload.img.d";
pub const COMPRESSED_FILES: &str = "original_apex.d/apex_payload.img.d";
/// The member that makes a module a compressed one, whatever its suffix.
pub const ORIGINAL: &str = "original_apex";
/// The folder in /apex that leads to the libraries that modules share, and where they keep those.
pub const SHARED_LIBRARIES: &str = "sharedlibs";
pub const LIBRARY_FOLDERS: [&str; 2] = ["lib", "lib64"];

pub fn is_module(name: &[u8]) -> bool {
    name.ends_with(b".apex") || name.ends_with(b".capex")
}

#[derive(Default, Deserialize)]
pub struct Manifest {
    pub name: String,
    #[serde(default)]
    pub version: u64,
    #[serde(default, rename = "provideSharedApexLibs")]
    pub shares_libraries: bool,
}

/// The fields of the protobuf form.
const NAME: u64 = 1;
const VERSION: u64 = 2;
const PROVIDE_SHARED_APEX_LIBS: u64 = 11;

impl Manifest {
    pub fn parse(file_name: &str, bytes: &[u8]) -> Result<Self> {
        let manifest = if file_name.ends_with(".json") {
            serde_json::from_slice(bytes).map_err(|cause| error!(Damaged, "{cause}"))?
        } else {
            Self::parse_protobuf(bytes)?
        };
        let name = &manifest.name;
        ensure!(is_safe(name.as_bytes()), Damaged, "`{name:.80}` cannot be the name of a folder");
        Ok(manifest)
    }

    fn parse_protobuf(bytes: &[u8]) -> Result<Self> {
        let mut manifest = Self::default();
        for field in fields(bytes) {
            match field? {
                (NAME, Bytes(name)) => manifest.name = name.to_str_lossy().into(),
                (VERSION, Number(version)) => manifest.version = version,
                (PROVIDE_SHARED_APEX_LIBS, Number(flag)) => manifest.shares_libraries = flag != 0,
                _ => {}
            }
        }
        Ok(manifest)
    }
}
