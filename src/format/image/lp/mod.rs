//! The super image, which holds the logical ("dynamic") partitions.

mod metadata;
pub mod retrofit;

use std::{collections::BTreeMap, sync::Arc};

use metadata::{Extent, GEOMETRY_MAGIC, GEOMETRY_OFFSETS, Geometry, Metadata, Partition};
use serde_json::{Value, json};

use crate::{
    error::{Context, Result},
    format::{
        Footprint, Opened, Report, Request,
        archive::{Archive, Entry},
        check::{Check, Verdict, Verifier},
    },
    source::{Extents, Fields, Piece, Src, text},
};

const SECTOR: u64 = 512;
const ATTRIBUTES: [&str; 4] = ["readonly", "slot-suffixed", "updated", "disabled"];
const SLOT_SUFFIXED: u32 = 2;

struct Super {
    source: Src,
    /// `super_empty.img`: one copy of the tables, and no data.
    is_empty: bool,
    slot: u32,
    geometry: Geometry,
    metadata: Metadata,
    warnings: Vec<String>,
}

pub fn probe(head: &[u8]) -> bool {
    head.has(0, GEOMETRY_MAGIC)
        || GEOMETRY_OFFSETS.iter().any(|&offset| head.has(offset as usize, GEOMETRY_MAGIC))
}

/// The first of two copies that is sound.
fn either<T>(
    [primary, backup]: [u64; 2],
    warnings: &mut Vec<String>,
    read: impl Fn(u64) -> Result<T>,
) -> Result<T> {
    match read(primary) {
        Err(error) if error.is_lasting() => {
            let value = read(backup)
                .map_err(|second| error.hint(format!("the backup is no better: {second}")))?;
            warnings.push(format!("{error}; using the backup copy"));
            Ok(value)
        }
        outcome => outcome,
    }
}

impl Super {
    fn read(source: &Src, slot: u32) -> Result<Self> {
        let (is_empty, mut warnings) = (source.read_up_to(0, 8)? == GEOMETRY_MAGIC, Vec::new());
        let geometry = match is_empty {
            true => Geometry::read(source, 0)?,
            false => {
                either(GEOMETRY_OFFSETS, &mut warnings, |offset| Geometry::read(source, offset))?
            }
        };
        ensure!(
            slot < geometry.metadata_slot_count.get(),
            Damaged,
            "the super image has only one slot, so there is no slot b"
        );
        let metadata = match is_empty {
            true => Metadata::read(source, 4096, &geometry)?,
            false => either(geometry.copies(slot), &mut warnings, |offset| {
                Metadata::read(source, offset, &geometry)
            })?,
        };
        Ok(Self { source: source.clone(), is_empty, slot, geometry, metadata, warnings })
    }

    fn suffixed(&self, name: &[u8], is_suffixed: bool) -> String {
        text(name)
            + if !is_suffixed {
                ""
            } else if self.slot == 0 {
                "_a"
            } else {
                "_b"
            }
    }

    fn name_of(&self, partition: &Partition) -> String {
        self.suffixed(&partition.name, partition.attributes.get() & SLOT_SUFFIXED != 0)
    }

    /// A warning if the table of the other slot gives a partition other bytes. One of the two is
    /// then out of date, and the image does not record which.
    fn stale_slot_warning(&self) -> Option<String> {
        let other_slot = 1 - self.slot;
        if self.is_empty || other_slot >= self.geometry.metadata_slot_count.get() {
            return None;
        }
        let mut copies = self.geometry.copies(other_slot).into_iter();
        let other =
            copies.find_map(|offset| Metadata::read(&self.source, offset, &self.geometry).ok())?;
        let own = placements(&self.metadata);
        let other = placements(&other);
        let name =
            own.keys().chain(other.keys()).find(|name| own.get(*name) != other.get(*name))?;
        let [used, unused] = [self.slot, other_slot].map(|slot| ["a", "b"][slot as usize]);
        Some(format!(
            "the tables of slots a and b differ on {name}, and the one that the device no longer \
             uses may point to other data; slot {used} is read (--slot {unused} reads the other)"
        ))
    }

    /// Maps a partition. An extent that cannot be had costs only itself.
    fn map(
        &self,
        extents: &[Extent],
        devices: &[Result<Src>],
        warn: &mut impl FnMut(String),
    ) -> Result<Src> {
        let mut map = Extents::default();
        for (index, extent) in extents.iter().enumerate() {
            let len = extent.num_sectors.get().saturating_mul(SECTOR);
            let piece = match locate(extent, len, devices).at(|| format!("extent {index}")) {
                Ok(Some((device, offset))) => {
                    // What lies past the end of a short file fails when it is read.
                    if let Err(error) = device.require(offset, len) {
                        warn(format!("extent {index}: {error}"));
                    }
                    map.add_source(device, offset)
                }
                Ok(None) => Piece::Fill([0; 4]),
                Err(cause) => {
                    warn(cause.to_string());
                    map.add_cause(cause)
                }
            };
            map.push(len, piece)?;
        }
        Ok(map.finish("super"))
    }
}

/// The device and offset of a linear extent, or `None` for one of zeros.
fn locate(extent: &Extent, len: u64, devices: &[Result<Src>]) -> Result<Option<(Src, u64)>> {
    let (device, offset) =
        (extent.target_source.get(), extent.target_data.get().saturating_mul(SECTOR));
    match extent.target_type.get() {
        0 if offset.saturating_add(len) > i64::MAX as u64 => {
            bail!(Damaged, "it starts at an impossible sector")
        }
        0 => match devices.get(device as usize) {
            Some(source) => Ok(Some((source.clone()?, offset))),
            None => bail!(Damaged, "it lies on block device {device}, which the table lacks"),
        },
        1 => Ok(None),
        other => bail!(Unsupported, "it has the unknown type {other}"),
    }
}

/// For each partition that has any, its runs of sectors: the type, the device, the start and the
/// length. Runs that continue each other are one.
fn placements(metadata: &Metadata) -> BTreeMap<String, Vec<(u32, u32, u64, u64)>> {
    let mut all = BTreeMap::new();
    for partition in metadata.partitions.iter().filter(|partition| !partition.is_disabled()) {
        for extent in metadata.extents_of(partition) {
            let runs: &mut Vec<(u32, u32, u64, u64)> =
                all.entry(text(&partition.name)).or_default();
            let start = extent.target_data.get();
            let here = (extent.target_type.get(), extent.target_source.get(), start);
            match runs.last_mut() {
                Some((kind, device, first, len))
                    if (*kind, *device, first.saturating_add(*len)) == here =>
                {
                    *len = len.saturating_add(extent.num_sectors.get());
                }
                _ => runs.push((here.0, here.1, start, extent.num_sectors.get())),
            }
        }
    }
    all
}

pub fn open(request: &Request) -> Result<Opened> {
    let mut image = Super::read(request.source, request.env.slot)?;
    image.warnings.extend(image.stale_slot_warning());
    let devices = retrofit::block_devices(&image, request)?;
    let (mut entries, mut warnings) = (Vec::new(), Vec::new());
    for partition in &image.metadata.partitions {
        let (name, extents) = (image.name_of(partition), image.metadata.extents_of(partition));
        if image.is_empty || extents.is_empty() || partition.is_disabled() {
            continue;
        }
        let mut first = None;
        let source = image
            .map(extents, &devices, &mut |warning| _ = first.get_or_insert(warning))
            .at(|| &name)?;
        warnings.extend(first.map(|warning| format!("part of {name} gives EIO: {warning}")));
        if let Some(base) = name.strip_suffix("-cow") {
            warnings
                .push(format!("an update is under way: {base} lacks the changes held in {name}"));
        }
        entries.push((format!("{name}.img"), Entry::file(source)));
    }
    image.warnings.extend(warnings);
    Ok(Opened::files(Archive::of(entries)?, Arc::new(image)))
}

impl Report for Super {
    fn info(&self) -> Result<Value> {
        let metadata = &self.metadata;
        let group_name =
            |group: &metadata::Group| self.suffixed(&group.name, group.flags.get() & 1 != 0);
        let partitions = metadata.partitions.iter().map(|partition| {
            let extents = metadata.extents_of(partition);
            let sectors =
                extents.iter().fold(0, |sum, extent| extent.num_sectors.get().saturating_add(sum));
            let set =
                (0..).zip(ATTRIBUTES).filter(|(bit, _)| partition.attributes.get() >> bit & 1 != 0);
            json!({
                "name": self.name_of(partition),
                "size": sectors.saturating_mul(SECTOR),
                "extents": extents.len(),
                "group": group_name(&metadata.groups[partition.group_index.get() as usize]),
                "attributes": set.map(|(_, name)| name).collect::<Vec<_>>(),
            })
        });
        let groups = metadata.groups.iter().map(
            |group| json!({ "name": group_name(group), "maximum_size": group.maximum_size.get() }),
        );
        let devices = metadata.devices.iter().map(|device| {
            json!({
                "name": self.suffixed(&device.partition_name, device.flags.get() & 1 != 0),
                "size": device.size.get(),
                "first_sector": device.first_logical_sector.get(),
            })
        });
        Ok(json!({
            "version": format!("10.{}", metadata.minor_version),
            "empty": self.is_empty,
            "slot": if self.slot == 0 { "a" } else { "b" },
            "slots": self.geometry.metadata_slot_count.get(),
            "metadata_max_size": self.geometry.metadata_max_size.get(),
            "block_size": self.geometry.logical_block_size.get(),
            "virtual_ab": metadata.flags & 1 != 0,
            "partitions": partitions.collect::<Vec<_>>(),
            "groups": groups.collect::<Vec<_>>(),
            "block_devices": devices.collect::<Vec<_>>(),
        }))
    }

    fn checks(self: Arc<Self>, _: &Verifier) -> Vec<Check> {
        let holds = || Verdict::Passed("its SHA-256 holds".into());
        if self.is_empty {
            return vec![Check::done("super-checksum", "geometry and metadata", holds())];
        }
        let mut checks = Vec::new();
        for (copy, name) in ["primary", "backup"].into_iter().enumerate() {
            let geometry = Geometry::read(&self.source, GEOMETRY_OFFSETS[copy])
                .map_or_else(Verdict::from, |_| holds());
            checks.push(Check::done("super-checksum", format!("{name} geometry"), geometry));
            for slot in 0..self.geometry.metadata_slot_count.get() {
                let offset = self.geometry.copies(slot)[copy];
                let verdict = match Metadata::read(&self.source, offset, &self.geometry) {
                    Ok(_) => holds(),
                    Err(_)
                        if slot != self.slot
                            && self
                                .source
                                .read_vec(offset, 128)
                                .is_ok_and(|header| header == [0; 128]) =>
                    {
                        Verdict::NotChecked("the slot was never written".into())
                    }
                    // The version is under the checksum too, and the copy in use is of a known one.
                    Err(error) => Verdict::Failed(error.to_string()),
                };
                checks.push(Check::done(
                    "super-checksum",
                    format!("{name} metadata of slot {slot}"),
                    verdict,
                ));
            }
        }
        checks
    }

    fn footprint(&self) -> Footprint {
        let partitions = self.metadata.partitions.iter();
        let with_space =
            partitions.filter(|partition| !self.metadata.extents_of(partition).is_empty());
        let names: Vec<_> = with_space.map(|partition| self.name_of(partition)).collect();
        // A factory image may give space to slot b, and a device to its scratch and snapshots.
        let may_be_blank = |name: &&String| {
            let has_twin = |stem| names.contains(&format!("{stem}_a"));
            name.strip_suffix("_b").is_some_and(has_twin)
                || name.ends_with("-cow")
                || *name == "scratch"
        };
        let tables = self.geometry.copies(self.slot).into_iter().chain(GEOMETRY_OFFSETS);
        Footprint {
            size: u64::MAX,
            landmarks: tables
                .filter(|_| !self.is_empty)
                .map(|offset| (offset, "its tables"))
                .collect(),
            may_be_blank: names
                .iter()
                .filter(may_be_blank)
                .map(|name| format!("{name}.img"))
                .collect(),
        }
    }

    fn warnings(&self) -> Vec<String> {
        self.warnings.clone()
    }
}

pub fn is_usual_name(name: &[u8]) -> bool {
    name.to_ascii_lowercase().starts_with(b"super")
}
