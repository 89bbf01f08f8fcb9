//! MediaTek's newer scatter file, which has the keys of the older one as XML elements.

use std::collections::BTreeMap;

use super::scatter;
use crate::{
    error::Result,
    format::{flash_list::Step, xml},
    source::Src,
};

#[derive(Default)]
struct Entry<'a> {
    partition: &'a str,
    file: &'a str,
}

pub fn is_list(name: &[u8]) -> bool {
    scatter::is_scatter_file(name, ".xml")
}

pub fn parse(source: &Src) -> Result<Vec<Step>> {
    let elements = xml::read(source)?;
    let mut by_parent: BTreeMap<_, Entry> = BTreeMap::new();
    for element in &elements {
        if element.is("partition_name") {
            by_parent.entry(element.parent).or_default().partition = element.text.trim();
        } else if element.is("file_name") {
            by_parent.entry(element.parent).or_default().file = element.text.trim();
        }
    }
    Ok(by_parent.values().filter_map(|entry| scatter::step(entry.partition, entry.file)).collect())
}
