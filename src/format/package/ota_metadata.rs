//! The metadata file, which both kinds of update have.

pub use crate::format::android::stated::METADATA;
use crate::{error::Result, format::decode_text, limits::MIB, source::Src};

/// The build that an update applies to, if its `metadata` names one.
pub fn earlier_build(metadata: &Src) -> Result<Option<String>> {
    let bytes = metadata.read_all("the metadata", MIB)?;
    let text = decode_text(&bytes);
    let build = ["pre-build=", "pre-build-incremental="]
        .into_iter()
        .find_map(|key| text.lines().find_map(|line| line.strip_prefix(key)));
    Ok(build.map(|build| build.trim().into()))
}
