//! What an OTA package says about itself in `payload_properties.txt` and its metadata file.

use serde::Serialize;

use super::Zip;
use crate::{
    error::Result,
    format::{
        as_fields,
        package::{ota_metadata::METADATA, payload::header::RawHeader},
    },
    limits::{self, MIB},
};

const PROPERTY_FILES: &str = "ota-property-files";
const STREAMING_PROPERTY_FILES: &str = "ota-streaming-property-files";
/// The keys in the metadata that tell a client where members lie, so that it can fetch only those.
pub const PROPERTY_FILE_KEYS: [&str; 2] = [PROPERTY_FILES, STREAMING_PROPERTY_FILES];

pub type Properties = Vec<(String, String)>;

/// The `ota` part of a zip's report.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Info {
    Known {
        #[serde(skip_serializing_if = "Option::is_none")]
        payload: Option<PayloadInfo>,
        #[serde(skip_serializing_if = "Option::is_none")]
        ota_property_files: Option<Agreement>,
        #[serde(skip_serializing_if = "Option::is_none")]
        ota_streaming_property_files: Option<Agreement>,
        #[serde(serialize_with = "as_fields")]
        metadata: Properties,
    },
    Unreadable {
        error: String,
    },
}

#[derive(Serialize)]
pub struct PayloadInfo {
    offset: u64,
    size: u64,
    streamable: bool,
    headers: Vec<String>,
}

/// Whether a list of property files gives the real offsets and sizes.
#[derive(Serialize)]
pub struct Agreement {
    agrees: bool,
    problems: Vec<String>,
}

pub fn value<'a>(properties: &'a Properties, key: &str) -> Option<&'a str> {
    properties.iter().find(|pair| pair.0 == key).map(|pair| pair.1.as_str())
}

/// The `key=value` lines of a member, if the zip has it.
pub fn properties(zip: &Zip, name: &str) -> Result<Option<Properties>> {
    let Some(member) = zip.find(name) else { return Ok(None) };
    let bytes = member.open(&zip.source, &zip.env)?.read_all(name, MIB)?;
    let text = crate::format::decode_text(&bytes);
    let pairs = text.lines().filter_map(|line| line.split_once('='));
    Ok(Some(pairs.map(|(key, value)| (key.trim().into(), value.trim().into())).collect()))
}

/// How the `name:offset:size` items of a property-files value differ from the real zip.
pub fn disagreements(zip: &Zip, items: &str) -> Result<Vec<String>> {
    limits::check("the number of property files", items.split(',').count() as u64, 64)?;
    let mut problems = Vec::new();
    for item in items.split(',').map(str::trim).filter(|item| !item.is_empty()) {
        let name = item.split(':').next().unwrap_or(item);
        match real_range(zip, name)? {
            Some((offset, size)) if item == format!("{name}:{offset}:{size}") => {}
            Some((offset, size)) => {
                problems.push(format!("{item} is really at {offset} with {size} bytes"))
            }
            None => problems.push(format!("{item} is not a stored member")),
        }
    }
    Ok(problems)
}

fn real_range(zip: &Zip, name: &str) -> Result<Option<(u64, u64)>> {
    // This name stands for no member, but for all of the payload that precedes its blobs.
    let is_head = name == "payload_metadata.bin";
    let member = zip.find(if is_head { "payload.bin" } else { name });
    let member = member.or_else(|| zip.find(&format!("META-INF/com/android/{name}")));
    let Some(member) = member.filter(|member| member.is_stored() || !name.starts_with("payload"))
    else {
        return Ok(None);
    };
    let offset = member.data_offset(&zip.source)?;
    if !is_head {
        return Ok(Some((offset, member.size)));
    }
    let header: RawHeader = zip.source.read_record(offset)?;
    let signature_size = header.metadata_signature_size.get().into();
    Ok(Some((offset, header.metadata_size().saturating_add(signature_size))))
}

/// Describes a zip that is an update. Any other zip gives `None`.
pub fn info(zip: &Zip) -> Option<Info> {
    read_info(zip).unwrap_or_else(|error| Some(Info::Unreadable { error: error.to_string() }))
}

fn read_info(zip: &Zip) -> Result<Option<Info>> {
    let metadata = properties(zip, METADATA)?;
    if metadata.is_none() && zip.find("payload.bin").is_none() {
        return Ok(None);
    }
    let metadata = metadata.unwrap_or_default();
    Ok(Some(Info::Known {
        payload: payload_info(zip)?,
        ota_property_files: agreement(zip, &metadata, PROPERTY_FILES)?,
        ota_streaming_property_files: agreement(zip, &metadata, STREAMING_PROPERTY_FILES)?,
        metadata,
    }))
}

fn agreement(zip: &Zip, metadata: &Properties, key: &str) -> Result<Option<Agreement>> {
    let Some(items) = value(metadata, key) else { return Ok(None) };
    let problems = disagreements(zip, items)?;
    Ok(Some(Agreement { agrees: problems.is_empty(), problems }))
}

fn payload_info(zip: &Zip) -> Result<Option<PayloadInfo>> {
    let Some(payload) = zip.find("payload.bin") else { return Ok(None) };
    let headers = properties(zip, "payload_properties.txt")?.unwrap_or_default();
    Ok(Some(PayloadInfo {
        offset: payload.data_offset(&zip.source)?,
        size: payload.size,
        // update_engine_client reads the payload in place, so it must not be compressed.
        streamable: payload.is_stored() && !payload.is_encrypted(),
        headers: headers.iter().map(|(key, value)| format!("{key}={value}")).collect(),
    }))
}
