//! What an OTA package says about itself in `payload_properties.txt` and its metadata file.

use serde_json::{Map, Value, json};

use super::Zip;
use crate::{
    error::Result,
    limits::{self, MIB},
    source::Fields,
};

pub const METADATA: &str = "META-INF/com/android/metadata";
pub const PROPERTY_FILE_KEYS: [&str; 2] = ["ota-property-files", "ota-streaming-property-files"];

pub type Properties = Vec<(String, String)>;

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
    // This one is no member, but the head of the payload.
    let is_head = name == "payload_metadata.bin";
    let member = zip.find(if is_head { "payload.bin" } else { name });
    let member = member.or_else(|| zip.find(&format!("META-INF/com/android/{name}")));
    let Some(member) = member.filter(|member| member.method == 0 || !name.starts_with("payload"))
    else {
        return Ok(None);
    };
    let offset = member.data_offset(&zip.source)?;
    if !is_head {
        return Ok(Some((offset, member.size)));
    }
    let header = zip.source.read_vec(offset, 24)?;
    Ok(Some((offset, header.be64(12)?.saturating_add(24 + u64::from(header.be32(20)?)))))
}

/// The `ota` part of `info`, for a zip that is an update.
pub fn info(zip: &Zip) -> Result<Option<Value>> {
    let (metadata, payload) = (properties(zip, METADATA)?, zip.find("payload.bin"));
    if metadata.is_none() && payload.is_none() {
        return Ok(None);
    }
    let (metadata, mut info) = (metadata.unwrap_or_default(), json!({}));
    if let Some(payload) = payload {
        let headers = properties(zip, "payload_properties.txt")?.unwrap_or_default();
        info["payload"] = json!({
            "offset": payload.data_offset(&zip.source)?,
            "size": payload.size,
            // update_engine_client reads the payload in place, so it must not be compressed.
            "streamable": payload.method == 0 && !payload.is_encrypted(),
            "headers": headers.iter().map(|(key, value)| format!("{key}={value}")).collect::<Vec<_>>(),
        });
    }
    for key in PROPERTY_FILE_KEYS {
        if let Some(items) = value(&metadata, key) {
            let problems = disagreements(zip, items)?;
            info[key.replace('-', "_")] =
                json!({ "agrees": problems.is_empty(), "problems": problems });
        }
    }
    info["metadata"] =
        Map::from_iter(metadata.into_iter().map(|(key, value)| (key, value.into()))).into();
    Ok(Some(info))
}
