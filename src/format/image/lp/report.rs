//! What `info` and `verify` say of a super image.

use std::sync::Arc;

use serde::Serialize;

use super::{
    SECTOR, Super,
    metadata::{
        GEOMETRY_OFFSETS, Geometry, Group, HeaderFlags, Metadata, Partition, SHORT_HEADER,
        is_slot_suffixed,
    },
};
use crate::{
    error::Result,
    format::{
        Details, Footprint, Report,
        check::{Check, Verdict, Verifier},
        details,
    },
};

#[derive(Serialize)]
struct Info {
    version: String,
    empty: bool,
    slot: &'static str,
    slots: u32,
    metadata_max_size: u32,
    block_size: u32,
    virtual_ab: bool,
    partitions: Vec<PartitionInfo>,
    groups: Vec<GroupInfo>,
    block_devices: Vec<DeviceInfo>,
}

#[derive(Serialize)]
struct PartitionInfo {
    name: String,
    size: u64,
    extents: usize,
    group: String,
    attributes: Vec<String>,
}

#[derive(Serialize)]
struct GroupInfo {
    name: String,
    maximum_size: u64,
}

#[derive(Serialize)]
struct DeviceInfo {
    name: String,
    size: u64,
    first_sector: u64,
}

impl Super {
    fn group_name(&self, group: &Group) -> String {
        self.suffixed(&group.name, is_slot_suffixed(group.flags))
    }

    fn describe(&self, partition: &Partition) -> PartitionInfo {
        let extents = self.metadata.extents_of(partition);
        let sectors =
            extents.iter().fold(0, |sum, extent| extent.num_sectors.get().saturating_add(sum));
        let attributes = partition.attributes().iter_names();
        PartitionInfo {
            name: self.name_of(partition),
            size: sectors.saturating_mul(SECTOR),
            extents: extents.len(),
            group: self.group_name(&self.metadata.groups[partition.group_index.get() as usize]),
            attributes: attributes.map(|(name, _)| name.to_lowercase().replace('_', "-")).collect(),
        }
    }

    /// Whether the metadata at `offset` has nothing but zeros for a header.
    fn is_unwritten(&self, offset: u64) -> bool {
        self.source
            .read_vec(offset, SHORT_HEADER as u64)
            .is_ok_and(|header| header == [0; SHORT_HEADER])
    }
}

impl Report for Super {
    fn info(&self) -> Result<Details> {
        let metadata = &self.metadata;
        let groups = metadata.groups.iter().map(|group| GroupInfo {
            name: self.group_name(group),
            maximum_size: group.maximum_size.get(),
        });
        let devices = metadata.devices.iter().map(|device| DeviceInfo {
            name: self.suffixed(&device.partition_name, is_slot_suffixed(device.flags)),
            size: device.size.get(),
            first_sector: device.first_logical_sector.get(),
        });
        let partitions = metadata.partitions.iter().map(|partition| self.describe(partition));
        details(&Info {
            version: format!("10.{}", metadata.minor_version),
            empty: self.is_empty,
            slot: if self.slot == 0 { "a" } else { "b" },
            slots: self.geometry.metadata_slot_count.get(),
            metadata_max_size: self.geometry.metadata_max_size.get(),
            block_size: self.geometry.logical_block_size.get(),
            virtual_ab: metadata.flags.contains(HeaderFlags::VIRTUAL_AB_DEVICE),
            partitions: partitions.collect(),
            groups: groups.collect(),
            block_devices: devices.collect(),
        })
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        let holds = Verdict::Passed("its SHA-256 holds".into());
        if self.is_empty {
            return vec![Check::done("super-checksum", "geometry and metadata", holds)];
        }
        let mut checks = Vec::new();
        for (copy, name) in ["primary", "backup"].into_iter().enumerate() {
            let geometry = match Geometry::read(&self.source, GEOMETRY_OFFSETS[copy]) {
                Ok(_) => holds.clone(),
                Err(error) => error.into(),
            };
            checks.push(Check::done("super-checksum", format!("{name} geometry"), geometry));
            for slot in 0..self.geometry.metadata_slot_count.get() {
                let offset = self.geometry.copies(slot)[copy];
                let verdict = match Metadata::read(&self.source, offset, &self.geometry) {
                    Ok(_) => holds.clone(),
                    Err(_) if slot != self.slot && self.is_unwritten(offset) => {
                        Verdict::NotChecked("the slot was never written".into())
                    }
                    // Even an unknown version is damage here, since the copy in use has a known
                    // one.
                    Err(error) => Verdict::Failed(error.to_string()),
                };
                let subject = format!("{name} metadata of slot {slot}");
                checks.push(Check::done("super-checksum", subject, verdict));
            }
        }
        checks
    }

    fn stated_size(&self) -> Option<u64> {
        self.metadata.devices.first().map(|device| device.size.get())
    }

    fn footprint(&self) -> Footprint {
        let partitions = self.metadata.partitions.iter();
        let with_space =
            partitions.filter(|partition| !self.metadata.extents_of(partition).is_empty());
        let names: Vec<_> = with_space.map(|partition| self.name_of(partition)).collect();
        let mut footprint = Footprint { size: u64::MAX, ..Footprint::default() };
        if !self.is_empty {
            let tables = self.geometry.copies(self.slot).into_iter().chain(GEOMETRY_OFFSETS);
            footprint.landmarks = tables.map(|offset| (offset, "its tables")).collect();
        }
        for name in &names {
            // A factory image may give space to slot b, and a device to its scratch and snapshots.
            let is_second_slot =
                name.strip_suffix("_b").is_some_and(|stem| names.contains(&format!("{stem}_a")));
            if is_second_slot || name.ends_with("-cow") || name == "scratch" {
                footprint.may_be_blank.push(format!("{name}.img"));
            }
        }
        footprint
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }
}
