//! Loads the property files in init's order, and follows their imports.

use std::collections::HashMap;

use super::{Properties, SOURCE_ORDER, Sourced};
use crate::{
    error::{Context, Result},
    format::{android::vendors, decode_text},
    limits,
};

/// The files of a phone, by their paths from its root.
pub trait PhoneFiles {
    fn read(&self, path: &str) -> Result<Option<Vec<u8>>>;

    /// The names in the folder `path`, if there is one.
    fn list(&self, path: &str) -> Result<Vec<String>>;
}

/// A partition, and its choices of files. The first choice of which a file exists is taken.
type Choices = (&'static str, &'static [&'static [&'static str]]);

const DEFAULTS: Choices =
    ("system", &[&["system/etc/prop.default"], &["prop.default"], &["default.prop"]]);
const SYSTEM: Choices = ("system", &[&[SYSTEM_FILE]]);
const SYSTEM_FILE: &str = "system/build.prop";

/// The order up to Android 9.
const OLDER_ORDER: [Choices; 7] = [
    DEFAULTS,
    ("product", &[&["product/build.prop"]]),
    ("odm", &[&["odm/default.prop"]]),
    ("vendor", &[&["vendor/default.prop"]]),
    SYSTEM,
    ("odm", &[&["odm/build.prop"]]),
    ("vendor", &[&["vendor/build.prop"]]),
];

/// The order from Android 10 on. No version has all of these partitions.
const ORDER: [Choices; 10] = [
    DEFAULTS,
    SYSTEM,
    (
        "system_ext",
        &[&["system_ext/etc/build.prop"], &["system_ext/default.prop", "system_ext/build.prop"]],
    ),
    ("system_dlkm", &[&["system_dlkm/etc/build.prop"]]),
    ("vendor", &[&["vendor/default.prop", "vendor/build.prop"]]),
    ("vendor_dlkm", &[&["vendor_dlkm/etc/build.prop"]]),
    ("odm_dlkm", &[&["odm_dlkm/etc/build.prop"]]),
    ("odm", &[&["odm/etc/build.prop"], &["odm/default.prop", "odm/build.prop"]]),
    ("product", &[&["product/etc/build.prop"], &["product/default.prop", "product/build.prop"]]),
    ("product_services", &[&["product_services/build.prop"]]),
];

const IN_RAMDISK: [Choices; 2] = [DEFAULTS, ("bootimage", &[&["system/etc/ramdisk/build.prop"]])];

const LEVEL: &str = "ro.build.version.sdk";
const ANDROID_10: u32 = 29;
const ANDROID_12: u32 = 31;

/// Files that import each other could go on for ever.
const MOST_IMPORTS: u64 = 64;
/// A phone has about two thousand properties, each shorter than a line of text.
const MOST_KEYS: u64 = 10_000;
const LONGEST_LINE: usize = 1024;
const MOST_SOURCES: usize = 16;
/// How many of the files that an import may mean are read.
const MOST_VARIANTS: usize = 100;
/// This stands in a path for a variable that only the running phone knows.
const UNKNOWN: char = '\0';

enum Line<'a> {
    Import { path: &'a str, filter: Option<&'a str> },
    Property(&'a str, &'a str),
}

fn parse_line(line: &str) -> Option<Line<'_>> {
    let line = line.trim();
    if line.starts_with('#') || line.len() > LONGEST_LINE {
        return None;
    }
    let Some(rest) = line.strip_prefix("import ").map(str::trim_start) else {
        let (key, value) = line.split_once('=')?;
        return Some(Line::Property(key.trim_end(), value.trim_start()));
    };
    Some(match rest.split_once(' ') {
        Some((path, filter)) => Line::Import { path, filter: Some(filter.trim_start()) },
        None => Line::Import { path: rest, filter: None },
    })
}

fn passes(filter: Option<&str>, key: &str) -> bool {
    let Some(filter) = filter else { return true };
    filter.strip_suffix('*').map_or(key == filter, |start| key.starts_with(start))
}

struct Loader<'a> {
    files: &'a dyn PhoneFiles,
    properties: Properties,
    /// What the kernel's command line has set before any file is read.
    from_boot: HashMap<String, String>,
    /// Before Android 10, a property is set only once, and a path has no variables.
    is_older: bool,
    imports: u64,
}

impl Properties {
    /// The properties of the phone that has `files`, and whose kernel has `command_line`.
    pub fn load(files: &dyn PhoneFiles, command_line: &str) -> Self {
        let mut loader = Loader::new(files, command_line);
        let level = loader.level();
        loader.is_older = level.is_some_and(|level| level < ANDROID_10);
        if loader.is_older {
            loader.load_in_order(&OLDER_ORDER);
        } else {
            let reads_defaults = level.is_none_or(|level| level < ANDROID_12);
            loader.load_in_order(if reads_defaults { &ORDER } else { &ORDER[1..] });
        }
        loader.load_vendors_own();
        loader.properties
    }

    /// The properties of a ramdisk on its own.
    pub fn load_ramdisk(files: &dyn PhoneFiles) -> Self {
        let mut loader = Loader::new(files, "");
        loader.load_in_order(&IN_RAMDISK);
        loader.properties
    }
}

impl<'a> Loader<'a> {
    fn new(files: &'a dyn PhoneFiles, command_line: &str) -> Self {
        let mut from_boot = HashMap::new();
        for word in command_line.split_whitespace() {
            let Some(setting) = word.strip_prefix("androidboot.") else { continue };
            let Some((name, value)) = setting.split_once('=') else { continue };
            from_boot.insert(format!("ro.boot.{name}"), value.to_string());
            if name == "hardware" {
                from_boot.insert("ro.hardware".into(), value.into());
            }
        }
        Self { files, properties: Properties::default(), from_boot, is_older: false, imports: 0 }
    }

    /// The API level of the system partition, whose init does the loading.
    fn level(&self) -> Option<u32> {
        let bytes = self.files.read(SYSTEM_FILE).ok()??;
        let text = decode_text(&bytes);
        text.lines().find_map(|line| match parse_line(line)? {
            Line::Property(LEVEL, value) => value.parse().ok(),
            _ => None,
        })
    }

    fn load_in_order(&mut self, order: &[Choices]) {
        for (partition, choices) in order {
            for paths in *choices {
                if self.load_all(partition, paths) {
                    break;
                }
            }
        }
    }

    /// Loads the partitions that only the source order names, and the files of a known vendor.
    fn load_vendors_own(&mut self) {
        let order = self.properties.get(SOURCE_ORDER).map(|order| order.value).unwrap_or_default();
        // The last value counts, so the partition that the order prefers is loaded last.
        for partition in order.rsplit(',').take(MOST_SOURCES) {
            let is_name = !partition.is_empty() && !partition.contains(['/', '.']);
            if !is_name || ORDER.iter().any(|(known, _)| *known == partition) {
                continue;
            }
            if !self.load_all(partition, &[&format!("{partition}/etc/build.prop")]) {
                self.load_all(partition, &[&format!("{partition}/build.prop")]);
            }
        }
        // A vendor's files override the standard ones, also where a property is set only once.
        self.is_older = false;
        for vendor in vendors::FURTHER_FILES {
            if vendor.signs.iter().any(|sign| !matches!(self.files.read(sign), Ok(None))) {
                for path in vendor.files {
                    self.load_all(path.split('/').next().unwrap_or(path), &[path]);
                }
            }
        }
    }

    /// Returns whether any of the files exists, or may.
    fn load_all(&mut self, partition: &str, paths: &[&str]) -> bool {
        let mut is_any = false;
        for path in paths {
            match self.load_file(path, None) {
                Ok(false) => continue,
                Ok(true) => _ = self.properties.partitions.insert(partition.into()),
                Err(error) => self.properties.add_unreadable(partition, error.to_string()),
            }
            is_any = true;
        }
        is_any
    }

    /// The text of the file that the phone has at `path`, and where it was found.
    fn find(&self, path: &str) -> Result<Option<(String, String)>> {
        let mut paths = vec![path.to_string()];
        for (start, replacement) in vendors::OTHER_PLACES {
            paths.extend(path.strip_prefix(start).map(|rest| format!("{replacement}{rest}")));
        }
        for path in paths {
            if let Some(bytes) = self.files.read(&path)? {
                return Ok(Some((decode_text(&bytes).into(), path)));
            }
        }
        Ok(None)
    }

    /// Returns whether the file exists.
    fn load_file(&mut self, path: &str, filter: Option<&str>) -> Result<bool> {
        let Some((text, path)) = self.find(path)? else { return Ok(false) };
        let mut imports = 0;
        for line in text.lines().filter_map(parse_line) {
            match line {
                Line::Import { path: imported, filter: own_filter } if filter.is_none() => {
                    imports += 1;
                    limits::check("the number of imports", imports, MOST_IMPORTS).at(|| &path)?;
                    self.import(imported, own_filter)?;
                }
                Line::Property(key, value) if passes(filter, key) => {
                    self.set(key, value, &path).at(|| &path)?
                }
                _ => {}
            }
        }
        Ok(true)
    }

    fn set(&mut self, key: &str, value: &str, path: &str) -> Result<()> {
        let values = &mut self.properties.values;
        if !self.is_older || !values.contains_key(key) {
            let source = format!("/{path}: {key}");
            values.insert(key.into(), Sourced { value: value.into(), source });
        }
        limits::check("the number of properties", values.len() as u64, MOST_KEYS)
    }

    fn import(&mut self, written: &str, filter: Option<&str>) -> Result<()> {
        if self.imports == MOST_IMPORTS {
            return Ok(());
        }
        self.imports += 1;
        let path = if self.is_older { Some(written.into()) } else { self.expand(written) };
        let Some(path) = path else { return Ok(()) };
        let path = path.trim_start_matches('/');
        if path.contains(UNKNOWN) {
            return self.read_variants(written, path, filter);
        }
        self.load_file(path, filter).map(drop)
    }

    /// `path` with the values of its `${NAME}` and `${NAME:-DEFAULT}`, unless it is malformed.
    fn expand(&self, mut path: &str) -> Option<String> {
        let mut expanded = String::new();
        while let Some((before, rest)) = path.split_once("${") {
            let (variable, after) = rest.split_once('}')?;
            let (name, default) = variable.split_once(":-").unwrap_or((variable, ""));
            expanded.push_str(before);
            if let Some(value) = self.from_boot.get(name) {
                expanded.push_str(value);
            } else if let Some(property) = self.properties.get(name) {
                expanded.push_str(&property.value);
            } else if default.is_empty() {
                expanded.push(UNKNOWN);
            } else {
                expanded.push_str(default);
            }
            path = after;
        }
        Some(expanded + path).filter(|path| path.len() <= LONGEST_LINE)
    }

    /// Looks at the files that an import with one unknown variable may mean, for what they would change.
    fn read_variants(&mut self, written: &str, path: &str, filter: Option<&str>) -> Result<()> {
        let [before, after] = path.split(UNKNOWN).collect::<Vec<_>>()[..] else { return Ok(()) };
        let (folder, start) = before.rsplit_once('/').unwrap_or(("", before));
        let (end, below) = after.split_at(after.find('/').unwrap_or(after.len()));
        let mut names = self.files.list(folder)?;
        names.retain(|name| name.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)));
        let mut variants = Vec::new();
        for name in names.iter().take(MOST_VARIANTS) {
            let Some((text, _)) = self.find(&format!("{folder}/{name}{below}"))? else { continue };
            let fields = text.lines().filter_map(|line| match parse_line(line)? {
                Line::Property(key, _) if passes(filter, key) => super::field_of(key),
                _ => None,
            });
            variants.push(fields.collect());
        }
        self.properties.add_variants(written, &variants);
        Ok(())
    }
}
