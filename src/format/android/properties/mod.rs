//! System properties, as init derives them from its files.

mod load;

use std::collections::{BTreeSet, HashMap, HashSet};

pub use load::PhoneFiles;

use super::vendors::{OTHER_FINGERPRINT_KEY, is_placeholder};

const SOURCE_ORDER: &str = "ro.product.property_source_order";
/// The partitions that `ro.product.*` is taken from, unless the build gives another order.
const DEFAULT_SOURCE_ORDER: &str = "product,odm,vendor,system_ext,system";
/// A ramdisk's own properties have this in the place of a partition.
const RAMDISK: &str = "bootimage";
const FINGERPRINT: &str = "fingerprint";

/// A value, and where it is from.
#[derive(Clone)]
pub struct Sourced {
    pub value: String,
    pub source: String,
}

#[derive(Default)]
pub struct Properties {
    values: HashMap<String, Sourced>,
    /// The partitions that have given a file.
    partitions: HashSet<String>,
    /// The partitions whose files cannot be read, and why.
    pub unreadable: Vec<(String, String)>,
    /// Why the phone may have other values than these.
    pub doubts: Vec<String>,
    /// The fields that every variant of the phone sets for itself, so that none has the value here.
    left_to_variants: HashSet<&'static str>,
}

/// The part of the phone's identity that `key` is, if any.
fn field_of(key: &str) -> Option<&'static str> {
    if key == "ro.build.fingerprint" {
        return Some(FINGERPRINT);
    }
    let name = key.strip_prefix("ro.product.")?.rsplit('.').next()?;
    ["brand", "device", "model", "name"].into_iter().find(|field| *field == name)
}

pub fn is_real_name(found: &Sourced) -> bool {
    !is_placeholder(&found.value)
}

fn names_a_phone(fingerprint: &Sourced) -> bool {
    let device = fingerprint.value.split(['/', ':']).nth(2);
    !device.is_some_and(is_placeholder)
}

impl Properties {
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    pub fn add_unreadable(&mut self, partition: &str, cause: String) {
        if !self.is_unreadable(partition) {
            self.unreadable.push((partition.into(), cause));
        }
    }

    fn is_unreadable(&self, partition: &str) -> bool {
        self.unreadable.iter().any(|(other, _)| other == partition)
    }

    /// `variants` has the fields that each of the files sets which `import` may mean.
    fn add_variants(&mut self, import: &str, variants: &[BTreeSet<&'static str>]) {
        let fields: BTreeSet<_> = variants.iter().flatten().copied().collect();
        if fields.is_empty() {
            return;
        }
        for &field in &fields {
            let all_set_it = variants.len() > 1 && variants.iter().all(|set| set.contains(field));
            // A phone that is sold with the plain name may have no file of its own.
            if all_set_it && field != "name" {
                self.left_to_variants.insert(field);
            }
        }
        let fields = Vec::from_iter(fields).join(", ");
        let doubt =
            format!("the phone chooses {import} as it boots, and that may set its {fields}");
        if !self.doubts.contains(&doubt) {
            self.doubts.push(doubt);
        }
    }

    pub fn get(&self, key: &str) -> Option<Sourced> {
        self.values.get(key).filter(|found| !found.value.is_empty()).cloned()
    }

    /// The build's order of partitions, up to one that cannot be read and so might have come first.
    fn source_order(&self) -> impl Iterator<Item = &str> {
        let order = match self.values.get(SOURCE_ORDER) {
            Some(stated) if !stated.value.is_empty() => &stated.value,
            _ => DEFAULT_SOURCE_ORDER,
        };
        order.split(',').chain([RAMDISK]).take_while(|partition| !self.is_unreadable(partition))
    }

    /// The values that `ro.product.NAME` could have, in the order in which init tries them.
    fn product_values<'a>(&self, name: &str, order: impl Iterator<Item = &'a str>) -> Vec<Sourced> {
        if self.left_to_variants.contains(name) {
            return Vec::new();
        }
        let own = order.filter_map(|partition| self.get(&format!("ro.product.{partition}.{name}")));
        self.get(&format!("ro.product.{name}")).into_iter().chain(own).collect()
    }

    /// `ro.product.NAME`, passing over placeholders.
    pub fn product(&self, name: &str) -> Option<Sourced> {
        self.product_values(name, self.source_order()).into_iter().find(is_real_name)
    }

    /// `ro.build.NAME`, or else that of a partition.
    pub fn build(&self, name: &str) -> Option<Sourced> {
        self.get(&format!("ro.build.{name}"))
            .or_else(|| self.get(&format!("ro.system.build.{name}")))
            .or_else(|| self.partitions_own(name).next())
    }

    fn partitions_own(&self, name: &str) -> impl Iterator<Item = Sourced> {
        self.source_order()
            .filter_map(move |partition| self.get(&format!("ro.{partition}.build.{name}")))
    }

    /// A lone image gives its own, whatever that names.
    pub fn fingerprint(&self) -> Option<Sourced> {
        if self.left_to_variants.contains(FINGERPRINT) || self.left_to_variants.contains("device") {
            return None;
        }
        let stated = self.get("ro.build.fingerprint").or_else(|| self.get(OTHER_FINGERPRINT_KEY));
        let is_lone = self.partitions.len() + self.unreadable.len() < 2;
        if is_lone {
            return stated.or_else(|| self.partitions_own(FINGERPRINT).next());
        }
        if let Some(found) = stated.or_else(|| self.joined_fingerprint()).filter(names_a_phone) {
            return Some(found);
        }
        // A vendor partition keeps the release that the phone was launched with.
        let release = self.release();
        self.partitions_own(FINGERPRINT).filter(names_a_phone).find(|found| {
            release.is_none() || found.value.split(['/', ':']).nth(3) == release.as_deref()
        })
    }

    fn build_value(&self, name: &str) -> Option<String> {
        Some(self.get(&format!("ro.build.{name}"))?.value)
    }

    fn release(&self) -> Option<String> {
        self.build_value("version.release_or_codename")
            .or_else(|| self.build_value("version.release"))
    }

    /// `ro.product.NAME` as init takes it, unless that is in doubt or a placeholder.
    fn product_value(&self, name: &str) -> Option<String> {
        // Without vendor, only a partition that comes before it is sure to name the phone.
        let has_vendor = self.partitions.contains("vendor");
        let sure = self.source_order().take_while(|partition| has_vendor || *partition != "vendor");
        let first = self.product_values(name, sure).into_iter().next()?;
        if is_real_name(&first) { Some(first.value) } else { None }
    }

    /// Since Android 10, init puts the fingerprint together.
    fn joined_fingerprint(&self) -> Option<Sourced> {
        let value = format!(
            "{}/{}/{}:{}/{}/{}:{}/{}",
            self.product_value("brand")?,
            self.product_value("name")?,
            self.product_value("device")?,
            self.release()?,
            self.build_value("id")?,
            self.build_value("version.incremental")?,
            self.build_value("type")?,
            self.build_value("tags")?
        );
        Some(Sourced { value, source: "ro.product.* and ro.build.*, as init joins them".into() })
    }
}
