//! System properties, as init loads and derives them.

use std::collections::HashMap;

use crate::{error::Result, format::decode_text};

/// The files that init loads, in its order, by partition. Where there are several paths,
/// the first that exists is taken.
const FILES: [(&str, &[&str]); 9] = [
    ("system", &["system/etc/prop.default", "prop.default", "default.prop"]),
    ("system", &["system/build.prop"]),
    ("system_ext", &["system_ext/etc/build.prop", "system_ext/build.prop"]),
    ("system_dlkm", &["system_dlkm/etc/build.prop"]),
    ("vendor", &["vendor/default.prop"]),
    ("vendor", &["vendor/build.prop"]),
    ("vendor_dlkm", &["vendor_dlkm/etc/build.prop"]),
    ("odm", &["odm/etc/build.prop", "odm/build.prop", "vendor/odm/etc/build.prop"]),
    ("product", &["product/etc/build.prop", "product/build.prop"]),
];

/// The partitions that `ro.product.*` is taken from, unless the build gives another order.
const DEFAULT_SOURCE_ORDER: &str = "product,odm,vendor,system_ext,system";
/// The API level of Android 10.
const OVERRIDING_SINCE: u32 = 29;
/// Files that import each other could go on for ever.
const MOST_IMPORTS: usize = 32;

/// A value, and where it is from.
#[derive(Clone)]
pub struct Sourced {
    pub value: String,
    pub source: String,
}

/// Gives the bytes of the file at a path from the phone's root, if there is one.
pub type ReadFile<'a> = dyn Fn(&str) -> Result<Option<Vec<u8>>> + 'a;

#[derive(Default)]
pub struct Properties {
    /// The first and the last value of each key.
    values: HashMap<String, [Sourced; 2]>,
    /// The partitions whose files cannot be read, and why.
    pub unreadable: Vec<(&'static str, String)>,
    imports: usize,
}

impl Properties {
    pub fn load(read: &ReadFile) -> Self {
        let mut properties = Self::default();
        for (partition, paths) in FILES {
            let mut outcomes = paths.iter().map(|path| properties.load_file(path, read));
            if let Some(Err(error)) = outcomes.find(|outcome| !matches!(outcome, Ok(false)))
                && !properties.is_unreadable(partition)
            {
                properties.unreadable.push((partition, error.to_string()));
            }
        }
        properties
    }

    fn is_unreadable(&self, partition: &str) -> bool {
        self.unreadable.iter().any(|(other, _)| *other == partition)
    }

    /// Returns whether the file exists.
    fn load_file(&mut self, path: &str, read: &ReadFile) -> Result<bool> {
        let Some(bytes) = read(path)? else { return Ok(false) };
        for line in decode_text(&bytes).lines().map(str::trim).filter(|line| !line.starts_with('#'))
        {
            if let Some(imported) = line.strip_prefix("import /") {
                // A path with a variable depends on the very phone, and a filter is not followed.
                if !imported.contains(['$', ' ']) && self.imports < MOST_IMPORTS {
                    self.imports += 1;
                    self.load_file(imported, read)?;
                }
            } else if let Some((key, value)) = line.split_once('=') {
                let key = key.trim_end();
                let source = format!("/{path}: {key}");
                let found = Sourced { value: value.trim_start().into(), source };
                let [_, last] =
                    self.values.entry(key.into()).or_insert([found.clone(), found.clone()]);
                *last = found;
            }
        }
        Ok(true)
    }

    /// A later file overrides an earlier one, except that an older init sets `ro.*` only once.
    pub fn get(&self, key: &str) -> Option<Sourced> {
        let level = self.values.get("ro.build.version.sdk");
        let level = level.and_then(|[first, _]| first.value.parse::<u32>().ok());
        let [first, last] = self.values.get(key)?;
        let found = if level.is_some_and(|level| level < OVERRIDING_SINCE) { first } else { last };
        (!found.value.is_empty()).then(|| found.clone())
    }

    /// The first partition's own property, by the build's order. It is unknown if a partition that
    /// comes earlier cannot be read.
    fn by_source_order(&self, key_of: impl Fn(&str) -> String) -> Option<Sourced> {
        let order = self.get("ro.product.property_source_order").map(|order| order.value);
        let partitions = order.as_deref().unwrap_or(DEFAULT_SOURCE_ORDER).split(',');
        let mut known = partitions.take_while(|partition| !self.is_unreadable(partition));
        known.find_map(|partition| self.get(&key_of(partition)))
    }

    /// `ro.product.NAME`.
    pub fn product(&self, name: &str) -> Option<Sourced> {
        self.get(&format!("ro.product.{name}"))
            .or_else(|| self.by_source_order(|partition| format!("ro.product.{partition}.{name}")))
    }

    /// `ro.build.NAME`, or else that of a partition.
    pub fn build(&self, name: &str) -> Option<Sourced> {
        self.get(&format!("ro.build.{name}"))
            .or_else(|| self.get(&format!("ro.system.build.{name}")))
            .or_else(|| self.by_source_order(|partition| format!("ro.{partition}.build.{name}")))
    }

    pub fn fingerprint(&self) -> Option<Sourced> {
        self.get("ro.build.fingerprint").or_else(|| self.derived_fingerprint()).or_else(|| {
            self.by_source_order(|partition| format!("ro.{partition}.build.fingerprint"))
        })
    }

    /// Since Android 10, init puts the fingerprint together.
    fn derived_fingerprint(&self) -> Option<Sourced> {
        let product = |name| Some(self.product(name)?.value);
        let build = |name| Some(self.get(&format!("ro.build.{name}"))?.value);
        let value = format!(
            "{}/{}/{}:{}/{}/{}:{}/{}",
            product("brand")?,
            product("name")?,
            product("device")?,
            build("version.release_or_codename").or_else(|| build("version.release"))?,
            build("id")?,
            build("version.incremental")?,
            build("type")?,
            build("tags")?
        );
        Some(Sourced { value, source: "ro.product.* and ro.build.*, as init joins them".into() })
    }
}
