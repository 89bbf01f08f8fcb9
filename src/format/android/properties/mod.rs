//! System properties, as init derives them from its files.

mod load;

use std::collections::{BTreeSet, HashMap, HashSet};

pub use load::Files;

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

impl Properties {
    pub fn is_empty(&self) -> bool {
        self.values.is_empty()
    }

    pub fn note_unreadable(&mut self, partition: &str, cause: String) {
        if !self.is_unreadable(partition) {
            self.unreadable.push((partition.into(), cause));
        }
    }

    fn is_unreadable(&self, partition: &str) -> bool {
        self.unreadable.iter().any(|(other, _)| other == partition)
    }

    /// `variants` has the fields that each of the files sets which `import` may mean.
    fn note_variants(&mut self, import: &str, variants: &[BTreeSet<&'static str>]) {
        let fields: BTreeSet<_> = variants.iter().flatten().copied().collect();
        if fields.is_empty() {
            return;
        }
        // A phone that is sold with the plain name may have no file of its own.
        let is_always_set = |field: &&&str| {
            **field != "name"
                && variants.len() > 1
                && variants.iter().all(|set| set.contains(**field))
        };
        self.left_to_variants.extend(fields.iter().filter(is_always_set));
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
        let stated = self
            .values
            .get(SOURCE_ORDER)
            .map(|order| &*order.value)
            .filter(|order| !order.is_empty());
        let order = stated.unwrap_or(DEFAULT_SOURCE_ORDER).split(',').chain([RAMDISK]);
        order.take_while(|partition| !self.is_unreadable(partition))
    }

    /// The values that `ro.product.NAME` could have, in the order in which init tries them.
    fn product_values<'a>(
        &'a self,
        name: &'a str,
        partitions: impl Iterator<Item = &'a str> + 'a,
    ) -> impl Iterator<Item = Sourced> + 'a {
        let own_keys = partitions.map(move |partition| format!("ro.product.{partition}.{name}"));
        let keys = std::iter::once(format!("ro.product.{name}")).chain(own_keys);
        keys.filter(move |_| !self.left_to_variants.contains(name)).filter_map(|key| self.get(&key))
    }

    /// `ro.product.NAME`, passing over placeholders.
    pub fn product(&self, name: &str) -> Option<Sourced> {
        self.product_values(name, self.source_order()).find(|found| !is_placeholder(&found.value))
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
        let is_lone = self.partitions.len() + self.unreadable.len() < 2;
        let stated = self.get("ro.build.fingerprint").or_else(|| self.get(OTHER_FINGERPRINT_KEY));
        let joined = self.joined_fingerprint().filter(|_| !is_lone && stated.is_none());
        let names_a_phone = |found: &Sourced| {
            let device = found.value.split(['/', ':']).nth(2);
            is_lone || !device.is_some_and(is_placeholder)
        };
        // A vendor partition keeps the release that the phone was launched with.
        let release = self
            .get("ro.build.version.release_or_codename")
            .or_else(|| self.get("ro.build.version.release"));
        let is_of_this_release = |found: &Sourced| {
            let own = found.value.split(['/', ':']).nth(3);
            is_lone || release.as_ref().is_none_or(|release| own == Some(&release.value))
        };
        let own = self.partitions_own(FINGERPRINT).filter(is_of_this_release);
        stated.into_iter().chain(joined).chain(own).find(names_a_phone)
    }

    /// Since Android 10, init puts the fingerprint together.
    fn joined_fingerprint(&self) -> Option<Sourced> {
        // Without vendor, only a partition that comes before it is sure to name the phone.
        let has_vendor = self.partitions.contains("vendor");
        let product = |name| {
            let sure =
                self.source_order().take_while(|partition| has_vendor || *partition != "vendor");
            let value = self.product_values(name, sure).next()?.value;
            (!is_placeholder(&value)).then_some(value)
        };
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
